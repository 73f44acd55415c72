"""Kills, workers, a cluster, MLflow's cost, and long studies. Run it on an idle machine."""

from __future__ import annotations

import argparse
import contextlib
import logging
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import CACHE, ROOT, SHARED, cached, publish, table
from ctbade_tune import Float, Study, StudyError, load, objectives, tune

QUIET = {"tracking": False, "progress": False, "seed": 0}
SPACE = {"x": Float(-5, 5), "y": Float(-5, 5)}
KILLS, KILLED_TRIALS = 50, 600
Rows = list[tuple[str, str]]


def with_curve(params: dict[str, float], trial: Any) -> float:
    loss = (params["x"] - 1) ** 2 + abs(params["y"])
    for epoch in range(1, 9):
        trial.report(loss + 1 / epoch, epoch)
    return loss


def study_to_kill() -> None:
    def train(params: dict[str, float], trial: Any) -> float:
        with open("calls", "a") as calls:
            print(trial.number, file=calls)
        time.sleep(0.005)
        return with_curve(params, trial)

    print(flush=True)  # the imports are over
    tune(train, SPACE, n_trials=KILLED_TRIALS, max_epochs=8, run_dir="run", **QUIET)


def kills() -> Rows:
    code = "import ctbade_tune.study.loop, benchmarks.robustness as b; b.study_to_kill()"
    rng, finished, lost, repeated, landed = np.random.default_rng(0), [], 0, 0, 0
    for turn in range(KILLS + 1):
        Path("calls").write_text("")
        env = os.environ | {"PYTHONPATH": str(ROOT)}
        with subprocess.Popen(
            [sys.executable, "-c", code], stdout=subprocess.PIPE, env=env
        ) as child:
            child.stdout.readline()
            if turn < KILLS:
                time.sleep(rng.uniform(0, 0.3))
                child.kill()
        landed += child.returncode < 0
        repeated += len(
            {int(n) for n in Path("calls").read_text().split()} & set(range(len(finished)))
        )
        with contextlib.suppress(StudyError):  # killed before its first line
            now = load("run").trials
            lost += sum(trial not in now[at : at + 1] for at, trial in enumerate(finished))
            finished = now
    unbroken = tune(with_curve, SPACE, n_trials=KILLED_TRIALS, max_epochs=8, **QUIET).trials
    same = "the same as" if finished == unbroken else "NOT the same as"
    outcome = f"{lost} finished trials lost, {repeated} repeated; {same} an unbroken study"
    return [(f"{landed} SIGKILLs at random moments of a {KILLED_TRIALS}-trial study", outcome)]


def workers() -> Rows:
    from ctbade_tune.vision import ImageTrainer

    trainer = ImageTrainer(SHARED / "data" / "covid-xray", max_epochs=2)
    space = {"lr": Float(1e-3, 1e-2)}  # so that all trials cost the same

    def train(params: dict[str, float], trial: Any) -> float:
        trainer._train(params, trial.seed)
        return time.time()

    rates = []
    for count in (1, 2) * 3:  # in turn, since the machine's speed drifts
        study = tune(train, space, n_trials=8 * count, n_workers=count, **QUIET)
        ends = sorted(trial.value for trial in study.trials)
        # From the end of each worker's first trial, which pays for starting the process.
        rates.append((len(ends) - count) / (np.mean(ends[-count:]) - np.mean(ends[:count])))
    low, middle, high = np.sort(np.divide(rates[1::2], rates[::2]))
    outcome = f"{middle:.2f} times (the median of three rounds, from {low:.2f} to {high:.2f})"
    return [("CNN trials a minute, two workers against one", outcome)]


def cluster() -> Rows:
    from distributed import Client

    def train(params: dict[str, float], trial: Any) -> float:
        began = time.time()
        time.sleep(np.random.default_rng(trial.seed).uniform(5, 30))
        (trial.directory / "span").write_text(f"{began} {time.time()}")
        return params["x"] ** 2 + params["y"] ** 2

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    with Client(n_workers=4, threads_per_worker=8, **local) as client:
        result = tune(train, SPACE, n_trials=200, client=client, keep_best=None, **QUIET)
    spans = np.array([np.loadtxt(path) for path in result.run_dir.glob("trials/*/span")])

    def busy(until: float) -> float:
        return np.diff(spans.clip(max=until)).sum() / (32 * (until - spans.min()))

    outcome = (
        f"{busy(spans[:, 0].max()):.1%} busy from the first start to the last; "
        f"{busy(spans.max()):.0%} with the tail, when no trial is left to start"
    )
    return [("32 Dask slots, 200 trials that sleep 5 to 30 s", outcome)]


def cpu_seconds() -> float:
    return sum(os.times()[:4])  # children too, so the mirror's process counts


def tracking() -> Rows:
    def cost(trials: int, on: bool) -> float:
        before, options = cpu_seconds(), QUIET | {"tracking": on}
        tune(with_curve, SPACE, n_trials=trials, run_dir=tempfile.mkdtemp(dir="."), **options)
        return cpu_seconds() - before

    cost(1, True)  # creates the store
    fixed, on, off = cost(1, True), cost(201, True), cost(200, False)
    outcome = (
        f"{(on - fixed) * 5:.0f} ms, against {off * 5:.0f} ms without; and {fixed:.1f} s a call"
    )
    return [("CPU time of a trial with MLflow on (SQLite, 8 epochs)", outcome)]


def long_study() -> Rows:
    f = objectives.get("rastrigin", 20, shifted=True)
    options = {"space": f.space, "run_dir": "long", "seed": 0, "tracking": False}
    figures, done = [], 0
    for size in (1_000, 10_000):
        costs = []
        with Study(**options) as study:
            for _ in range(size - done):
                started = time.process_time()
                trial = study.ask()
                study.tell(trial, f(trial.params))
                costs.append(time.process_time() - started)
        started, done = time.process_time(), size
        Study(**options).close()
        resume = time.process_time() - started
        tracemalloc.start()
        with Study(**options):
            memory = tracemalloc.get_traced_memory()[0] / 2**20
        tracemalloc.stop()
        figures.append((np.mean(costs[-300:]) * 1000, resume, memory))
    names = [
        ("own time a trial", "ms"),
        ("resume", "s"),
        ("the driver's memory for the study", "MiB"),
    ]
    return [
        (
            f"20 parameters, 1,000 and 10,000 trials: {name}",
            f"{a:.3g} and {b:.3g} {unit} ({b / a:.1f} times)",
        )
        for (name, unit), a, b in zip(names, *figures, strict=True)
    ]


PARTS = {part.__name__: part for part in (kills, workers, cluster, tracking, long_study)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"only rerun: {', '.join(PARTS)}")
    rerun, rows = parser.parse_args().parts or list(PARTS), []
    for name, part in PARTS.items():
        if name in rerun:
            (CACHE / "robustness" / f"{name}.json").unlink(missing_ok=True)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for found in cached({f"robustness/{name}": part}, int(name in rerun)).values():
                rows += found
    publish("workers.md", "robustness", table(["measurement", "result"], rows))
