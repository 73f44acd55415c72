"""Today's classifier job beside the last release's, at 120 s on seven sets, and single trainings.

Leave the machine idle. Each run is cached under the digest of its code, so the command resumes.
Empty the cache before you move to another machine, since timed jobs compare only on one.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import time
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from scipy.stats import gmean

from benchmarks.classifiers import compactness
from benchmarks.classifiers.one_training import TRAININGS
from benchmarks.classifiers.peers import released_code
from benchmarks.classifiers.sets import SETS
from benchmarks.classifiers.table import RELEASES, VARIANTS
from benchmarks.harness.cache import Selection, cached, source_digest
from benchmarks.harness.paths import CACHE, ROOT, SHARED
from benchmarks.harness.tables import publish

RELEASE, SECONDS, SEED = RELEASES["version 0.2"], 120, 0
CODE = "ctbade_tune/classifier/**/*.*[yv]", "ctbade_tune/vision/**/*.py"


def run_measured(code: Path, folder: Path, *arguments: object) -> dict[str, float]:
    """Run Python on that checkout's code, and return its seconds and its peak memory in GiB."""
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], str(os.cpu_count()))
    places = {"PYTHONPATH": code, "CTBADE_SHARED": SHARED, "CTBADE_CACHE": folder / "cache"}
    env = os.environ | threads | {name: str(place) for name, place in places.items()}
    started = time.monotonic()
    with (folder / "output.log").open("a") as log:
        command = [sys.executable, *map(str, arguments)]
        process = subprocess.Popen(command, cwd=folder, env=env, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"the run failed; see {folder / 'output.log'}")
    return {"seconds": time.monotonic() - started, "memory": usage.ru_maxrss / 2**20}


def folder_of(name: str) -> Path:
    return CACHE / "classifiers" / "beside-release" / name


def emptied(name: str) -> Path:
    shutil.rmtree(folder := folder_of(name), ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


def run_job(code: Path, version: str, name: str) -> dict[str, Any]:
    folder, entrants = emptied(f"{version}-{name}"), ("-m", "benchmarks.classifiers.entrants")
    usage = run_measured(code, folder, *entrants, "job", name, SEED, SECONDS)
    if version != RELEASE:
        run_measured(code, folder, *entrants, "variants", name, SEED, SECONDS)
    return usage


def measure_models(versions: dict[str, tuple[Path, str]], jobs: dict[str, list[Any]]) -> None:
    """Add the models' figures to their jobs. The versions take turns, since speed drifts."""
    for (place, name), (label, (code, version)) in product(enumerate(SETS), versions.items()):
        runs = ["run"] if version == RELEASE else ["run", *VARIANTS]
        jobs[label][place] |= compactness.measure(code, folder_of(f"{version}-{name}"), runs)


def run_training(code: Path, name: str) -> dict[str, float]:
    folder = emptied("training")
    usage = run_measured(code, folder, Path(__file__).with_name("one_training.py"), name)
    return usage | {"seconds": float((folder / "seconds.txt").read_text())}


def compare_trainings(old: Path) -> None:
    """Publish today's time and memory over the release's. They take turns, and the least counts."""
    rows = []
    for name in TRAININGS:
        runs = [[run_training(code, name) for code in (old, ROOT)] for _ in range(2)]
        least = [[min(r[at][key] for r in runs) for at in (0, 1)] for key in ("seconds", "memory")]
        rows.append([name, *(f"{ours / theirs:.2f}" for theirs, ours in least)])
    publish("results.md", "trainings", ["today's over version 0.2's", "time", "peak memory"], rows)


def publish_jobs(old: list[dict[str, Any]], new: list[dict[str, Any]]) -> None:
    jobs = {"version 0.2": old, "ours": new}
    rows = [
        [
            label,
            *(f"{job['run']['auc']:.3f}" for job in own),
            f"{max(job['seconds'] for job in own):.0f}",
            f"{gmean([job['memory'] for job in own]):.2f} GiB",
        ]
        for label, own in jobs.items()
    ]
    publish(
        "results.md", "beside-release", ["test AUC", *SETS, "most seconds", "peak memory"], rows
    )
    models = {label: [job["run"] for job in own] for label, own in jobs.items()}
    models |= {label: [job[run] for job in new] for run, label in VARIANTS.items()}
    rows = [
        [label, *compactness.cells_of(own, models["version 0.2"])] for label, own in models.items()
    ]
    publish("results.md", "compactness", ["at 120 s", *compactness.HEADER], rows)


if __name__ == "__main__":
    selection = Selection.from_command_line(__doc__, processes=1)
    versions = {
        "version 0.2": (released_code(RELEASE), RELEASE),
        "ours": (ROOT, source_digest(*CODE)),
    }
    runs: dict[str, list[dict[str, Any]]] = {label: [] for label in versions}
    for name in SETS:
        for label, (code, version) in versions.items():
            job = {f"beside-release/{version}/{name}-{SEED}": partial(run_job, code, version, name)}
            runs[label] += cached(job, min(selection.processes_for(f"{label}: {name}"), 1)).values()
    if all(len(own) == len(SETS) for own in runs.values()):
        measure_models(versions, runs)
        publish_jobs(*runs.values())
    if selection.processes_for("trainings"):
        compare_trainings(released_code(RELEASE))
