"""Run every tuner that has changed, and write the tables and the plot of docs/cnn-benchmark.md."""

from __future__ import annotations

import argparse
from collections import defaultdict

import numpy as np
from matplotlib.figure import Figure

from benchmarks import earlier
from benchmarks.cnn import tuners
from benchmarks.cnn.scoring import BUDGETS
from benchmarks.cnn.tasks import DEVELOPMENT, HELD_OUT, MARKS, load_task
from benchmarks.cnn.tuners import DEFAULT, EARLIER, RANDOM_STOPPING
from benchmarks.common import DOCS, Tuner, publish, table

PAGE = "cnn-benchmark.md"
TASKS = DEVELOPMENT + HELD_OUT
AT_MARKS = [BUDGETS.index(mark) for mark in MARKS]
BEST_LOOKING = "best_trial in place of recommended_trial"
COLOURS = {
    DEFAULT: "#1f66a8",
    "Optuna TPE, median": "#c0392b",
    "Optuna TPE, Hyperband": "#e377c2",
    "Optuna GP, median": "#e08214",
    "DEHB": "#2e8b57",
    "SMAC3": "#8e6bb8",
    "Syne Tune ASHACQR": "#8c564b",
    RANDOM_STOPPING: "#888888",
}

Runs = dict[str, np.ndarray]  # by task; then by seed and budget


def gather(entrants: list[Tuner], processes: int) -> dict[str, dict[str, Runs]]:
    """By the budget's unit, then by label."""
    scores: dict[str, dict[str, Runs]] = defaultdict(lambda: defaultdict(dict))
    for tuner in entrants:
        for task, runs in tuner.results(TASKS, processes).items():
            names = runs[0] if runs else ()
            regrets = {name: np.array([run[name] for run in runs]) for name in names}
            if tuner.label == DEFAULT and "epochs" in regrets:
                scores["epochs"][BEST_LOOKING][task] = regrets["best-looking"]
            for unit in regrets.keys() - {"best-looking"}:
                scores[unit][tuner.label][task] = regrets[unit]
    return scores


def curve(runs: Runs, tasks: list[str]) -> np.ndarray:
    return np.mean([runs[task].mean(axis=0) for task in tasks if task in runs], axis=0)


def at_marks(runs: Runs, tasks: list[str]) -> str:
    return ", ".join(f"{regret:.3f}" for regret in curve(runs, tasks)[AT_MARKS])


def overall(runs: Runs, tasks: list[str], digits: int = 3) -> str:
    """The mean over the three budgets, with its 95 % interval over seeds for these very tasks."""
    by_seed = np.array([runs[task][:, AT_MARKS].mean(axis=1) for task in tasks if task in runs])
    error = np.sqrt(by_seed.var(axis=1, ddof=1).sum() / by_seed.shape[1]) / len(by_seed)
    return f"{by_seed.mean():.{digits}f} ± {1.96 * error:.{digits}f}"


def comparison(scores: dict[str, Runs], labels: list[str]) -> str:
    header = ["tuner (seeds)", "held out, at 5, 10, 20", "mean", "development", "mean", "all"]
    rows = [
        [
            f"{label} ({len(scores[label][TASKS[0]])})",
            *(
                cell(scores[label], t)
                for t in (HELD_OUT, DEVELOPMENT)
                for cell in (at_marks, overall)
            ),
            overall(scores[label], TASKS),
        ]
        for label in labels
    ]
    return table(header, rows)


def by_task(scores: dict[str, Runs], peers: list[str]) -> str:
    labels, rows = [DEFAULT, "without stopping", EARLIER], []
    for name in HELD_OUT + DEVELOPMENT:
        task = load_task(name)
        best = min(peers, key=lambda peer: curve(scores[peer], [name])[AT_MARKS].mean())
        leaders = np.argsort([-max(run.curve, default=0) for run in task.runs], kind="stable")[:10]
        cells = [overall(scores[label], [name], 2) for label in [*labels, best]]
        rows.append(
            [name, *cells[:-1], f"{cells[-1]}, {best}", f"{task.regrets[leaders].mean():.2f}"]
        )
    return table(["task", *labels, "the best peer there", "ten best by validation"], rows)


def draw(scores: dict[str, Runs]) -> None:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    panels = {"Four held-out CNN tasks": HELD_OUT, "Four development CNN tasks": DEVELOPMENT}
    for axes, (title, tasks) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for label, colour in COLOURS.items():
            width = 2.6 if label == DEFAULT else 1.2
            axes.plot(BUDGETS, curve(scores[label], tasks), ".-", c=colour, label=label, lw=width)
        axes.set(xlabel="epochs, in whole trainings", ylabel="test regret (lower is better)")
        axes.set(xticks=BUDGETS, ylim=(0, 1))
        axes.set_title(title, loc="left", fontweight="bold")
        axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper right")
    figure.savefig(DOCS / "figures" / "cnn-regret.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--processes", type=int, default=2, help="0 only reads the cache")
    processes = parser.parse_args().processes
    if earlier.IS_LOADED:
        gather(tuners.earlier_tuners(), processes)
        return
    earlier.run_on_earlier_release("benchmarks.cnn")
    scores = gather(tuners.own_tuners() + tuners.peer_tuners(), processes)
    for unit, more in gather(tuners.earlier_tuners(), 0).items():
        scores[unit].update(more)
    epochs, seconds = scores["epochs"], scores["seconds"]
    peers = [*(tuner.label for tuner in tuners.peer_tuners()), RANDOM_STOPPING, "random"]
    publish(PAGE, "epochs", comparison(epochs, [DEFAULT, EARLIER, *peers]))
    publish(PAGE, "seconds", comparison(seconds, [DEFAULT, "without thrift", EARLIER, *peers]))
    publish(PAGE, "tasks", by_task(epochs, peers))
    variants = [label for label in epochs if label not in (DEFAULT, EARLIER, *peers)]
    rows = [
        [v, at_marks(epochs[v], TASKS), overall(epochs[v], TASKS)] for v in [DEFAULT, *variants]
    ]
    publish(PAGE, "ablation", table(["all eight tasks", "at 5, 10, 20", "mean"], rows))
    draw(epochs)


if __name__ == "__main__":
    main()
