"""Weights for a blend, from out-of-fold logits.

A few hundred images cannot fit many weights, and the plain mean of different kinds of model is
hard to beat. So each family's best trials are averaged, and the families' weights are fitted
under a penalty that holds them near equal.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from ctbade_tune.core.parameters import Floats, Ints, Mask

_SCALES = np.geomspace(0.05, 8, 35)
_PARTS = 5


@dataclass(frozen=True)
class Blender:
    """`logits` are by candidate, image and class, and NaN where a candidate lacks the fold."""

    logits: Floats
    families: Sequence[Hashable]
    labels: Ints
    single: bool = False
    most_of_a_family: int = 3
    pull_to_equal: float = 50.0
    least_share: float = 0.05

    def fit(self, rows: Mask) -> tuple[Floats, Floats]:
        """Each candidate's share, and the scale of its logits, by these rows."""
        has = rows & ~np.isnan(self.logits[:, :, 0])
        scales = np.array([self._scale(z[at], at) for z, at in zip(self.logits, has, strict=True)])
        scaled = self.logits * scales[:, None, None]
        if self.single:
            return self._among(scaled, has, np.ones(len(scaled), bool), 1), scales
        within = np.array(
            [
                self._among(
                    scaled, has, np.array([f == name for f in self.families]), self.most_of_a_family
                )
                for name in dict.fromkeys(self.families)
            ]
        )
        pooled = np.array([_mean_of_known(scaled, shares) for shares in within])
        common = rows & ~np.isnan(pooled[:, :, 0]).any(axis=0)
        return self._across(pooled[:, common], common) @ within, scales

    def cross_fitted(self, groups: Ints) -> Floats:
        """The blend's logits, each by weights that were fitted without its patient."""
        part_of = np.unique(groups, return_inverse=True)[1] % _PARTS
        blended = np.full_like(self.logits[0], np.nan)
        known = ~np.isnan(self.logits[:, :, 0])
        whole = self.fit(np.ones(len(groups), bool))
        for part in range(_PARTS):
            others = part_of != part
            has_each_class = len(set(self.labels[others & known.all(axis=0)])) == blended.shape[1]
            shares, scales = self.fit(others) if has_each_class else whole
            blended[~others] = _mean_of_known(self.logits * scales[:, None, None], shares)[~others]
        # Where a whole family is missing, the rest would stand for another model than the real one.
        for name in {f for f, share in zip(self.families, whole[0], strict=True) if share}:
            used = np.array([f == name for f in self.families]) & (whole[0] > 0)
            blended[~known[used].any(axis=0)] = np.nan
        return np.asarray(blended)

    def _weights(self, rows: Mask) -> Floats:
        """All classes weigh the same, and an image 1 on average."""
        counts = np.bincount(labels := self.labels[rows])
        return np.asarray(counts[counts > 0].mean() / counts[labels])

    def _losses(self, logits: Floats, rows: Mask) -> Floats:
        chosen = log_softmax(logits, axis=-1)[..., np.arange(rows.sum()), self.labels[rows]]
        return np.asarray(-chosen * self._weights(rows))

    def _scale(self, logits: Floats, rows: Mask) -> float:
        # The penalty keeps images without an error from sending the scale to its end.
        losses = self._losses(_SCALES[:, None, None] * logits, rows).sum(axis=1)
        return float(_SCALES[np.argmin(losses + np.log(_SCALES) ** 2)])

    def _among(self, scaled: Floats, has: Mask, rivals: Mask, most: int) -> Floats:
        """The best few, each by the odds that it is as good as the very best."""
        rows, shares = np.asarray(has[rivals].all(axis=0)), np.zeros(len(scaled))
        losses = self._losses(scaled[rivals][:, rows], rows)
        order = np.argsort(losses.sum(axis=1), kind="stable")[:most]
        gaps = losses[order] - losses[order[0]]
        errors = gaps.std(axis=1) * np.sqrt(rows.sum()) + 1e-9
        odds = np.exp(-0.5 * (gaps.sum(axis=1) / errors) ** 2)
        shares[np.flatnonzero(rivals)[order]] = np.where(odds > 0.3, odds, 0.0)
        return np.asarray(shares / shares.sum())

    def _across(self, pooled: Floats, rows: Mask) -> Floats:
        count, weights = len(pooled), self._weights(rows)[:, None]
        truth = np.eye(pooled.shape[2])[self.labels[rows]]

        def cost(gains: Floats) -> tuple[float, Floats]:
            logits, apart = np.tensordot(gains, pooled, 1), gains - gains.mean()
            slopes = np.tensordot(pooled, (softmax(logits, axis=1) - truth) * weights, 2)
            loss = self._losses(logits, rows).sum() + self.pull_to_equal * apart @ apart
            return float(loss), slopes + 2 * self.pull_to_equal * apart

        gains = minimize(cost, np.full(count, 1 / count), jac=True, bounds=[(1e-6, 2)] * count).x
        # A family that knows nothing has a scale near 0, and would only cost time.
        says = gains * pooled.std(axis=2).mean(axis=1)
        shares = np.where(says >= self.least_share * says.sum(), gains, 0.0)
        return np.asarray(shares / shares.sum())


def _mean_of_known(logits: Floats, shares: Floats) -> Floats:
    weights = ~np.isnan(logits) * shares[:, None, None]
    with np.errstate(invalid="ignore"):
        return np.asarray((np.nan_to_num(logits) * weights).sum(axis=0) / weights.sum(axis=0))
