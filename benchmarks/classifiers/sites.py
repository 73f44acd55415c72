"""The job on covid-sites, tested at seen and at unseen hospitals. Leave the machine idle.

Every patient is tested once in each way: in folds by patient, and in folds by site.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.model_selection import StratifiedGroupKFold

from benchmarks.classifiers.command import run_images
from benchmarks.harness.paths import CACHE, SHARED
from benchmarks.harness.tables import publish

FOLDS, SECONDS, SEED = 3, 60, 0
WAYS = {"patient_id": "mostly seen: folds by patient", "site": "unseen: folds by site"}
FOLDER = CACHE / "classifiers" / "sites"


def write_folds(group: str) -> Path:
    source = SHARED / "data" / "covid-sites"
    table = pd.read_csv(source / "manifest.csv").assign(fold=0)
    table["path"] = [source / path for path in table["path"]]
    folds = StratifiedGroupKFold(FOLDS, shuffle=True, random_state=SEED)
    for fold, (_, rows) in enumerate(folds.split(table, table["label"], table[group])):
        table.loc[rows, "fold"] = fold
    FOLDER.mkdir(parents=True, exist_ok=True)
    table.to_csv(labels := FOLDER / f"{group}.csv", index=False)
    return labels


def measure(group: str) -> list[str]:
    flags = write_folds(group), "--column=site=site", f"--time-limit={SECONDS}", f"--seed={SEED}"
    runs = [
        run_images(FOLDER / f"{group}-{fold}", *flags, f"--test-where=fold={fold}")
        for fold in range(FOLDS)
    ]
    scores = [run.metrics["test"]["auc"] for run in runs]
    return [WAYS[group], f"{np.mean(scores):.3f}", ", ".join(f"{score:.3f}" for score in scores)]


if __name__ == "__main__":
    header = ["the test patients' sites", "mean test AUC", "each fold"]
    publish("results.md", "sites", header, list(map(measure, WAYS)))
