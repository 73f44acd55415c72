"""Splitting and auditing the images needs no torch, so a command can begin with it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ctbade_tune.vision.data.audit import Audit, audit_images
from ctbade_tune.vision.data.cases import CaseSet
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.loading import load_images
from ctbade_tune.vision.data.splits import Splits
from ctbade_tune.vision.training.folds import draw_splits
from ctbade_tune.vision.wanted import AUTO, Wanted


@dataclass(eq=False)
class SplitImages:
    """These are images with their splits, and the `folds` and `seed` by which those were drawn."""

    data: ImageSet
    splits: Splits
    folds: int | None
    seed: int
    was_shown: bool = False

    @classmethod
    def of(cls, data: Any, wanted: Wanted, folds: int | None, seed: int) -> SplitImages:
        """Read and split the images, unless that has been done."""
        if isinstance(data, SplitImages):
            return data
        data = data if isinstance(data, ImageSet) else load_images(data, wanted.usual_size)
        return cls(data, draw_splits(data, folds, seed, wanted.recipe == AUTO), folds, seed)

    @cached_property
    def cases(self) -> CaseSet:
        return CaseSet.of(self.data)

    @cached_property
    def case_splits(self) -> Splits:
        return self.splits.by_case(self.cases)

    @cached_property
    def audit(self) -> Audit:
        return audit_images(self.data, self.splits)
