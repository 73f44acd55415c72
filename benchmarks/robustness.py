"""Kills, workers, a cluster, MLflow's cost, and long studies. Run it on an idle machine."""

from __future__ import annotations

import contextlib
import logging
import multiprocessing
import os
import signal
import tempfile
import time
import tracemalloc
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness.cache import Selection, cached, source_digest
from benchmarks.harness.paths import SHARED
from benchmarks.harness.tables import publish, published
from ctbade_tune import Float, Study, StudyError, load, objectives, tune

QUIET = {"tracking": False, "progress": False, "seed": 0}
SPACE = {"x": Float(-5, 5), "y": Float(-5, 5)}
KILLS, KILLS_A_STUDY, KILLED_TRIALS = 500, 25, 200
PARALLEL = {"n_workers": 2, "reproducible": True}
KILL_MODES = {
    "one process": {},
    "one process, with checkpoints": {"resume_trials": True},
    "two workers": PARALLEL,
    "two workers, with checkpoints": PARALLEL | {"resume_trials": True},
}
Rows = list[tuple[str, str]]


def with_curve(params: dict[str, float], trial: Any) -> float:
    loss = (params["x"] - 1) ** 2 + abs(params["y"])
    for epoch in range(1, 9):
        trial.report(loss + 1 / epoch, epoch)
    return loss


def note(kind: str, *what: int) -> None:
    with open(kind, "a") as file:
        file.write(" ".join(map(str, what)) + "\n")


def noted(kind: str) -> list[tuple[int, ...]]:
    """What was noted since the last look."""
    lines = Path(kind).read_text().splitlines() if Path(kind).exists() else []
    Path(kind).unlink(missing_ok=True)
    return [tuple(map(int, line.split())) for line in lines]


def killable(params: dict[str, float], trial: Any) -> float:
    """Eight epochs with a checkpoint after each. A fifth of the space fails."""
    note("calls", trial.number)
    if params["y"] > 3:
        raise ValueError("a bad configuration")
    loss, checkpoint = (params["x"] - 1) ** 2 + abs(params["y"]), trial.directory / "epochs"
    checkpoint.touch()
    for epoch in range(checkpoint.stat().st_size + 1, 9):
        note("epochs", trial.number, epoch)
        time.sleep(0.002)
        trial.log(last_epoch=epoch)
        trial.report(loss + 1 / epoch, epoch)
        with checkpoint.open("a") as file:
            file.write(".")
    return loss + 1 / 8


def run_and_kill(options: dict[str, Any], rng: np.random.Generator | None) -> bool:
    """Whether the kill came before the end. The driver is forked, which saves its imports."""
    driver = multiprocessing.get_context("fork").Process(
        target=tune, args=(killable, SPACE), kwargs=options
    )
    driver.start()
    if rng:
        # One kill in five comes while the study opens, or its workers start.
        at_work = rng.random() < 0.8
        while at_work and driver.is_alive() and not Path("calls").exists():
            time.sleep(0.005)
        time.sleep(rng.uniform(0, 0.15 if at_work else 0.04))
        driver.kill()
    driver.join()
    assert driver.exitcode in (0, -signal.SIGKILL), driver.exitcode
    return driver.exitcode != 0


def kill_one_study(mode: str, seed: int) -> dict[str, int]:
    options = QUIET | KILL_MODES[mode] | {"n_trials": KILLED_TRIALS, "max_epochs": 8, "seed": seed}
    rng, finished, counts, begun = np.random.default_rng(seed), [], Counter(), set()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        killed = True
        while killed:
            more = counts["kills"] < KILLS_A_STUDY
            killed = run_and_kill(options | {"run_dir": "run"}, rng if more else None)
            counts["kills"] += killed
            counts["repeated"] += len({(t.number,) for t in finished} & set(noted("calls")))
            epochs = noted("epochs")
            counts["epochs again"] += len(begun.intersection(epochs))
            begun.update(epochs)
            with contextlib.suppress(StudyError):  # killed before its first line
                now = load("run").trials
                counts["lost"] += sum(trial not in now for trial in finished)
                finished = now
        counts["unlike"] += finished != tune(killable, SPACE, run_dir="whole", **options).trials
    return {**counts, "studies": 1}


def kills() -> Rows:
    """Each study is stored as it ends, so an interrupted run goes on, unless the code changed."""
    version, rows = source_digest("benchmarks/robustness.py", "ctbade_tune/s*/**/*.py"), []
    for mode in KILL_MODES:
        total = Counter()
        while total["kills"] < KILLS // len(KILL_MODES):
            seed = total["studies"]
            job = {f"robustness/{version}/{mode}-{seed}": partial(kill_one_study, mode, seed)}
            total.update(*cached(job).values())
        outcome = (
            f"in {total['kills']} kills, {total['lost']} finished trials lost and "
            f"{total['repeated']} repeated; "
            f"{total['studies'] - total['unlike']} of {total['studies']} studies the same as "
            f"unbroken ones; {total['epochs again'] / total['kills']:.1f} epochs begun again a kill"
        )
        rows.append((f"SIGKILLs at random moments: {mode}", outcome))
    return rows


def workers() -> Rows:
    from ctbade_tune.vision import ImageTrainer

    trainer = ImageTrainer(SHARED / "data" / "covid-xray", max_epochs=2)
    space = {"lr": Float(1e-3, 1e-2)}  # so that all trials cost the same

    def train(params: dict[str, float], trial: Any) -> float:
        trainer(params)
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
    selection = Selection.from_command_line(f"{__doc__} Its parts: {', '.join(PARTS)}.")
    header, table = ["measurement", "result"], ("results.md", "robustness")
    for part in (part for name, part in PARTS.items() if selection.processes_for(name)):
        rows = {name: row["result"] for name, row in published(*table).items()}
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            rows.update(part())
        publish(*table, header, rows.items())
