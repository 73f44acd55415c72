"""`recommended_trial`, and the advice on ranges that are too narrow."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ctbade_tune import Choice, Float, Int, Study, StudyError, TrialStopped, load, tune
from ctbade_tune.results.findings import Bound
from ctbade_tune.results.result import Result

QUIET = {"tracking": False, "progress": False}
PLANE = {"x": Float(-1, 1), "y": Float(-1, 1)}


def bowl(params):
    return (params["x"] - 0.3) ** 2 + params["y"] ** 2


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_under_noise_the_recommended_trial_is_truly_better_than_the_luckiest(direction, sign):
    def noisy(params, trial):
        return sign * (bowl(params) + np.random.default_rng(trial.seed).normal(0, 0.4))

    options = {"n_trials": 40, "direction": direction, "strategy": "random", **QUIET}
    studies = [tune(noisy, PLANE, seed=seed, **options) for seed in range(40)]
    recommended = np.mean([bowl(each.recommended_trial.params) for each in studies])
    assert recommended < 0.7 * np.mean([bowl(each.best_params) for each in studies])
    lucky = next(each for each in studies if each.recommended_trial != each.best_trial)
    assert lucky.best_value == sign * min(sign * trial.value for trial in lucky.trials)
    words = f"trial {lucky.recommended_trial.number} ("
    assert words in lucky.summary() and words in lucky.report().read_text()


def test_without_noise_it_is_the_best_and_a_loaded_study_agrees():
    result = tune(bowl, PLANE, n_trials=15, strategy="random", seed=0, run_dir="run", **QUIET)
    assert result.recommended_trial == result.best_trial == load("run").recommended_trial
    assert "luck" not in result.summary()


def test_it_is_always_a_complete_trial():
    def train(params, trial):
        for epoch in range(1, 9):
            trial.report(bowl(params) + 1 / epoch, epoch)
        return bowl(params) + 1 / 8 if params["x"] < 0.3 else np.nan

    result = tune(train, PLANE, n_trials=25, max_epochs=8, seed=0, **QUIET)
    assert {trial.state for trial in result.trials} == {"complete", "stopped", "failed"}
    assert result.recommended_trial.state == "complete"
    empty = Result([], {}, PLANE, "minimize", "random", 0, None, result.run_dir)
    with pytest.raises(StudyError, match="none of the 0 trials"):
        _ = empty.recommended_trial


VALUES = st.floats(allow_infinity=False) | st.sampled_from([0.0, 1.0, 5e-324])


@pytest.mark.filterwarnings("error:overflow")
@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.lists(VALUES, min_size=1, max_size=4), min_size=12, max_size=12))
def test_no_curves_or_values_break_the_search_or_the_summary(curves):
    with Study(PLANE, max_epochs=4, seed=0, tracking=False) as study:
        for *reports, returned in curves:
            trial = study.ask()
            assert all(-1 <= value <= 1 for value in trial.params.values())
            try:
                for epoch, value in enumerate(reports, 1):
                    trial.report(value, epoch)
            except (TrialStopped, ValueError) as error:
                study.tell(trial, error=error)
            else:
                study.tell(trial, returned)
    assert study.result.summary().startswith("12 trials")
    assert not study.result.best_trials() or study.result.recommended_trial.state == "complete"


SPACE = {
    "lr": Float(1e-4, 1e-2, log=True),
    "depth": Int(3, 6),
    "x": Float(-1, 1),
    "idle": Float(2, 3),
}


def wants_more(params):
    return (np.log10(params["lr"]) + 1) ** 2 + params["depth"] / 2 + 3 * params["x"] ** 2


def test_pressed_bounds_are_named_and_the_advice_works():
    result = tune(wants_more, SPACE, n_trials=25, seed=0, **QUIET)
    summary = result.summary()
    assert "'lr' at its upper bound, 0.01 (try the range 0.0001 to 0.1)" in summary
    assert "'depth' at its lower bound, 3 (try the range 2 to 6)" in summary
    assert "'x'" not in summary and "'idle'" not in summary
    assert "at its upper bound, 0.01" in result.report().read_text()

    wider = {**SPACE, "lr": Float(0.0001, 0.1, log=True), "depth": Int(2, 6)}
    onward = tune(wants_more, wider, n_trials=35, initial=result.trials, seed=0, **QUIET)
    assert [t.value for t in onward.trials[:25]] == [t.value for t in result.trials]
    assert onward.best_value < result.best_value - 1


def test_an_optimum_inside_idle_parameters_and_noise_draw_no_advice():
    def noise(params, trial):
        return np.random.default_rng(trial.seed).normal()

    def inside(params):
        return (np.log10(params["lr"]) + 2.5) ** 2 + params["x"] ** 2

    summaries = [
        tune(train, SPACE, n_trials=25, seed=seed, **QUIET).summary()
        for train in (noise, inside)
        for seed in range(6)
    ]
    assert sum("bound" in summary for summary in summaries) <= 1


@pytest.mark.parametrize(
    ("parameter", "upper", "wider"),
    [
        (Float(0.1, 0.5), False, Float(0, 0.5)),
        (Float(0, 0.5), False, None),
        (Float(0.5, 0.99), True, Float(0.5, 1)),
        (Float(0, 1), True, None),
        (Float(-4, -2), False, Float(-5, -2)),
        (Float(0.2, 0.8, step=0.2), True, Float(0.2, 1.0, step=0.2)),
        (Int(1, 5), False, None),
        (Int(2, 9), False, Int(1, 9)),
        (Int(16, 64, log=True), True, Int(16, 128, log=True)),
        (Int(16, 64, step=16), True, Int(16, 80, step=16)),
        (Choice([8, 16, 32], ordered=True), True, None),
    ],
)
def test_a_wider_range_keeps_the_old_values_and_natural_ends(parameter, upper, wider):
    assert Bound("p", parameter, upper).wider == wider
