"""`Blender` sets the weights of a blend from held-out outputs.

A few hundred images cannot fit many weights: on seven sets, fitted weights gained nothing over
equal ones. So each family's best few trials are averaged, and the families weigh the same.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctbade_tune.core.parameters import Floats, Ints, Mask
from ctbade_tune.vision.targets.base import Labels, Target

MOST_OF_A_FAMILY = 3
_PARTS = 5
_LEAST_ODDS = 0.3


@dataclass(frozen=True)
class Blender:
    """`outputs` are by candidate and case, and are NaN where a candidate lacks the fold.

    A family that would have less than `least_say` of the blend's spread is left out. With 0,
    all families have the same share.
    """

    target: Target
    outputs: Floats
    families: Sequence[Hashable]
    labels: Labels
    least_say: float = 0.05

    def scales(self, rows: Mask) -> Floats:
        pairs = zip(self.outputs, rows & ~np.isnan(self.outputs[:, :, 0]), strict=True)
        return np.array([self.target.scale(own[at], self.labels[at]) for own, at in pairs])

    def fit(self, rows: Mask, scales: Floats | None = None) -> tuple[Floats, Floats]:
        """Return each candidate's share and the scale of its outputs, as these rows show them."""
        has = rows & ~np.isnan(self.outputs[:, :, 0])
        scales = self.scales(rows) if scales is None else scales
        scaled = self.outputs * scales[:, None, None]
        names = dict.fromkeys(self.families)
        rivals = [np.array([family == name for family in self.families]) for name in names]
        within = np.array([self._best_few(scaled, has, own) for own in rivals])
        pooled = np.array([_mean_of_known(scaled, shares) for shares in within])
        common = rows & ~np.isnan(pooled[:, :, 0]).any(axis=0)
        # A family that knows nothing has a scale near 0, and would only cost time.
        says = np.abs(self.target.centred(pooled[:, common])).mean(axis=(1, 2))
        is_used = says >= min(self.least_say * says.sum(), says.max())
        shares = is_used / is_used.sum()
        if self.least_say:
            shares = self.target.family_shares(pooled[:, common], self.labels[common], is_used)
        return shares @ within, scales

    def blend_of(self, places: Sequence[int], scales: Floats) -> Floats:
        """Return the outputs of a blend of only these candidates, given the scales of all."""
        own, families = list(places), [self.families[at] for at in places]
        part = replace(self, outputs=self.outputs[own], families=families)
        shares, scales = part.fit(np.ones(len(self.labels), bool), scales[own])
        return _mean_of_known(part.outputs * scales[:, None, None], shares)

    def cross_fitted(self, groups: Ints, outputs: Floats | None = None) -> Floats:
        """Return the blend's outputs, each by weights that were fitted without its patient.

        The weights are applied to `outputs`, which by default are those that they were fitted to.
        """
        outputs = self.outputs if outputs is None else outputs
        part_of = np.unique(groups, return_inverse=True)[1] % _PARTS
        blended, known = np.full_like(outputs[0], np.nan), ~np.isnan(self.outputs[:, :, 0])
        whole = self.fit(np.ones(len(groups), bool))
        for part in range(_PARTS):
            others = part_of != part
            can_fit = self.target.lack(self.labels[others & known.all(axis=0)]) is None
            shares, scales = self.fit(others) if can_fit else whole
            blended[~others] = _mean_of_known(outputs * scales[:, None, None], shares)[~others]
        # Where a whole family is missing, the rest would stand for another model than the real one.
        for name in {
            family for family, share in zip(self.families, whole[0], strict=True) if share
        }:
            used = np.array([family == name for family in self.families]) & (whole[0] > 0)
            blended[~known[used].any(axis=0)] = np.nan
        return np.asarray(blended)

    def _best_few(self, scaled: Floats, has: Mask, rivals: Mask) -> Floats:
        """Share a family's weight among its best, by each one's odds of being the very best."""
        rows, shares = np.asarray(has[rivals].all(axis=0)), np.zeros(len(scaled))
        losses = self.target.losses(scaled[rivals][:, rows], self.labels[rows])
        order = np.argsort(losses.sum(axis=1), kind="stable")[:MOST_OF_A_FAMILY]
        gaps = losses[order] - losses[order[0]]
        errors = gaps.std(axis=1) * np.sqrt(rows.sum()) + 1e-9
        odds = np.exp(-0.5 * (gaps.sum(axis=1) / errors) ** 2)
        shares[np.flatnonzero(rivals)[order]] = np.where(odds > _LEAST_ODDS, odds, 0.0)
        return np.asarray(shares / shares.sum())


def _mean_of_known(outputs: Floats, shares: Floats) -> Floats:
    weights = ~np.isnan(outputs) * shares[:, None, None]
    with np.errstate(invalid="ignore"):
        return np.asarray((np.nan_to_num(outputs) * weights).sum(axis=0) / weights.sum(axis=0))
