"""Run what has changed, and write the tables of docs/results.md."""

from __future__ import annotations

import numpy as np

from benchmarks.harness.cache import Selection
from benchmarks.harness.headlines import publish_headlines
from benchmarks.harness.tables import publish, publish_text, with_interval
from benchmarks.harness.tuners import Runs, label_with_seeds
from benchmarks.transfer import runs
from benchmarks.transfer.tasks import TASKS, family

PAGE = "results.md"
MARKS = np.array([3, 5, 10, 20])
GROUPS = {
    "LCBench": [task for task in TASKS if family(task) == "LCBench"],
    "tables": [task for task in TASKS if family(task) not in ("LCBench", "CNN")],
    "CNN grids": [task for task in TASKS if family(task) == "CNN"],
}


def cells(results: Runs) -> list[str]:
    if not results:
        return []

    def early(tasks: list[str]) -> np.ndarray:
        return np.array([results[task] for task in tasks])[:, :, MARKS - 1].mean(axis=2)

    curve = np.mean(list(results.values()), axis=(0, 1))
    at_marks = [f"{curve[mark - 1]:.3f}" for mark in [*MARKS, runs.TRIALS]]
    return [
        *at_marks,
        with_interval(early(TASKS)),
        *(f"{early(g).mean():.3f}" for g in GROUPS.values()),
    ]


if __name__ == "__main__":
    selection = Selection.from_command_line(__doc__)
    results = {tuner.label: tuner.results(TASKS, selection) for tuner in runs.tuners()}
    header = ["start (seeds)", "3 trials", *map(str, MARKS[1:]), str(runs.TRIALS), "mean, 3 to 20"]
    rows = [[label_with_seeds(label, each), *cells(each)] for label, each in results.items()]
    publish(PAGE, "transfer", [*header, *GROUPS], rows)
    if selection.processes_for("time"):
        text = (
            f"Fifty sources of 1,000 trials add {runs.added_seconds():.2f} s to each of 20 trials."
        )
        publish_text(PAGE, "transfer-time", text)
    publish_headlines()
