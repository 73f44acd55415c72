"""Shared studies under kills and load, and what `confirm` gains. Leave the machine idle.

Name some of kills, busy, regret and confirm to run only those.
"""

from __future__ import annotations

import json
import os
import random
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness.tables import publish, with_interval
from benchmarks.harness.tuners import QUIET
from benchmarks.tuners.rough import noisy
from benchmarks.tuners.tasks import Params, Task, lcbench_names, load_task
from ctbade_tune import Float, Trial, load, tune

PLANE = {"x": Float(-5, 5), "y": Float(-5, 5)}
# Forked processes need no imports, so that kills strike the study and not Python's start.
FORK = get_context("fork")


def sleeping(seconds: tuple[float, float], params: Params, trial: Trial) -> float:
    began = time.time()
    time.sleep(random.Random(trial.seed).uniform(*seconds))
    trial.log(began=began, ended=time.time())
    return params["x"] ** 2 + params["y"] ** 2


def member(train: Callable[..., float], space: Any, folder: str, **options: Any) -> Any:
    keywords = {"run_dir": folder, "shared": True, **options, **QUIET}
    process = FORK.Process(target=tune, args=(train, space), kwargs=keywords)
    process.start()
    return process


def run_together(count: int, start: Callable[[], Any]) -> None:
    for process in [start() for _ in range(count)]:
        process.join()
        if process.exitcode:
            raise RuntimeError("a process of the study failed")


def kills(wanted: int = 300, trials: int = 60) -> list[str]:
    rng, made, studies, faults = random.Random(0), 0, 0, Counter[str]()
    while made < wanted:
        with tempfile.TemporaryDirectory() as folder:
            start = partial(member, partial(sleeping, (0.02, 0.1)), PLANE, folder, n_trials=trials)
            processes, seen = [start() for _ in range(4)], {}
            while len(seen) < trials and made < wanted:
                time.sleep(rng.uniform(0, 0.1))
                victim = processes.pop(rng.randrange(len(processes)))
                victim.kill()
                victim.join()
                made, faults["crashed"] = (
                    made + (victim.exitcode < 0),
                    faults["crashed"] + (victim.exitcode > 0),
                )
                processes.append(start())
                if Path(folder, "journal.jsonl").exists() and os.path.getsize(
                    f"{folder}/journal.jsonl"
                ):
                    seen = {trial.number: trial for trial in load(folder).trials} | seen
            for process in processes:
                process.join()
            final = {trial.number: trial for trial in load(folder).trials}
            events = map(json.loads, Path(folder, "journal.jsonl").read_text().splitlines())
            finishes = [event["number"] for event in events if event["event"] == "finish"]
            faults["lost"] += sum(final.get(number) != trial for number, trial in seen.items())
            faults["doubled"] += len(finishes) - len(
                {str(trial.params) for trial in final.values()}
            )
            faults["inexact"] += sorted(final) != list(range(trials))
            studies += 1
    return [
        "SIGKILLs at random moments, among four processes",
        f"in {made} kills, {faults['lost']} trials lost, {faults['doubled']} doubled and "
        f"{faults['crashed']} processes crashed; {studies - faults['inexact']} of {studies} "
        "studies with exactly their budget",
    ]


def busy(count: int = 32, trials: int = 160) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        train = partial(sleeping, (5, 30))
        run_together(count, partial(member, train, PLANE, folder, n_trials=trials, seed=0))
        spans = np.array([[t.metrics["began"], t.metrics["ended"]] for t in load(folder).trials])
    first, last = spans[:, 0].min(), spans[:, 0].max()
    share = np.diff(spans.clip(max=last)).sum() / (count * (last - first))
    label = f"{count} processes, {trials} trials that sleep 5 to 30 s"
    return [label, f"{share:.1%} busy from the first start to the last"]


def regret_of(task: Task, params: Params) -> float:
    truth = task.measure(params, np.random.default_rng(0))[1]
    return (truth - task.optimum) / (task.median - task.optimum)


def slow_training(name: str, params: Params, trial: Trial) -> float:
    time.sleep(random.Random(trial.seed).uniform(0.05, 0.15))
    return load_task(name).measure(params, np.random.default_rng(trial.seed))[0]


def regret(count: int = 4, trials: int = 40, seeds: int = 3) -> list[str]:
    found = np.zeros((2, len(lcbench_names()), seeds))
    for place, seed in np.ndindex(found.shape[1:]):
        task = load_task(name := lcbench_names()[place])
        train, options = partial(slow_training, name), {"n_trials": trials, "seed": seed}
        with tempfile.TemporaryDirectory() as folder:
            run_together(count, partial(member, train, task.space, folder, **options))
            results = load(folder), tune(train, task.space, n_workers=count, **options, **QUIET)
        found[:, place, seed] = [regret_of(task, result.best_params) for result in results]
    label = f"Regret on LCBench after {trials} trials: {count} processes, and {count} local workers"
    return [label, " and ".join(map(with_interval, found))]


def confirm(trials: int = 30, seeds: int = 30) -> None:
    """Publish each choice's true regret, and by how much its stated score flatters it."""
    labels = "the luckiest trial", "`recommended_trial`", "`confirm=3`", "nine more trials instead"
    found = np.zeros((len(labels), 2, len(lcbench_names()), seeds))
    for place, seed in np.ndindex(found.shape[2:]):
        task = noisy(load_task(lcbench_names()[place]))

        def train(params: Params, trial: Trial, task: Task = task) -> float:
            return task.measure(params, np.random.default_rng([trial.seed, 0]))[0]

        with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
            search = partial(tune, train, task.space, seed=seed + seeds * place, **QUIET)
            plain = search(n_trials=trials, run_dir=one)
            confirmed = search(n_trials=trials, run_dir=one, confirm=3)
            longer = search(n_trials=trials + 9, run_dir=other)
        picks = [plain.best_trial, *(own.recommended_trial for own in (plain, confirmed, longer))]
        stated = [pick.value for pick in picks]
        stated[2] = confirmed.confirmed_value
        for row, (pick, value) in enumerate(zip(picks, stated, strict=True)):
            true, claimed = (
                regret_of(task, pick.params),
                (value - task.optimum) / (task.median - task.optimum),
            )
            found[row, :, place, seed] = true, true - claimed
    header = [f"after {trials} noisy trials", "true regret", "its stated score flatters it by"]
    header.append("gain on the luckiest, study by study")
    rows = [
        [label, *map(with_interval, own), with_interval(found[0, 0] - own[0]) if row else ""]
        for row, (label, own) in enumerate(zip(labels, found, strict=True))
    ]
    publish("results.md", "confirm", header, rows)


if __name__ == "__main__":
    asked = sys.argv[1:] or ["kills", "busy", "regret", "confirm"]
    parts = {"kills": kills, "busy": busy, "regret": regret}
    if "confirm" in asked:
        confirm()
    if asked != ["confirm"]:
        rows = [[name, *measure()] if name in asked else [name] for name, measure in parts.items()]
        publish("results.md", "shared", ["part", "measurement", "result"], rows)
