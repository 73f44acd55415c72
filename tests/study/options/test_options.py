"""`trial.log`, repeated epochs, `callback=`, `feasible=` and `resume_trials=True`."""

import math
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from ctbade_tune import Choice, Float, Int, SpaceExhausted, Study, StudyError, load
from ctbade_tune.cli import main
from tests.helpers import SPACE, bowl, checkpointing, quiet_tune, with_curve

HEADS = {"dim": Int(16, 96), "heads": Choice([3, 5, 7, 8]), "lr": Float(0, 1)}


def divides(params):
    return params["dim"] % params["heads"] == 0


def test_logged_metrics_reach_every_view(capsys):
    def train(params, trial):
        trial.log(size_mb=1, value=7, gap=math.nan)
        trial.log({"<b>val/loss": np.float32(0.5)}, size_mb=40.25 + trial.number)
        return 1 / (trial.number != 1)

    result = quiet_tune(train, n_trials=3, run_dir="run")
    assert [trial.metrics["size_mb"] for trial in result.trials] == [40.25, 41.25, 42.25]
    assert load("run").trials == result.trials
    frame = result.to_dataframe()
    assert list(frame["metrics.<b>val/loss"]) == [0.5] * 3 and frame["value"][0] == 1
    main(["show", "run"])
    for view in (capsys.readouterr().out, page := result.report().read_text()):
        assert "size_mb" in view and "42.25" in view and "metrics.value" in view
    assert "<b>val" not in page
    assert quiet_tune(n_trials=2, initial=result.trials).trials[1].metrics["size_mb"] == 42.25


@pytest.mark.parametrize(("first", "later"), [(2, 1), (2, 2), (4, 3)])
def test_the_last_report_of_an_epoch_counts(first, later):
    """As with a sanity check before the training, and several validations an epoch."""

    def train(params, trial):
        for epoch in range(8):
            for _ in range((later if epoch else first) - 1):
                trial.report(1e6, float(epoch))
            trial.report(bowl(params) + 1 / (epoch + 1), np.array(epoch))
        return bowl(params) + 1 / 8

    runs = [quiet_tune(f, n_trials=20, max_epochs=8).trials for f in (train, with_curve)]
    outcomes = [[(t.params, t.state, t.value, t.epochs) for t in trials] for trials in runs]
    assert outcomes[0] == outcomes[1] and "stopped" in {trial.state for trial in runs[0]}


class TestCallback:
    def test_it_hears_of_each_trial_once_one_is_complete_and_true_ends_the_study(self):
        heard = []

        def callback(result):
            heard.append(len(result.trials))
            return np.float64(result.best_value) < 0.3

        options = {"n_trials": 9, "run_dir": "run", "train": lambda p, trial: 1 / trial.number}
        assert len(quiet_tune(callback=callback, **options).trials) == 5 and heard == [2, 3, 4, 5]
        assert len(quiet_tune(callback=callback, **options).trials) == 5
        assert len(quiet_tune(callback=lambda result: result.run_dir, **options).trials) == 9

    def test_its_error_loses_nothing_and_it_is_asked_again(self):
        with pytest.raises(ZeroDivisionError):
            quiet_tune(n_trials=5, run_dir="run", callback=lambda result: 1 / 0)
        assert len(quiet_tune(n_trials=5, run_dir="run", callback=lambda result: True).trials) == 1

    def test_trials_under_way_on_workers_still_finish(self):
        result = quiet_tune(n_trials=20, n_workers=2, callback=lambda result: True)
        assert len(result.trials) == 2 and not result.unfinished


class TestFeasible:
    @pytest.mark.parametrize("strategy", ["screened", "ctbade", "random"])
    def test_only_what_is_allowed_is_trained_and_a_resume_is_exact(self, strategy):
        options = {"train": lambda p: p["lr"], "space": HEADS, "feasible": divides}
        options |= {"strategy": strategy, "initial": {"heads": 7}}
        for budget in (7, 16):
            trials = quiet_tune(n_trials=budget, run_dir="run", **options).trials
        assert len(trials) == 16 and all(divides(trial.params) for trial in trials)
        assert trials == quiet_tune(n_trials=16, **options).trials

    def test_the_search_screens_among_the_allowed(self):
        """The optimum is forbidden, so an unscreened proposal would have to be replaced blindly."""
        options = {"space": {name: Float(0, 1) for name in "ab"}, "n_trials": 30}
        options |= {"train": lambda p: p["a"] ** 2 + p["b"] ** 2}
        options |= {"feasible": lambda p: p["a"] + p["b"] >= 1}
        late = [t.value for seed in range(3) for t in quiet_tune(seed=seed, **options).trials[20:]]
        assert np.median(late) < 0.6  # the least is 0.5, and the median by chance 0.96

    def test_a_needle_is_found_again_from_a_given_point(self):
        space, given = {name: Float(0, 1) for name in "abc"}, dict.fromkeys("abc", 0.5)
        result = quiet_tune(
            lambda p: p["a"], space, n_trials=3, initial=given,
            feasible=lambda p: all(abs(value - 0.5) < 0.002 for value in p.values()),
        )  # fmt: skip
        assert len(result.trials) == 3

    def test_a_study_uses_up_exactly_the_allowed_grid(self):
        space = {"dim": Int(1, 12), "heads": Int(2, 4)}
        with Study(space, feasible=divides, tracking=False) as study:
            assert all(divides(study.ask().params) for _ in range(13))
            with pytest.raises(SpaceExhausted, match="all 13 configurations that feasible="):
                study.ask()

    def test_it_mends_a_study_that_gave_up(self):
        options = {"space": HEADS, "n_trials": 8, "run_dir": "run"}
        options["initial"] = [{"dim": dim, "heads": 7} for dim in range(22, 28)]
        options["train"] = lambda params: 1 / divides(params)
        with pytest.raises(StudyError):
            quiet_tune(**options)
        result = quiet_tune(**options | {"initial": None, "feasible": divides})
        assert len(result.best_trials()) == 8 and not result.unfinished
        assert load("run").trials == result.trials


class TestResumeTrials:
    @pytest.mark.parametrize("save_first", [False, True])
    def test_a_study_interrupted_in_every_epoch_is_the_unbroken_one(self, save_first):
        epochs, options = [], {"n_trials": 12, "max_epochs": 8, "strategy": "random"}

        def interrupt(trial, epoch):
            epochs.append((trial.number, epoch))
            if epochs.count(epochs[-1]) == 1:
                raise KeyboardInterrupt

        train, result = checkpointing(interrupt, save_first), None
        while result is None:
            with suppress(KeyboardInterrupt):
                result = quiet_tune(train, run_dir="run", resume_trials=True, **options)
        assert result.trials == quiet_tune(checkpointing(), **options).trials
        assert "stopped" in {trial.state for trial in result.trials}
        assert max(map(epochs.count, epochs)) == (1 if save_first else 2)
        assert not Path("run/under-way").exists()

    def test_in_a_study_and_only_when_asked(self):
        options = {"space": SPACE, "run_dir": "run", "tracking": False}
        for asked, found in [(True, 0), (True, 1), (False, 0)]:
            with Study(resume_trials=asked, **options) as study:
                trial = study.ask()
                assert len(list(trial.directory.iterdir())) == found
                (trial.directory / "checkpoint").touch()

    def test_without_a_run_dir_it_says_so(self, caplog):
        quiet_tune(n_trials=1, resume_trials=True)
        assert "needs a run_dir" in caplog.text
