"""The classifier job and its peers on seven sets, by the clock. Leave the machine idle.

It takes many hours, so each run goes into runs.csv as it ends, and only the missing ones run.
Delete an entrant's rows when its code changes. The entrants without a time limit take one core,
resume, and may share the machine.
"""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import torch
from scipy.stats import gmean

from benchmarks.classifiers import peers
from benchmarks.classifiers.sets import SETS, source_of
from benchmarks.harness.cache import Selection, source_digest
from benchmarks.harness.headlines import publish_headlines
from benchmarks.harness.paths import CACHE, ROOT
from benchmarks.harness.tables import publish
from ctbade_tune.vision.models.device import Device

RUNS = Path(__file__).with_name("runs.csv")
COLUMNS = ["entrant", "images", "seed", "auc", "seconds", "networks", "code", "processor"]
OURS, QUICK, UNTUNED, RANDOM = "ours", "ours in 120 s", "the best single recipe", "random search"
RELEASED, AUTOGLUON = "version 0.1", "AutoGluon, ResNet-18"
SEEDS = {OURS: 2, QUICK: 2, UNTUNED: 1, RANDOM: 1, RELEASED: 1, AUTOGLUON: 1}
UNLIMITED = UNTUNED, RELEASED
CODE = "ctbade_tune/classifier/**/*.*[yv]", "ctbade_tune/vision/training/**/*.py"


def stored_runs() -> pd.DataFrame:
    return (
        pd.read_csv(RUNS, dtype={"code": str}) if RUNS.exists() else pd.DataFrame(columns=COLUMNS)
    )


def processor() -> str:
    """Its vector instructions decide how much a second buys: severalfold."""
    has_half = Device.choose("cpu", mixed_precision=True).half is not None
    return torch.backends.cpu.get_cpu_capability() + " with bfloat16" * has_half


def command_of(entrant: str, name: str, seed: int, folder: Path) -> list[object]:
    ours = [sys.executable, "-m", "benchmarks.classifiers.entrants"]
    if entrant == RELEASED:
        job = ["-m", "ctbade_tune", "images", source_of(name), "--out", "run", "--seed", seed]
        return ["env", f"PYTHONPATH={peers.released_code()}", sys.executable, *job]
    if entrant == AUTOGLUON:
        peers.write_tables(name, folder)
        return [peers.autogluon_python(), Path(__file__).with_name("autogluon_job.py"), seed, 600]
    if entrant == UNTUNED:
        networks = stored_runs().query("entrant == @OURS and images == @name")["networks"]
        return [*ours, "untuned", name, seed, networks.max()]
    return [
        *ours,
        "random_search" if entrant == RANDOM else "job",
        name,
        seed,
        120 if entrant == QUICK else 600,
    ]


def run(entrant: str, name: str, seed: int) -> None:
    folder = CACHE / "classifiers" / "runs" / f"{entrant}-{name}-{seed}".replace(" ", "-")
    if timed := entrant not in UNLIMITED:
        shutil.rmtree(folder, ignore_errors=True)  # a resumed run would look faster
    folder.mkdir(parents=True, exist_ok=True)
    command = list(map(str, command_of(entrant, name, seed, folder)))
    # In place of the single thread that this package sets for its other benchmarks.
    threads = str(os.cpu_count() if timed else 1)
    env = os.environ | {"OMP_NUM_THREADS": threads, "OPENBLAS_NUM_THREADS": threads}
    started = time.monotonic()
    with (folder / "output.log").open("w") as log:
        subprocess.run(
            command,
            cwd=folder,
            env=env | {"PYTHONPATH": str(ROOT)},
            stdout=log,
            stderr=log,
            check=True,
        )
    seconds = round(time.monotonic() - started) if timed else None
    if entrant == AUTOGLUON:
        peers.score_autogluon(folder)
    metrics = json.loads((folder / "run" / "metrics.json").read_text())
    code = "" if entrant in (RELEASED, AUTOGLUON) else source_digest(*CODE)
    figures = round(metrics["test"]["auc"], 4), seconds, metrics["model"]["networks"], code
    row = pd.DataFrame([[entrant, name, seed, *figures, processor()]], columns=COLUMNS)
    row.to_csv(RUNS, mode="a", header=not RUNS.exists(), index=False)
    print(row.to_string(header=False, index=False), flush=True)


def publish_runs() -> None:
    runs, rows = stored_runs(), []
    if stale := sorted(
        set(runs.query(f"code.notna() and code != '{source_digest(*CODE)}'")["entrant"])
    ):
        print(f"These rows are of other code than today's: {stale}", file=sys.stderr)
    errors = 1 - runs.pivot_table("auc", "entrant", "images").reindex(columns=[*SETS]).dropna()
    for entrant in (each for each in SEEDS if each in errors.index):
        own, scores = runs[runs["entrant"] == entrant], 1 - errors.loc[entrant]
        seeds, error = own.groupby("images").size().min(), gmean(errors.loc[entrant])
        ratio = f"{gmean(errors.loc[OURS]) / error:.2f}" if OURS in errors.index else ""
        seconds = "no limit" if entrant in UNLIMITED else f"{own['seconds'].max():.0f}"
        cells = [*(f"{each:.3f}" for each in scores), f"{error:.4f}", ratio, seconds]
        rows.append([f"{entrant} ({seeds})", *cells, ", ".join(own["processor"].unique())])
    header = ["test AUC (seeds)", *SETS, "error", "ours over it", "most seconds", "processor"]
    publish("results.md", "classifiers", header, rows)


if __name__ == "__main__":
    selection = Selection.from_command_line(__doc__, processes=1)
    for seed in range(max(SEEDS.values())):
        for name in SETS:  # so that a set's entrants share a machine, if the work is divided
            for entrant in (each for each, seeds in SEEDS.items() if seed < seeds):
                done = stored_runs().query(
                    "entrant == @entrant and images == @name and seed == @seed"
                )
                if done.empty and selection.processes_for(f"{entrant}: {name}: {seed}"):
                    run(entrant, name, seed)
    publish_runs()
    publish_headlines()
