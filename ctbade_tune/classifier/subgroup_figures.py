"""This module scores a model on each subgroup, and at the sites that it has and has not seen."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctbade_tune.core.parameters import Floats, Ints, Mask
from ctbade_tune.vision.data.cases import CaseSet
from ctbade_tune.vision.data.subgroups import SEVERAL, UNKNOWN, Subgroups, sites_of
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.targets.base import Cases, Figures

# These count independent patients: the fewest for any figure, and for figures that are not "too
# small" in all and of each class.
_FEWEST, _ENOUGH, _ENOUGH_OF_A_CLASS = 5, 20, 5
_SECONDS_A_SUBGROUP = 0.1


@dataclass(frozen=True, eq=False)
class Scored:
    """These are a model's `predictions` for some `rows` of the data, and those rows' `groups`."""

    model: Classifier
    data: CaseSet
    rows: Ints
    predictions: Floats
    groups: Ints

    def figures(self, chosen: Mask) -> Figures:
        """Return the figures of some of the rows, with a `note` if they cannot be relied on."""
        target, rows, groups = self.model.labelling, self.rows[chosen], self.groups[chosen]
        labels, count = self.data.labels[rows], len(np.unique(groups))
        sizes = {"cases": len(rows), "images": int(self.data.depths[rows].sum()), "groups": count}
        if count < _FEWEST:
            return {target.metrics[0]: None, "intervals": {}, **sizes, "note": "too small"}
        figures = target.figures(
            self.predictions[chosen], Cases(labels, groups, []), self.model.decision
        )
        classes = target.contrast(labels)[1]
        rarest = min(len(np.unique(groups[classes == own])) for own in np.unique(classes))
        note = "too small" if count < _ENOUGH or rarest < _ENOUGH_OF_A_CLASS else None
        return (
            figures | sizes | {"note": "one class" if figures[target.metrics[0]] is None else note}
        )

    def by_subgroup(self, subgroups: Mapping[str, Subgroups]) -> dict[str, dict[str, Figures]]:
        return {
            column: {
                own.names[place]: self.figures(own.of_case[self.rows] == place)
                for place in np.unique(own.of_case[self.rows])
            }
            for column, own in subgroups.items()
        }

    def by_familiarity(self, learnt: Ints) -> dict[str, Any] | None:
        """Return the figures at the sites of the `learnt` cases and at the others, given sites."""
        if not (column := self.data.source.site_column):
            return None
        sites = sites_of(self.data)
        names = np.array(sites.names_of(self.rows), object)
        is_seen = np.isin(sites.of_case[self.rows], sites.of_case[learnt])
        is_known = (names != UNKNOWN) & (names != SEVERAL)
        sides = {"seen": is_seen & is_known, "unseen": ~is_seen & is_known}
        return {"column": column} | {
            side: self.figures(own) | {"sites": len(set(names[own]))} if own.any() else None
            for side, own in sides.items()
        }


def seconds_to_score(subgroups: Mapping[str, Subgroups], rows: Ints) -> float:
    """Estimate how long the subgroups among these rows take, for the time limit."""
    counts = (np.bincount(own.of_case[rows]) for own in subgroups.values())
    return _SECONDS_A_SUBGROUP * sum(int((own >= _FEWEST).sum()) for own in counts)
