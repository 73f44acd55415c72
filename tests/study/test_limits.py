import math
from pathlib import Path

import numpy as np
import pytest
from mlflow import MlflowClient

from ctbade_tune import Float, Int, Study, StudyError, TrialStopped, load
from ctbade_tune.cli import main
from ctbade_tune.search.registry import strategies
from tests.helpers import quiet_tune, study_runs

NETS = {"width": Int(1, 40), "x": Float(-1, 1)}
SMALL = {"size": (None, 10)}


def loss_of(params):
    return 1 / params["width"] + params["x"] ** 2


def logs_last(params, trial):
    (trial.directory / "weights").touch()
    trial.log(size=params["width"])
    return loss_of(params)


def logs_first(params, trial, check=False):
    trial.log(size=params["width"])
    if check:
        trial.check_limits()
    (trial.directory / "weights").touch()
    for epoch in range(1, 9):
        trial.report(loss_of(params) + 1 / epoch, epoch)
    return loss_of(params) + 1 / 8


def checks(params, trial):
    return logs_first(params, trial, check=True)


def limited(train=logs_last, limits=SMALL, **options):
    return quiet_tune(train, NETS, limits=limits, **options)


def kept(result):
    return {int(path.name) for path in (result.run_dir / "trials").iterdir()}


def test_the_search_finds_the_edge_and_the_best_is_within_it():
    seen = []
    result = limited(
        n_trials=25,
        run_dir="run",
        initial={"width": 40, "x": 0},
        callback=lambda r: seen.append(r.best_params),
    )
    assert result.best_params["width"] == 10 and result.best_value < 0.102
    assert min(trial.value for trial in result.trials) < result.best_value
    assert all(params["width"] <= 10 for params in seen) and len(seen) > 15
    assert sum(map(result.meets_limits, result.trials[10:])) >= 10
    assert result.meets_limits(result.recommended_trial)
    assert result.pareto_trials == [result.best_trial] == load("run").best_trials(1)
    assert kept(result) == {trial.number for trial in result.best_trials(3)}
    assert {trial.state for trial in result.trials} == {"complete"}, "paid for, so not thrown away"
    assert list(result.to_dataframe().within_limits) == list(
        map(result.meets_limits, result.trials)
    )


def test_the_way_to_a_far_limit_goes_round_what_fails():
    def train(params, trial):
        assert params["x"] > -0.5
        trial.log(size=params["width"] + 3 * params["x"])
        return 0.0

    result = limited(train, {"size": (None, 0)}, n_trials=20)
    assert result.best_params["width"] == 1
    assert sum(trial.state == "failed" for trial in result.trials) <= 8


def test_a_narrow_band_is_found():
    result = limited(limits={"size": [17, np.float32(18)]}, n_trials=15)
    assert result.best_params["width"] in (17, 18) and result.limits == {"size": (17, 18)}


@pytest.mark.parametrize("train", [logs_last, checks])
def test_a_study_in_which_none_is_within_names_the_nearest(train, capsys):
    result = limited(train, {"size": (None, 0.5)}, n_trials=12, timeout=60, progress=True)
    nearest = min(result.trials, key=lambda t: (t.params["width"], t.loss("minimize")))
    words = f"the nearest is trial {nearest.number}, with size 1 (at most 0.5)"
    assert words in capsys.readouterr().err and words in repr(result)
    assert "These are the nearest" in result._repr_html_() and not result.pareto_trials
    for name in ("best_params", "best_value", "best_directory", "recommended_trial"):
        with pytest.raises(StudyError, match=f"nearest is trial {nearest.number}"):
            getattr(result, name)


@pytest.mark.parametrize("workers", [None, 1])
def test_check_limits_ends_even_the_first_trial(workers):
    result = limited(checks, n_trials=10, max_epochs=8, prior={"width": 30}, n_workers=workers)
    large = [trial for trial in result.trials if trial.params["width"] > 10]
    assert large[0].number == 0 and result.best_params["width"] <= 10
    assert {(t.state, t.value, t.epochs) for t in large} == {("stopped", None, 0)}
    assert f"{len(large)} of them at a limit before training" in result.summary()


def test_a_size_ends_trials_by_itself_once_it_has_shown_to_be_fixed():
    result = limited(logs_first, n_trials=12, strategy="random", initial=[{"width": 30}] * 2)
    large = [trial.epochs for trial in result.trials if trial.params["width"] > 10]
    assert large[:2] == [8, 8] and len(large) > 5 and not any(large[2:])


@pytest.mark.parametrize("when", ["before each report", "after each report", "first and last"])
@pytest.mark.parametrize("side", [1, -1])
def test_a_metric_that_changes_ends_no_trial(when, side):
    def train(params, trial):
        for epoch in range(1, 9):
            if when == "before each report" or (when == "first and last" and epoch in (1, 8)):
                trial.log(sensitivity=side * epoch / 8)
            trial.report(loss_of(params) + 1 / epoch, epoch)
            if when == "after each report":
                trial.log(sensitivity=side * epoch / 8)
        return loss_of(params) + 1 / 8

    limits = {"sensitivity": (0.9, None) if side > 0 else (None, -0.9)}
    assert len(limited(train, limits, n_trials=6).best_trials()) == 6


def test_a_metric_of_the_best_epoch_is_not_taken_for_fixed():
    def train(params, trial):
        for epoch in range(1, 5):
            if epoch == 1 or trial.number:
                trial.log(sensitivity=epoch / 4)
            trial.report(1 / epoch if trial.number else 1, epoch)
        return 1 / 4

    assert len(limited(train, {"sensitivity": (0.9, None)}, n_trials=4).best_trials()) == 3


def test_an_objective_that_is_logged_untrained_and_returned_trained_ends_no_trial():
    def train(params, trial):
        trial.log(auc=0.5)
        trial.report(0.7, 1)
        trial.report(0.95, 2)
        return {"auc": 0.95, "size": params["width"]}

    direction = {"auc": "maximize", "size": "minimize"}
    result = limited(train, {"auc": (0.9, None)}, n_trials=4, direction=direction)
    assert {trial.state for trial in result.trials} == {"complete"}


def test_edited_code_must_show_anew_what_is_fixed():
    def train(params, trial):
        return logs_first(params, trial)

    limited(train, n_trials=4, run_dir="run")

    def train(params, trial):
        for epoch in range(1, 4):
            trial.log(size=30 / epoch)
            trial.report(1 / epoch, epoch)
        return 1 / 3

    assert all(t.state == "complete" for t in limited(train, n_trials=8, run_dir="run").trials[4:])


def test_a_resumed_trial_is_not_checked_on_what_its_earlier_epochs_logged():
    options = {"limits": {"sensitivity": (0.9, None)}, "resume_trials": True, "tracking": False}
    with Study(NETS, run_dir="run", **options) as study:
        study.ask().log(sensitivity=0.2)
    with Study(NETS, run_dir="run", **options) as study:
        (trial := study.ask()).check_limits()
        trial.log(sensitivity=0.8)
        with pytest.raises(TrialStopped, match=r"sensitivity 0.8 \(at least 0.9\)"):
            trial.check_limits()
        assert study.tell(trial).state == "stopped"


def test_trials_within_the_limits_are_not_stopped_for_losing_to_larger_ones():
    def train(params, trial):
        for epoch in range(1, 9):
            trial.report(loss_of(params) + 1 / epoch - (params["width"] > 10), epoch)
        trial.log(size=params["width"])
        return loss_of(params) + 1 / 8 - (params["width"] > 10)

    result = limited(train, n_trials=40, max_epochs=8, strategy="random", initial={"width": 40})
    small = [trial for trial in result.trials if trial.params["width"] <= 10]
    assert result.best_trial == min(small, key=lambda trial: loss_of(trial.params))


def test_a_resumed_study_is_the_unbroken_one():
    for budget, limits in (2, SMALL), (9, None), (20, SMALL):
        resumed = limited(logs_first, limits, n_trials=budget, max_epochs=8, run_dir="run")
    assert resumed.trials == limited(logs_first, n_trials=20, max_epochs=8).trials


def test_changed_limits_judge_anew_and_free_the_trials_that_they_had_ended(caplog):
    first = limited(checks, n_trials=10, run_dir="run", strategy="random", initial={"width": 9})
    wider = limited(checks, {"size": (None, 25)}, n_trials=10, run_dir="run", strategy="random")
    assert "were size at most 10, and are now size at most 25" in caplog.text
    assert [t.params for t in wider.trials] == [t.params for t in first.trials]
    assert all((t.state == "complete") == (t.params["width"] <= 25) for t in wider.trials)
    assert len(first.best_trials()) < len(wider.best_trials()) < 10
    lifted = limited(checks, {}, n_trials=10, run_dir="run", strategy="random")
    assert len(lifted.best_trials()) == 10 and load("run").limits == {}
    tight = limited(checks, {"size": (None, 10)}, n_trials=10, run_dir="run", strategy="random")
    assert tight.best_trial == first.best_trial


def test_mlflow_follows_limits_that_change_without_a_training(store):
    def tags_under(limits):
        limited(
            limits=limits,
            n_trials=2,
            initial=[{"width": 5, "x": 0}, {"width": 20, "x": 0}],
            run_dir="run",
        )
        main(["sync", "run"])
        run = study_runs(store)[0]
        tags, files = (
            run.data.tags,
            {each.path for each in MlflowClient().list_artifacts(run.info.run_id)},
        )
        assert ("best_trial" in files) == ("best_params.json" in files) == ("best.width" in tags)
        if "best.width" in tags:
            assert run.data.metrics["best_value"] == 1 / int(tags["best.width"])
        return tags.get("limits"), tags.get("best.width")

    assert tags_under(SMALL) == ("size at most 10", "5")
    assert tags_under({"size": (None, 2)}) == ("size at most 2", None)
    assert tags_under({}) == (None, "20")


def test_a_best_trial_whose_files_are_gone_is_named(caplog):
    quiet_tune(logs_last, NETS, n_trials=12, run_dir="run", keep_best=1, strategy="random")
    result = limited(limits={"size": (None, 11)}, n_trials=12, run_dir="run", strategy="random")
    assert f"Trials [{result.best_trial.number}] now lead" in caplog.text


@pytest.mark.parametrize(("name", "trainings"), [("sise", 1), ("latency", 3)])
def test_a_name_that_is_never_logged_ends_the_call_and_loses_nothing(name, trainings):
    with pytest.raises(StudyError, match=f"limits= names '{name}'"):
        limited(limits={name: (None, 99)}, n_trials=20, run_dir="run")
    assert f"no '{name}' logged" in load("run").summary()
    assert (
        len(limited(limits={"size": (0, 99)}, n_trials=1, run_dir="run").best_trials()) == trainings
    )


@pytest.mark.parametrize("odd", [None, math.nan, math.inf])
def test_an_absent_or_odd_metric_does_not_meet_its_limit(odd, caplog):
    def train(params, trial):
        if params["x"] > 0 or odd is not None:
            trial.log(size=1 if params["x"] > 0 else odd)
        return params["x"]

    result = limited(train, n_trials=16)
    assert 0 < result.best_value < 0.2 and ("did not log" in caplog.text) == (odd is None)


def test_endings_at_a_limit_do_not_hide_a_broken_training():
    def train(params, trial):
        trial.log(size=params["width"])
        trial.check_limits()
        return {"loss": 1}

    with pytest.raises(StudyError, match="a mistake that every trial would repeat"):
        limited(train, n_trials=30, initial=[{"width": 30}] * 3, run_dir="run")
    assert [trial.state for trial in load("run").trials].count("failed") == 1


def test_copied_trials_that_lack_the_metric_are_trained_again(caplog):
    old = quiet_tune(loss_of, NETS, n_trials=3).trials + limited(n_trials=2, seed=1).trials
    trained = []
    new = limited(
        lambda p, trial: trained.append(p) or logs_last(p, trial), n_trials=5, initial=old
    )
    assert trained == [trial.params for trial in old[:3]] and "lack ['size']" in caplog.text
    assert all("size" in trial.metrics for trial in new.trials)


@pytest.mark.parametrize(
    "limits",
    [[("size", 1)], {"size": 5}, {"size": (5, 1)}, {"size": ("1", None)}, {"": (1, 2)}, {3: (1, 2)},
     {"size": (math.nan, 1)}, {"size": (1, 2, 3)}, {"size": (True, 2)}, {"size": (math.inf, None)}],
)  # fmt: skip
def test_bad_limits_are_refused_before_anything_is_written(limits):
    with pytest.raises((TypeError, ValueError), match="limits"):
        limited(limits=limits, n_trials=1, run_dir="run")
    assert not Path("run").exists()


@pytest.mark.parametrize("name", sorted(strategies().keys() - {"random", "screened"}))
@pytest.mark.parametrize(
    "goal", [{"limits": SMALL}, {"direction": dict.fromkeys("ab", "minimize")}]
)
def test_other_strategies_are_refused_by_name(name, goal):
    with pytest.raises(ValueError, match=f"strategy '{name}' cannot .* 'screened'"):
        Study(NETS, strategy=name, tracking=False, **goal)


@pytest.mark.parametrize("slip", [{}, {"size": (None, 30)}, {"sise": (None, 10)}])
def test_other_limits_remove_no_stored_model(slip):
    options = {"n_trials": 20, "run_dir": "run", "strategy": "random"}
    before = kept(limited(**options))
    for limits in (slip, slip, SMALL):
        assert kept(limited(limits=limits, **options)) == before


def test_trials_from_before_a_limit_still_guide_the_search(caplog):
    quiet_tune(loss_of, NETS, n_trials=20, run_dir="run")
    result = limited(limits={"size": (None, 50)}, n_trials=26, run_dir="run")
    assert result.best_trial.number >= 20 and result.best_value < 0.035
    assert "20 of them have not logged" in caplog.text


def test_failures_among_trials_that_a_limit_ended_are_no_broken_run():
    def train(params, trial, too_large=lambda params: params["x"] > 0.4):
        if too_large(params):
            raise MemoryError
        return checks(params, trial)

    result = limited(train, {"size": (None, 0)}, n_trials=30, strategy="random")
    assert "the nearest is trial" in result.summary()

    def breaks(params, trial):
        checks(params, trial)
        raise MemoryError

    with pytest.raises(StudyError, match="the limits ended all the others"):
        limited(breaks, n_trials=40, strategy="random")


@pytest.mark.parametrize(
    ("ends", "met"), [((0.9, None), True), ((None, 0.9), True), ((0.9000001, None), False)]
)
def test_a_float32_on_its_limit_meets_it(ends, met):
    def train(params, trial):
        trial.log(sensitivity=np.float32(45) / np.float32(50))
        return 0

    assert bool(limited(train, {"sensitivity": ends}, n_trials=1).pareto_trials) == met
