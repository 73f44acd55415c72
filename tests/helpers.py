import os
import signal
import socket
import subprocess
import sys
import textwrap
import time
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from ctbade_tune import Choice, Float, Int, tune

ROOT = Path(__file__).resolve().parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
QUIET = {"tracking": False, "progress": False}

SPACE = {
    "x": Float(-5, 5),
    "n": Int(1, 20),
    "kind": Choice(["a", "b"]),
    "extra": Float(1e-3, 1, log=True, when={"kind": ["b"]}),
}


def bowl(params):
    return (params["x"] - 1) ** 2 + abs(params["n"] - 7) / 5 + params.get("extra", 0.5)


def with_curve(params, trial):
    for epoch in range(1, 9):
        trial.report(bowl(params) + 1 / epoch, epoch)
    return bowl(params) + 1 / 8


def checkpointing(meanwhile=lambda trial, epoch: None, save_first=False):
    """`with_curve`, going on from a checkpoint. `meanwhile` follows each epoch's report."""

    def train(params, trial):
        checkpoint = trial.directory / "epochs"
        checkpoint.touch()
        for epoch in range(len(checkpoint.read_text()) + 1, 9):
            if epoch == 1:
                trial.log(size=params["n"])
            trial.report(bowl(params) + 1 / epoch, epoch)
            if not save_first:
                meanwhile(trial, epoch)
            with checkpoint.open("a") as file:
                file.write(".")
            if save_first:
                meanwhile(trial, epoch)
        return bowl(params) + 1 / 8

    return train


def quiet_tune(train=bowl, space=SPACE, **options):
    return tune(train, space, **{"seed": 0, **QUIET, **options})


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@contextmanager
def started(*arguments):
    """A Python process with its output in a file; it and all that it starts end with the block."""
    log = Path(f"output-{time.monotonic_ns()}.txt").absolute()
    with log.open("w") as output:
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            stdout=output,
            stderr=output,
            start_new_session=True,
            # A shell's background job inherits an ignored Ctrl-C.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
    process.output = log.read_text
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def script(code):
    return started("-c", textwrap.dedent(code))


def run_python(*arguments, python=sys.executable):
    done = subprocess.run([python, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def answers(port):
    try:
        return urllib.request.urlopen(f"http://127.0.0.1:{port}/health", timeout=2).status == 200
    except OSError:
        return False


def study_runs(client):
    """The one parent run in the store, and its children by name."""
    ids = [experiment.experiment_id for experiment in client.search_experiments()]
    runs = [run for run in client.search_runs(ids) if "ctbade.study" in run.data.tags]
    [parent] = [run for run in runs if run.data.tags["ctbade.attempt"] == "study"]
    children = sorted((run for run in runs if run is not parent), key=lambda r: r.info.run_name)
    assert all(run.data.tags["mlflow.parentRunId"] == parent.info.run_id for run in children)
    return parent, children
