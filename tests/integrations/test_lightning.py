"""Real Lightning fits, whose score is set by the test."""

import importlib
import signal

import pytest
import torch
from torch.utils.data import DataLoader

from ctbade_tune import Float, StudyError
from tests.helpers import free_port, quiet_tune, study_runs
from tests.study.tracking.test_tracking import STATUSES

L = pytest.importorskip("lightning.pytorch")
ReportCallback = importlib.import_module("ctbade_tune.integrations.lightning").ReportCallback
pytestmark = pytest.mark.filterwarnings("ignore")

EPOCHS = 8
# Five baselines run to the end, and then comes a clear loser.
STUDY = {"space": {"x": Float(0, 1)}, "n_trials": 6, "max_epochs": EPOCHS}
STUDY["initial"] = [{"x": n / 10} for n in range(5)]


def fit(trial, library=L, late=False, monitor="score", callbacks=(), ckpt_path=None, **options):
    level = trial.params["x"] / 10 + 100 * (trial.number == 5)

    class Model(library.LightningModule):
        def __init__(self):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.zeros(1))

        def score(self):
            return level + 1 / max(self.global_step / 2, 0.001)  # two steps an epoch

        def training_step(self, batch, index):
            return self.weight.sum()

        def validation_step(self, batch, index):
            if not late:
                self.log("score", self.score(), batch_size=1)

        def on_train_epoch_end(self):
            if late:
                self.log("score", self.score())

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary"], False)
    trainer = library.Trainer(
        max_epochs=EPOCHS, accelerator="cpu", enable_checkpointing=bool(callbacks),
        callbacks=[ReportCallback(trial, monitor), *callbacks], **quiet | options,
    )  # fmt: skip
    model = Model()
    trainer.fit(model, DataLoader(range(2)), DataLoader(range(1)), ckpt_path=ckpt_path)
    trial.log(steps=trainer.global_step)
    if not late:
        trainer.validate(model, DataLoader(range(1)), verbose=False)
    return model.score()


@pytest.mark.parametrize(
    ("options", "epochs"),
    [
        ({"min_epochs": EPOCHS}, range(1, 9)),
        ({"val_check_interval": 0.5}, range(1, 9)),
        ({"check_val_every_n_epoch": 2}, range(2, 9, 2)),
        ({"late": True, "limit_val_batches": 0}, range(1, 9)),
        ({"library": "pytorch_lightning"}, range(1, 9)),
    ],
)
def test_each_epoch_is_reported_once_and_a_loser_ends_its_fit(options, epochs, caplog):
    if "library" in options:
        options = {"library": pytest.importorskip(options["library"])}
    *baselines, loser = quiet_tune(lambda p, trial: fit(trial, **options), **STUDY).trials
    for trial in baselines:
        assert trial.state == "complete", trial.error
        assert trial.curve == [(n, pytest.approx(trial.params["x"] / 10 + 1 / n)) for n in epochs]
    assert loser.state == "stopped" and loser.metrics["steps"] == 2 * loser.epochs < 2 * EPOCHS
    assert not [record for record in caplog.records if record.name == "ctbade_tune"]


def test_two_ranks_report_once_and_stop_together(monkeypatch):
    monkeypatch.setenv("MASTER_PORT", str(free_port()))  # or Lightning would leave one set
    options = {"devices": 2, "strategy": "ddp_fork", "late": True, "limit_val_batches": 0}

    def train(params, trial):
        return fit(trial, **options if trial.number > 3 else {})

    *_, baseline, loser = quiet_tune(train, **STUDY).trials
    assert not baseline.error and [epoch for epoch, _ in baseline.curve] == list(range(1, 9))
    assert loser.state == "stopped" and loser.epochs < EPOCHS


def test_a_wrong_monitor_ends_the_call_and_names_what_is_logged():
    with pytest.raises(StudyError, match=r"(?s)Trial 0.*'val_score' is not logged.*\['score'\]"):
        quiet_tune(lambda p, trial: fit(trial, monitor="val_score"), **STUDY)


def test_an_interrupted_fit_goes_on_from_its_checkpoint():
    begun = []

    class PreEmpt(L.Callback):
        def on_train_epoch_start(self, trainer, module):
            begun.append(trainer.current_epoch)
            if len(begun) == 6:
                signal.raise_signal(signal.SIGTERM)

    def train(params, trial):
        saving = L.callbacks.ModelCheckpoint(trial.directory, save_last=True)
        return fit(trial, callbacks=[saving, PreEmpt()], ckpt_path="last")

    options = STUDY | {"n_trials": 1, "run_dir": "run", "resume_trials": True}
    with pytest.raises(SystemExit):
        quiet_tune(train, **options)
    [trial] = quiet_tune(train, **options).trials
    assert trial.curve == [(n, pytest.approx(1 / n)) for n in range(1, 9)]
    assert begun.count(0) == 1 and len(begun) <= EPOCHS + 1


def test_its_mlflow_logger_writes_to_the_trials_run(store):
    import mlflow

    def train(params, trial):
        run_id, uri = mlflow.active_run().info.run_id, mlflow.get_tracking_uri()
        logger = L.loggers.MLFlowLogger(run_id=run_id, tracking_uri=uri, log_model=True)
        logger.log_hyperparams({"x": params["x"], "own": 3})
        return fit(trial, logger=logger, callbacks=[L.callbacks.ModelCheckpoint(trial.directory)])

    result = quiet_tune(train, tracking=True, **STUDY)
    _, children = study_runs(store)
    assert [run.data.tags["state"] for run in children] == ["complete"] * 5 + ["stopped"]
    for run, trial in zip(children, result.trials, strict=True):
        assert run.info.status == STATUSES[trial.state] and run.data.params["own"] == "3"
        assert len(store.get_metric_history(run.info.run_id, "score")) >= trial.epochs
        assert store.list_artifacts(run.info.run_id)


def test_autologging_from_the_top_of_a_script_reaches_workers(store):
    import mlflow

    mlflow.pytorch.autolog(log_models=False, checkpoint=False, silent=True)
    try:
        quiet_tune(
            lambda p, trial: fit(trial), tracking=True, n_workers=1, **STUDY | {"n_trials": 2}
        )
    finally:
        mlflow.pytorch.autolog(disable=True)
    for run in study_runs(store)[1]:
        assert run.data.params["optimizer_name"] == "SGD" and "score" in run.data.metrics
