"""Splits are stratified, and never separate a patient's images or two duplicates.

Splits that the source gives are kept.
"""

from __future__ import annotations

import itertools
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctbade_tune.core.checks import check_whole
from ctbade_tune.core.parameters import Ints
from ctbade_tune.errors import DataError
from ctbade_tune.typed import option, option_name
from ctbade_tune.vision.data.cases import CaseSet
from ctbade_tune.vision.data.duplicates import Duplicate, find_duplicates, link_groups
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading.assembling.units import VOLUME
from ctbade_tune.vision.data.reading.samples import SPLITS, tail
from ctbade_tune.vision.targets import CLASS

_SHARES = {"train": 0.65, "val": 0.15, "test": 0.2}

_log = logging.getLogger("ctbade_tune")


@dataclass(frozen=True, eq=False)
class Splits:
    """Splits are indexes into an `ImageSet`. `folds` holds one (train, validation) pair, or k."""

    folds: list[tuple[Ints, Ints]]
    test: Ints
    groups: Ints
    duplicates: list[Duplicate]

    @property
    def validation(self) -> Ints:
        """These are the indexes that the folds hold out, fold after fold."""
        return np.concatenate([held_out for _, held_out in self.folds])

    @property
    def development(self) -> Ints:
        """These are the sorted indexes of every image outside the test split."""
        return np.sort(np.concatenate(self.folds[0]))

    def mapped(self, rows_of: Callable[[Ints], Ints], groups: Ints) -> Splits:
        folds = [(rows_of(fitted), rows_of(held_out)) for fitted, held_out in self.folds]
        return Splits(folds, rows_of(self.test), groups, self.duplicates)

    def by_case(self, cases: CaseSet) -> Splits:
        """Return the same splits as indexes of the cases. The duplicates stay those of images."""
        if not cases.depth:
            return self
        splits = self.mapped(lambda rows: np.unique(cases.case_of[rows]), self.groups[cases.firsts])
        if len(splits.development) + len(splits.test) > len(cases):
            raise DataError(
                f"the splits divide a {cases.source.unit}; keep its images together, or load "
                f"them with {option(unit='image')}"
            )
        return splits


def make_splits(
    data: ImageSet,
    folds: int | None = None,
    seed: int = 0,
    duplicates: list[Duplicate] | None = None,
) -> Splits:
    """Return a test split, and one validation split or `folds` of them.

    If the classes cannot fill the splits, it first stops linking near copies, and then draws on
    patients whom the given splits already share.
    """
    check_whole("folds", folds, 2)
    check_whole("seed", seed, 0)
    if data.target == CLASS and len(data.classes) < 2:
        raise DataError(f"{data.name} has only the class {data.classes[0]!r}; two are needed")
    cases = CaseSet.of(data)
    if lack := data.labelling.lack(cases.labels) if data.target != CLASS else None:
        raise DataError(
            " ".join([f"{data.name} has {lack}; check its labels.", *data.account.hints])
        )
    duplicates = find_duplicates(data) if duplicates is None else duplicates
    # Near copies are a guess. If they chain a whole class together, only exact copies are linked.
    exact = [pair for pair in duplicates if pair.exact]
    for leaky, linked in itertools.product((False, True), (duplicates, exact)):
        try:
            splits = replace(_split(cases, linked, folds, seed, leaky), duplicates=duplicates)
        except DataError as error:
            refusal = error
            continue
        if linked is exact:
            _log.warning("too many images look alike to be kept together; only exact copies are")
        return splits
    raise refusal


def _split(
    cases: CaseSet, duplicates: list[Duplicate], folds: int | None, seed: int, leaky: bool
) -> Splits:
    """Return the splits, or refuse if one of them cannot be trained on or scored."""
    data, rng = cases.source, np.random.default_rng(seed)
    of_images, target = link_groups(data, duplicates), data.labelling
    groups, strata = of_images[cases.firsts], target.strata(cases.labels)
    given = np.array([max(data.splits[row] for row in rows) for rows in cases.members], dtype="U5")
    split_of = _complete_splits(given, strata, groups, rng, leaky)
    train, val, test = (np.flatnonzero(split_of == split) for split in SPLITS)
    pairs = [(train, val)]
    if folds and len(pool := np.union1d(train, val)):
        fold_of = deal(strata[pool], groups[pool], [1.0] * folds, rng)
        pairs = [(pool[fold_of != fold], pool[fold_of == fold]) for fold in range(folds)]
    named = [("test", test)]
    for fitted, held_out in pairs:
        named += [("train", fitted), ("validation", held_out)]
    for split, members in named:
        if lack := target.lack(cases.labels[members]):
            cause = _cause(cases, members, groups, duplicates)
            raise DataError(
                ". ".join([f"the {split} split has {lack}{cause}", *data.account.hints]).rstrip(".")
            )
    return Splits(pairs, test, groups, duplicates).mapped(cases.images_of, of_images)


def _cause(cases: CaseSet, members: Ints, groups: Ints, duplicates: list[Duplicate]) -> str:
    """Return the rest of a refusal: how little there is to fill that split with, and the cure."""
    data, own = cases.source, np.ones(len(cases), bool)
    subject, cure = ", and the set has", "add images, or check the labels"
    if data.target == CLASS:
        own = cases.labels == min(set(range(len(data.classes))) - set(cases.labels[members]))
        subject, cure = ", which has", "add images, or merge or filter out the class"
    count = len(set(groups[own]))
    text = f"{subject} {count} independent patients or images in all"
    if count < len(set(link_groups(data, [])[cases.firsts][own])):
        tying = [pair for pair in duplicates if own[cases.case_of[[*pair[:2]]]].any()] or duplicates
        names = " and ".join(tail(data.paths[row]) for row in tying[0][:2])
        return (
            f"{text}, since {len(tying)} pairs of duplicates, such as {names}, must each stay in "
            "one split; remove the copies, and add different images"
        )
    if data.unit == VOLUME and not any(data.patients):
        cure += ". Slices are one volume if they share a folder, so give each volume its own"
    elif any(data.patients):
        cure += (
            f". If the patients are wrong, give them with {option_name('patient')}, or none with "
            + option(patient=False)
        )
    return f"{text}; {cure}"


def _complete_splits(
    split_of: np.ndarray, strata: Ints, groups: Ints, rng: np.random.Generator, leaky: bool
) -> np.ndarray:
    """Return the name of each case's split, keeping those that `split_of` gives.

    A missing split is carved out of the training images. With `leaky`, it may also take images
    whose patient the given splits already share between training and another split.
    """
    # An image with no split of its own goes where its patient or its copy already is.
    given = {
        groups[index]: split for split in SPLITS for index in np.flatnonzero(split_of == split)
    }
    for index in np.flatnonzero(split_of == ""):
        split_of[index] = given.get(groups[index], "train")
    missing = [split for split in SPLITS[1:] if split not in split_of]
    tied_elsewhere = np.isin(groups, groups[split_of != "train"]) & (not leaky)
    free = np.flatnonzero((split_of == "train") & ~tied_elsewhere)
    if missing and len(free):
        names = ["train", *missing]
        parts = deal(strata[free], groups[free], [_SHARES[name] for name in names], rng)
        split_of[free] = np.array(names)[parts]
    return split_of


def deal(labels: Ints, groups: Ints, shares: Sequence[float], rng: np.random.Generator) -> Ints:
    """Return a part's number for each sample, so that each part has its share of every class.

    A group is never divided. scikit-learn's StratifiedGroupKFold would not do: it makes equal parts
    only, and can leave one without a class.
    """
    _, member_of = np.unique(groups, return_inverse=True)
    counts = np.zeros((member_of.max() + 1, labels.max() + 1))
    np.add.at(counts, (member_of, labels), 1)
    due = np.outer(np.divide(shares, sum(shares)), counts.sum(axis=0))
    held, part_of = np.zeros_like(due), np.zeros(len(counts), dtype=np.intp)
    shuffled = rng.permutation(len(counts))
    # Groups that could unbalance a part go first, while there are small ones to even it out.
    bulky = (counts[shuffled] > 0.2 * due.min(axis=0)).any(axis=1) * counts[shuffled].sum(axis=1)
    for group in shuffled[np.argsort(-bulky, kind="stable")]:
        label = counts[group].argmax()
        part = np.lexsort((-due[:, label], held[:, label] / due[:, label]))[0]  # the emptiest
        part_of[group] = part
        held[part] += counts[group]
    return part_of[member_of]
