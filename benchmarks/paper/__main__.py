"""Run what is not yet cached, and write the tables and plots of docs/paper.md."""

from __future__ import annotations

import csv
from collections import Counter
from functools import cache

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from benchmarks.harness.cache import Selection
from benchmarks.harness.paths import DOCS, SHARED
from benchmarks.harness.tables import KEEP, publish, publish_text, published
from benchmarks.paper import runs
from ctbade_tune.objectives import NAMES

PAGE = "paper.md"
STRATEGIES = runs.PAPER_STRATEGIES
SOLVED = 1e-8
PLOTTED = ["f3", "f11", "f13", "f14", "f23", "f27"]
VERDICTS = {
    "=": "agrees",
    "≈": "both solved, at other depths",
    "+": "ours better",
    "-": "ours worse",
}


@cache
def printed() -> dict[tuple[int, str, str], tuple[float, float]]:
    with (SHARED / "published" / "ctbade-tables.csv").open() as file:
        return {
            (int(row["dimension"]), row["function"], row["strategy"]): (
                float(row["mean"]),
                float(row["std"]),
            )
            for row in csv.DictReader(file)
        }


def verdict(errors: np.ndarray, their_mean: float, their_std: float) -> str:
    mean, their_mean = errors.mean(), abs(their_mean)
    if max(mean, their_mean) <= SOLVED:
        depths = np.log10(np.maximum([mean, their_mean], 1e-300))
        return "=" if abs(depths[0] - depths[1]) <= 0.1 * -depths.min() else "≈"
    error = np.sqrt(errors.var(ddof=1) / len(errors) + their_std**2 / 30)
    if their_mean / 2 <= mean <= 2 * their_mean or abs(mean - their_mean) <= 2 * error:
        return "="
    return "+" if mean < their_mean else "-"


def publish_protocol(columns: dict[tuple[int, str], dict[str, np.ndarray]]) -> None:
    cells, tallies = {}, []
    for (dimension, strategy), curves in columns.items():
        tally = Counter()
        for function, curve in curves.items():
            theirs = printed()[dimension, function, strategy]
            mark = verdict(curve[:, -1], *theirs)
            tally[mark] += 1
            cells[dimension, strategy, function] = (
                f"{curve[:, -1].mean():.2g} / {theirs[0]:.2g} {mark}"
            )
        counts = [runs.RUNS[dimension], *(tally[mark] for mark in VERDICTS)] if curves else []
        tallies.append([dimension, strategy, *counts])
    header = ["dimensions", "strategy", "runs", *(f"{m} {text}" for m, text in VERDICTS.items())]
    publish(PAGE, "verdicts", header, tallies, keys=2)
    for dimension in runs.GENERATIONS:
        rows = [[f, *(cells.get((dimension, s, f), KEEP) for s in STRATEGIES)] for f in NAMES]
        publish(PAGE, f"n = {dimension}", [f"n = {dimension}", *STRATEGIES], rows)


def publish_standing() -> None:
    """Count CTbADE's places from the published tables, so that no unchanged run is needed."""
    rows = []
    for n in runs.GENERATIONS:
        theirs = [[abs(printed()[n, f, s][0]) for s in STRATEGIES] for f in NAMES]
        cells = published(PAGE, f"n = {n}")
        ours = [[float(cells[f][s].split()[0]) for s in STRATEGIES] for f in NAMES]
        rows.append([n, "the paper", *standing(np.array(theirs))])
        rows.append([n, "our runs", *standing(np.array(ours))])
    header = ["dimensions", "CTbADE in", "alone the best", "tied for best", "the worst"]
    publish(PAGE, "standing", header, rows, keys=2)


def standing(means: np.ndarray) -> list[int]:
    ctbade, rivals = means[:, 0], means[:, 1:]
    best, worst = rivals.min(axis=1), rivals.max(axis=1)
    return [int(found.sum()) for found in (ctbade < best, ctbade == best, ctbade > worst)]


def draw(curves: dict) -> None:
    figure = Figure(figsize=(11, 6), layout="constrained")
    generations = np.linspace(1, runs.GENERATIONS[10], runs.CURVE_POINTS)
    for axes, function in zip(figure.subplots(2, 3).flat, PLOTTED, strict=True):
        for strategy in STRATEGIES:
            mean = curves[strategy][function].mean(axis=0)
            axes.plot(generations, np.log10(np.where(mean > 0, mean, np.nan)), label=strategy)
        axes.set_title(f"{function} {NAMES[function]}", loc="left", fontweight="bold")
        axes.set(xlabel="generation", ylabel="log10 of the mean error", xlim=(0, generations[-1]))
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    figure.savefig(DOCS / "figures" / "convergence.png", dpi=100)


def publish_shifted(errors: dict) -> None:
    """Runs of one seed share a shift, so strategies are ranked within each, then averaged."""

    def ranks(labels: list[str]) -> np.ndarray:
        grid = np.array([[errors[f, label] for label in labels] for f in NAMES])
        return stats.rankdata(np.maximum(grid, SOLVED), axis=1).mean(axis=2)

    others = [label for label in [*runs.NINE, *runs.VARIANTS] if label != "ctbade"]
    gaps = {label: np.diff(ranks(["ctbade", label]))[:, 0] for label in others}
    raw = {label: stats.wilcoxon(gap).pvalue for label, gap in gaps.items()}
    ordered = sorted(raw, key=raw.get)
    holm = np.maximum.accumulate([raw[label] * (len(raw) - at) for at, label in enumerate(ordered)])
    adjusted = dict(zip(ordered, np.minimum(holm, 1), strict=True))
    nine = ranks(runs.NINE)
    mean_ranks = dict(zip(runs.NINE, nine.mean(axis=0), strict=True))
    rows = []
    for label in [*sorted(mean_ranks, key=mean_ranks.get), *runs.VARIANTS]:
        rank = f"{mean_ranks[label]:.2f}" if label in mean_ranks else ""
        solved = np.mean([errors[f, label] <= SOLVED for f in NAMES])
        versus = ["", ""]
        if label in gaps:
            versus = [
                f"{(gaps[label] < 0).sum()} : {(gaps[label] > 0).sum()}",
                f"{adjusted[label]:.2g}",
            ]
        rows.append([label, rank, f"{solved:.0%}", *versus])
    header = [
        "strategy",
        "mean rank of nine",
        "runs solved",
        "functions won : lost against CTbADE",
        "p",
    ]
    friedman = stats.friedmanchisquare(*nine.T).pvalue
    publish(PAGE, "shifted", header, rows)
    publish_text(PAGE, "friedman", f"Friedman's test on the nine: p = {friedman:.1g}.")


def main() -> None:
    selection = Selection.from_command_line(__doc__)
    columns = {
        (n, s): runs.paper_results(n, s, selection.processes_for(f"{s} n={n}"))
        for n in runs.GENERATIONS
        for s in STRATEGIES
    }
    publish_protocol(columns)
    publish_standing()
    if all(columns[10, s] for s in STRATEGIES):
        draw({s: columns[10, s] for s in STRATEGIES})
    if errors := runs.shifted_results(selection.processes_for("shifted")):
        publish_shifted(errors)


if __name__ == "__main__":
    main()
