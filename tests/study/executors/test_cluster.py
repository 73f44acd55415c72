"""A real scheduler and worker processes, on loopback."""

import logging
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from ctbade_tune import Script, StudyError
from ctbade_tune.threads import usable_cores
from tests.helpers import (
    alive,
    checkpointing,
    quiet_tune,
    started,
    study_runs,
    wait_until,
    with_curve,
)
from tests.study.executors.test_workers import CountsArrivals

distributed = pytest.importorskip("distributed")
cluster = pytest.importorskip("ctbade_tune.study.executors.cluster")


@pytest.fixture
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.ERROR,
    }
    with distributed.LocalCluster(n_workers=0, **options) as local, local.get_client() as made:
        yield made


@contextmanager
def worker(client, *options):
    """With no nanny, so that a killed worker stays dead."""
    arguments = [client.scheduler.address, "--host", "127.0.0.1", "--no-nanny", "--no-dashboard"]
    arguments += ["--dashboard-address", "127.0.0.1:0", "--local-directory", "scratch"]
    with started("-m", "distributed.cli.dask_worker", *arguments, *options) as process:
        yield process


def test_the_same_study_with_files_coming_back_and_data_going_once(client):
    data = CountsArrivals()

    def train(params, trial):
        (trial.directory / "deep").mkdir()
        (trial.directory / "deep" / "weights").write_text(f"{trial.number} {trial.directory}")
        return with_curve(params, trial) * data

    options = {"n_trials": 14, "max_epochs": 8, "n_workers": 2, "reproducible": True}
    with worker(client, "--nthreads", "2"):
        result = quiet_tune(train, client=client, run_dir="run", **options)
        plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
    number, written_in = (result.best_directory / "deep" / "weights").read_text().split()
    assert int(number) == result.best_trial.number and "scratch" in written_in
    assert Path("arrivals").read_text() == ".." and "ctbade" not in str(plugins)
    assert result.trials == quiet_tune(with_curve, **options).trials


def test_a_front_under_a_limit_keeps_its_files(client):
    def train(params, trial):
        trial.log(size=params["n"])
        (trial.directory / "weights").touch()
        return {"loss": with_curve(params, trial)}

    options = {"n_trials": 12, "max_epochs": 8, "n_workers": 2, "reproducible": True}
    options |= {"direction": {"loss": "minimize", "size": "minimize"}, "limits": {"size": (3, 6)}}
    with worker(client):
        result = quiet_tune(train, client=client, strategy="random", **options)
    assert result.pareto_trials and any(trial.value is None for trial in result.trials)
    assert all((result.directory_of(each) / "weights").exists() for each in result.pareto_trials)
    assert result.trials == quiet_tune(train, strategy="random", **options).trials


def test_resources_timeouts_and_crashes(client):
    def train(params, trial):
        if trial.number == 1:
            time.sleep(600)
        return os._exit(1) if trial.number == 2 else os.getppid()

    with worker(client), worker(client, "--resources", "GPU=1") as with_gpu:
        client.wait_for_workers(2)
        result = quiet_tune(train, n_trials=5, client=client, resources={"GPU": 1}, trial_timeout=2)
    assert [t.value for t in result.trials] == [
        with_gpu.pid,
        None,
        None,
        with_gpu.pid,
        with_gpu.pid,
    ]
    assert "timed out" in result.trials[1].error and "crashed" in result.trials[2].error


@pytest.mark.parametrize("sent", [signal.SIGKILL, signal.SIGTERM])
def test_a_worker_leaves_mid_trial_and_another_joins(client, sent):
    def train(params, trial):
        if trial.number == 1 and not Path("stuck").exists():
            Path("stuck").write_text(str(os.getpid()))
            time.sleep(600)
        return os.getppid()

    with ThreadPoolExecutor() as pool, worker(client, "--nthreads", "1") as first:
        study = pool.submit(quiet_tune, train, n_trials=4, client=client, timeout=120)
        stuck = int(wait_until(lambda: Path("stuck").exists() and Path("stuck").read_text()))
        os.kill(first.pid, sent)
        wait_until(lambda: not alive(stuck), 30)
        with worker(client, "--nthreads", "1") as second:
            assert [t.value for t in study.result(90).trials] == [first.pid] + [second.pid] * 3


def test_a_checkpoint_outlives_its_dask_worker_on_a_shared_disk_and_else_we_say_so(
    client, caplog, monkeypatch
):
    def meanwhile(trial, epoch):
        with open("epochs", "a") as file:
            file.write(str(epoch))
        if epoch == 5 and not Path("died").exists():
            Path("died").touch()
            os.kill(os.getppid(), signal.SIGKILL)
            time.sleep(600)

    options = {"n_trials": 1, "max_epochs": 8, "resume_trials": True, "client": client}
    train = checkpointing(meanwhile, save_first=True)
    with worker(client, "--nthreads", "1"), worker(client, "--nthreads", "1"):
        result = quiet_tune(train, run_dir="run", **options)
        assert Path("epochs").read_text() == "12345678" and "shared disk" not in caplog.text
        assert result.trials == quiet_tune(checkpointing(), n_trials=1, max_epochs=8).trials
        assert list(Path("run/trials").iterdir()) == [Path("run/trials/0000")]

        # The workers look for the driver's sign in vain, as on another machine.
        monkeypatch.setattr(cluster, "write_text", lambda path, text: None)
        apart = quiet_tune(train, run_dir="apart", **options | {"n_trials": 2})
    assert caplog.text.count("cannot keep checkpoints") == 1
    assert (apart.best_directory / "epochs").exists()


def test_a_trial_gets_the_drivers_surroundings_and_a_gpu_of_its_own(client, monkeypatch):
    def train(params, trial):
        import beside_the_script

        trial.log(gpu=int(os.environ["CUDA_VISIBLE_DEVICES"].replace(",", "")))
        time.sleep(0.3)
        return (
            int(sys.argv[1])
            + int(os.environ["LATE"])
            + int(Path("number").read_text())
            + beside_the_script.N
        )

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,7")
    Path("project").mkdir()
    Path("project/number").write_text("100")
    Path("project/beside_the_script.py").write_text("N = 1000")
    with ExitStack() as running:
        for count, gpus in [(1, {47}), (2, {4, 7})]:
            running.enter_context(worker(client, "--nthreads", "1"))
            client.wait_for_workers(count)
            with monkeypatch.context() as script:
                script.setattr(sys, "argv", ["train.py", "1"])
                script.setenv("LATE", "10")
                script.syspath_prepend(Path("project").absolute())
                script.chdir("project")
                trials = quiet_tune(train, n_trials=2 * count, client=client).trials
            assert {trial.value for trial in trials} == {1111}
            assert {trial.metrics["gpu"] for trial in trials} == gpus


def test_a_nanny_leaves_a_trial_its_cores_and_a_normal_allocator(client, monkeypatch):
    def train(params):
        return ("MALLOC_TRIM_THRESHOLD_" not in os.environ) * int(os.environ["OMP_NUM_THREADS"])

    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.delenv(name)
    with worker(client, "--nthreads", "1", "--nanny"):
        assert quiet_tune(train, n_trials=1, client=client).best_value == usable_cores()
        assert all(client.run(os.getenv, "MALLOC_TRIM_THRESHOLD_").values())


def test_curves_are_live_and_logged_values_come_back(client, store):
    def train(params, trial):
        import mlflow

        mlflow.log_metric("mine", 3.0)
        mlflow.log_text("hello", "note.txt")
        trial.report(0.25, 1)
        wait_until(Path("seen").exists)
        return 1.0

    def curve_shows():
        runs = store.search_runs(["1"], "metrics.curve = 0.25")
        return [run.info.status for run in runs] == ["RUNNING"]

    with ThreadPoolExecutor() as pool, worker(client):
        study = pool.submit(quiet_tune, train, n_trials=1, client=client, tracking=True)
        wait_until(curve_shows)
        Path("seen").touch()
        study.result(90)
    _, [child] = study_runs(store)
    assert child.data.metrics["mine"] == 3.0
    assert [each.path for each in store.list_artifacts(child.info.run_id)] == ["note.txt"]


def test_losing_the_cluster_ends_the_call_and_fails_no_trial(client):
    def train(params):
        Path("stuck").write_text(str(os.getpid()))
        time.sleep(600)

    with ThreadPoolExecutor() as pool, worker(client, "--nthreads", "1"):
        study = pool.submit(quiet_tune, train, n_trials=2, client=client, run_dir="run")
        stuck = int(wait_until(lambda: Path("stuck").exists() and Path("stuck").read_text()))
        client.close()
        with pytest.raises(StudyError, match="resume"):
            study.result(60)
        wait_until(lambda: not alive(stuck), 30)
    assert {trial.state for trial in quiet_tune(n_trials=2, run_dir="run").trials} == {"complete"}


def test_workers_whose_lists_of_gpus_are_rotated_get_one_each(client, monkeypatch):
    def train(params):
        time.sleep(0.5)
        return int(os.environ["CUDA_VISIBLE_DEVICES"])

    with ExitStack() as running:
        for gpus in ("0,1", "1,0"):  # as dask-cuda sets them
            monkeypatch.setenv("CUDA_VISIBLE_DEVICES", gpus)
            running.enter_context(worker(client, "--nthreads", "1"))
        client.wait_for_workers(2)
        assert {t.value for t in quiet_tune(train, n_trials=2, client=client).trials} == {0, 1}
        script = Script([sys.executable, "-c", "print('gpu: 1')"], "gpu")
        assert quiet_tune(script, n_trials=1, client=client, run_dir="run").best_value == 1
    assert "gpu: 1\n" in Path("run/logs/0000.log").read_text()


def test_windows_is_refused_before_any_trial(client, monkeypatch):
    monkeypatch.setattr("platform.system", lambda: "Windows")
    with pytest.raises(ValueError, match="use WSL"):
        quiet_tune(n_trials=1, client=client)
