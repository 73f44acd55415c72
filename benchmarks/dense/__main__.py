"""Run every tuner that has changed, and write the tables of docs/results.md."""

from __future__ import annotations

import numpy as np
from scipy.stats import gmean

from benchmarks.dense import nodules, runs
from benchmarks.dense.tasks import CNN, DEVELOPMENT, HELD_OUT, MLPS, SHAPES
from benchmarks.harness.cache import Selection
from benchmarks.harness.headlines import publish_headlines
from benchmarks.harness.tables import KEEP, publish, publish_text
from benchmarks.harness.tuners import Runs, label_with_seeds

PAGE = "results.md"
GROUPS = {
    "development": DEVELOPMENT,
    "held out": HELD_OUT,
    **{
        f"optimum {p}": [n for n in SHAPES if SHAPES[n].place == p]
        for p in ("inside", "near", "on")
    },
    "no noise": [name for name in SHAPES if not SHAPES[name].noisy],
    "noisy": [name for name in SHAPES if SHAPES[name].noisy],
    "LCBench sums": [name for name in SHAPES if SHAPES[name].function == MLPS],
    "the CNN": [name for name in SHAPES if SHAPES[name].function == CNN],
    "all": list(SHAPES),
}


def figure(results: Runs, tasks: list[str], key: str) -> np.ndarray:
    """By task and seed."""
    return np.array([[run[key] for run in results[task]] for task in tasks])


def publish_regrets(results: dict[str, Runs]) -> None:
    rows = []
    for group, tasks in GROUPS.items():
        means = (each and figure(each, tasks, "regret").mean(axis=1) for each in results.values())
        rows.append([group, *(f"{gmean(m):.3f}" if len(m) else KEEP for m in means)])
    shares = (e and f"{figure(e, GROUPS['all'], 'on_bounds').mean():.0%}" for e in results.values())
    rows.append(["coordinates on a bound", *(share or KEEP for share in shares)])
    publish(PAGE, "dense", ["tasks", *results], rows)


def publish_priors(results: dict[str, Runs]) -> None:
    groups, rows = ["no noise", "noisy", "the CNN"], []
    for label, each in results.items():
        rows.append([label_with_seeds(label, each)])
        for group in groups if each else ():
            before, after = (figure(each, GROUPS[group], key) for key in ("prior", "regret"))
            left = gmean(after.mean(axis=1) / before.mean(axis=1))
            rows[-1].append(
                f"{(after < before).mean():.0%}, {(after > before).mean():.0%}, {left:.2f}"
            )
    publish(PAGE, "priors", ["tuner (seeds)", *groups], rows)


if __name__ == "__main__":
    selection, model = Selection.from_command_line(__doc__), nodules.surrogate()
    text = f"It explains {model.explained:.0%} of the variance of trainings that it has not seen."
    publish_text(PAGE, "surrogate", text)
    publish_regrets({t.label: t.results(list(SHAPES), selection) for t in runs.tuners()})
    publish_priors({t.label: t.results(list(SHAPES), selection) for t in runs.prior_tuners()})
    publish_headlines()
