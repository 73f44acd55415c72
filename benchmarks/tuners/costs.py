"""Cost-aware acquisition, where trainings' seconds differ a hundredfold."""

from __future__ import annotations

import math
from unittest.mock import patch

import numpy as np

from benchmarks.harness.cache import Selection, source_digest
from benchmarks.harness.tables import publish, with_interval
from benchmarks.harness.tuners import QUIET, Tuner, own_revision
from benchmarks.tuners.tasks import LCBENCH_SPACE, Meter, Params, lcbench_names, load_task
from ctbade_tune import tune
from ctbade_tune.core.space import Space

MARKS, MOST_TRIALS, SEEDS = (5, 10, 20), 60, 10  # in trainings of the mean length
_MINUTE, _SPREAD = 60.0, 100  # the latter between the 5th and the 95th percentile


def _log_work(params: Params) -> float:
    return math.log(params["max_units"] ** 2 * params["num_layers"] / params["batch_size"])


def run(name: str, seed: int, exponent: float) -> list[float]:
    space, meter, ends = Space(LCBENCH_SPACE), Meter(load_task(name), seed), [0.0]
    works = np.array(
        [_log_work(space.decode(v)) for v in np.random.default_rng(0).random((500, 7))]
    )
    power = math.log(_SPREAD) / np.ptp(np.quantile(works, [0.05, 0.95]))

    def train(params: Params) -> float:
        ends.append(ends[-1] + math.exp(power * _log_work(params)) / np.exp(power * works).mean())
        return meter.train(params)

    with (
        patch("time.monotonic", lambda: ends[-1] * _MINUTE),
        patch("gc.collect"),  # which follows every long trial
        patch("ctbade_tune.search.screened.search._COST_EXPONENT", exponent),
    ):
        budget = {"timeout": MARKS[-1] * _MINUTE, "n_trials": MOST_TRIALS}
        tune(train, meter.space, seed=seed, **budget, **QUIET)
    return [[1.0, *meter.regrets][np.searchsorted(ends, mark, "right") - 1] for mark in MARKS]


if __name__ == "__main__":
    selection, rows = Selection.from_command_line(__doc__), []
    revision = own_revision() + source_digest("ctbade_tune/search/screened/cost.py")
    for label, exponent in {"cost-aware": 0.5, "ignoring seconds": 0.0}.items():
        tuner = Tuner.of(label, run, revision, SEEDS, exponent=exponent)
        regrets = np.array(list(tuner.results(lcbench_names(), selection).values()))
        rows.append([label, *(with_interval(by_seed.T) for by_seed in regrets.T)])
    publish("results.md", "costs", ["", *(f"{mark} trainings" for mark in MARKS)], rows)
