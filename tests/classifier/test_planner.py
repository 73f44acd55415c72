"""What an "auto" job under a time limit lets the search try, at a speed that the test states."""

from dataclasses import replace

import pytest

from ctbade_tune import tune
from ctbade_tune.classifier.auto.effort import CostModel, Speed
from ctbade_tune.classifier.auto.planner import Planner
from ctbade_tune.classifier.clock import Clock
from ctbade_tune.classifier.plan import Choices
from ctbade_tune.study.executors.choose import Workers
from ctbade_tune.vision.training.pace import Allowance
from tests.classifier.test_auto import networks, tiny_hub, trainer  # noqa: F401
from tests.helpers import QUIET

SCRATCH = {"kind": "scratch", "resolution": 56, "depth": 3, "width": 16, "steps": 100}


@pytest.fixture(autouse=True)
def slow_machine(monkeypatch):
    monkeypatch.setattr(Speed, "measured", lambda device, sharing: Speed(3e9, 3e9))


def planner(made, limit):
    choices, workers = Choices(None, True, True, None, None), Workers(None, None, None, None)
    clock = Clock(limit, 0, shown=False)
    return Planner(made.runner, choices, workers, clock, {"space": made.space}, {}, None)


@pytest.fixture
def hurried(monkeypatch):
    """A trainer, and its study of one trial that had time for three steps of a hundred."""
    made = trainer(max_epochs=100)
    with monkeypatch.context() as patch:
        begin = Allowance.begin
        patch.setattr(Allowance, "begin", lambda own, *given: begin(replace(own, longest=0.0)))
        return made, tune(made, n_trials=1, initial=[SCRATCH], run_dir="run", seed=0, **QUIET)


def feasible_after(made, result, limit):
    plan = planner(made, limit)
    feasible = plan.keywords({"initial": []})["feasible"]
    plan.observe(result)
    return feasible


def test_a_hurried_trial_says_so_and_does_not_make_long_ones_look_quick(hurried):
    made, result = hurried
    [trial] = result.trials
    assert trial.metrics["steps_done"] == 3
    result = replace(result, trials=[replace(trial, duration=7.0)])
    longer = trial.params | {"lr": 0.001}
    assert not feasible_after(made, result, 200)(longer)
    assert feasible_after(made, result, 2000)(longer)


def test_a_trial_is_not_repeated_with_other_last_digits(hurried):
    made, result = hurried
    feasible, params = feasible_after(made, result, 2000), result.trials[0].params
    assert feasible(params) and not feasible(params | {"lr": params["lr"] * (1 + 1e-9)})


def test_one_head_opens_if_there_is_no_time_for_two(monkeypatch):
    monkeypatch.setattr(CostModel, "trial", lambda effort, params, has_features=False: 25.0)
    opening = planner(trainer(), 110).keywords({"initial": []})["initial"]
    assert [each["kind"] for each in opening].count("head") == 1
