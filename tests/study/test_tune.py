import gc
import logging
import math
import os
import random
import signal
import sys
import time
import weakref

import numpy as np
import pytest

from ctbade_tune import Float, Int, SpaceExhausted, Study, StudyError, TrialStopped, tune
from tests.helpers import QUIET, SPACE, bowl, quiet_tune, with_curve


def test_maximizing_is_minimizing_the_negative():
    def negated(params, trial):
        for epoch in range(1, 9):
            trial.report(-(bowl(params) + 1 / epoch), epoch)
        return -(bowl(params) + 1 / 8)

    low = quiet_tune(with_curve, n_trials=25, max_epochs=8)
    high = quiet_tune(negated, n_trials=25, max_epochs=8, direction="maximize")
    assert [(t.params, t.state) for t in low.trials] == [(t.params, t.state) for t in high.trials]
    assert high.best_value == -low.best_value and high.best_params == low.best_params


def test_python_numpy_and_torch_scalars():
    import torch

    values = [1, np.float32(2), np.array([3.0]), torch.tensor(4.0, requires_grad=True)]
    result = quiet_tune(lambda params, trial: values[trial.number], n_trials=4)
    assert [(t.value, type(t.value)) for t in result.trials] == [(v, float) for v in (1, 2, 3, 4)]


@pytest.mark.parametrize(
    ("misstep", "error"),
    [
        (lambda trial: 1 / 0, "return misstep(trial)"),
        (lambda trial: math.nan, "NaN"),
        (lambda trial: -math.inf, "-inf"),
        (lambda trial: None, "returned None"),
        (lambda trial: "0.5", "one number"),
        (lambda trial: np.ones(2), "one number"),
        (lambda trial: trial.report(math.nan, 1), "NaN"),
        (lambda trial: trial.report(1, 0.93), "epoch=0.93"),
        (lambda trial: [trial.report(1.0, epoch) for epoch in (2, 1)], "in order"),
    ],
)
def test_a_bad_trial_fails_alone(misstep, error):
    def train(params, trial):
        if trial.number == 1:
            return misstep(trial)
        return bowl(params)

    trials = quiet_tune(train, n_trials=3).trials
    assert [trial.state for trial in trials] == ["complete", "failed", "complete"]
    assert error in trials[1].error and trials[1].value is None


def test_an_optional_second_argument_is_the_users_own():
    assert quiet_tune(lambda params, scale=3: scale, n_trials=1).best_value == 3
    assert quiet_tune(lambda params, *, trial: trial.number + 5, n_trials=1).best_value == 5
    assert quiet_tune(lambda params, t: t.number + 7, n_trials=1).best_value == 7


def test_changing_params_or_a_result_does_not_change_the_study():
    result = quiet_tune(lambda params: params.pop("x"), n_trials=3)
    assert all("x" in trial.params for trial in result.trials)


class TestStopping:
    def test_losers_stop_at_the_rungs_and_only_when_asked(self):
        result = quiet_tune(with_curve, n_trials=30, max_epochs=8, strategy="random")
        stopped = [trial for trial in result.trials if trial.state == "stopped"]
        assert len(stopped) > 12 and {trial.epochs for trial in stopped} <= {1, 2, 4}
        assert all(trial.value == trial.curve[-1][1] for trial in stopped)
        assert {trial.state for trial in quiet_tune(with_curve, n_trials=9).trials} == {"complete"}

    def test_epochs_may_be_counted_from_zero(self):
        def from_zero(params, trial):
            for epoch in range(8):
                trial.report(bowl(params) + 1 / (epoch + 1), epoch)
            return bowl(params) + 1 / 8

        runs = [quiet_tune(f, n_trials=20, max_epochs=8).trials for f in (from_zero, with_curve)]
        assert [(t.epochs, t.params) for t in runs[0]] == [(t.epochs, t.params) for t in runs[1]]

    def test_a_swallowed_stop_is_still_a_stop_and_never_the_best(self):
        def train(params, trial):
            try:
                trial.report(trial.number, 1)
            except TrialStopped:
                return -100
            return trial.number

        result = quiet_tune(train, n_trials=8, max_epochs=8)
        assert result.trials[-1].state == "stopped" and result.best_value == 0


class TestBudgets:
    @pytest.mark.parametrize("total", [8, 37, 61])
    def test_total_epochs_is_spent_exactly_over_resumes(self, total):
        for budget in (8, total):
            result = quiet_tune(with_curve, total_epochs=budget, max_epochs=8, run_dir="run")
        assert sum(len(trial.curve) for trial in result.trials) == total

    def test_a_trial_that_reports_nothing_is_charged_in_full(self):
        assert len(quiet_tune(total_epochs=30, max_epochs=10, n_trials=99).trials) == 3

    def test_the_timeout_counts_over_resumes(self):
        options = {"train": lambda params: time.sleep(0.1) or 1, "timeout": 0.5, "run_dir": "run"}
        first = quiet_tune(**options)
        assert 1 <= len(first.trials) <= 5 and quiet_tune(**options).trials == first.trials


def test_initial_configurations_come_first_exactly_and_run_to_the_end():
    given = [{"x": 1.0, "n": 7, "kind": "a"}, {"x": 0.1, "kind": "b", "extra": 0.003}, {"x": -5}]
    trials = quiet_tune(with_curve, n_trials=6, max_epochs=8, initial=given + given[:1]).trials
    for trial, wanted in zip(trials, given, strict=False):
        assert wanted.items() <= trial.params.items() and trial.state == "complete"
    assert trials[3].params != given[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_trials": None}, "no budget"),
        ({"n_trials": 2.5}, "n_trials=2.5"),
        ({"timeout": -1}, "timeout=-1"),
        ({"total_epochs": 3, "max_epochs": 8}, "total_epochs=3"),
        ({"direction": "maximise"}, "did you mean 'maximize'"),
        ({"strategy": "tpe"}, "screened"),
        ({"seed": -1}, "seed=-1"),
        ({"n_workers": 0}, "n_workers=0"),
        ({"resources": {"GPU": 1}}, "client"),
        ({"client": "127.0.0.1:8786"}, "distributed.Client"),
        ({"initial": [{"x": 9}]}, r"initial\[0\]: parameter 'x'"),
        ({"initial": [{"y": 0}]}, "'y' is not in the space"),
        ({"initial": [{"kind": "a", "extra": 0.1}]}, "applies only when"),
        ({"space": {}}, "empty"),
        ({"feasible": True}, "feasible=True must be a function"),
        ({"feasible": lambda params: False}, "allows none"),
        ({"feasible": lambda params: params["extra"] > 0}, "KeyError.*inactive"),
        ({"feasible": lambda params: params["n"] > 1, "initial": {"n": 1}}, "does not allow"),
        ({"callback": lambda study, trial: None}, "function of one argument"),
        ({"retry_failed": "no"}, "True or False"),
        ({"train": lambda: 1}, "must take"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_stored(options, message, tmp_path):
    with pytest.raises((ValueError, TypeError), match=message):
        quiet_tune(**{"train": pytest.fail, "n_trials": 3, "run_dir": "run", **options})
    assert not (tmp_path / "run" / "journal.jsonl").exists()


@pytest.mark.parametrize(("keep", "kept"), [(2, 2), (None, 12)])
def test_only_the_best_trials_keep_their_files(keep, kept, tmp_path):
    def train(params, trial):
        (trial.directory / "weights").write_text(str(trial.number))
        assert len(list(trial.directory.parent.iterdir())) <= kept + 1
        return bowl(params)

    result = quiet_tune(train, n_trials=12, run_dir="run", keep_best=keep)
    left = {int(path.read_text()) for path in tmp_path.glob("run/trials/*/weights")}
    assert left == {trial.number for trial in result.best_trials(kept)} and len(left) == kept


def test_without_a_run_dir_files_last_as_long_as_the_result():
    result = quiet_tune(lambda params, trial: (trial.directory / "w").write_text("1"), n_trials=1)
    gc.collect()
    folder = result.best_directory
    assert (folder / "w").exists()
    del result
    gc.collect()
    assert not folder.exists()


def test_a_failed_trial_holds_on_to_nothing():
    held = []

    def train(params, trial):
        model = np.zeros(10)
        held.append(weakref.ref(model))
        return 1 / (trial.number % 2)

    result = quiet_tune(train, n_trials=4)
    assert len(result.trials) == 4 and not any(each() is not None for each in held)


def test_the_host_is_left_alone():
    def host():
        states = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
        root = logging.getLogger()
        return states, os.getcwd(), list(root.handlers), root.level, signal.getsignal(15)

    before = host(), dict(os.environ)
    quiet_tune(n_trials=12, run_dir="run")
    assert (host(), dict(os.environ)) == before


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_is_a_bar_only_on_a_terminal(terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    result = tune(bowl, SPACE, n_trials=8, seed=0, tracking=False)
    shown = capsys.readouterr().err
    assert f"best {result.best_value:.6g}" in shown and "/8 trials" in shown and " left" in shown
    assert ("\r" in shown) == terminal
    tune(bowl, SPACE, n_trials=2, **QUIET)
    assert capsys.readouterr() == ("", "")


class TestStudy:
    def test_a_loop_of_ask_and_tell_is_tune(self):
        with Study(SPACE, seed=0, max_epochs=8, tracking=False) as study:
            for _ in range(15):
                trial = study.ask()
                try:
                    study.tell(trial, with_curve(trial.params, trial))
                except TrialStopped:
                    study.tell(trial)
        assert study.trials == quiet_tune(with_curve, n_trials=15, max_epochs=8).trials

    def test_any_order_but_only_once(self):
        study = Study({"x": Int(0, 2)}, tracking=False)
        first, second, third = (study.ask() for _ in range(3))
        with pytest.raises(SpaceExhausted):
            study.ask()
        assert study.tell(third, 1.0).state == "complete"
        assert "MemoryError" in study.tell(first, error=MemoryError()).error
        assert study.result.unfinished == {1: second.params}
        with pytest.raises(ValueError, match="exactly once"):
            study.tell(third, 2.0)

    def test_a_cell_that_is_run_again_takes_over_and_tune_says_how_to_go_on(self):
        options = {"space": SPACE, "run_dir": "run", "seed": 0, "tracking": False}
        first = Study(**options)
        first.tell(first.ask(), 1.0)
        with Study(**options) as again:
            assert again.ask().number == 1
            with pytest.raises(StudyError, match="taken over"):
                first.ask()
            with pytest.raises(StudyError, match=r"this very process.*close\(\)"):
                quiet_tune(n_trials=3, run_dir="run")

    def test_a_dropped_study_frees_its_folder_and_its_trial_comes_again(self):
        options = {"space": {"x": Float(0, 1)}, "run_dir": "run", "tracking": False}
        lost = Study(**options).ask()
        with Study(**options) as study:
            again = study.ask()
            assert (again.number, again.params, again.seed) == (0, lost.params, lost.seed)
            with pytest.raises(ValueError, match="not awaited"):
                study.tell(lost, 1.0)
        with pytest.raises(StudyError, match="closed"):
            study.ask()
