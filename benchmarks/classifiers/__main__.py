"""The classifier job and its peers on seven sets, by the clock. Leave the machine idle.

It takes many hours, so each run goes into runs.csv as it ends, and only the missing ones run.
Delete an entrant's rows when its code changes. Run them all on one kind of processor. The
entrants without a time limit take one core, resume, and may share the machine. The word `latency`
times our stored models again.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import time
from itertools import product
from pathlib import Path

import pandas as pd
import torch

from benchmarks.classifiers import compactness, peers
from benchmarks.classifiers.sets import SETS, source_of
from benchmarks.classifiers.table import (
    AUTOGLUON,
    COLUMNS,
    ENTRANTS,
    HEADER,
    OURS,
    RANDOM,
    RELEASES,
    RUNS,
    UNLIMITED,
    UNTUNED,
    VARIANTS,
    rows_of,
    stored_runs,
)
from benchmarks.harness.cache import Selection, source_digest
from benchmarks.harness.headlines import publish_headlines
from benchmarks.harness.paths import CACHE, ROOT, SHARED
from benchmarks.harness.tables import publish
from ctbade_tune.vision.models.device import Device

SEED, SECONDS = 1, 600
CODE = "ctbade_tune/classifier/**/*.*[yv]", "ctbade_tune/vision/[kt]*/*.py"


def processor() -> str:
    """Its vector instructions decide how much a second buys: severalfold."""
    has_half = Device.choose("cpu", mixed_precision=True).half is not None
    return torch.backends.cpu.get_cpu_capability() + " with bfloat16" * has_half


def command_of(entrant: str, name: str, seed: int, folder: Path) -> list[object]:
    ours = [sys.executable, "-m", "benchmarks.classifiers.entrants"]
    if entrant in RELEASES:
        job = ["-m", "ctbade_tune", "images", source_of(name), "--out", "run", "--seed", seed]
        if entrant not in UNLIMITED:  # This is that release's own entrant.
            job = [*ours[1:], "job", name, seed, SECONDS]
        code = peers.released_code(RELEASES[entrant])
        return ["env", f"PYTHONPATH={code}", f"CTBADE_SHARED={SHARED}", sys.executable, *job]
    if entrant in AUTOGLUON:
        peers.write_tables(name, folder)
        script = Path(__file__).with_name("autogluon_job.py")
        return [peers.autogluon_python(), script, AUTOGLUON[entrant], seed, SECONDS]
    if entrant == UNTUNED:
        networks = stored_runs().set_index(["entrant", "images", "seed"])["networks"]
        return [*ours, "untuned", name, seed, networks["version 0.2", name, seed]]
    return [*ours, "random_search" if entrant == RANDOM else "job", name, seed, SECONDS]


def folder_of(entrant: str, name: str, seed: int) -> Path:
    return CACHE / "classifiers" / "runs" / f"{entrant}-{name}-{seed}".replace(" ", "-")


def run(entrant: str, name: str, seed: int) -> None:
    folder = folder_of(entrant, name, seed)
    if timed := entrant not in UNLIMITED:
        shutil.rmtree(folder, ignore_errors=True)  # a resumed run would look faster
    folder.mkdir(parents=True, exist_ok=True)
    command = list(map(str, command_of(entrant, name, seed, folder)))
    # In place of the single thread that this package sets for its other benchmarks.
    threads = str(os.cpu_count() if timed else 1)
    env = os.environ | {"OMP_NUM_THREADS": threads, "OPENBLAS_NUM_THREADS": threads}
    env["PYTHONPATH"] = str(ROOT)
    started = time.monotonic()
    with (folder / "output.log").open("w") as log:
        subprocess.run(command, cwd=folder, env=env, stdout=log, stderr=log, check=True)
        seconds = round(time.monotonic() - started) if timed else None
        if entrant == OURS:
            command[command.index("job")] = "variants"
            subprocess.run(command, cwd=folder, env=env, stdout=log, stderr=log, check=True)
    if entrant in AUTOGLUON:
        peers.score_autogluon(folder)
    if entrant == OURS:
        measured = compactness.measure(ROOT, folder, ["run", *VARIANTS])
        figures = {VARIANTS.get(run, OURS): own for run, own in measured.items()}
    else:
        figures = {entrant: compactness.score_of(folder / "run")}
    code = "" if entrant in (*RELEASES, *AUTOGLUON) else source_digest(*CODE)
    shared = {"images": name, "seed": seed, "seconds": seconds, "code": code}
    rows = [{"entrant": label, **shared, **own} for label, own in figures.items()]
    table = pd.DataFrame(rows, columns=COLUMNS).assign(processor=processor())
    table.to_csv(RUNS, mode="a", header=not RUNS.exists(), index=False)
    print(table.to_string(header=False, index=False), flush=True)


def time_models() -> None:
    """Time our stored models again, one after the other, since the machine's speed drifts."""
    runs = stored_runs().set_index(["entrant", "images", "seed"])
    for name in SETS:
        measured = compactness.measure(ROOT, folder_of(OURS, name, SEED), ["run", *VARIANTS])
        for run, figures in measured.items():
            runs.loc[(VARIANTS.get(run, OURS), name, SEED), "latency"] = figures["latency"]
    runs.astype({"seconds": "Int64"}).to_csv(RUNS)


def publish_runs() -> None:
    runs = stored_runs()
    if stale := sorted(
        set(runs.query(f"code.notna() and code != '{source_digest(*CODE)}'")["entrant"])
    ):
        print(f"These rows are of other code than today's: {stale}", file=sys.stderr)
    publish("results.md", "classifiers", HEADER, rows_of(runs))


if __name__ == "__main__":
    selection = Selection.from_command_line(__doc__, processes=1)
    for name, entrant in product(SETS, ENTRANTS):
        done = stored_runs().query("entrant == @entrant and images == @name and seed == @SEED")
        if done.empty and selection.processes_for(f"{entrant}: {name}"):
            run(entrant, name, SEED)
    if "latency" in selection.only:
        time_models()
    publish_runs()
    publish_headlines()
