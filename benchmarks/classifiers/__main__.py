"""The classifier job and its peers on seven sets, by the clock. Leave the machine idle.

It takes many hours, so each run goes into runs.csv as it ends, and only the missing ones run.
Delete an entrant's rows when its code changes. Run all of a seed on one kind of processor. The
entrants without a time limit take one core, resume, and may share the machine.
"""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import time
from itertools import product
from pathlib import Path

import pandas as pd
import torch

from benchmarks.classifiers import peers
from benchmarks.classifiers.sets import SETS, source_of
from benchmarks.classifiers.table import (
    AUTOGLUON,
    COLUMNS,
    ENTRANTS,
    HEADER,
    OURS,
    QUICK,
    RANDOM,
    RELEASED,
    RUNS,
    UNLIMITED,
    UNTUNED,
    rows_of,
    stored_runs,
)
from benchmarks.harness.cache import Selection, source_digest
from benchmarks.harness.headlines import publish_headlines
from benchmarks.harness.paths import CACHE, ROOT
from benchmarks.harness.tables import publish
from ctbade_tune.vision.models.device import Device

SEEDS = 2
CODE = "ctbade_tune/classifier/**/*.*[yv]", "ctbade_tune/vision/[kt]*/*.py"


def processor() -> str:
    """Its vector instructions decide how much a second buys: severalfold."""
    has_half = Device.choose("cpu", mixed_precision=True).half is not None
    return torch.backends.cpu.get_cpu_capability() + " with bfloat16" * has_half


def command_of(entrant: str, name: str, seed: int, folder: Path) -> list[object]:
    ours = [sys.executable, "-m", "benchmarks.classifiers.entrants"]
    if entrant == RELEASED:
        job = ["-m", "ctbade_tune", "images", source_of(name), "--out", "run", "--seed", seed]
        return ["env", f"PYTHONPATH={peers.released_code()}", sys.executable, *job]
    if entrant in AUTOGLUON:
        peers.write_tables(name, folder)
        script = Path(__file__).with_name("autogluon_job.py")
        return [peers.autogluon_python(), script, AUTOGLUON[entrant], seed, 600]
    if entrant == UNTUNED:
        networks = stored_runs().set_index(["entrant", "images", "seed"])["networks"]
        return [*ours, "untuned", name, seed, networks[OURS, name, seed]]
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
    if entrant in AUTOGLUON:
        peers.score_autogluon(folder)
    metrics = json.loads((folder / "run" / "metrics.json").read_text())
    code = "" if entrant in (RELEASED, *AUTOGLUON) else source_digest(*CODE)
    figures = round(metrics["test"]["auc"], 4), seconds, metrics["model"]["networks"], code
    row = pd.DataFrame([[entrant, name, seed, *figures, processor()]], columns=COLUMNS)
    row.to_csv(RUNS, mode="a", header=not RUNS.exists(), index=False)
    print(row.to_string(header=False, index=False), flush=True)


def publish_runs() -> None:
    runs = stored_runs()
    if stale := sorted(
        set(runs.query(f"code.notna() and code != '{source_digest(*CODE)}'")["entrant"])
    ):
        print(f"These rows are of other code than today's: {stale}", file=sys.stderr)
    publish("results.md", "classifiers", HEADER, rows_of(runs), keys=2)


if __name__ == "__main__":
    selection = Selection.from_command_line(__doc__, processes=1)
    for seed, name, entrant in product(range(SEEDS), SETS, ENTRANTS):
        done = stored_runs().query("entrant == @entrant and images == @name and seed == @seed")
        if done.empty and selection.processes_for(f"{entrant}: {name}: {seed}"):
            run(entrant, name, seed)
    publish_runs()
    publish_headlines()
