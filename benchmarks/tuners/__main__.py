"""Run every tuner that has changed, and write the tables and plots of docs/benchmarks.md."""

from __future__ import annotations

import argparse
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common import DOCS, publish, table
from benchmarks.tuners.ours import ABLATIONS
from benchmarks.tuners.runs import DEFAULT, SUITES, own_tuners, peer_tuners
from benchmarks.tuners.tasks import EPOCHS, TRAININGS, TRIALS

PAGE = "benchmarks.md"
MARKS = {"whole": [25, 50, 100], "rough": [25, 50, 100], "stopping": [390, 780, 1560]}
SHOWN = {
    "whole": [DEFAULT, "Optuna GP", "Optuna TPE", "CTbADE as published", "random"],
    "stopping": [
        DEFAULT,
        "Optuna GP, median",
        "Optuna TPE, Hyperband",
        "DEHB",
        "CTbADE as published",
        "random",
    ],
}
COLOURS = {
    DEFAULT: "#1f66a8",
    "Optuna GP": "#e08214",
    "Optuna TPE": "#c0392b",
    "CTbADE as published": "#8e6bb8",
    "random": "#888888",
}


@dataclass
class Scores:
    suite: str
    runs: dict[str, list[dict]]

    def regrets(self, family: str = "") -> np.ndarray:
        """By task, seed and step."""
        length = TRAININGS * EPOCHS if self.suite == "stopping" else TRIALS
        chosen = [runs for task, runs in self.runs.items() if task.startswith(family)]
        return np.array([[run["regrets"][:length] for run in runs] for runs in chosen])

    def curve(self, family: str = "") -> tuple[np.ndarray, np.ndarray]:
        """The mean, and half of its 95 % interval over seeds, for these very tasks."""
        regrets = self.regrets(family)
        tasks, seeds, _ = regrets.shape
        if seeds == 1:
            return regrets.mean(axis=(0, 1)), np.zeros(regrets.shape[2])
        error = np.sqrt(regrets.var(axis=1, ddof=1).sum(axis=0) / seeds) / tasks
        return regrets.mean(axis=(0, 1)), 1.96 * error

    def cells(self, family: str = "") -> list[str]:
        mean, half = self.curve(family)
        marks = [(mean[at - 1], half[at - 1]) for at in MARKS[self.suite]]
        return [f"{value:.3f}" + f" ± {error:.3f}" * bool(error) for value, error in marks]

    def brief(self, family: str) -> str:
        return ", ".join(cell.split()[0] for cell in self.cells(family))

    def values(self, key: str) -> list[float]:
        return [run[key] for runs in self.runs.values() for run in runs]


def main_table(scores: dict[str, Scores], suite: str) -> str:
    ours, unit, rows = scores[DEFAULT].curve()[0], EPOCHS if suite == "stopping" else 1, []
    for label in SHOWN[suite]:
        each = scores[label]
        level = np.flatnonzero(ours <= each.curve()[0][-1])
        needed = (
            ""
            if label == DEFAULT
            else f"{(level[0] + 1) / unit:.3g}"
            if len(level)
            else "not reached"
        )
        seconds = f"{np.mean(each.values('own_seconds')):.2f} s"
        rows.append([f"{label} ({each.regrets().shape[1]})", *each.cells(), needed, seconds])
    marks = [f"{at / unit:g} trainings" for at in MARKS[suite]]
    return table(
        ["tuner (seeds)", *marks, "trainings we need for its last regret", "own time"], rows
    )


def family_table(scores: dict[str, Scores], labels: list[str]) -> str:
    families = dict.fromkeys(task.split("/")[0] for task in scores[DEFAULT].runs)
    return table(
        ["", *labels], [[f, *(scores[name].brief(f) for name in labels)] for f in families]
    )


def draw(scores: dict[str, Scores]) -> None:
    figure = Figure(figsize=(5.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for label in SHOWN["whole"]:
        mean, half = scores[label].curve()
        spent, colour = np.arange(1, len(mean) + 1), COLOURS[label]
        axes.plot(
            spent, mean, color=colour, label=label, linewidth=2.4 if label == DEFAULT else 1.3
        )
        axes.fill_between(spent, mean - half, mean + half, color=colour, alpha=0.15, linewidth=0)
    axes.set(xlabel="cost, in whole trainings", ylabel="regret (lower is better)")
    axes.set(xlim=(0, TRIALS), ylim=(0, 0.5))
    axes.set_title("Whole trainings, 14 tasks", loc="left", fontweight="bold")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper right")
    figure.savefig(DOCS / "figures" / "regret.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--processes", type=int, default=2, help="0 only reads the cache")
    processes = parser.parse_args().processes
    scores: dict[str, dict[str, Scores]] = {suite: {} for suite in MARKS}
    for suite, tuner in own_tuners() + peer_tuners():
        scores[suite][tuner.label] = Scores(suite, tuner.results(SUITES[suite](), processes))
    whole, stopping = scores["whole"], scores["stopping"]

    publish(PAGE, "whole", main_table(whole, "whole"))
    publish(PAGE, "families", family_table(whole, SHOWN["whole"][:3]))
    publish(PAGE, "stopping", main_table(stopping, "stopping"))
    publish(PAGE, "rough", family_table(scores["rough"], [DEFAULT, "Optuna TPE"]))
    header = ["", "25 trainings", "50", "100"]
    ways = [DEFAULT, "four in flight", "CTbADESampler in Optuna"]
    closest = min(whole["four in flight"].values("closest"))
    text = table(header, [[label, *whole[label].cells()] for label in ways])
    text += f"\n\nThe closest two in flight differed by {closest:.1%} of a parameter's range."
    publish(PAGE, "ways", text)
    text = table(header, [[label, *whole[label].cells()] for label in [DEFAULT, *ABLATIONS]])
    rows = [[label, *stopping[label].cells()] for label in (DEFAULT, "without stopping")]
    publish(PAGE, "ablation", f"{text}\n\n{table(['', '7.5 trainings', '15', '30'], rows)}")
    draw(whole)


if __name__ == "__main__":
    main()
