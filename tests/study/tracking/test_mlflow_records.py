"""What MLflow holds of a study: its origin, its model, the user's own logging, and losses."""

import getpass
import json
import os
import subprocess
import sys
from pathlib import Path

import mlflow
import numpy as np
import pytest
import requests
from mlflow.entities import Metric
from mlflow.utils.rest_utils import verify_rest_response

from ctbade_tune import Study, StudyError
from ctbade_tune.study.tracking import capture, messages
from ctbade_tune.study.tracking.destination import current_destination, how_to_open
from ctbade_tune.study.tracking.mirror import Mirror
from ctbade_tune.study.tracking.runs import StudyRuns
from tests.helpers import SPACE, bowl, checkpointing, quiet_tune, run_python, study_runs
from tests.study.tracking.test_tracking import history


def mirror_here(monkeypatch):
    """`sync`, without the seconds that a new process takes. Gives what was lost."""
    heard = []
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{Path.cwd()}/mlflow.db")
    Mirror(Path("run").absolute(), heard.append, current_destination("run")[1]).finish()
    return [name for each in heard if isinstance(each, messages.Lost) for name in each.what]


def files_of(store, run, path=None):
    return sorted(each.path for each in store.list_artifacts(run.info.run_id, path))


def test_the_user_the_source_the_commit_and_the_data_set(store):
    Path("train.py").write_text(
        "from tests.helpers import quiet_tune\n"
        "quiet_tune(n_trials=1, tracking=True, fingerprint='scans v2', run_dir='run')"
    )
    git = ["git", "-c", "user.name=a", "-c", "user.email=a@example.org"]
    remote = "remote add origin https://me:hunter2@example.org/a.git"
    for command in ("init", "add train.py", "commit -m first", remote, "rev-parse HEAD"):
        commit = subprocess.check_output([*git, *command.split()], text=True).strip()
    run_python("train.py")
    parent, children = study_runs(store)
    for run in (parent, *children):
        tags = run.data.tags
        assert run.info.user_id == tags["mlflow.user"] == getpass.getuser()
        assert (tags["mlflow.source.name"], tags["mlflow.source.git.commit"]) == (
            "train.py",
            commit,
        )
        assert [each.dataset.name for each in run.inputs.dataset_inputs] == ["scans v2"]
    assert "hunter2" not in Path("run/journal.jsonl").read_text() + str(tags)


class WithModel:
    weights = "first"

    def __call__(self, params):
        return bowl(params)

    def conclude(self, result):
        (folder := result.run_dir / "model").mkdir(exist_ok=True)
        (folder / "MLmodel").write_text(f"flavors: {{}}\nmodel_uuid: {os.urandom(4).hex()}")
        (folder / "weights").write_text(self.weights)
        return {"model": "model"}, {"test_auc": 0.75}


def test_each_new_model_is_logged_once(store, monkeypatch):
    train = WithModel()
    for train.weights, count in [("first", 1), ("first", 1), ("second", 2)]:
        quiet_tune(train, n_trials=1, run_dir="run")
        assert not mirror_here(monkeypatch)
        parent, _ = study_runs(store)
        assert len(parent.outputs.model_outputs) == len(store.search_logged_models(["1"])) == count
    model = store.search_logged_models(["1"])[0]
    assert (model.status, model.source_run_id) == ("READY", parent.info.run_id)
    assert [(metric.key, metric.value) for metric in model.metrics] == [("test_auc", 0.75)]
    for uri in (model.model_uri, f"runs:/{parent.info.run_id}/model"):
        assert Path(mlflow.artifacts.download_artifacts(uri), "weights").read_text() == "second"
    assert len([*Path("mlruns").rglob("weights")]) == 2 and model.params["study"] == "run"


def test_the_users_own_logging_arrives_as_it_would_without_us(store):
    import pandas

    def train(params, trial):
        for step in range(12):
            mlflow.log_image(np.full((8, 8, 3), step, np.uint8), key="sample", step=step)
        for name in ("first.json", "second.json", "first.json"):
            mlflow.log_table({"a": [1]}, name)
        model = mlflow.create_external_model(name="mine")
        data = mlflow.data.from_pandas(pandas.DataFrame({"a": [1.0]}), name="held out")
        mlflow.log_metric("auc", 0.5, model_id=model.model_id, dataset=data)
        mlflow.set_tags({"phase": "early", "gone": "soon"})
        mlflow.set_tag("phase", "late")
        mlflow.delete_tag("gone")
        run_id = mlflow.active_run().info.run_id
        mlflow.MlflowClient().log_batch(run_id, [Metric("refused", 1, -5, 0)])
        trial.log(size_mb=4.2, value=7)
        return mlflow.get_run(run_id).data.metrics["auc"]

    assert quiet_tune(train, n_trials=1, tracking=True).best_value == 0.5
    _, [run] = study_runs(store)
    assert len(files_of(store, run, "images")) == 24
    tables = json.loads(run.data.tags["mlflow.loggedArtifacts"])
    assert [table["path"] for table in tables] == ["first.json", "second.json"]
    [metric] = store.search_logged_models(["1"])[0].metrics
    assert (metric.key, metric.dataset_name) == ("auc", "held out")
    assert [each.dataset.name for each in run.inputs.dataset_inputs] == ["held out"]
    assert run.data.tags["phase"] == "late" and "gone" not in run.data.tags
    assert {"size_mb": 4.2, "logged.value": 7, "value": 0.5}.items() <= run.data.metrics.items()
    assert run.info.status == "FINISHED" and "refused" not in run.data.metrics


def test_an_artifact_store_without_its_library_loses_only_files(store, caplog, monkeypatch):
    Path("absent").mkdir()
    Path("absent/boto3.py").write_text("raise ModuleNotFoundError(\"No module named 'boto3'\")")
    monkeypatch.syspath_prepend(Path("absent").absolute())
    store.create_experiment("ctbade_tune", "s3://bucket/runs")

    def train(params, trial):
        mlflow.log_text("hello", "notes/note.txt")
        return bowl(params)

    quiet_tune(train, n_trials=3, run_dir="run", tracking=True)
    parent, children = study_runs(store)
    assert [run.info.status for run in (parent, *children)] == ["FINISHED"] * 4
    assert all(f"notes/note.txt of trial-00{number}" in caplog.text for number in range(3))
    assert "boto3" in caplog.text and "cannot be written to" not in caplog.text
    assert len([each for each in caplog.records if each.name == "ctbade_tune"]) == 2


def test_one_file_that_fails_loses_only_itself_and_comes_with_the_next_sync(store, monkeypatch):
    quiet_tune(n_trials=1, run_dir="run")
    (folder := Path("run/outbox/0000/artifacts")).mkdir(parents=True)
    for name in "abc":
        (folder / name).write_text(name)
    upload = mlflow.MlflowClient.log_artifact
    with monkeypatch.context() as patch:

        def too_large(client, run_id, path, there):
            return upload(client, run_id, path + "-missing" * path.endswith("b"), there)

        patch.setattr(mlflow.MlflowClient, "log_artifact", too_large)
        assert mirror_here(patch) == ["b of trial-000"]
    _, [run] = study_runs(store)
    assert files_of(store, run) == ["a", "c"] and run.info.status == "FINISHED"
    assert not mirror_here(monkeypatch)
    assert files_of(store, run) == ["a", "b", "c"] and not folder.exists()


def test_a_retried_trial_gets_a_new_run_and_a_resumed_one_keeps_its_own(store, monkeypatch):
    def interrupt(trial, epoch):
        if (trial.number, epoch) == (1, 5):
            raise KeyboardInterrupt

    options = {"n_trials": 3, "run_dir": "run", "resume_trials": True}
    with pytest.raises(StudyError):
        quiet_tune(lambda params: 1 / 0, **options)
    mirror_here(monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        quiet_tune(checkpointing(interrupt, save_first=True), **options)
    mirror_here(monkeypatch)
    _, before = study_runs(store)
    assert [run.info.status for run in before] == ["FINISHED", "KILLED"]

    def train(params, trial):
        mlflow.set_tag("seen_as", mlflow.active_run().info.run_id)
        return checkpointing()(params, trial)

    result = quiet_tune(train, tracking=True, **options)
    parent, after = study_runs(store)
    assert [run.data.tags["state"] for run in after] == ["complete"] * 3
    assert after[1].info.run_id == before[1].info.run_id and parent.data.tags["trials"] == "3"
    assert history(store, after[1], "curve") == result.trials[1].curve


@pytest.mark.parametrize(
    "gone", range(len(capture.INTERNALS)), ids=[i[1] for i in capture.INTERNALS]
)
def test_each_internal_is_there_and_without_it_trials_log_plainly(gone, store, monkeypatch, caplog):
    def state():
        found = [getattr(sys.modules[module], name) for module, name, _ in internals]
        return found, mlflow.active_run(), mlflow.get_tracking_uri(), dict(os.environ)

    internals = list(capture.INTERNALS)
    run_id = store.create_run("0").info.run_id
    target = capture.RunTarget(store.tracking_uri + "?timeout=9", "0", run_id, Path.cwd(), True)
    before = state()
    with capture.active_trial_run(target):
        mlflow.log_metric("captured", 1)
    assert state() == before and "captured" in Path("logged.jsonl").read_text()

    module, name, methods = internals[gone]
    renamed = [*internals[:gone], (module, f"{name}_renamed", methods), *internals[gone + 1 :]]
    monkeypatch.setattr(capture, "INTERNALS", renamed)
    with capture.active_trial_run(target):
        mlflow.log_metric("plain", 1)
    run = store.get_run(run_id)
    assert (run.data.metrics, run.info.status) == ({"plain": 1}, "RUNNING")
    assert state() == before and "straight to the store" in caplog.text


def test_a_run_of_the_users_own_needs_nesting_and_says_so_at_once(store):
    from ctbade_tune.study.executors.running import run_trial
    from ctbade_tune.study.trial import TrialRequest

    target = capture.RunTarget(store.tracking_uri, "0", "0" * 32, Path.cwd(), False)
    request = TrialRequest(0, {}, 0, Path.cwd(), 1, None, [], mlflow_run=target)
    outcome = run_trial(lambda params: mlflow.start_run(), request, print)
    assert outcome.misuse and "nested=True" in outcome.error


@pytest.mark.parametrize("uri", ["databricks", "databricks://profile"])
def test_databricks_gets_an_absolute_experiment_path(uri, store, monkeypatch):
    with monkeypatch.context() as patch:  # nothing connects while the destination is read
        patch.setenv("MLFLOW_TRACKING_URI", uri)
        _, destination = current_destination("run")
    runs = StudyRuns("id", destination, print)
    assert store.get_experiment(runs.experiment_id).name == "/Shared/ctbade_tune"
    assert "mlflow ui" not in how_to_open(uri, "1")


def test_the_mirror_imports_before_it_listens_and_never_on_standard_input():
    """On Windows, importing NumPy hangs while a thread reads standard input."""
    code = """
import os, sys, threading
from ctbade_tune.study.tracking import service

def start(thread):
    loaded = all(name in sys.modules for name in ("numpy", "mlflow"))
    os._exit(not (loaded and os.path.samestat(os.fstat(0), os.stat(os.devnull))))

listening = threading.Thread.start
threading.Thread.start = lambda t: (start if t._target is service._listen else listening)(t)
service.main()
"""
    assert subprocess.run([sys.executable, "-c", code, "run"], input=b"").returncode == 0


def test_a_user_who_may_not_delete_runs_gets_every_trial(store, monkeypatch):
    def forbidden(self, run_id):
        answer = requests.Response()
        answer.status_code, answer._content = 403, b"Permission denied"
        verify_rest_response(answer, "/api/2.0/mlflow/runs/delete")

    with Study(SPACE, run_dir="run", seed=0, tracking=False) as study:
        study.ask()
    mirror_here(monkeypatch)
    monkeypatch.setattr(mlflow.MlflowClient, "delete_run", forbidden)
    quiet_tune(n_trials=3, run_dir="run")
    assert mirror_here(monkeypatch) == mirror_here(monkeypatch) == []
    states = sorted(run.data.tags["state"] for run in study_runs(store)[1])
    assert states == ["complete"] * 3 + ["superseded"]


def test_an_upload_that_is_acknowledged_late_arrives(store, monkeypatch):
    upload = mlflow.MlflowClient.log_artifact

    def after_four_seconds(*arguments):
        if int(os.environ["MLFLOW_HTTP_REQUEST_TIMEOUT"]) < 4:
            raise requests.Timeout
        upload(*arguments)

    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "3")
    monkeypatch.setattr(mlflow.MlflowClient, "log_artifact", after_four_seconds)
    quiet_tune(n_trials=1, run_dir="run")
    assert mirror_here(monkeypatch) == [] and os.environ["MLFLOW_HTTP_REQUEST_TIMEOUT"] == "3"


def test_a_colon_stays_in_a_key(store, monkeypatch):
    quiet_tune(lambda p, trial: trial.log({"val:loss": 2}) or 1, n_trials=1, run_dir="run")
    mirror_here(monkeypatch)
    assert study_runs(store)[1][0].data.metrics["val:loss"] == 2
