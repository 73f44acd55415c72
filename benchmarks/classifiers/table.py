"""The entrants' recorded runs, and their table."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from scipy.stats import gmean

from benchmarks.classifiers.sets import SETS

RUNS = Path(__file__).with_name("runs.csv")
COLUMNS = ["entrant", "images", "seed", "auc", "seconds", "networks", "code", "processor"]
OURS, QUICK, UNTUNED, RANDOM = "ours", "ours in 120 s", "the best single recipe", "random search"
RELEASED = "version 0.1"
AUTOGLUON = {"AutoGluon": "defaults", "AutoGluon, set for a CPU": "cpu"}
UNLIMITED = UNTUNED, RELEASED
ENTRANTS = OURS, *UNLIMITED, QUICK, RANDOM, *AUTOGLUON
ANY = "any"
HEADER = ["test AUC (seeds)", "processor", *SETS, "error", "ours over it", "most seconds"]


def stored_runs() -> pd.DataFrame:
    return (
        pd.read_csv(RUNS, dtype={"code": str}) if RUNS.exists() else pd.DataFrame(columns=COLUMNS)
    )


def _scores(runs: pd.DataFrame, entrant: str) -> pd.Series:
    """By set, and NaN for a set without a run."""
    return runs[runs["entrant"] == entrant].groupby("images")["auc"].mean().reindex([*SETS])


def _row(runs: pd.DataFrame, entrant: str, processor: str) -> Iterator[list[str]]:
    """Nothing, until both the entrant and ours have run on every set."""
    own, scores, ours = (
        runs[runs["entrant"] == entrant],
        _scores(runs, entrant),
        _scores(runs, OURS),
    )
    if scores.notna().all() and ours.notna().all():
        error = gmean(1 - scores)
        yield [
            f"{entrant} ({own.groupby('images').size().min()})",
            processor,
            *(f"{each:.3f}" for each in scores),
            f"{error:.4f}",
            f"{gmean(1 - ours) / error:.2f}",
            "no limit" if entrant in UNLIMITED else f"{own['seconds'].max():.0f}",
        ]


def rows_of(runs: pd.DataFrame) -> Iterator[list[str]]:
    """An entrant with a time limit meets only our runs on its own kind of processor."""
    for entrant in (OURS, *UNLIMITED):
        yield from _row(runs, entrant, ANY)
    for processor, alike in runs.groupby("processor"):
        for entrant in (each for each in ENTRANTS if each not in UNLIMITED):
            yield from _row(alike, entrant, processor)
