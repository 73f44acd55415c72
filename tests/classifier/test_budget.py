"""What a job's budget lets the search try, at a speed that the test states."""

import json
import logging
import signal
import time
from dataclasses import replace
from pathlib import Path

import pytest

from ctbade_tune import Choice, Float, Int, load, tune, tune_classifier
from ctbade_tune.classifier.choices import Choices
from ctbade_tune.classifier.clock import Clock, recorded_seconds
from ctbade_tune.classifier.costs import CostModel
from ctbade_tune.classifier.plan import Plan
from ctbade_tune.vision import ImageTrainer, draw_phantoms, load_model
from ctbade_tune.vision.kinds.base import Speed
from ctbade_tune.vision.training.pace import Allowance
from tests.classifier.test_auto import OPTIONS, networks, tiny_hub, trainer  # noqa: F401
from tests.helpers import QUIET, script, wait_until

pytestmark = pytest.mark.usefixtures("no_page")

SCRATCH = {"kind": "scratch", "resolution": 56, "depth": 3, "width": 16, "steps": 100}
TRAINED = {"kind": ["finetune", "scratch"]}


@pytest.fixture(autouse=True)
def slow_machine(monkeypatch):
    monkeypatch.setattr("ctbade_tune.classifier.plan.measured_speed", lambda *_: Speed(*[3e9] * 3))


def plan_of(made, limit):
    study = {"space": made.space, "initial": [], "keep_best": None}
    return Plan(made.runner, Choices(), Clock(limit, 0, shown=False), study, None)


@pytest.fixture
def hurried(monkeypatch):
    """A trainer, and its study of one trial that had time for three steps of a hundred."""
    made = trainer(max_epochs=100)
    with monkeypatch.context() as patch:
        begin = Allowance.begin
        patch.setattr(Allowance, "begin", lambda own, *given: begin(replace(own, longest=0.0)))
        return made, tune(made, n_trials=1, initial=[SCRATCH], run_dir="run", seed=0, **QUIET)


def feasible_after(made, result, limit):
    plan = plan_of(made, limit)
    plan.observe(replace(result, trials=[]))
    plan.observe(result)
    return plan.budget.allows


def test_a_hurried_trial_says_so_and_does_not_make_long_ones_look_quick(hurried):
    made, result = hurried
    [trial] = result.trials
    assert trial.metrics["steps_done"] == load_model("run").members[0].params["steps"] == 3
    assert "that of the 3 steps that it ran" in result.report("page.html").read_text()
    result = replace(result, trials=[replace(trial, duration=7.0)])
    longer = trial.params | {"lr": 0.001}
    assert not feasible_after(made, result, 200)(longer)
    assert feasible_after(made, result, 2000)(longer)


def test_a_job_reports_the_steps_that_ran(hurried):
    made, _ = hurried
    metrics = tune_classifier(made, "run", n_trials=1, **QUIET).metrics
    assert metrics["best_params"]["steps"] == 3 and load("run").best_params["steps"] == 100


def test_no_trial_is_a_near_copy_too_short_to_learn_or_longer_than_its_epochs(hurried):
    made, result = hurried
    feasible, params = feasible_after(made, result, 20_000), result.trials[0].params
    assert feasible(params) and not feasible(params | {"lr": params["lr"] * (1 + 1e-9)})
    allowed = [steps for steps in (20, 90, 5000) if feasible(params | {"steps": steps})]
    assert allowed == [90]


def test_one_head_opens_if_there_is_no_time_for_two(monkeypatch):
    monkeypatch.setattr(CostModel, "trial", lambda costs, params, is_cached=None: 25.0)
    opening = plan_of(trainer(), 110).keywords()["initial"]
    assert [params["kind"] for params in opening].count("head") == 1


def test_the_users_steps_and_trials_hold(tiny_hub, caplog):  # noqa: F811
    tiny_hub.clear()
    made = ImageTrainer(draw_phantoms(600, 8), backbone="auto", folds=2)
    made.space |= {"steps": Int(20, 40), "width": Choice([2, 4]), "depth": Int(1, 2)}
    caplog.clear()
    study = tune_classifier(made, "run", **OPTIONS | {"n_trials": 10}).study
    assert [trial.metrics["steps_done"] for trial in study.trials] == [
        trial.params["steps"] for trial in study.trials
    ]
    assert len(study.trials) == 10 and not caplog.text


def test_without_a_time_limit_only_our_own_space_leaves_networks_out(hurried, monkeypatch):
    made, result = hurried
    monkeypatch.setattr(CostModel, "trial", lambda costs, params, is_cached=None: 1000.0)
    brief = result.trials[0].params | {"steps": 60}
    assert feasible_after(made, result, None)(brief)
    made.space = dict(made.runner.recipe.space)
    assert not feasible_after(made, result, None)(brief)


def test_steps_that_the_epochs_cannot_reach_draw_a_warning(caplog):
    made = trainer()
    made.space["steps"] = Int(500, 900, when=TRAINED)
    tune_classifier(made, "run", **OPTIONS | {"n_trials": 1})
    assert "up to 900 steps, but a training ends after max_epochs=2" in caplog.text


@pytest.mark.parametrize(
    "space", [{"ridge": Float(50, 90)}, {"kind": Choice(["scratch"]), "width": Choice([3, 5])}]
)
def test_an_edited_space_draws_no_word_on_the_portfolio(space, caplog, capsys):
    made = trainer(space=space)
    caplog.set_level(logging.INFO, "ctbade_tune")
    outcome = tune_classifier(made, "run", n_trials=2, seed=0, tracking=False)
    assert len(outcome.study.trials) == 2
    assert "portfolio" not in caplog.text + capsys.readouterr().err + outcome.study.summary()


def test_a_killed_trials_seconds_count_and_its_cache_is_cleared(tmp_path, monkeypatch):
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setenv("TMPDIR", str(temporary))
    monkeypatch.setattr("tempfile.tempdir", str(temporary))
    code = """
        import time
        from ctbade_tune import tune_classifier
        from ctbade_tune.vision import ImageTrainer, draw_phantoms
        from ctbade_tune.vision.training.fitting import Fit
        Fit.train_epoch = lambda fit: time.sleep(600)
        trainer = ImageTrainer(draw_phantoms(40, 8), max_epochs=1)
        tune_classifier(trainer, "run", time_limit=100, seed=0, tracking=False)
    """
    with script(code) as process:
        first = wait_until(lambda: recorded_seconds(Path("run")))
        wait_until(lambda: recorded_seconds(Path("run")) > first + 1.5)
        [theirs] = temporary.glob("ctbade-*")
        made = ImageTrainer(draw_phantoms(40, 8), max_epochs=1)
        assert theirs.exists()
        process.send_signal(signal.SIGKILL)
        process.wait()
    before, started = recorded_seconds(Path("run")), time.monotonic()
    made = ImageTrainer(made.data, max_epochs=1)
    tune_classifier(made, "run", time_limit=100, n_trials=1, **QUIET)
    record = json.loads(Path("run/clock.json").read_text())
    assert record["seconds"] - before == pytest.approx(time.monotonic() - started, abs=1)
    assert record["format"] == 1 and not theirs.exists()


def test_a_partial_initial_trial_frees_only_itself_from_the_budget(hurried):
    made, result = hurried
    study = {"space": made.space, "initial": [{"kind": "scratch"}], "keep_best": None}
    plan = Plan(made.runner, Choices(), Clock(30, 0, shown=False), study, None)
    endless = result.trials[0].params | {"steps": 50_000}
    plan.observe(replace(result, trials=[]))
    assert plan.budget.allows(endless)
    plan.observe(result)
    assert not plan.budget.allows(endless)


def test_an_opening_trial_that_no_longer_fits_is_shortened_and_runs_once(hurried, monkeypatch):
    def seconds(costs, params, is_cached=None):
        return slowness * params.get("steps", 1) / 4

    made, result = hurried
    monkeypatch.setattr(CostModel, "trial", seconds)
    slowness = 1
    plan = plan_of(made, 600)
    scratch = [params for params in plan.budget.opening if params["kind"] == "scratch"]
    slowness, head = 40, replace(result.trials[0], params=plan.budget.opening[0])
    plan.observe(replace(result, trials=[head]))
    allowed = list(filter(plan.budget.allows, scratch))
    assert allowed and allowed[0]["steps"] < scratch[0]["steps"]
    plan.observe(replace(result, trials=[head, replace(head, number=1, params=allowed[0])]))
    assert list(filter(plan.budget.allows, scratch)) == allowed[:1]
