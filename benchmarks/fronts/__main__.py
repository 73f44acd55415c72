"""Run every tuner that has changed, and write the tables of docs/results.md."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.fronts import runs
from benchmarks.fronts.tasks import RECORDED, TABULAR, TRIALS, Costed, load_costed
from benchmarks.harness.cache import Selection
from benchmarks.harness.headlines import publish_headlines
from benchmarks.harness.tables import KEEP, publish, with_interval
from benchmarks.harness.tuners import DEFAULT, Runs, label_with_seeds

PAGE = "results.md"
TASKS = TABULAR + RECORDED
BOXES = {box: partial(Costed.lacking, box=box) for box in ("wide", "tight")}
STOPPING_MARKS = (10, 15, 25)

Measure = Callable[[Costed, np.ndarray], float]
Column = tuple[Measure, int]  # and the budget


def scores(results: Runs, measure: Measure, trainings: int, by_epochs: bool = False) -> np.ndarray:
    """By task and seed, within that budget."""

    def score(costed: Costed, run: dict) -> float:
        trained = np.array(run["trained"]).reshape(-1, 4)
        budget = trainings * (costed.epochs if by_epochs else 1)
        return measure(costed, trained[trained[:, 3] <= budget])

    return np.array([[score(load_costed(t), run) for run in some] for t, some in results.items()])


def publish_comparison(name: str, entrants: dict[str, Runs], columns: dict[str, Column]) -> None:
    rows = []
    for label, results in entrants.items():
        rows.append([label_with_seeds(label, results)])
        if results:
            seconds = np.mean([run["own_seconds"] for some in results.values() for run in some])
            rows[-1] += [with_interval(scores(results, *column)) for column in columns.values()]
            rows[-1].append(f"{seconds:.2f} s")
    publish(PAGE, name, ["tuner (seeds)", *columns, "own time"], rows)


def publish_tasks(front: dict[str, Runs], limit: dict[str, Runs]) -> None:
    labels = {"ours": DEFAULT, "TPE": "Optuna TPE", "GP": "Optuna GP"}
    columns = {}
    for case, entrants in {"wide": front, "tight": front, "limit": limit}.items():
        for short, label in labels.items():
            by_task = scores(entrants[label], BOXES.get(case, Costed.regret), TRIALS)
            cells = [f"{by_seed.mean():.3f}" for by_seed in by_task]
            columns[f"{case}: {short}"] = cells or [KEEP] * len(TASKS)
    publish(PAGE, "front-tasks", ["task", *columns], zip(TASKS, *columns.values(), strict=True))


def publish_stopping(entrants: dict[str, Runs]) -> None:
    """The first entrant does not stop, and is the yardstick."""
    budgets, (yardstick, *_), rows = np.arange(1, TRIALS + 1), entrants.values(), []
    for label, results in entrants.items():
        rows.append([label])
        for measure in BOXES.values() if results and yardstick else ():
            curve = np.array([scores(yardstick, measure, b, True).mean() for b in budgets])
            lacking = np.array([scores(results, measure, b, True) for b in STOPPING_MARKS])
            shares = STOPPING_MARKS / np.interp(-lacking.mean(axis=(1, 2)), -curve, budgets)
            rows[-1] += [
                ", ".join(map(with_interval, lacking)),
                ", ".join(f"{x:.2f}" for x in shares),
            ]
    columns = f"at {', '.join(map(str, STOPPING_MARKS))}", "share of the epochs"
    publish(PAGE, "front-stopping", ["", *(f"{box}, {c}" for box in BOXES for c in columns)], rows)


def main() -> None:
    selection = Selection.from_command_line(__doc__)
    front, limit = (
        {
            t.label: t.results(TASKS, selection)
            for t in [runs.own_tuner(goal), *runs.peer_tuners(goal)]
        }
        for goal in ("front", "limit")
    )
    columns = {f"{box}, {n} trials": (BOXES[box], n) for box in BOXES for n in (25, TRIALS)}
    publish_comparison("front", front, columns)
    publish_comparison("limit", limit, {f"{n} trials": (Costed.regret, n) for n in (25, TRIALS)})
    publish_tasks(front, limit)
    publish_stopping({t.label: t.results(RECORDED, selection) for t in runs.stopping_tuners()})


if __name__ == "__main__":
    main()
    publish_headlines()
