"""Real MLflow stores, and a real server that goes away."""

import json
import os
import signal
import time
from contextlib import ExitStack
from pathlib import Path

import mlflow
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mlflow.utils.validation import _validate_param_name

from ctbade_tune import Choice, Float
from ctbade_tune.cli import main
from ctbade_tune.study.tracking.text import mlflow_key, without_credentials
from tests.helpers import (
    answers,
    free_port,
    quiet_tune,
    run_python,
    script,
    started,
    study_runs,
    wait_until,
    with_curve,
)

STATUSES = {"complete": "FINISHED", "stopped": "KILLED", "failed": "FAILED"}


def history(client, run, key):
    return sorted((m.step, m.value) for m in client.get_metric_history(run.info.run_id, key))


def logging_train(params, trial):
    import mlflow

    mlflow.log_metric("mine", trial.number)
    mlflow.log_params({"x": "another", "own": trial.number})
    mlflow.set_tag("seen_as", mlflow.active_run().info.run_id)
    mlflow.log_text("hello", "note.txt")
    (trial.directory / "weights").write_text("w")
    return 1 / 0 if trial.number == 2 else with_curve(params, trial)


def assert_mirrored(client, result):
    parent, children = study_runs(client)
    assert parent.info.status == "FINISHED" and len(children) == len(result.trials)
    assert len(history(client, parent, "epochs")) == len(children)
    assert parent.data.metrics["epochs"] == sum(run.data.metrics["epochs"] for run in children)
    assert "" not in parent.data.tags.values()
    for run, trial in zip(children, result.trials, strict=True):
        assert run.info.status == STATUSES[trial.state]
        assert (run.data.tags["state"], run.data.metrics.get("value")) == (trial.state, trial.value)
        assert history(client, run, "curve") == trial.curve and "duration" in run.data.metrics
        assert {k: str(v) for k, v in trial.params.items()}.items() <= run.data.params.items()
    return parent, children


def test_a_parent_and_a_child_for_every_trial_over_a_resume_on_workers(store, capsys):
    for budget, workers in ((5, None), (14, 2)):
        result = quiet_tune(
            logging_train, n_trials=budget, max_epochs=8, run_dir="run", tracking=True,
            n_workers=workers,
        )  # fmt: skip
    parent, children = assert_mirrored(store, result)
    assert {"strategy": "screened", "seed": "0"}.items() <= parent.data.params.items()
    assert json.loads(parent.data.params["space.n"])["high"] == 20
    assert "stopped" in {trial.state for trial in result.trials}
    assert {"F", "CR", "reversals"} <= set(parent.data.metrics)
    assert parent.data.metrics["best_value"] == result.best_value
    assert parent.data.tags["best.x"] == str(result.best_params["x"])
    files = {each.path for each in store.list_artifacts(parent.info.run_id)}
    assert files == {"best_params.json", "space.json", "best_trial"}
    for number, run in enumerate(children):
        assert (run.data.metrics["mine"], run.data.params["own"]) == (number, str(number))
        assert run.data.params["logged.x"] == "another"
        assert [each.path for each in store.list_artifacts(run.info.run_id)] == ["note.txt"]
    assert any(run.data.tags["seen_as"] == run.info.run_id for run in children)
    assert "ZeroDivisionError" in children[2].data.tags["error"]
    shown = capsys.readouterr().out
    assert "mlflow ui" in shown and "/#/experiments/1/runs?workflowType=machine_learning" in shown


def test_a_callers_run_autologging_and_a_change_of_directory(store, tmp_path):
    from sklearn.linear_model import Ridge

    def train(params):
        os.chdir(tmp_path / "elsewhere")
        Ridge(alpha=2 * params["alpha"]).fit([[0], [1], [2]], [0, 1, 2])
        with mlflow.start_run(nested=True, run_name="inner"):
            mlflow.log_metric("inner", 1)
        return params["alpha"]

    (tmp_path / "elsewhere").mkdir()
    mlflow.set_experiment("mine")
    mlflow.sklearn.autolog(log_models=False, log_datasets=False, silent=True)
    try:
        with mlflow.start_run() as outer:
            before = dict(os.environ)
            result = quiet_tune(train, {"alpha": Float(1, 2)}, n_trials=2, tracking=True)
            os.chdir(tmp_path)
            assert mlflow.active_run() is outer and dict(os.environ) == before
    finally:
        mlflow.sklearn.autolog(disable=True)
    parent, children = assert_mirrored(store, result)
    assert parent.data.tags["mlflow.parentRunId"] == outer.info.run_id
    assert parent.info.experiment_id == outer.info.experiment_id
    assert all({"logged.alpha", "solver"} <= set(run.data.params) for run in children)
    assert not store.get_run(outer.info.run_id).data.params
    assert not list((tmp_path / "elsewhere").iterdir())


def test_odd_names_long_values_and_a_deleted_experiment(store):
    store.delete_experiment(store.create_experiment("ctbade_tune"))
    names = ["a[0]", "a(0)", "../up", "/", "größe %", "n" * 400]
    space = {name: Choice(["v" * 9000]) for name in names}
    quiet_tune(lambda params: 1, space, n_trials=1, tracking=True)
    parent, [child] = study_runs(store)
    assert len(child.data.params) == len(names) and child.info.status == "FINISHED"
    assert store.get_experiment(parent.info.experiment_id).name == "ctbade_tune-2"


@given(st.text(min_size=1) | st.text("./\\: a", min_size=1))
def test_every_name_becomes_a_key_that_mlflow_takes(name):
    _validate_param_name(mlflow_key(name))


@pytest.mark.parametrize(
    "uri",
    [
        "https://me:hunter2@example.org/x",
        "postgresql://me:hun@ter2@example.org/db",
        "mysql://me:hun/ter2@example.org/db",
        "postgresql://example.org/db?user=me&password=hunter2",
    ],
)
def test_credentials_are_dropped(uri):
    cleaned = without_credentials(f"cannot reach {uri} today")
    assert "ter2" not in cleaned and "example.org" in cleaned and cleaned.endswith(" today")


def test_after_a_kill_sync_leaves_nothing_running_and_a_resume_no_duplicate(store):
    code = """
        import os, time
        from tests.helpers import *

        def train(params, trial):
            if trial.number == 2:
                trial.report(123.0, 1)
                open("stuck", "w")
                time.sleep(600)
            return with_curve(params, trial)

        quiet_tune(train, n_trials=4, run_dir="run", tracking=True)
    """
    with script(code):
        wait_until(
            lambda: Path("stuck").exists() and store.search_runs(["1"], "metrics.curve = 123")
        )
    run_python("-m", "ctbade_tune", "sync", "run")
    parent, children = study_runs(store)
    statuses = [run.info.status for run in (parent, *children)]
    assert statuses == ["KILLED", "FINISHED", "FINISHED", "KILLED"]
    assert_mirrored(store, quiet_tune(with_curve, n_trials=4, run_dir="run", tracking=True))


def test_a_curves_points_have_their_own_times_beside_a_folder_of_mlflow_2(store):
    def train(params, trial):
        for epoch, seconds in enumerate([0, 0.1, 1.1], 1):
            time.sleep(seconds)
            trial.report(1.0, epoch)
        mlflow.log_text("hello", "note.txt")
        return 1.0

    Path("mlruns/0").mkdir(parents=True)
    Path("mlruns/0/meta.yaml").write_text("name: Default")
    quiet_tune(train, n_trials=1, tracking=True)
    _, [run] = study_runs(store)
    first, second, third = (p.timestamp for p in store.get_metric_history(run.info.run_id, "curve"))
    assert second - first >= 99 and third - second >= 1099
    assert os.listdir("mlruns") == ["0"] and store.list_artifacts(run.info.run_id)


def test_ui_waits_for_a_study_that_has_just_started_and_finds_a_store_that_moved(store):
    Path("old").mkdir()
    code = """
        import os, time
        from tests.helpers import *

        os.replace("mlflow.db", "old/mlflow.db")
        os.chdir("old")
        quiet_tune(lambda params: time.sleep(600), n_trials=1, run_dir="runs/a", tracking=True)
    """
    find = "import sys, pathlib, ctbade_tune.study.tracking.sync as s; "
    find += "print(*s.parent_of(pathlib.Path(sys.argv[1]).absolute()))"
    with script(code):
        journal = Path("old/runs/a/journal.jsonl")
        wait_until(lambda: journal.exists() and '"open"' in journal.read_text())
        ids = run_python("-c", find, "old/runs/a").split()[-2:]
    Path("old").rename("new")
    assert run_python("-c", find, "new/runs/a").split()[-2:] == ids
    assert [*Path().rglob("mlflow.db")] == [Path("new/mlflow.db")]


class Server:
    def __init__(self):
        self.port, self._running = free_port(), ExitStack()

    def start(self):
        options = ["--host", "127.0.0.1", "--port", self.port, "--workers", "1"]
        options += ["--backend-store-uri", "sqlite:///mlflow.db", "--serve-artifacts"]
        options += ["--artifacts-destination", "served"]
        self._process = self._running.enter_context(started("-m", "mlflow", "server", *options))
        wait_until(lambda: answers(self.port), 180)

    def send(self, signal_number):
        os.killpg(self._process.pid, signal_number)

    def kill(self):
        self._running.close()


@pytest.fixture
def server(store, monkeypatch):
    server = Server()
    monkeypatch.setenv("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://me:hunter2@127.0.0.1:{server.port}")
    yield server
    server.kill()


def outage_warnings(caplog):
    return [record for record in caplog.records if "cannot be written to" in record.message]


def test_with_the_server_down_throughout_sync_writes_the_backlog(server, store, caplog, capfd):
    result = quiet_tune(logging_train, n_trials=5, run_dir="run", tracking=True)
    assert [trial.state for trial in result.trials].count("complete") == 4
    [warning] = outage_warnings(caplog)
    assert "ctbade-tune sync" in warning.message
    stored = b"".join(path.read_bytes() for path in Path("run").rglob("*") if path.is_file())
    server.start()
    shown = run_python("-m", "ctbade_tune", "sync", "run")
    assert main(["sync", "run"]) == 0  # and writes nothing twice
    _, children = assert_mirrored(store, result)
    assert [run.data.metrics["mine"] for run in children] == [0, 1, 2, 3, 4]
    assert "hunter2" not in stored.decode() + shown + caplog.text + "".join(capfd.readouterr())


def test_a_server_that_hangs_and_then_restarts_is_caught_up_with(server, store, caplog):
    def caught_up(count):
        return lambda: len(store.search_runs(["1"], "tags.state != ''")) == count

    def train(params, trial):
        if trial.number == 1:
            server.send(signal.SIGSTOP)
        elif trial.number == 4:
            wait_until(lambda: outage_warnings(caplog))
            server.send(signal.SIGCONT)
            wait_until(caught_up(4))
            server.kill()
        elif trial.number == 6:
            server.start()
            wait_until(caught_up(6))
        return logging_train(params, trial)

    server.start()
    result = quiet_tune(train, n_trials=8, run_dir="run", tracking=True)
    assert [trial.number for trial in result.trials if trial.error] == [2]
    _, children = assert_mirrored(store, result)
    assert [run.data.metrics["mine"] for run in children] == list(range(8))
    assert len(outage_warnings(caplog)) == 1
