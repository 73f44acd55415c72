"""The entrants' recorded runs, and their table."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from scipy.stats import gmean

from benchmarks.classifiers.sets import SETS

RUNS = Path(__file__).with_name("runs.csv")
FIGURES = ["auc", "seconds", "networks", "latency", "megabytes"]
COLUMNS = ["entrant", "images", "seed", *FIGURES, "code", "processor"]
OURS, UNTUNED, RANDOM = "ours", "the best single recipe", "random search"
# These are the other models that our run's trainings give, by the name of their folder.
VARIANTS = {"largest": "ours, `--largest`", "single": "ours, `--single`"}
RELEASES = {"version 0.2": "3489785", "version 0.1": "567d08d"}
AUTOGLUON = {"AutoGluon": "defaults", "AutoGluon, set for a CPU": "cpu"}
UNLIMITED = "version 0.1", UNTUNED
ENTRANTS = OURS, *RELEASES, UNTUNED, RANDOM, *AUTOGLUON
HEADER = ["test AUC (seeds)", *SETS, "error", "ours over it", "error without head-ct"]
HEADER += ["most networks", "ms an image", "run folder, MB", "most seconds"]
# A perfect score would make a geometric mean 0, so it counts as one pair of head-ct in wrong order.
LEAST_ERROR = 1 / 400


def stored_runs() -> pd.DataFrame:
    return (
        pd.read_csv(RUNS, dtype={"code": str}) if RUNS.exists() else pd.DataFrame(columns=COLUMNS)
    )


def _scores(runs: pd.DataFrame) -> pd.Series:
    """Return the mean AUC on each set, or NaN for a set without a run."""
    return runs.groupby("images")["auc"].mean().reindex([*SETS])


def _error(scores: pd.Series) -> float:
    return gmean((1 - scores).clip(lower=LEAST_ERROR))


def _typical(values: pd.Series) -> str:
    return f"{gmean(values):.0f}" if values.notna().all() else ""


def rows_of(runs: pd.DataFrame) -> Iterator[list[str]]:
    """Yield a row for each entrant that has run on every set.

    An entrant with a time limit counts only where it ran on our kind of processor.
    """
    ours = runs[runs["entrant"] == OURS]
    is_comparable = runs["processor"].isin(ours["processor"]) | runs["entrant"].isin(UNLIMITED)
    for entrant in OURS, *VARIANTS.values(), *ENTRANTS[1:]:
        own = runs[is_comparable & (runs["entrant"] == entrant)]
        if (scores := _scores(own)).notna().all() and _scores(ours).notna().all():
            yield [
                f"{entrant} ({own.groupby('images').size().min()})",
                *(f"{score:.3f}" for score in scores),
                f"{_error(scores):.4f}",
                f"{_error(_scores(ours)) / _error(scores):.2f}",
                f"{_error(scores.drop('head-ct')):.4f}",
                f"{own['networks'].max():.0f}",
                *(_typical(own[column]) for column in ("latency", "megabytes")),
                "no limit" if entrant in UNLIMITED else f"{own['seconds'].max():.0f}",
            ]
