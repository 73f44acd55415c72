"""Bad configurations, broken runs and misuse."""

import time
from contextlib import suppress

import pytest

from ctbade_tune import Choice, Float, Int, Study, StudyError, TrialStopped, load
from ctbade_tune.search.registry import strategies
from tests.helpers import SPACE, bowl, quiet_tune, wait_until, with_curve


class Breakable:
    """Fails from a trial on, until it is mended."""

    def __init__(self, first=0, error=None):
        self.first, self.error, self.calls = first, error or KeyError("typo"), []

    def __call__(self, params, trial):
        self.calls.append(trial.number)
        if self.error and trial.number >= self.first:
            raise self.error
        return bowl(params) if "n" in params else 1.0

    def mend(self):
        self.error, self.calls = None, []


def states(result):
    return [trial.state for trial in result.trials]


@pytest.mark.parametrize(
    ("options", "failed", "total"),
    [
        ({"n_trials": 5}, 5, 5),
        ({"n_trials": 9, "initial": {"x": 1.0}}, 6, 9),
        ({"n_trials": 9, "space": {"a": Int(1, 2), "b": Int(1, 2)}}, 4, 4),
        ({"total_epochs": 3, "max_epochs": 1}, 3, 3),
    ],
)
def test_a_typo_costs_no_budget(options, failed, total):
    train = Breakable()
    with pytest.raises(StudyError, match=r"(?s)run the same call again.*KeyError: 'typo'"):
        quiet_tune(train, run_dir="run", **options)
    before = load("run").trials
    assert len(before) == failed
    train.mend()
    result = quiet_tune(train, run_dir="run", **options)
    assert states(result) == ["complete"] * total and train.calls == list(range(total))
    assert [t.params for t in result.trials[:failed]] == [t.params for t in before]


def test_the_time_that_a_broken_run_took_is_given_back():
    with pytest.raises(StudyError):
        quiet_tune(lambda params: time.sleep(0.6) or 1 / 0, timeout=0.5, run_dir="run")
    assert quiet_tune(timeout=0.5, n_trials=1, run_dir="run").trials[0].state == "complete"


@pytest.mark.parametrize(
    ("first", "error", "budget", "most_wasted"),
    [
        (3, OSError(5, "Input/output error"), 40, 5),
        (3, RuntimeError("CUDA error: device-side assert triggered"), 40, 5),
        (3, RuntimeError("anything"), 40, 12),
        (1, RuntimeError("anything"), 40, 20),
        (12, RuntimeError("anything"), 16, 4),
        (3, FileNotFoundError(2, "No such file", "/mnt/data/1.png"), 5, 2),
    ],
)
def test_a_lasting_error_ends_the_call_as_often_as_it_lasts(first, error, budget, most_wasted):
    train, options = Breakable(first, error), {"n_trials": budget, "strategy": "random"}
    with pytest.raises(StudyError, match="chance does not explain"):
        quiet_tune(train, run_dir="run", **options)
    assert len(train.calls) <= first + most_wasted
    with pytest.raises(StudyError, match=type(error).__name__):
        quiet_tune(train, run_dir="run", **options)
    train.mend()
    assert quiet_tune(train, run_dir="run", **options).trials == quiet_tune(**options).trials
    assert train.calls == list(range(first, budget))


@pytest.mark.parametrize("name", strategies())
def test_the_search_forgets_the_failures_of_a_broken_run(name):
    """So it goes on as if it had been given the same configurations in a sound one."""
    train, options = Breakable(11, OSError("lost")), {"n_trials": 24, "strategy": name}
    with pytest.raises(StudyError):
        quiet_tune(train, run_dir="run", **options)
    train.mend()
    quiet_tune(train, run_dir="run", **options | {"n_trials": 18})
    resumed = quiet_tune(train, run_dir="run", **options)
    assert states(resumed) == ["complete"] * 24
    with Study(SPACE, strategy=name, run_dir="run", tracking=False) as study:
        told = study._driver._proposer._told
        assert all(each.loss == resumed.trials[number].value for number, each in told.items())


def refuse(condition):
    if condition:
        raise ValueError("this configuration cannot work")
    return 0


PLANE = {"x": Float(0, 1), "y": Float(0, 1), "kind": Choice(["a", "b"])}
GRID = {"a": Int(1, 6), "b": Int(1, 6)}


@pytest.mark.parametrize(
    ("space", "train"),
    [
        (PLANE, lambda p, trial: refuse(p["x"] > 0.6) - p["x"]),
        (PLANE, lambda p, trial: refuse(p["kind"] == "b") + p["x"]),
        (PLANE, lambda p, trial: refuse(trial.seed % 2) + p["x"]),
        (PLANE, lambda p, trial: None if trial.number % 3 == 0 else p["x"]),
        (GRID, lambda p, trial: refuse(p["a"] * p["b"] > 12) + p["a"] * p["b"]),
    ],
)
def test_a_space_with_many_bad_configurations_runs_to_its_end(space, train):
    for seed in range(3):
        assert len(quiet_tune(train, space, n_trials=36, seed=seed).trials) == 36


def test_a_list_that_ends_with_the_bad_configurations_runs_to_its_end():
    listed = [{"a": a, "b": b} for a in range(1, 7) for b in range(1, 7)]
    result = quiet_tune(lambda p: refuse(p["a"] > 4), GRID, n_trials=36, initial=listed)
    assert states(result).count("failed") == 12


def test_a_study_that_began_with_six_bad_configurations_goes_on():
    options = {"train": lambda p, trial: refuse(trial.number < 7), "n_trials": 9, "run_dir": "run"}
    with pytest.raises(StudyError, match="feasible="):
        quiet_tune(**options)
    assert states(quiet_tune(**options)) == ["failed"] * 7 + ["complete"] * 2


def test_quick_failures_wait_for_a_slow_success():
    def train(params, trial):
        if trial.number == 0:
            wait_until(lambda: len(load("run").trials) >= 6)
        return refuse(0 < trial.number < 7)

    assert len(quiet_tune(train, n_trials=9, n_workers=2, run_dir="run").best_trials()) == 3


def test_a_success_that_began_before_the_break_does_not_hide_it():
    def train(params, trial):
        if trial.number == 3:
            wait_until(lambda: len(load("run").trials) >= 8)
        return open("lost disk") if trial.number > 3 else 1

    with pytest.raises(StudyError, match="last 5 trials"):
        quiet_tune(train, n_trials=40, n_workers=2, run_dir="run")
    assert len(quiet_tune(n_trials=9, run_dir="run").best_trials()) == 9


def test_retry_failed_runs_all_failed_trials_again_and_they_may_fail_again():
    calls, bad = [], set(range(1, 30, 2)) - {29}

    def train(params, trial):
        calls.append(trial.number)
        return refuse(trial.number in bad) + bowl(params)

    options = {"train": train, "n_trials": 30, "run_dir": "run", "strategy": "random"}
    first = quiet_tune(**options)
    calls.clear()
    assert quiet_tune(**options).trials == first.trials and not calls
    assert states(quiet_tune(retry_failed=True, **options)) == states(first)
    assert calls == sorted(bad)
    bad.clear()
    assert states(quiet_tune(retry_failed=True, **options)) == ["complete"] * 30


def test_a_study_retries_only_when_asked():
    options = {"space": SPACE, "run_dir": "run", "tracking": False}
    for retry, number in [(False, 0), (False, 1), (True, 0)]:
        with Study(retry_failed=retry, **options) as study:
            assert study.tell(study.ask(), error="lost").number == number


def k_folds(trial):
    for _ in range(3):
        for epoch in range(2):
            trial.report(1.0, epoch)


def wrapping(trial):
    try:
        trial.report(1, 0.93)
    except Exception as error:
        raise RuntimeError("my own") from error


@pytest.mark.parametrize(
    ("misstep", "cure"),
    [
        (k_folds, "k folds"),
        (wrapping, "score first"),
        (lambda trial: {"auc": 0.9}, "trial.log"),
        (lambda trial: (0.9, 0.1), "trial.log"),
        (lambda trial: trial.report([0.1, 0.2], 1), "one number"),
        (lambda trial: trial.report(0.1, step=1), r"report\(value, epoch\)"),
        (lambda trial: trial.should_prune(), "raises TrialStopped by itself"),
        (lambda trial: trial.log(name="resnet"), "one number"),
        (lambda trial: trial.log("auc"), "name=value"),
    ],
)
def test_a_misuse_ends_the_call_at_the_first_trial(misstep, cure):
    with pytest.raises(StudyError, match=cure):
        quiet_tune(lambda params, trial: misstep(trial), n_trials=9, run_dir="run")
    assert len(load("run").trials) == 1
    assert states(quiet_tune(n_trials=2, run_dir="run")) == ["complete"] * 2


def test_a_forgotten_return_ends_the_call_and_costs_no_budget():
    with pytest.raises(StudyError, match=r"(?s)first 6 trials all failed.*returned None"):
        quiet_tune(lambda params: None, n_trials=9, run_dir="run")
    assert states(quiet_tune(n_trials=7, run_dir="run")) == ["complete"] * 7


@pytest.mark.parametrize(("edited", "wasted"), [(lambda p: {"auc": 1}, 1), (lambda p: p["z"], 3)])
def test_an_edit_that_breaks_a_working_study_costs_no_budget(edited, wasted):
    quiet_tune(n_trials=2, run_dir="run")
    with pytest.raises(StudyError):
        quiet_tune(edited, n_trials=5, run_dir="run")
    assert len(load("run").trials) == 2 + wasted
    assert states(quiet_tune(n_trials=5, run_dir="run")) == ["complete"] * 5


def test_failures_before_a_ctrl_c_run_again_but_only_once():
    def train(params, trial):
        calls.append(trial.number)
        raise KeyboardInterrupt if trial.number == 2 else KeyError

    for expected in ([0, 1, 2], [0, 1, 2], [2]):
        calls = []
        with suppress(KeyboardInterrupt):
            quiet_tune(train, n_trials=9, run_dir="run")
        assert calls == expected


def test_a_stop_that_the_users_code_wraps_is_still_a_stop():
    def wrapped(params, trial):
        try:
            return with_curve(params, trial)
        except Exception:
            raise RuntimeError("the training failed") from None

    options = {"n_trials": 20, "max_epochs": 8, "strategy": "random"}
    result = quiet_tune(wrapped, **options)
    assert result.trials == quiet_tune(with_curve, **options).trials
    assert "stopped" in states(result)
    with Study(SPACE, max_epochs=8, initial=result.trials, tracking=False) as study:
        trial = study.ask()
        with pytest.raises(TrialStopped):
            for epoch in range(1, 9):
                trial.report(1e9, epoch)
        assert study.tell(trial, error=RuntimeError("wrapped")).state == "stopped"
