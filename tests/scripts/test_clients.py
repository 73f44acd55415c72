"""Real scripts that know nothing of us."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import mlflow
import pytest

from ctbade_tune import Choice, Script, TrialRecord, load
from ctbade_tune.cli import main
from ctbade_tune.scripts.environment import with_mlflow_inbox
from ctbade_tune.study.storage.state import read_state
from tests.helpers import ROOT, alive, free_port, quiet_tune, study_runs

CLIENTS = Path(__file__).parent / "clients"


def test_the_example_and_the_command_that_it_ends_with(monkeypatch, capsys):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    Path("examples").symlink_to(ROOT / "examples")
    sweep = "examples/script/sweep.yaml"
    assert main(["run", sweep, "--trials", "1", "--out", "run", "--no-tracking"]) == 0
    result, again = load("run"), capsys.readouterr().out.splitlines()[-1]
    assert result.best_trial.epochs == 12 and (result.best_directory / "weights.pt").exists()
    output = subprocess.run(shlex.split(again), capture_output=True, text=True, check=True).stdout
    assert output.endswith(f"val_acc={result.best_value:.4f}\n")


def test_hydra():
    command = [sys.executable, CLIENTS / "hydra_app.py", "hydra.run.dir=out/${now:%f}"]
    space = {"optimizer.lr": Choice([1e-5]), "widths": Choice([[2, 3]])}
    script = Script([*command, "${args_no_hyphens}"], "val/loss")
    [trial] = quiet_tune(script, space, n_trials=1).trials
    assert trial.curve == [(n, pytest.approx(5.00999 + 1 / (n + 1))) for n in range(3)]


@pytest.mark.parametrize(
    "more",
    [
        ["--trainer.logger=false", "--trainer.callbacks=RichProgressBar"],
        ["--trainer.logger=CSVLogger", "--trainer.logger.save_dir=logs"],
        ["--trainer.logger=MLFlowLogger", "--trainer.enable_progress_bar=false"],
    ],
    ids=["lightning", "csv", "mlflow"],
)
def test_a_lightning_cli(more, request):
    command = [sys.executable, CLIENTS / "lightning_cli.py", "fit", "--trainer.max_epochs=3", *more]
    space = {"model.offset": Choice([2.0]), "trainer.gradient_clip_val": Choice([None])}
    [trial] = quiet_tune(Script(command, "val_loss"), space, n_trials=1, run_dir="run").trials
    assert trial.curve == [(n, pytest.approx(2 + 1 / (n + 1))) for n in range(3)]
    assert read_state(Path("run")).reading["sources"] == [request.node.callspec.id]


def test_torchrun_with_two_ranks_that_are_stopped_together():
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={free_port()}", CLIENTS / "two_ranks.py"]
    script, space = Script(command, "loss"), {"offset": Choice([1.0, 0.0])}
    spent = TrialRecord(0, {"offset": 0.0}, 9.0, "complete")
    _, trial = quiet_tune(script, space, total_epochs=7, max_epochs=4, initial=spent).trials
    assert (trial.state, trial.curve) == ("stopped", [(1, 2.0), (2, 1.5), (3, 1.3333)])
    ranks = [int(path.name[5:]) for path in Path().glob("rank-*")]
    assert len(ranks) == 2 and not any(map(alive, ranks))


def test_a_scripts_own_mlflow_calls_are_its_scores_and_land_in_the_trials_run(store):
    Path("train.py").write_text(
        "import mlflow, numpy\n"
        "mlflow.set_experiment('mine')\n"
        "with mlflow.start_run(run_name='a'):\n"
        "    mlflow.log_param('arch', 'cnn')\n"
        "    for step in (100, 200):\n"
        "        mlflow.log_metric('val_acc', step / 1000, step=step)\n"
        "        mlflow.log_metrics({'best_val_acc': 5}, step=step)\n"
        "    mlflow.log_text('hello', 'note.txt')\n"
        "    mlflow.log_input(mlflow.data.from_numpy(numpy.ones(2), name='ones'), 'training')\n"
        "    mlflow.pyfunc.log_model(name='net', loader_module='json', pip_requirements=[])\n"
        "    mlflow.register_model(f'runs:/{mlflow.active_run().info.run_id}/net', 'kept')\n"
        "print('done')\n"
    )
    script = Script([sys.executable, "train.py"], "val_acc")
    [trial] = quiet_tune(script, {"x": Choice([1])}, n_trials=1, tracking=True).trials
    assert trial.curve == [(1, 0.1), (2, 0.2)], trial.error
    _, [run] = study_runs(store)
    assert run.data.metrics["val_acc"] == 0.2 and run.data.params == {"x": "1", "arch": "cnn"}
    files = {each.path for each in store.list_artifacts(run.info.run_id)}
    assert files == {"note.txt", "output.log"} and not store.get_experiment_by_name("mine")
    run = store.get_run(run.info.run_id)
    assert [used.dataset.name for used in run.inputs.dataset_inputs] == ["ones"]
    model = store.get_logged_model(run.outputs.model_outputs[0].model_id)
    assert (model.name, model.source_run_id) == ("net", run.info.run_id)
    assert Path(mlflow.artifacts.download_artifacts("models:/kept/1"), "MLmodel").exists()


def test_a_script_that_names_its_own_store_is_heard_too(store):
    Path("train.py").write_text(
        "import mlflow\n"
        "mlflow.set_tracking_uri('sqlite:///mlflow.db')\n"
        "mlflow.log_metric('val_acc', 0.1)\n"
        "mlflow.log_metrics({'val_acc': 0.2})\n"
    )
    script = Script([sys.executable, "train.py"], "val_acc")
    [trial] = quiet_tune(script, {"x": Choice([1])}, n_trials=1).trials
    assert trial.curve == [(1, 0.1), (2, 0.2)] and store.search_runs(["0"])


def test_a_script_gets_the_credentials_that_only_a_databricks_notebook_has(monkeypatch):
    host = f"http://127.0.0.1:{free_port()}"
    given = {"MLFLOW_TRACKING_URI": "databricks", "DATABRICKS_HOST": host, "DATABRICKS_TOKEN": "t"}
    monkeypatch.setattr("mlflow.utils.databricks_utils.get_databricks_env_vars", lambda uri: given)
    monkeypatch.setattr("mlflow.get_registry_uri", lambda: "databricks-uc")
    env = with_mlflow_inbox({"DATABRICKS_TOKEN": "own"}, "inbox", "databricks")
    names = "MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI", "DATABRICKS_HOST", "DATABRICKS_TOKEN"
    assert [env[name] for name in names] == ["inbox", "databricks-uc", host, "own"]
