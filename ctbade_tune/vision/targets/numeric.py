"""Grades and values are both learnt as one standardised number, by the base class here."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.optimize import nnls

from ctbade_tune.core.parameters import Floats, Ints, Mask, Params
from ctbade_tune.vision.targets.base import Labels, Target, Tensor, shares_of

_CASES = 285  # So many held-out cases rank trials.
_HUBER = 1.0  # Beyond this many standard deviations an error counts in proportion.


@dataclass(frozen=True)
class Numeric(Target):
    """The one output is a label's distance from `centre`, in units of `spread`."""

    centre: float = 0.0
    spread: float = 1.0

    def lack(self, labels: Labels) -> str | None:
        return None if len(np.unique(labels)) > 1 else f"no two different {self.noun}"

    def contrast(self, labels: Labels) -> tuple[list[str], Ints]:
        levels, counts = np.unique(labels, return_counts=True)
        below = counts.cumsum()[:-1] if len(levels) > 1 else counts
        middle = levels[np.abs(below - len(labels) / 2).argmin()]
        [text] = self.texts(np.array([middle]))
        return [f"up to {text}", f"above {text}"], (labels > middle).astype(np.intp)

    def fitted_to(self, labels: Labels) -> Self:
        return replace(self, centre=float(labels.mean()), spread=float(labels.std()) or 1.0)

    @property
    def width(self) -> int:
        return 1

    def encoded(self, labels: Labels) -> Floats:
        return np.asarray((labels[:, None] - self.centre) / self.spread)

    def training_losses(self, outputs: Tensor, labels: Tensor, params: Params) -> Tensor:
        errors = (outputs[:, 0] - labels).abs()
        near = errors.clamp(max=_HUBER)
        return near * (errors - near / 2)

    def training_labels(self, labels: Labels) -> Labels:
        return self.encoded(labels)[:, 0].astype(np.float32)

    def losses(self, outputs: Floats, labels: Labels) -> Floats:
        return np.asarray((outputs - self.encoded(labels))[..., 0] ** 2)

    def scale(self, outputs: Floats, labels: Labels) -> float:
        # One made-up case that the network gets right keeps the slope of a few cases near 1.
        slope = ((outputs * self.encoded(labels)).sum() + 1) / ((outputs**2).sum() + 1)
        return float(np.clip(slope, 0.05, 8))

    def family_shares(self, outputs: Floats, labels: Labels, is_useful: Mask) -> Floats:
        """Fit the shares by non-negative least squares.

        A weak family's numbers are as large as a strong one's, so equal shares would spoil it.
        """
        weights = nnls(outputs[:, :, 0].T * is_useful, self.encoded(labels)[:, 0])[0]
        return shares_of(weights, is_useful)

    def can_rank_trials(self, labels: Labels) -> bool:
        return len(labels) >= _CASES

    def evidence_for(self, predictions: Floats, rule: Any) -> Floats:
        return np.ones((len(predictions), 1))
