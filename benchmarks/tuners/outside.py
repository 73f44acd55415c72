"""Ax and HEBO run in environments of their own, and ask this process for each training."""

from __future__ import annotations

import json
import os
import subprocess
from pathlib import Path
from typing import Any

from benchmarks.harness.environments import python_with
from benchmarks.tuners.tasks import Meter
from ctbade_tune import Choice, Int

FEW_TRIALS = 30
VERSIONS = {"ax": "1.3.1", "hebo": "0.3.6"}
_TORCH = "torch==2.14.1"
_INSTALLS = {
    "ax": [(f"ax-platform=={VERSIONS['ax']}", _TORCH)],
    # HEBO pins versions that are too old to install, and runs on the current ones.
    "hebo": [
        ("--no-deps", f"HEBO=={VERSIONS['hebo']}"),
        (_TORCH, "numpy", "pandas", "scikit-learn", "gpytorch", "pymoo", "disjoint-set"),
    ],
}


def _described(kind: Any) -> dict[str, Any]:
    if isinstance(kind, Choice):
        return {"values": list(kind.values)}
    return {"low": kind.low, "high": kind.high, "log": kind.log, "whole": isinstance(kind, Int)}


def outside_whole(meter: Meter, seed: int, peer: str) -> dict[str, Any]:
    """Run the peer for `FEW_TRIALS` whole trainings, and return its CPU time and its trials."""
    command = [
        python_with(peer, *_INSTALLS[peer]),
        Path(__file__).with_name("outside_job.py"),
        peer,
    ]
    space = {name: _described(kind) for name, kind in meter.space.items()}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, **pipes) as job:
        request = {"space": space, "seed": seed, "trials": FEW_TRIALS}
        print(json.dumps(request), file=job.stdin, flush=True)
        for _ in range(FEW_TRIALS):
            print(meter.train(json.loads(job.stdout.readline())), file=job.stdin, flush=True)
        return {"own_seconds": float(job.stdout.readline()), "tried": meter.tried}
