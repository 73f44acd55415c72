"""This measures how small and fast a job's model is, and the others that its trials could give."""

from __future__ import annotations

import json
import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from scipy.stats import gmean

from benchmarks.classifiers.table import LEAST_ERROR

HEADER = ["error", "error ratio", "ms an image", "latency ratio", "most networks"]
HEADER += ["run folder, MB", "size ratio"]

Figures = Mapping[str, float]


def measure(code: Path, folder: Path, runs: Sequence[str]) -> dict[str, Figures]:
    """Return the figures of each of these run folders, with the latency under that code."""
    env = {name: value for name, value in os.environ.items() if "NUM_THREADS" not in name}
    command = [sys.executable, Path(__file__).with_name("one_prediction.py"), *runs]
    env["PYTHONPATH"] = str(code)
    subprocess.run(command, cwd=folder, env=env, check=True, capture_output=True)
    return {run: _figures(folder / run) for run in runs}


def score_of(run: Path) -> Figures:
    metrics = json.loads((run / "metrics.json").read_text())
    return {"auc": round(metrics["test"]["auc"], 4), "networks": metrics["model"]["networks"]}


def _figures(run: Path) -> Figures:
    return {
        **score_of(run),
        "latency": round(float(run.with_suffix(".ms").read_text()), 1),
        "megabytes": round(sum(file.stat().st_size for file in run.rglob("*")) / 1e6, 1),
    }


def cells_of(runs: Sequence[Figures], reference: Sequence[Figures]) -> list[str]:
    """Return the cells under `HEADER`: geometric means, and their ratios to the reference."""
    errors = [
        gmean([max(1 - run["auc"], LEAST_ERROR) for run in side]) for side in (runs, reference)
    ]
    latencies, sizes = (
        [gmean([run[key] for run in side]) for side in (runs, reference)]
        for key in ("latency", "megabytes")
    )
    cells = [f"{errors[0]:.4f}", f"{errors[0] / errors[1]:.2f}"]
    cells += [f"{latencies[0]:.0f}", f"{latencies[0] / latencies[1]:.2f}"]
    cells += [f"{max(run['networks'] for run in runs):.0f}"]
    return [*cells, f"{sizes[0]:.0f}", f"{sizes[0] / sizes[1]:.2f}"]
