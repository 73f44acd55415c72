"""How much each earlier study has helped."""

from __future__ import annotations

import numpy as np
from scipy.stats import spearmanr

from ctbade_tune.core.space import Space
from ctbade_tune.core.study_record import StudyRecord
from ctbade_tune.results.findings import fitted_posterior
from ctbade_tune.search.surrogate.gaussian_process import most_telling
from ctbade_tune.search.surrogate.transfer import TransferKernel
from ctbade_tune.threads import one_blas_thread

_FEWEST_TRIALS = 4
_CONTRARY = -0.4


def describe_learning(study: StudyRecord) -> list[str]:
    """A line for each source: its share of the surrogate's weight, and how well it ranks trials."""
    direction = study.goal.first
    scored = [trial for trial in study.trials if trial.value is not None]
    seen = most_telling(sorted(scored, key=lambda trial: trial.loss(direction)))
    if len(seen) < _FEWEST_TRIALS or seen[0].value == seen[-1].value:
        return [f"Learning from {source}: too early to judge" for source in study.sources]
    space = Space(study.space)
    with one_blas_thread():
        kernel = TransferKernel(space, study.sources)
        kernel.trials = len(study.trials)
        rows, posterior = fitted_posterior(study, seen, kernel)
        weights, forecasts = kernel.source_weights(posterior), kernel.forecasts(rows)
    shares, lines = weights.clip(0) / np.abs(weights).sum(), []
    for at in np.argsort(-weights, kind="stable"):
        varies = np.ptp(forecasts[:, at]) > 1e-9
        agreement = spearmanr(forecasts[:, at], posterior.observed).statistic if varies else 0.0
        line = (
            f"Learnt from {study.sources[at]}: weight {shares[at] * varies:.0%}, rank correlation "
            f"{agreement:.2f} with this study's scores"
        )
        lines.append(line + ". It misled; is its direction right?" * bool(agreement < _CONTRARY))
    return lines
