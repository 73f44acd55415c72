"""Run every tuner that has changed, and write the tables and the plot of docs/results.md."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
from matplotlib.figure import Figure

from benchmarks.cnn import tuners
from benchmarks.cnn.tasks import DEVELOPMENT, HELD_OUT, MARKS, load_task
from benchmarks.harness.cache import Selection
from benchmarks.harness.headlines import publish_headlines
from benchmarks.harness.paths import DOCS
from benchmarks.harness.tables import KEEP, publish, published, with_interval
from benchmarks.harness.tuners import DEFAULT, Tuner, label_with_seeds

PAGE = "results.md"
TASKS = DEVELOPMENT + HELD_OUT
BEST_LOOKING = "best_trial in place of recommended_trial"
COLOURS = {
    DEFAULT: "#1f66a8",
    "Optuna TPE, median": "#c0392b",
    "Optuna TPE, Hyperband": "#e377c2",
    "Optuna GP, median": "#e08214",
    "DEHB": "#2e8b57",
    "SMAC3": "#8e6bb8",
    "Syne Tune ASHACQR": "#8c564b",
    tuners.RANDOM_STOPPING: "#888888",
}
PANELS = {"held out": HELD_OUT, "development": DEVELOPMENT}

Runs = dict[str, np.ndarray]  # by task; then by seed and budget


def gather(entrants: list[Tuner], selection: Selection) -> dict[str, dict[str, Runs]]:
    """By the budget's unit, then by label."""
    scores: dict[str, dict[str, Runs]] = defaultdict(lambda: defaultdict(dict))
    for tuner in entrants:
        for task, runs in tuner.results(TASKS, selection).items():
            regrets = {name: np.array([run[name] for run in runs]) for name in runs[0]}
            if tuner.label == DEFAULT and "epochs" in regrets:
                scores["epochs"][BEST_LOOKING][task] = regrets["best-looking"]
            for unit in regrets.keys() - {"best-looking"}:
                scores[unit][tuner.label][task] = regrets[unit]
    return scores


def at_marks(runs: Runs, tasks: list[str]) -> str | None:
    regrets = [runs[task].mean(axis=0) for task in tasks if task in runs]
    return ", ".join(f"{regret:.3f}" for regret in np.mean(regrets, axis=0)) if runs else KEEP


def overall(runs: Runs, tasks: list[str], digits: int = 3) -> str | None:
    """The mean over the three budgets."""
    by_seed = [runs[task].mean(axis=1) for task in tasks if task in runs]
    return with_interval(np.array(by_seed), digits) if runs else KEEP


def publish_comparison(unit: str, scores: dict[str, Runs], labels: list[str]) -> None:
    columns = [f"{panel}, {what}" for panel in PANELS for what in ("at 5, 10, 20", "mean")]
    rows = [
        [
            label_with_seeds(label, scores[label]),
            *(cell(scores[label], t) for t in PANELS.values() for cell in (at_marks, overall)),
            overall(scores[label], TASKS),
        ]
        for label in labels
    ]
    publish(PAGE, unit, ["tuner (seeds)", *columns, "all"], rows)


def publish_tasks(scores: dict[str, Runs], peers: list[str]) -> None:
    labels, column, rows = [DEFAULT, "without stopping"], "the best peer there", []
    for name in HELD_OUT + DEVELOPMENT:
        task = load_task(name)
        rivals = [f"{overall(scores[peer], [name], 2)}, {peer}" for peer in peers if scores[peer]]
        standing = published(PAGE, "cnn-tasks")[name][column]
        if not scores[standing.split(", ", 1)[1]]:  # that peer did not run again
            rivals.append(standing)
        best = min(rivals, key=lambda cell: float(cell.split()[0]))
        leaders = np.argsort([-max(run.curve, default=0) for run in task.runs], kind="stable")[:10]
        cells = [overall(scores[label], [name], 2) for label in labels]
        rows.append([name, *cells, best, f"{task.regrets[leaders].mean():.2f}"])
    publish(PAGE, "cnn-tasks", ["task", *labels, column, "ten best by validation"], rows)


def draw() -> None:
    """From the page's own table, so that the two always agree."""
    figure, table = Figure(figsize=(11, 4.2), layout="constrained"), published(PAGE, "epochs")
    for axes, panel in zip(figure.subplots(1, 2), PANELS, strict=True):
        for label, colour in COLOURS.items():
            regrets = list(map(float, table[label][f"{panel}, at 5, 10, 20"].split(",")))
            width = 2.6 if label == DEFAULT else 1.2
            axes.plot(MARKS, regrets, ".-", c=colour, label=label, lw=width)
        axes.set(xlabel="epochs, in whole trainings", ylabel="test regret (lower is better)")
        axes.set(xticks=MARKS, ylim=(0, 0.7))
        axes.set_title(f"Four CNN tasks, {panel}", loc="left", fontweight="bold")
        axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper right", ncols=2)
    figure.savefig(DOCS / "figures" / "cnn-regret.png", dpi=100)


def main() -> None:
    own, others = tuners.own_tuners(), tuners.peer_tuners()
    scores = gather(own + others, Selection.from_command_line(__doc__))
    epochs, peers = scores["epochs"], [tuner.label for tuner in others]
    publish_comparison("epochs", epochs, [DEFAULT, *peers])
    publish_comparison("seconds", scores["seconds"], [DEFAULT, *peers])
    publish_tasks(epochs, peers)
    variants = [DEFAULT, BEST_LOOKING, *(tuner.label for tuner in own[2:])]
    rows = [
        [label_with_seeds(v, epochs[v]), at_marks(epochs[v], TASKS), overall(epochs[v], TASKS)]
        for v in variants
    ]
    publish(PAGE, "cnn-ablation", ["all eight tasks", "at 5, 10, 20", "mean"], rows)
    draw()


if __name__ == "__main__":
    main()
    publish_headlines()
