"""The stopping rule, on made-up curves whose right treatment is known."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ctbade_tune import Float, Study, tune
from ctbade_tune.search.base import Proposal
from ctbade_tune.search.stopping import StoppingRule
from ctbade_tune.search.surrogate.curves import outcome_of

EPOCHS = 16
SPACE = {"x": Float(0, 1), "y": Float(0, 1)}


def study_of(loss_at, seed, returned=lambda params, losses: min(losses), **options):
    def train(params, trial):
        rng, losses = np.random.default_rng(trial.seed), []
        for epoch in range(1, EPOCHS + 1):
            losses.append(loss_at(params, epoch / EPOCHS, rng))
            trial.report(losses[-1], epoch)
        return returned(params, losses)

    options = {"strategy": "random", "n_trials": 40, "max_epochs": EPOCHS, **options}
    return tune(train, SPACE, seed=seed, tracking=False, progress=False, **options)


def telling(params, share, rng):
    return params["x"] + 0.2 * (1 - share)


def noise_at_first(params, share, rng):
    return 1 + rng.normal(0, 0.03) - (1 - params["x"]) * max(2 * share - 1.1, 0)


def slow_winners(params, share, rng):
    return 2 + 0.2 * (1 - params["x"]) - (1.5 - params["x"]) * share**3


def later_trials(loss_at):
    return [trial for seed in range(8) for trial in study_of(loss_at, seed).trials[15:]]


def test_where_early_scores_tell_the_losers_go_at_the_first_rung():
    trials = later_trials(telling)
    losers = [trial.epochs for trial in trials if trial.params["x"] > 0.5]
    assert np.mean(np.equal(losers, 2)) > 0.8
    assert all(trial.state == "complete" for trial in trials if trial.params["x"] < 0.03)


@pytest.mark.parametrize("loss_at", [noise_at_first, slow_winners])
def test_where_they_mislead_the_winners_are_let_run(loss_at):
    winners = [trial for trial in later_trials(loss_at) if trial.params["x"] < 0.2]
    assert len(winners) > 10 and np.mean([t.state == "complete" for t in winners]) > 0.85


@pytest.mark.parametrize("strategy", ["random", "screened"])
def test_one_strong_trial_does_not_starve_the_rest(strategy):
    def loss_at(params, share, rng):
        return telling(params, share, rng) - 5 * (params["y"] == 0.123)

    result = study_of(loss_at, 0, n_trials=24, strategy=strategy, initial={"x": 0.5, "y": 0.123})
    assert result.best_trial.number == 0 and len(result.best_trials()) >= 4


def test_a_function_may_return_another_measure_than_it_reports():
    plain = study_of(telling, 0)
    other = study_of(telling, 0, lambda _, losses: 1e3 + 50 * min(losses))
    assert [t.epochs for t in other.trials] == [t.epochs for t in plain.trials]


def test_reports_that_never_change_leave_the_search_its_returned_values():
    result = study_of(
        lambda *_: 1.0, 0, lambda p, _: (p["x"] - 0.2) ** 2 + (p["y"] - 0.8) ** 2,
        strategy="screened", n_trials=20,
    )  # fmt: skip
    assert result.best_value < 1e-3 and len(result.best_trials()) == 20


def test_one_trial_at_a_time_is_let_run_for_evidence():
    def report_all(trial, loss):
        try:
            for epoch in range(1, EPOCHS + 1):
                trial.report(loss, epoch)
        except Exception as stop:
            return study.tell(trial, error=stop).state
        return study.tell(trial, loss).state

    with Study(SPACE, max_epochs=EPOCHS, strategy="random", seed=0, tracking=False) as study:
        for _ in range(6):
            report_all(study.ask(), 0.0)
        assert {report_all(study.ask(), 1.0) for _ in range(16)} == {"stopped"}
        together = [study.ask() for _ in range(3)]
        assert [report_all(trial, 1.0) for trial in together] == ["complete", *["stopped"] * 2]


LOSSES = st.floats(-1e300, 1e300) | st.sampled_from([0.0, 1.0, 5e-324])


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.lists(LOSSES, min_size=1, max_size=8), st.booleans()), max_size=8))
def test_thresholds_are_finite_and_spare_a_leader_whatever_the_curves(trials):
    rule = StoppingRule(8)
    for losses, stopped in trials:
        curve = list(enumerate(losses, 1))
        rule.observe(outcome_of(Proposal(np.zeros(1)), min(losses), curve, stopped, 8))
    for rung, worst in rule.thresholds(False, Proposal(np.zeros(1))):
        there = [min(losses[:rung]) for losses, _ in trials if len(losses) >= rung]
        assert math.isfinite(worst) and (not there or worst >= min(there))
