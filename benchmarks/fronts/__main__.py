"""Run every tuner that has changed, and write the tables of docs/front-benchmark.md."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.common import publish, table
from benchmarks.fronts import runs
from benchmarks.fronts.tasks import RECORDED, TABULAR, TRIALS, Costed, load_costed

PAGE = "front-benchmark.md"
TASKS = TABULAR + RECORDED
BOXES = {box: partial(Costed.lacking, box=box) for box in ("wide", "tight")}
STOPPING_MARKS = (10, 15, 25)

Runs = dict[str, list[dict]]  # by task, then by seed
Measure = Callable[[Costed, np.ndarray], float]


def scores(results: Runs, measure: Measure, trainings: int, by_epochs: bool = False) -> np.ndarray:
    """By task and seed, within that budget."""

    def score(costed: Costed, run: dict) -> float:
        trained = np.array(run["trained"]).reshape(-1, 4)
        budget = trainings * (costed.epochs if by_epochs else 1)
        return measure(costed, trained[trained[:, 3] <= budget])

    return np.array([[score(load_costed(t), run) for run in some] for t, some in results.items()])


def with_interval(values: np.ndarray) -> str:
    """The mean, and half of its 95 % interval over seeds, for these very tasks."""
    error = np.sqrt(values.var(axis=1, ddof=1).sum() / values.shape[1]) / len(values)
    return f"{values.mean():.3f} ± {1.96 * error:.3f}"


def comparison(entrants: dict[str, Runs], columns: dict[str, tuple[Measure, int]]) -> str:
    rows = [
        [
            f"{label} ({len(results[TASKS[0]])})",
            *(with_interval(scores(results, *column)) for column in columns.values()),
            f"{np.mean([run['own_seconds'] for some in results.values() for run in some]):.2f} s",
        ]
        for label, results in entrants.items()
    ]
    return table(["tuner (seeds)", *columns, "own time"], rows)


def by_task(front: dict[str, Runs], limit: dict[str, Runs]) -> str:
    labels = [runs.DEFAULT, "Optuna TPE", "Optuna GP"]
    cases = {"wide": front, "tight": front, "under the limit": limit}
    columns = [
        np.array(
            [
                scores(entrants[n], BOXES.get(case, Costed.regret), TRIALS).mean(axis=1)
                for n in labels
            ]
        )
        for case, entrants in cases.items()
    ]
    rows = [
        [task, *(", ".join(f"{value:.3f}" for value in column[:, at]) for column in columns)]
        for at, task in enumerate(TASKS)
    ]
    return table(["ours, TPE, GP", *cases], rows)


def stopping(entrants: dict[str, Runs]) -> str:
    """The first entrant does not stop, and is the yardstick."""
    budgets, (yardstick, *_), rows = np.arange(1, TRIALS + 1), entrants.values(), []
    curves = {
        box: np.array([scores(yardstick, measure, b, True).mean() for b in budgets])
        for box, measure in BOXES.items()
    }
    for label, results in entrants.items():
        rows.append([label])
        for box, measure in BOXES.items():
            lacking = np.array([scores(results, measure, b, True) for b in STOPPING_MARKS])
            shares = STOPPING_MARKS / np.interp(-lacking.mean(axis=(1, 2)), -curves[box], budgets)
            rows[-1] += [
                ", ".join(map(with_interval, lacking)),
                ", ".join(f"{x:.2f}" for x in shares),
            ]
    marks = ", ".join(map(str, STOPPING_MARKS))
    return table(
        ["", *(c for box in BOXES for c in (f"{box}, at {marks}", "share of the epochs"))], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--processes", type=int, default=2, help="0 only reads the cache")
    processes = parser.parse_args().processes
    front, limit = (
        {
            t.label: t.results(TASKS, processes)
            for t in [runs.own_tuner(goal), *runs.peer_tuners(goal)]
        }
        for goal in ("front", "limit")
    )
    columns = {f"{box}, {n} trials": (BOXES[box], n) for box in BOXES for n in (25, TRIALS)}
    publish(PAGE, "front", comparison(front, columns))
    publish(
        PAGE, "limit", comparison(limit, {f"{n} trials": (Costed.regret, n) for n in (25, TRIALS)})
    )
    publish(PAGE, "tasks", by_task(front, limit))
    rules = {tuner.label: tuner.results(RECORDED, processes) for tuner in runs.stopping_tuners()}
    publish(PAGE, "stopping", stopping(rules))


if __name__ == "__main__":
    main()
