"""Run what is not yet cached, and write the tables and plots of docs/paper.md."""

from __future__ import annotations

import argparse
import csv
from collections import Counter
from functools import cache

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from benchmarks.common import DOCS, SHARED, publish, table
from benchmarks.paper import runs
from ctbade_tune.objectives import NAMES

PAGE = "paper.md"
SOLVED = 1e-8
PLOTTED = ["f3", "f11", "f13", "f14", "f23", "f27"]
VERDICTS = {
    "=": "agrees",
    "≈": "both solved, at other depths",
    "+": "ours better",
    "-": "ours worse",
}


@cache
def published() -> dict[tuple[int, str, str], tuple[float, float]]:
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
            theirs = published()[dimension, function, strategy]
            mark = verdict(curve[:, -1], *theirs)
            tally[mark] += 1
            cells[dimension, strategy, function] = (
                f"{curve[:, -1].mean():.2g} / {theirs[0]:.2g} {mark}"
            )
        tallies.append([dimension, strategy, len(curve), *(tally[mark] for mark in VERDICTS)])
    header = ["dimensions", "strategy", "runs", *(f"{m} {text}" for m, text in VERDICTS.items())]
    publish(PAGE, "verdicts", table(header, tallies))
    for name, keys in (
        ("ten", [k for k in columns if k[0] == 10]),
        ("more", [k for k in columns if k[0] > 10]),
    ):
        rows = [[function, *(cells[*key, function] for key in keys)] for function in NAMES]
        publish(PAGE, name, table(["", *(f"{s}, n = {d}" for d, s in keys)], rows))

    strategies = runs.PAPER_STRATEGIES
    ours = [[columns[10, s][f][:, -1].mean() for s in strategies] for f in NAMES]
    theirs = [[abs(published()[10, f, s][0]) for s in strategies] for f in NAMES]
    rows = [["the paper", *standing(np.array(theirs))], ["our runs", *standing(np.array(ours))]]
    publish(
        PAGE,
        "standing",
        table(["CTbADE at n = 10", "alone the best", "tied for best", "the worst"], rows),
    )


def standing(means: np.ndarray) -> list[int]:
    ctbade, rivals = means[:, 0], means[:, 1:]
    best, worst = rivals.min(axis=1), rivals.max(axis=1)
    return [int(found.sum()) for found in (ctbade < best, ctbade == best, ctbade > worst)]


def draw(curves: dict) -> None:
    figure = Figure(figsize=(11, 6), layout="constrained")
    generations = np.linspace(1, runs.GENERATIONS[10], runs.CURVE_POINTS)
    for axes, function in zip(figure.subplots(2, 3).flat, PLOTTED, strict=True):
        for strategy in runs.PAPER_STRATEGIES:
            mean = curves[function, strategy].mean(axis=0)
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
    publish(
        PAGE,
        "shifted",
        f"{table(header, rows)}\n\nFriedman's test on the nine: p = {friedman:.1g}.",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--processes", type=int, default=2, help="0 only reads the cache")
    parser.add_argument("--large-runs", type=int, default=30, help="at 20 and 30 dimensions")
    parser.add_argument(
        "--large-ctbade-only", action="store_true", help="leave the rivals out there"
    )
    options, columns = parser.parse_args(), {}
    for dimension in runs.GENERATIONS:
        large = dimension > 10
        strategies = ["ctbade"] if large and options.large_ctbade_only else runs.PAPER_STRATEGIES
        count = options.large_runs if large else 30
        curves = runs.paper_results(dimension, strategies, count, options.processes)
        for (function, strategy), curve in curves.items():
            columns.setdefault((dimension, strategy), {})[function] = curve
        if not large:
            draw(curves)
    publish_protocol(columns)
    publish_shifted(runs.shifted_results(options.processes))


if __name__ == "__main__":
    main()
