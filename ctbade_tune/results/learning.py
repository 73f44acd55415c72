"""This module says how much each earlier study has helped."""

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


def summary_without_advice(study: StudyRecord) -> str:
    """Return the counts of trials and what was learnt, for a reader who cannot change the space."""
    return "\n".join([StudyRecord.summary(study), *describe_learning(study)])


def describe_learning(study: StudyRecord) -> list[str]:
    """Return a line for each of the user's sources, with its weight and how well it ranks."""
    given = [at for at, source in enumerate(study.sources) if not source.is_shipped]
    if not given:
        return []
    direction = study.goal.first
    scored = [trial for trial in study.trials if trial.value is not None]
    seen = most_telling(sorted(scored, key=lambda trial: trial.loss(direction)))
    if len(seen) < _FEWEST_TRIALS or seen[0].value == seen[-1].value:
        return [f"Learning from {study.sources[at]}: too early to judge" for at in given]
    space = Space(study.space)
    with one_blas_thread():
        kernel = TransferKernel(space, study.sources)
        kernel.trials = len(study.trials)
        rows, posterior = fitted_posterior(study, seen, kernel)
        weights, forecasts = kernel.source_weights(posterior), kernel.forecasts(rows)
    shares, lines = weights.clip(0) / np.abs(weights).sum(), []
    for at in sorted(given, key=lambda at: -weights[at]):
        varies = np.ptp(forecasts[:, at]) > 1e-9
        agreement = spearmanr(forecasts[:, at], posterior.observed).statistic if varies else 0.0
        line = (
            f"Learnt from {study.sources[at]}: weight {shares[at] * varies:.0%}, rank correlation "
            f"{agreement:.2f} with this study's scores"
        )
        misled = agreement < _CONTRARY
        lines.append(f"{line}. It misled; is its direction right?" if misled else line)
    return lines
