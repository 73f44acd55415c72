"""Carrying trials over with `initial=` never gives a false best."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import optuna
import pytest

from ctbade_tune import Float, StudyError, TrialRecord, load
from tests.helpers import quiet_tune

PLANE = {"x": Float(-5, 5), "y": Float(-5, 5)}


def old_data(params):
    return (params["x"] - 1) ** 2 + (params["y"] + 2) ** 2 + params.get("z", 0) / 100


def new_data(params):
    return 10 + old_data(params)


@pytest.fixture
def old():
    return quiet_tune(old_data, PLANE, n_trials=25, run_dir="old", fingerprint="v1")


def test_the_advice_of_a_refused_resume_works(old):
    with pytest.raises(StudyError) as refusal:
        quiet_tune(new_data, PLANE, n_trials=30, run_dir="old", fingerprint="v2")
    source = re.search("learn_from='(.*?)'", str(refusal.value))[1]
    new = quiet_tune(new_data, PLANE, n_trials=3, fingerprint="v2", learn_from=source)
    assert 10 <= new.best_value < 10.1


@pytest.mark.parametrize(("count", "strategy"), [(25, "screened"), (2, "screened"), (25, "random")])
def test_scores_of_other_data_are_never_copied(old, count, strategy, caplog):
    options = {"initial": load("old").best_trials(count), "strategy": strategy}
    new = quiet_tune(new_data, PLANE, n_trials=3, fingerprint="v2", **options)
    assert len(new.trials) == 3 and 10 <= new.best_value < 10.1
    assert "under another fingerprint" in caplog.text


def test_scores_of_the_same_data_are(old):
    new = quiet_tune(pytest.fail, PLANE, n_trials=25, fingerprint="v1", initial=old.trials)
    assert new.best_value == old.best_value


def test_with_an_added_parameter_they_guide_or_count_under_a_named_value(old):
    space = PLANE | {"z": Float(0, 1)}
    for budget in (2, 5):
        guided = quiet_tune(old_data, space, n_trials=budget, initial=old.trials, run_dir="new")
    assert len(guided.trials) == 5 and guided.best_value < 0.05
    named = [replace(trial, params=trial.params | {"z": 0.0}) for trial in old.trials]
    assert quiet_tune(pytest.fail, space, n_trials=25, initial=named).best_value == old.best_value


def test_with_a_dropped_parameter_they_guide(old):
    line = quiet_tune(
        lambda p: (p["x"] - 1) ** 2, {"x": PLANE["x"]}, n_trials=1, initial=old.trials
    )
    assert line.best_value < 0.1


def test_a_table_or_a_study_is_pointed_to_learn_from(old):
    for given in (old.to_dataframe(), "trials.csv", Path("old"), old, optuna.create_study()):
        with pytest.raises(TypeError, match="learn_from="):
            quiet_tune(pytest.fail, PLANE, n_trials=1, initial=given, run_dir="run")
    assert not Path("run").exists()


MADE = TrialRecord(0, {"x": 0.0, "y": 0.0}, 1.0, "complete")


@pytest.mark.parametrize(
    "flaw",
    [
        {"value": "0.5"},
        {"value": [1]},
        {"state": "COMPLETE"},
        {"curve": [0.3, 0.2]},
        {"metrics": {"size": "large"}},
        {"params": None},
        {"duration": None},
    ],
)
def test_a_record_that_cannot_be_stored_is_refused_before_anything_is_written(flaw):
    with pytest.raises((TypeError, ValueError), match=r"initial\[0\]"):
        quiet_tune(pytest.fail, PLANE, n_trials=1, initial=[replace(MADE, **flaw)], run_dir="run")
    assert not Path("run").exists()


@pytest.mark.parametrize("flaw", [{"value": math.nan}, {"value": -math.inf}, {"state": "failed"}])
def test_a_record_with_no_score_is_never_the_best(flaw):
    assert quiet_tune(new_data, PLANE, n_trials=2, initial=[replace(MADE, **flaw)]).best_value > 10


def test_numpy_numbers_are_stored_as_plain_ones():
    record = replace(MADE, value=np.float32(0.5), curve=[(np.int64(1), np.float32(0.5))])
    quiet_tune(pytest.fail, PLANE, n_trials=1, initial=[record], run_dir="run")
    assert load("run").trials[0].curve == [(1, 0.5)]
