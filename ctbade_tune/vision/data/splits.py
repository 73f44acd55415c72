"""Stratified splits that never part a patient or a duplicate. Given splits are kept."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctbade_tune.core.checks import check_whole
from ctbade_tune.core.parameters import Ints
from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.duplicates import Duplicate, find_duplicates, link_groups
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading.samples import SPLITS

_SHARES = {"train": 0.65, "val": 0.15, "test": 0.2}

_WRONG_PATIENTS = (
    ". If the patients are wrong, give them with patient= (--patient), or none with patient=False "
    "(--patient none)"
)

_log = logging.getLogger("ctbade_tune")


@dataclass(frozen=True, eq=False)
class Splits:
    """Indexes into an `ImageSet`. `folds` holds one (train, validation) pair, or k of them."""

    folds: list[tuple[Ints, Ints]]
    test: Ints
    groups: Ints
    duplicates: list[Duplicate]

    @property
    def validation(self) -> Ints:
        return np.concatenate([held_out for _, held_out in self.folds])

    @property
    def development(self) -> Ints:
        """Everything but the test split."""
        return np.sort(np.concatenate(self.folds[0]))


def make_splits(data: ImageSet, folds: int | None = None, seed: int = 0) -> Splits:
    check_whole("folds", folds, 2)
    check_whole("seed", seed, 0)
    if len(data.classes) < 2:
        raise DataError(f"{data.name} has only the class {data.classes[0]!r}; two are needed")
    duplicates = find_duplicates(data)
    # Likeness is a guess. Where it chains a whole class together, it is no sign of copying.
    exact = [pair for pair in duplicates if pair.exact]
    for leaky, linked in itertools.product((False, True), (duplicates, exact)):
        try:
            splits = Splits(*_split(data, linked, folds, seed, leaky), duplicates)
        except DataError as error:
            refusal = error
            continue
        if linked is exact:
            _log.warning("too many images look alike to be kept together; only exact copies are")
        return splits
    raise refusal


def _split(
    data: ImageSet, duplicates: list[Duplicate], folds: int | None, seed: int, leaky: bool
) -> tuple[list[tuple[Ints, Ints]], Ints, Ints]:
    groups, rng = link_groups(data, duplicates), np.random.default_rng(seed)
    sides = _complete_sides(data, groups, rng, leaky)
    train, val, test = (np.flatnonzero(sides == side) for side in SPLITS)
    pairs = [(train, val)]
    if folds:
        pool = np.union1d(train, val)
        turns = deal(data.labels[pool], groups[pool], [1.0] * folds, rng)
        pairs = [(pool[turns != turn], pool[turns == turn]) for turn in range(folds)]
    named = [("test", test)] + [p for t, v in pairs for p in (("train", t), ("validation", v))]
    for side, members in named:
        for label in sorted(set(range(len(data.classes))) - set(data.labels[members])):
            raise DataError(
                f"the {side} split has no image of class {data.classes[label]!r}, which has "
                f"{len(set(groups[data.labels == label]))} independent patients or images in all; "
                "add images, or merge or filter out the class"
                + _WRONG_PATIENTS
                * any(data.patients)
            )
    return pairs, test, groups


def _complete_sides(
    data: ImageSet, groups: Ints, rng: np.random.Generator, leaky: bool
) -> np.ndarray:
    """Keep the given sides. A missing one is carved out of the training images.

    With `leaky`, also out of those whose patient the given sides already share with another.
    """
    sides = np.array(data.splits, dtype="U5")
    # An image with no side of its own goes where its patient or its copy already is.
    given = {groups[at]: side for side in SPLITS for at in np.flatnonzero(sides == side)}
    for at in np.flatnonzero(sides == ""):
        sides[at] = given.get(groups[at], "train")
    missing = [side for side in SPLITS[1:] if side not in sides]
    tied_elsewhere = np.isin(groups, groups[sides != "train"]) & (not leaky)
    free = np.flatnonzero((sides == "train") & ~tied_elsewhere)
    if missing and len(free):
        names = ["train", *missing]
        turns = deal(data.labels[free], groups[free], [_SHARES[name] for name in names], rng)
        sides[free] = np.array(names)[turns]
    return sides


def deal(labels: Ints, groups: Ints, shares: Sequence[float], rng: np.random.Generator) -> Ints:
    """Deal whole groups to sides, so that each side gets its share of every class.

    scikit-learn's StratifiedGroupKFold makes equal sides only, and can leave one without a class.
    """
    _, member_of = np.unique(groups, return_inverse=True)
    counts = np.zeros((member_of.max() + 1, labels.max() + 1))
    np.add.at(counts, (member_of, labels), 1)
    due = np.outer(np.divide(shares, sum(shares)), counts.sum(axis=0))
    held, side_of = np.zeros_like(due), np.zeros(len(counts), dtype=np.intp)
    shuffled = rng.permutation(len(counts))
    # Groups that could unbalance a side go first, while there are small ones to even it out.
    bulky = (counts[shuffled] > 0.2 * due.min(axis=0)).any(axis=1) * counts[shuffled].sum(axis=1)
    for group in shuffled[np.argsort(-bulky, kind="stable")]:
        label = counts[group].argmax()
        side = np.lexsort((-due[:, label], held[:, label] / due[:, label]))[0]  # the emptiest
        side_of[group] = side
        held[side] += counts[group]
    return side_of[member_of]
