"""Earlier studies enter the surrogate as terms of its trend.

Each source has its own Gaussian process, fitted to the normal scores of its ranks (as in Salinas et
al., 2020). The new losses are expected to follow the mean of the sources' forecasts. That mean is
one term, and each source's departure from it is another, so that the new trials correct the weight
of each source.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ctbade_tune.core.parameters import Floats
from ctbade_tune.core.sources import Source
from ctbade_tune.core.space import Space
from ctbade_tune.search.surrogate.curves import OneLayer
from ctbade_tune.search.surrogate.gaussian_process import Kernel, Posterior

_FIT_STEPS = 10
_TRUST, _HALVED_AT = 2.0, 10  # the prior weight of their mean, and the trials that halve it


class SourceProcess:
    """This is a Gaussian process fitted to one earlier study.

    `vectors` holds that study's trials, best first and moved into the unit cube, with NaN for the
    parameters that it lacked.
    """

    def __init__(self, space: Space, source: Source) -> None:
        rows = np.array(source.rows, float)
        self.scores, self._lacks = np.array(source.scores), np.isnan(rows[0])
        rows[:, self._lacks] = 0.5
        inside = space.snap(rows)
        self.vectors = np.where(self._lacks | (space.unordered & (rows < 0)), np.nan, inside)
        rows = np.where(space.active(inside), rows, 0.5)
        kernel, layer = Kernel(space, always_bowl=True), OneLayer(self.scores)
        settings = kernel.refit(rows, layer, kernel.prior, _FIT_STEPS).round(3)
        self._posterior = Posterior(kernel, settings, rows, layer, rows[:0])

    def forecast(self, rows: Floats) -> Floats:
        """Return the normal score that this source predicts for each row."""
        return self._posterior.mean(np.where(self._lacks, 0.5, rows))


class TransferKernel(Kernel):
    """This kernel adds the forecasts of earlier studies to the trend.

    Keep `trials` set to the number of trials told. The more there are, the less prior weight the
    sources get.
    """

    def __init__(self, space: Space, sources: Sequence[Source]) -> None:
        super().__init__(space, always_bowl=True)
        self.processes = [SourceProcess(space, source) for source in sources]
        self.trials = 0

    @property
    def _trust(self) -> float:
        return _TRUST / (1 + (self.trials / _HALVED_AT) ** 2)

    def forecasts(self, rows: Floats) -> Floats:
        """Return the sources' forecasts for the rows, with a column for each source."""
        return np.column_stack([process.forecast(rows) for process in self.processes])

    def terms(self, rows: Floats, features: Floats) -> Floats:
        forecasts = self.forecasts(rows)
        mean = forecasts.mean(axis=1, keepdims=True)
        departures = (forecasts - mean) / math.sqrt(len(self.processes))
        return np.hstack([super().terms(rows, features), departures, mean])

    def prior_mean(self, terms: Floats) -> Floats:
        return self._trust * terms[:, -1]

    def source_weights(self, posterior: Posterior) -> Floats:
        """Return the weight of each source's forecast in the posterior mean."""
        count = len(self.processes)
        own, shared = posterior.term_weights[-count - 1 : -1], posterior.term_weights[-1]
        return np.asarray((self._trust + shared) / count + (own - own.mean()) / math.sqrt(count))
