"""What ordinary training code does to a study."""

import argparse
import gc
import signal
import sys
import weakref
from functools import partial
from pathlib import Path

import pytest
from omegaconf import OmegaConf

from ctbade_tune import Choice, Float, Study, StudyError, load
from tests.helpers import SPACE, bowl, checkpointing, quiet_tune


def test_a_model_that_ran_out_of_memory_is_gone_before_the_next_trial():
    class Model:
        pass

    models = weakref.WeakSet()

    def train(params, trial):
        assert not models
        models.add(model := Model())
        if trial.number == 0:
            model.trainer = [model]  # a cycle, as in Lightning
            raise RuntimeError("CUDA out of memory")
        return 1

    gc.disable()
    try:
        assert len(quiet_tune(train, n_trials=3).best_trials()) == 2
    finally:
        gc.enable()


@pytest.mark.parametrize("status", [None, 1, "bad width"])
def test_an_exit_fails_its_trial_alone(status):
    result = quiet_tune(lambda p, trial: sys.exit(status) if trial.number == 1 else 1, n_trials=3)
    assert [trial.state for trial in result.trials] == ["complete", "failed", "complete"]


def test_an_exit_by_the_users_own_signal_handler_interrupts():
    before = signal.signal(signal.SIGUSR1, lambda *_: sys.exit(0))
    try:
        with pytest.raises(SystemExit):
            quiet_tune(lambda p: signal.raise_signal(signal.SIGUSR1), n_trials=3, run_dir="run")
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert list(load("run").unfinished) == [0]


def on_args(**changes):
    args = argparse.Namespace(**{"epochs": 3, "trials": 5, "x": 0, "seen": 0} | changes)

    def train(params):
        args.x, args.seen = params["x"], args.seen + 1
        return args.x / args.epochs

    return train


def on_cfg(**changes):
    cfg = OmegaConf.create(
        {"model": {"width": changes.get("width", 1)}, "trials": changes.get("trials")}
    )
    return partial(lambda cfg, params: len(cfg.model), cfg)


def on_dict(size=1):
    config = {"size": size, "calls": 0}

    def train(params):
        config["calls"] += 1
        return config["size"]

    return train


@pytest.mark.parametrize(
    ("make", "change", "named"),
    [
        (on_args, {"epochs": 4}, "args.epochs"),
        (on_args, {"trials": 9, "x": 2, "seen": 7}, None),
        (on_cfg, {"width": 2}, "model.width"),
        (on_cfg, {"trials": 9}, None),
        (on_dict, {"size": 2}, "config.size"),
    ],
)
def test_a_changed_setting_is_named_even_if_nothing_is_left_to_train(make, change, named, caplog):
    train = make()
    for budget in (1, 2):
        quiet_tune(train, n_trials=budget, run_dir="run")
    assert not caplog.messages
    quiet_tune(make(**change), n_trials=2, run_dir="run")
    assert named in caplog.text if named else not caplog.messages


def test_omegaconfs_lists_and_dicts_serve_as_pythons():
    cfg = OmegaConf.create(
        {"shapes": [[1, 2], [3]], "when": {"shape": [[3]]}, "limits": {"n": [None, 5]}}
    )
    space = {"shape": Choice(cfg.shapes), "x": Float(0, 1, when=cfg.when)}
    plain = {"shape": Choice([(1, 2), (3,)]), "x": Float(0, 1, when={"shape": [(3,)]})}

    def train(params, trial):
        trial.log(n=1)
        return params.get("x", 1)

    result = quiet_tune(train, space, n_trials=4, limits=cfg.limits)
    assert result.trials == quiet_tune(train, plain, n_trials=4, limits={"n": (None, 5)}).trials


def test_a_retried_trial_goes_on_from_its_checkpoint():
    begun, lost = [], [5]

    def meanwhile(trial, epoch):
        begun.append((trial.number, epoch))
        if trial.number == 1 and epoch in lost:
            raise OSError(lost.pop())

    options = {"n_trials": 6, "run_dir": "run", "resume_trials": True}
    assert quiet_tune(checkpointing(meanwhile), **options).trials[1].state == "failed"
    begun.clear()
    retried = quiet_tune(checkpointing(meanwhile), retry_failed=True, **options).trials[1]
    assert begun == [(1, epoch) for epoch in range(5, 9)] and len(retried.curve) == 8


def test_a_tighter_rule_that_forbids_the_best_is_warned_of(caplog):
    best = quiet_tune(n_trials=5, run_dir="run").best_params
    quiet_tune(n_trials=5, run_dir="run", feasible=lambda p: p != best)
    assert "feasible= now forbids" in caplog.text


@pytest.mark.parametrize("kind", [tuple, list, iter])
def test_a_rule_that_gives_several_answers_is_refused(kind):
    with pytest.raises(ValueError, match="must return True or False"):
        quiet_tune(pytest.fail, n_trials=1, feasible=lambda p: kind([p["n"] > 3, p["x"] > 0]))


def test_the_result_names_the_trial_that_just_ended():
    with Study(SPACE, tracking=False) as study:
        first, second = study.ask(), study.ask()
        for trial in (second, first):
            study.tell(trial, 1.0)
            assert study.result.latest_trial.number == trial.number


@pytest.mark.skipif(not Path("/proc").is_dir(), reason="no folder here is read-only even for root")
def test_a_store_that_cannot_be_written_to_is_named_at_once(monkeypatch, caplog):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:////proc/mlflow.db")
    assert len(quiet_tune(bowl, n_trials=2, tracking=True).trials) == 2
    [warning] = caplog.messages
    assert "/proc/mlflow.db cannot be written to" in warning and "MLFLOW_TRACKING_URI" in warning


def test_a_fraction_of_an_epoch_is_pointed_to_its_recipe():
    with pytest.raises(StudyError, match="count the evaluations"):
        quiet_tune(lambda params, trial: trial.report(1, 0.75), n_trials=1)


def test_under_srun_a_search_on_every_task_is_refused_but_not_in_the_batch_script(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "8")
    monkeypatch.setenv("SLURM_PROCID", "3")
    quiet_tune(n_trials=1)
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "8")
    with pytest.raises(StudyError, match="rank 3 of 8"):
        quiet_tune(n_trials=1)
