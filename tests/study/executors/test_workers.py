import ctypes
import multiprocessing
import os
import platform
import random
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from ctbade_tune import StudyError
from ctbade_tune.study.executors import devices, worker
from ctbade_tune.study.executors.packing import pack
from tests.helpers import alive, bowl, quiet_tune, wait_until, with_curve


def test_no_trial_waits_for_a_straggler():
    def train(params, trial):
        Path(f"ran-{trial.number}").touch()
        if trial.number == 0:
            wait_until(Path("ran-24").exists)  # two generations on
        return os.getpid()

    before = psutil.Process().children()
    trials = quiet_tune(train, n_trials=25, n_workers=2, strategy="ctbade").trials
    assert {trial.state for trial in trials} == {"complete"}
    assert len({trial.value for trial in trials} - {os.getpid()}) == 2
    assert set(psutil.Process().children()) <= set(before)


def test_each_kind_of_death_fails_that_trial_alone():
    deaths = {
        1: (lambda: os._exit(3), "exit code 3"),
        2: (lambda: os.kill(os.getpid(), signal.SIGKILL), "out of memory"),
        3: (lambda: ctypes.string_at(0), "signal 11"),
        4: (lambda: sys.exit("enough"), "SystemExit: enough"),
    }

    def train(params, trial):
        trial.report(1.0, 1)
        trial.log(size=2)
        return deaths[trial.number][0]() if trial.number in deaths else time.sleep(0.3) or 1

    trials = quiet_tune(train, n_trials=7, n_workers=2).trials
    assert [t.number for t in trials if t.state == "failed"] == list(deaths)
    assert all(text in trials[number].error for number, (_, text) in deaths.items())
    assert trials[1].curve == [(1, 1.0)] and trials[1].metrics == {"size": 2}


def test_a_worker_that_loses_its_driver_ends_its_children_in_silence(monkeypatch, capfd):
    """A killed driver's channel may close before the pipe that the worker watches."""

    def train(params, trial):
        Path("child").write_text(str(subprocess.Popen(["sleep", "600"]).pid))
        trial.report(1.0, 1)
        while not Path("closed").exists():
            time.sleep(0.01)
        return 1

    def hang_up(*_):
        ours.close()
        Path("closed").touch()
        wait_until(lambda: not alive(int(Path("child").read_text())), 30)

    ours, theirs = multiprocessing.Pipe()
    monkeypatch.setattr(multiprocessing, "Pipe", lambda: (ours, theirs))
    monkeypatch.setattr(worker, "put_report", hang_up)
    with pytest.raises(StudyError, match="SIGKILL"):
        quiet_tune(train, n_trials=1, trial_timeout=60)
    assert "BrokenPipe" not in capfd.readouterr().err


def test_a_timeout_with_one_worker_ends_the_trial_and_its_children():
    def train(params, trial):
        if trial.number == 1:
            Path("child").write_text(str(subprocess.Popen(["sleep", "600"]).pid))
            time.sleep(600)
        return 1

    trials = quiet_tune(train, n_trials=3, trial_timeout=2).trials
    assert [trial.state for trial in trials] == ["complete", "failed", "complete"]
    assert "trial_timeout=2" in trials[1].error
    wait_until(lambda: not alive(int(Path("child").read_text())), 30)


@pytest.mark.parametrize(
    ("error", "victims"),
    [("CUDA error: device-side assert triggered", [1]), ("nothing that we know", [1, 2])],
)
def test_a_worker_in_a_bad_state_is_replaced(error, victims):
    def train(params, trial):
        if trial.number == 1 or "SPOILED" in os.environ:
            os.environ["SPOILED"] = "for the life of this process"
            raise RuntimeError(error)
        return 1 / (trial.number != 4) * os.getpid()

    trials = quiet_tune(train, n_trials=6, n_workers=1).trials
    assert [trial.number for trial in trials if trial.error] == [*victims, 4]
    assert trials[0].value != trials[3].value == trials[5].value


def test_a_dead_cuda_context_is_noticed_whatever_the_error_says():
    def train(params, trial):
        if trial.number == 1:
            cuda = SimpleNamespace(is_initialized=lambda: True, synchronize=lambda: 1 / 0)
            sys.modules["torch"] = SimpleNamespace(cuda=cuda)
            raise ValueError("the step failed")
        return os.getpid()

    first, _, last = quiet_tune(train, n_trials=3, n_workers=1).trials
    assert first.value != last.value


class CountsArrivals:
    def __reduce__(self):
        return arrive, (str(Path("arrivals").absolute()),)


def arrive(path):
    with open(path, "a") as file:
        return file.write(".")


def test_data_goes_to_a_worker_once_and_relative_paths_hold():
    data = CountsArrivals()
    Path("number").write_text("4")

    def train(params):
        number = int(Path("number").read_text())
        os.chdir("/")
        return number * data

    assert {trial.value for trial in quiet_tune(train, n_trials=9, n_workers=2).trials} == {4}
    assert Path("arrivals").read_text() == ".."


def test_a_memory_map_travels_by_name_only_on_a_shared_disk():
    np.save("big.npy", np.arange(10**5))
    big = np.load("big.npy", "r")
    part = big[5:]
    assert len(pack(big, True)) < 1000 < len(pack(big, False))
    assert quiet_tune(lambda params: big[7] + part[7], n_trials=1, n_workers=1).best_value == 19


def test_a_data_loader_starts_processes_inside_a_worker():
    def train(params):
        from torch.utils.data import DataLoader, Dataset

        class Pids(Dataset):
            __len__, __getitem__ = (lambda self: 4), (lambda self, at: os.getpid())

        return len({int(pid) for pid in DataLoader(Pids(), num_workers=2)} - {os.getpid()})

    assert quiet_tune(train, n_trials=1, n_workers=1).best_value == 2


def test_gpus_are_handed_out_in_turn(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,7")
    result = quiet_tune(lambda p: int(os.environ["CUDA_VISIBLE_DEVICES"]), n_trials=3, n_workers=3)
    assert sorted(trial.value for trial in result.trials) == [4, 4, 7]


@pytest.mark.parametrize("options", [{"n_workers": 1}, {"trial_timeout": 60}])
def test_a_single_worker_has_the_whole_machine(options, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,7")
    monkeypatch.delenv("OMP_NUM_THREADS")
    env = dict(os.environ)
    assert quiet_tune(
        lambda p: env.items() <= os.environ.items() and "OMP_NUM_THREADS" not in os.environ,
        n_trials=1,
        **options,
    ).best_value


def test_threads_are_divided(monkeypatch):
    monkeypatch.setattr(devices, "usable_cores", lambda: 16)
    options = {"train": lambda p: int(os.environ["MKL_NUM_THREADS"]), "n_trials": 1, "n_workers": 3}
    assert quiet_tune(**options).best_value == 1  # the user's limit
    monkeypatch.delenv("OMP_NUM_THREADS")
    assert quiet_tune(**options).best_value == 5


@pytest.mark.parametrize("budget", [{"n_trials": 24}, {"total_epochs": 83}])
def test_reproducible_whatever_the_timing(budget):
    def train(params, trial):
        time.sleep(random.SystemRandom().random() / 15)
        return with_curve(params, trial)

    options = {"max_epochs": 8, "n_workers": 3, "reproducible": True, **budget}
    first, second = (quiet_tune(train, **options).trials for _ in range(2))
    assert first == second and "stopped" in {trial.state for trial in first}
    assert len(first) == 24 if "n_trials" in budget else sum(t.epochs for t in first) == 83


def test_a_function_that_cannot_travel_is_explained():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be sent to a worker"):
        quiet_tune(lambda params: lock and bowl(params), n_trials=1, n_workers=1)

    class Broken:
        def __reduce__(self):
            return __import__, ("only_on_the_driver",)

    broken = Broken()
    with pytest.raises(StudyError, match="only_on_the_driver"):
        quiet_tune(lambda params: broken, n_trials=20, n_workers=1)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it is about glibc's allocator")
@pytest.mark.parametrize("users_own", [False, True])
def test_a_worker_reuses_large_blocks_unless_the_user_has_set_the_allocator(monkeypatch, users_own):
    def train(params):
        import resource

        bytes(1) * 2**26
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        bytes(1) * 2**26
        return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

    for name in [name for name in os.environ if name.startswith("MALLOC_")]:
        monkeypatch.delenv(name)
    if users_own:
        monkeypatch.setenv("MALLOC_MMAP_THRESHOLD_", "65536")
    assert (quiet_tune(train, n_trials=1, n_workers=1).best_value > 20) == users_own
