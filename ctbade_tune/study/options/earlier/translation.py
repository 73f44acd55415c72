"""This module turns earlier trials into a `Source`.

Their parameters become points of the new study's unit cube, and their values become normal scores,
a scale that all studies share.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.special import ndtri

from ctbade_tune.core.limits import Limits, beyond
from ctbade_tune.core.parameters import Floats
from ctbade_tune.core.sources import Source
from ctbade_tune.core.space import Space
from ctbade_tune.search.surrogate.gaussian_process import most_telling
from ctbade_tune.study.options.earlier.cells import OTHER_CHOICE, coordinate
from ctbade_tune.study.options.earlier.trials import NO_SCORE, EarlierTrial
from ctbade_tune.study.tracking.text import some_of

_NAMED = 5  # how many rows are named, of those that are left out for one reason
_DIGITS = 6


def source_of(name: str, trials: list[EarlierTrial], space: Space, limits: Limits) -> Source:
    """Return the trials as a `Source`, which has no rows if none of them can be used."""
    used, rows, unused = [], [], defaultdict(list)
    for trial in trials:
        try:
            rows.append(_row(trial, space))
            used.append(trial)
        except ValueError as flaw:
            unused[str(flaw)].append(trial.label)
    left_out = [
        f"{len(labels)} {flaw} ({_first_labels(labels)})" for flaw, labels in unused.items()
    ]
    if not used:
        return Source(name, [], [], 0, left_out, [])
    scores = _normal_scores(used, limits)
    kept = most_telling(np.argsort(scores, kind="stable").tolist())
    filled = _fill_blanks(np.array(rows), space)[kept]
    foreign = np.isnan(filled[0]) & ~np.isnan(rows).all(axis=0)
    left_out += [
        f"its {name!r}, with none of today's values" for name in compress(space.names, foreign)
    ]
    remarks = list(_remarks(np.array(rows), space))
    return Source(
        name, _stored(filled), scores[kept].round(_DIGITS).tolist(), len(used), left_out, remarks
    )


def moved_sources(sources: Sequence[Source], old: Space, new: Space) -> tuple[Source, ...]:
    """Return the sources with their rows in the new space, without those that it leaves empty."""

    def moved(name: str, row: list[float | None]) -> float:
        place = row[old.names.index(name)] if name in old.parameters else None
        if place is None or old.parameters[name] == new.parameters[name]:
            return math.nan if place is None else place
        with suppress(ValueError):
            if place != OTHER_CHOICE:
                value = old.parameters[name].decode(min(max(place, 0.0), 1.0))
                return coordinate(new.parameters[name], value)
        return math.nan

    found = []
    for source in sources:
        rows = np.array([[moved(name, row) for name in new.names] for row in source.rows])
        if not np.isnan(rows := _fill_blanks(rows, new)).all():
            found.append(replace(source, rows=_stored(rows)))
    return tuple(found)


def _stored(rows: Floats) -> list[list[float | None]]:
    rounded = rows.round(_DIGITS).tolist()
    return [[None if math.isnan(position) else position for position in row] for row in rounded]


def _first_labels(labels: list[str]) -> str:
    return ", ".join(labels[:_NAMED]) + (", ..." if len(labels) > _NAMED else "")


def _remarks(rows: Floats, space: Space) -> Iterator[str]:
    """Yield remarks about parameters that the rows lack, leave blank or give other values.

    These are usual after a change of space, but may also reveal a misspelling.
    """
    if lacked := list(compress(space.names, map(all, np.isnan(rows).T))):
        yield f"without {some_of(lacked)}"
    for (name, parameter), column in zip(space.parameters.items(), rows.T, strict=True):
        blanks, others = np.isnan(column).sum(), (column == OTHER_CHOICE).sum()
        if 0 < blanks < len(rows) and not parameter.when:
            yield f"{blanks} with a blank {name!r}"
        if 0 < others < len(rows) - blanks:
            yield f"{others} with another {name!r} than today's"


def _row(trial: EarlierTrial, space: Space) -> list[float]:
    """Return the trial's coordinates, or raise ValueError with the reason it is unusable."""
    if trial.flaw or not math.isfinite(trial.loss):
        raise ValueError(trial.flaw or NO_SCORE)
    row = []
    for name, parameter in space.parameters.items():
        try:
            row.append(coordinate(parameter, trial.params[name]))
        except KeyError:
            row.append(math.nan)
        except (ValueError, OverflowError):
            raise ValueError(f"whose {name!r} is no plain number") from None
    if all(math.isnan(position) or position == OTHER_CHOICE for position in row):
        raise ValueError(f"with no value for any of {space.names!r:.200}")
    return row


def _normal_scores(trials: list[EarlierTrial], limits: Limits) -> Floats:
    """Return the normal score of each trial's rank, where less is better.

    Trials that are known to miss the new study's limits rank last, and ties share a rank.
    """
    keys = [(bool(beyond(limits, _known_metrics(trial))), trial.loss) for trial in trials]
    _, places, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    return np.asarray(ndtri((counts.cumsum() - counts / 2)[places.ravel()] / len(trials)))


def _known_metrics(trial: EarlierTrial) -> dict[str, float]:
    return {name: value for name, value in trial.metrics.items() if not math.isnan(value)}


def _fill_blanks(rows: Floats, space: Space) -> Floats:
    """Fill the blanks in place with their column's median, and return the rows.

    A blank in an unordered choice becomes `OTHER_CHOICE` instead. A column with no value that the
    current space knows is left as NaN.
    """
    for index, column in enumerate(rows.T):
        known = column[~np.isnan(column) & (column != OTHER_CHOICE)]
        if not len(known):
            column[:] = np.nan
        elif space.unordered[index]:
            column[np.isnan(column)] = OTHER_CHOICE
        else:
            column[np.isnan(column) | (column == OTHER_CHOICE)] = np.median(known)
    return rows
