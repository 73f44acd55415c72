"""What a trial of a script costs beyond the script itself. Run it on an idle machine."""

from __future__ import annotations

import subprocess
import sys
import time

from benchmarks.harness.tables import publish
from benchmarks.harness.tuners import QUIET
from ctbade_tune import Float, Script, tune

TRIALS = 40
COMMAND = [sys.executable, "-c", "for epoch in range(10): print('loss:', {x} + 1 / (epoch + 1))"]


def milliseconds(run) -> float:
    started = time.perf_counter()
    run()
    return (time.perf_counter() - started) / TRIALS * 1000


def alone() -> None:
    for _ in range(TRIALS):
        subprocess.run([word.format(x=0.5) for word in COMMAND], capture_output=True, check=True)


def tuned() -> None:
    tune(Script(COMMAND, "loss"), {"x": Float(0, 1)}, n_trials=TRIALS, seed=0, **QUIET)


if __name__ == "__main__":
    own, total = (min(milliseconds(run) for _ in range(3)) for run in (alone, tuned))
    header = ["the script alone", "as a trial", "added, with the search"]
    row = [f"{each:.0f} ms" for each in (own, total, total - own)]
    publish("results.md", "script-speed", header, [row])
