"""Run every tuner that has changed, and write the tables of docs/results.md."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from benchmarks.harness.cache import Selection
from benchmarks.harness.headlines import publish_headlines
from benchmarks.harness.tables import KEEP, publish, publish_text, published, with_interval
from benchmarks.harness.tuners import DEFAULT, Runs, label_with_seeds
from benchmarks.tuners.ours import ABLATIONS
from benchmarks.tuners.outside import FEW_TRIALS
from benchmarks.tuners.runs import SUITES, own_tuners, peer_tuners
from benchmarks.tuners.tasks import EPOCHS

PAGE = "results.md"
MARKS = {
    "whole": [25, 50, 100],
    "few": [10, 20, FEW_TRIALS],
    "rough": [25, 50, 100],
    "stopping": [390, 780, 1560],
}
BASELINES = ["CTbADE as published", "random"]
SHOWN = {
    "whole": [DEFAULT, "Optuna GP", "Optuna TPE", *BASELINES],
    "stopping": [DEFAULT, "Optuna GP, median", "Optuna TPE, Hyperband", "DEHB", *BASELINES],
}


@dataclass
class Scores:
    suite: str
    runs: Runs

    def regrets(self, family: str = "") -> np.ndarray:
        """By task, seed and step."""
        length = MARKS[self.suite][-1]
        chosen = [runs for task, runs in self.runs.items() if task.startswith(family)]
        return np.array([[run["regrets"][:length] for run in runs] for runs in chosen])

    def cells(self, family: str = "") -> list[str | None]:
        marks = MARKS[self.suite]
        if not self.runs:
            return [KEEP] * len(marks)
        return [with_interval(self.regrets(family)[:, :, at - 1]) for at in marks]

    def brief(self, family: str) -> str | None:
        return ", ".join(cell.split()[0] for cell in self.cells(family)) if self.runs else KEEP

    def values(self, key: str) -> list[float]:
        return [run[key] for runs in self.runs.values() for run in runs]


def in_trainings(steps: int, suite: str) -> str:
    return f"{steps / (EPOCHS if suite == 'stopping' else 1):.3g}"


def budgets(suite: str) -> list[str]:
    return [f"{in_trainings(at, suite)} trainings" for at in MARKS[suite]]


def publish_suite(scores: dict[str, Scores], suite: str) -> None:
    header = ["tuner (seeds)", *budgets(suite), "trainings we need for its last regret", "own time"]
    rows, kept = [], published(PAGE, suite)
    for label in SHOWN[suite]:
        each, needed = scores[label], KEEP
        if label != DEFAULT and scores[DEFAULT].runs:
            last = each.cells()[-1] or kept[label][budgets(suite)[-1]]
            ours = scores[DEFAULT].regrets().mean(axis=(0, 1))
            level = np.flatnonzero(ours <= float(last.split()[0]))
            needed = in_trainings(level[0] + 1, suite) if len(level) else "not reached"
        seconds = f"{np.mean(each.values('own_seconds')):.2f} s" if each.runs else KEEP
        name = label_with_seeds(label, each.runs) if each.runs else kept[label][header[0]]
        rows.append([name, *each.cells(), needed, seconds])
    publish(PAGE, suite, header, rows)


def publish_families(name: str, scores: dict[str, Scores], labels: list[str]) -> None:
    families = dict.fromkeys(task.split("/")[0] for task in SUITES[scores[DEFAULT].suite]())
    rows = [[family, *(scores[label].brief(family) for label in labels)] for family in families]
    publish(PAGE, name, ["", *labels], rows)


def publish_variants(name: str, scores: dict[str, Scores], labels: list[str]) -> None:
    rows = [[label_with_seeds(n, scores[n].runs), *scores[n].cells()] for n in [DEFAULT, *labels]]
    publish(PAGE, name, ["", *budgets(scores[DEFAULT].suite)], rows)


def publish_few(scores: dict[str, Scores]) -> None:
    """Publish the small budgets, and each task's last regret beside the range of our seeds."""
    rows = [[label_with_seeds(label, own.runs), *own.cells()] for label, own in scores.items()]
    for row, own in zip(rows, scores.values(), strict=True):
        if own.runs:
            trials = np.mean(own.values("trials"))
            row.append(f"{np.mean(own.values('own_seconds')) / trials * 1000:.0f} ms")
    publish(PAGE, "few", ["tuner (seeds)", *budgets("few"), "own time a trial"], rows)
    if not scores[DEFAULT].runs:
        return
    last = {label: own.regrets()[:, :, -1] for label, own in scores.items() if own.runs}
    peers = [label for label in scores if label != DEFAULT]
    rows = [
        [
            task,
            "{:.3f} ({:.3f} to {:.3f})".format(ours.mean(), *np.quantile(ours, [0.1, 0.9])),
            *(f"{last[peer][at].mean():.3f}" if peer in last else KEEP for peer in peers),
        ]
        for at, (task, ours) in enumerate(zip(SUITES["few"](), last[DEFAULT], strict=True))
    ]
    publish(PAGE, "few-tasks", ["task", "ours (four seeds in five)", *peers], rows)


def main() -> None:
    selection = Selection.from_command_line(__doc__)
    scores: dict[str, dict[str, Scores]] = {suite: {} for suite in MARKS}
    for suite, tuner in own_tuners() + peer_tuners():
        named = replace(tuner, label=f"{suite}: {tuner.label}")  # so that either selects it
        scores[suite][tuner.label] = Scores(suite, named.results(SUITES[suite](), selection))
    whole, stopping = scores["whole"], scores["stopping"]

    publish_suite(whole, "whole")
    publish_suite(stopping, "stopping")
    publish_few(scores["few"])
    publish_families("families", whole, SHOWN["whole"][:3])
    publish_families("rough", scores["rough"], [DEFAULT, "Optuna TPE"])
    publish_variants("ways", whole, ["four in flight", "CTbADESampler in Optuna"])
    publish_variants("ablation", whole, list(ABLATIONS))
    publish_variants("unstopped", stopping, ["without stopping"])
    if gaps := whole["four in flight"].values("closest"):
        text = f"The closest two in flight differed by {min(gaps):.1%} of a parameter's range."
        publish_text(PAGE, "closest", text)


if __name__ == "__main__":
    main()
    publish_headlines()
