"""Real signals to real drivers."""

import os
import signal
from collections import Counter
from itertools import product
from pathlib import Path

import psutil
import pytest

from ctbade_tune import load
from ctbade_tune.search.registry import strategies
from tests.helpers import alive, checkpointing, quiet_tune, script, wait_until, with_curve

DIES_MID_TRIAL = """
    import os, signal
    from tests.helpers import quiet_tune, with_curve

    def train(params, trial):
        (trial.directory / "half-written").touch()
        if trial.number == {fatal}:
            os.kill({victim}, signal.SIGKILL)
        return with_curve(params, trial)

    quiet_tune(train, **{options})
"""


@pytest.mark.parametrize("name", strategies())
def test_after_sigkill_the_same_call_gives_the_unbroken_study(name):
    options = {"n_trials": 50, "max_epochs": 8, "strategy": name, "run_dir": "run"}
    with script(DIES_MID_TRIAL.format(fatal=43, victim="os.getpid()", options=options)) as driver:
        assert driver.wait() == -signal.SIGKILL
    calls = Counter()

    def train(params, trial):
        calls[trial.number] += 1
        assert not list(trial.directory.iterdir())
        return with_curve(params, trial)

    resumed = quiet_tune(train, **options)
    assert resumed.trials == quiet_tune(with_curve, **options | {"run_dir": None}).trials
    assert calls == dict.fromkeys(range(43, 50), 1)


def test_a_reproducible_parallel_study_resumes_exactly_too():
    options = {"n_trials": 20, "max_epochs": 8, "n_workers": 3, "reproducible": True}
    code = DIES_MID_TRIAL.format(
        fatal=11, victim="os.getppid()", options=options | {"run_dir": "run"}
    )
    with script(code) as driver:
        assert driver.wait() == -signal.SIGKILL
    resumed = quiet_tune(with_curve, run_dir="run", **options)
    assert resumed.trials == quiet_tune(with_curve, **options).trials


@pytest.mark.parametrize(
    ("sent", "workers"),
    [*product([signal.SIGINT, signal.SIGTERM], [None, 2]), (signal.SIGKILL, 2)],
)
def test_a_signal_ends_everything_and_loses_nothing(sent, workers):
    code = f"""
        import pathlib, subprocess, time
        from tests.helpers import quiet_tune

        def train(params, trial):
            if trial.number < 2:
                return 1.0
            if {workers}:
                subprocess.Popen(["sleep", "600"])
                pathlib.Path(f"stuck-{{trial.number}}").touch()
                sum(range(10**12))  # never lets go of the interpreter
            pathlib.Path("stuck").touch()
            time.sleep(600)

        quiet_tune(train, n_trials=9, run_dir="run", n_workers={workers})
    """
    with script(code) as driver:
        wait_until(lambda: len(list(Path().glob("stuck*"))) == (workers or 1))
        family = [child.pid for child in psutil.Process(driver.pid).children(recursive=True)]
        assert len(family) == 2 * (workers or 0)
        os.kill(driver.pid, sent)
        assert driver.wait(30) != 0
        wait_until(lambda: not any(map(alive, family)), 30)
        assert ("run the same call again" in driver.output()) == (sent != signal.SIGKILL)
    assert len(load("run").trials) == 2
    assert {trial.state for trial in quiet_tune(n_trials=5, run_dir="run").trials} == {"complete"}


@pytest.mark.parametrize("sent", [signal.SIGKILL, signal.SIGTERM])
def test_a_pre_empted_worker_goes_on_from_its_checkpoint(sent):
    """A scheduler signals every process of the job, and the worker may get it first."""
    options = {"n_trials": 3, "n_workers": 1, "resume_trials": True, "run_dir": "run"}
    code = f"""
        import os, subprocess, time
        from tests.helpers import checkpointing, quiet_tune

        def pre_empt(trial, epoch):
            if (trial.number, epoch) == (1, 6):
                if {sent == signal.SIGKILL}:
                    os.kill(os.getppid(), 9)
                else:
                    signals = f"kill {{os.getpid()}}; sleep 0.3; kill {{os.getppid()}}"
                    subprocess.Popen(signals, shell=True, start_new_session=True)
                time.sleep(600)

        quiet_tune(checkpointing(pre_empt, save_first=True), **{options})
    """
    with script(code) as driver:
        assert driver.wait() in (-sent, 128 + sent)
    epochs = []
    train = checkpointing(lambda trial, epoch: epochs.append(epoch))
    resumed = quiet_tune(train, **options | {"n_workers": None})
    assert epochs == [7, 8, *range(1, 9)]
    assert resumed.trials == quiet_tune(checkpointing(), n_trials=3).trials


def test_a_forked_child_that_outlives_the_driver_does_not_hold_the_folder():
    code = """
        import os, time
        from tests.helpers import quiet_tune
        train = lambda params: os._exit(9) if os.fork() else time.sleep(600)
        quiet_tune(train, n_trials=1, run_dir="run")
    """
    with script(code) as driver:
        assert driver.wait() == 9
        assert quiet_tune(n_trials=1, run_dir="run").trials[0].state == "complete"


def test_a_forked_child_that_ends_does_not_free_the_folder():
    code = """
        import os, sys
        from tests.helpers import SPACE, run_python
        from ctbade_tune import Study

        study = Study(SPACE, run_dir="run", tracking=False)
        if not os.fork():
            sys.exit()
        os.wait()
        run_python("-c", "from tests.helpers import *; quiet_tune(n_trials=1, run_dir='run')")
    """
    with script(code) as driver:
        assert driver.wait() == 1 and "another driver" in driver.output()
