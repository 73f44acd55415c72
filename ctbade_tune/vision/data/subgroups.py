"""A label file's columns part the cases into subgroups, or choose the test split."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ctbade_tune.core.parameters import Floats, Ints
from ctbade_tune.errors import DataError
from ctbade_tune.typed import option, option_name
from ctbade_tune.vision.data.cases import CaseSet
from ctbade_tune.vision.data.duplicates import link_groups
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading.finding.labels import matches, number_form
from ctbade_tune.vision.data.reading.finding.tables.options import Where
from ctbade_tune.vision.data.reading.samples import some

UNKNOWN, SEVERAL = "unknown", "several"

_BANDS, _MOST_UNBANDED = 4, 8
_NO_NUMBER = "", "na", "n/a", "nan", "null", "none", "?", "-", UNKNOWN


class Subgroups(NamedTuple):
    """These are one column's subgroups in the order to show them, and each case's place there."""

    names: list[str]
    of_case: Ints

    def names_of(self, cases: Ints) -> list[str]:
        return [self.names[place] for place in self.of_case[cases]]


def subgroups_by(cases: CaseSet, by: str | Sequence[str] | None) -> dict[str, Subgroups]:
    """Return the subgroups of the site's column and of these, or refuse a column that is absent."""
    data, names = cases.source, [by] if isinstance(by, str) else [*(by or [])]
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"by={by!r} must be the names of columns, such as ['sex', 'age']")
    sites = {data.site_column: sites_of(cases)} if data.site_column else {}
    others = (name for name in names if not sites or data.column(name) is not data.column(*sites))
    return sites | {name: _in_bands(cases, name) or _by_value(cases, name) for name in others}


def sites_of(cases: CaseSet) -> Subgroups:
    """Return the sites, which are never put into bands, since their numbers are only names."""
    return _by_value(cases, cases.source.site_column)


def _by_value(cases: CaseSet, column: str) -> Subgroups:
    cells = cases.source.column(column)
    forms = {cell: number_form(cell) for cell in set(cells)}
    found = ({forms[cells[row]] for row in rows} - {""} or {UNKNOWN} for rows in cases.members)
    values = [own.pop() if len(own) == 1 else SEVERAL for own in found]
    names = [name for name, _ in Counter(values).most_common()]
    if all(name.isdecimal() for name in names):
        names.sort(key=int)
    places = {name: place for place, name in enumerate(names)}
    return Subgroups(names, np.array([places[value] for value in values]))


def _in_bands(cases: CaseSet, column: str) -> Subgroups | None:
    """Return about equally filled bands of a column of many numbers, or None for any other."""
    numbers = _numbers(cases.source.column(column))
    if numbers is None or len(np.unique(numbers[~np.isnan(numbers)])) <= _MOST_UNBANDED:
        return None
    known = [numbers[rows][~np.isnan(numbers[rows])] for rows in cases.members]
    values = np.array([own.mean() if len(own) else np.nan for own in known])
    quartiles = np.nanquantile(values, np.arange(1, _BANDS) / _BANDS)
    # The edges are rounded to about a tenth of the spread, so that a reader can quote them.
    spread = quartiles[-1] - quartiles[0] or np.nanstd(values) or 1.0
    edges = np.unique(quartiles.round(-math.floor(math.log10(spread / 4))))
    texts = [f"{edge:.12g}" for edge in edges]
    between = [f"{low} to under {high}" for low, high in pairwise(texts)]
    names = [f"under {texts[0]}", *between, f"{texts[-1]} and over", UNKNOWN]
    places = np.where(np.isnan(values), len(names) - 1, edges.searchsorted(values, "right"))
    return Subgroups(names, places)


def _numbers(cells: Sequence[str]) -> Floats | None:
    """Return the cells as numbers, with NaN for a blank, or None if some cell is other text."""
    with suppress(ValueError):
        texts = ("nan" if cell.casefold() in _NO_NUMBER else cell for cell in cells)
        numbers = np.array([float(text.replace(",", ".")) for text in texts])
        return np.where(np.isfinite(numbers), numbers, np.nan)
    return None


def with_test_split(data: ImageSet, where: Where) -> ImageSet:
    """Return the set with these rows' patients as its test split, and no others."""
    if not isinstance(where, Mapping):
        raise ValueError(f"test_where={where!r} must be a dict, such as {{'site': 'Oslo'}}")
    is_test = np.ones(len(data), bool)
    for name, allowed in where.items():
        cells = data.column(name)
        patterns = map(str, allowed if isinstance(allowed, list | tuple | set) else [allowed])
        wanted, present = set[str](), set(cells)
        for pattern in patterns:
            if not (fitting := {cell for cell in present if matches(cell, pattern)}):
                raise DataError(
                    f"no row of {data.name} has {pattern!r} in the column {name!r}; give "
                    f"{option_name('test_where')} one of {some(present, 40):.800}"
                )
            wanted |= fitting
        is_test &= [cell in wanted for cell in cells]
    groups = link_groups(data, [])
    is_test = np.isin(groups, groups[is_test])
    _check_sides(data, where, is_test)
    given = ("" if split == "test" else split for split in data.splits)
    splits = ["test" if chosen else own for chosen, own in zip(is_test, given, strict=True)]
    account = replace(data.account, splits_from=f"test_where={dict(where)!r}", example="")
    return replace(data, splits=splits, account=account)


def _check_sides(data: ImageSet, where: Where, is_test: np.ndarray) -> None:
    asked = option(test_where=dict(where))
    if is_test.all() or not is_test.any():
        raise DataError(f"{asked} takes {'every' if is_test.any() else 'no'} patient; change it")
    if lack := data.labelling.lack(data.labels[is_test]):
        raise DataError(
            f"{asked} gives a test split with {lack}. Name further values too; or train without "
            f"those rows by {option_name('where')}, and score them with ctbade-tune evaluate"
        )
    if lack := data.labelling.lack(data.labels[~is_test]):
        raise DataError(f"{asked} leaves {lack} to train on; name fewer rows")
