"""A study that changes: `change_space`, `drop`, `enqueue`, `confirm` and `patience`."""

import itertools
import math
import shutil
import statistics
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ctbade_tune import Choice, Float, Int, Study, StudyError, drop, enqueue, load
from ctbade_tune.cli import main
from ctbade_tune.core.confirmation import Confirmation, expected_value
from ctbade_tune.study.storage.journal import JournalWriter
from tests.helpers import FIXTURES, SPACE, bowl, quiet_tune, study_runs, with_curve

LINE = {"x": Float(-1, 1)}


def parabola(params):
    return (params["x"] - 3) ** 2 + params.get("y", 0)


def journal():
    return Path("run/journal.jsonl").read_bytes()


def test_a_dropped_trial_counts_for_neither_best_search_nor_budget():
    def spoilt(params, trial):
        return -100 if trial.number == 2 else with_curve(params, trial)

    options = {"n_trials": 8, "max_epochs": 8, "run_dir": "run"}
    assert quiet_tune(spoilt, **options).best_trial.number == 2
    drop("run", [2])
    before = journal()
    drop("run", 2)
    assert journal() == before and load("run").best_value > 0
    result = quiet_tune(with_curve, **options)
    assert [trial.number for trial in result.trials] == list(range(9))
    assert result.trials[2].state == "dropped" and "1 dropped" in result.summary()
    with Study(SPACE, max_epochs=8, run_dir="run", tracking=False) as study:
        assert min(outcome.loss for outcome in study._driver._proposer._learners[0]._outcomes) > 0
    assert "trial 2 (at -100) was dropped" in result.report().read_text()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda: drop("run", [1, 9]), "no trial 9; they run from 0 to 2"),
        (lambda: drop("run", "1"), "numbers of trials"),
        (lambda: drop("run", []), "numbers of trials"),
        (lambda: enqueue("run", {"x": 9}), "9 is not a number from -5.0 to 5.0"),
        (lambda: enqueue("run", {"y": 1}), "'y' is not in the space"),
        (lambda: enqueue("run", {"extra": 0.1}), "applies only when"),
        (lambda: quiet_tune(space=LINE, n_trials=4, run_dir="run"), "change_space=True"),
    ],
)
def test_a_wrong_change_is_refused_and_changes_nothing(change, words):
    quiet_tune(n_trials=3, run_dir="run")
    before = journal()
    with pytest.raises(ValueError, match=words):
        change()
    assert journal() == before


def test_a_running_study_follows_both_and_leaves_a_dropped_trials_result_out(caplog):
    def train(params, trial):
        if trial.number == 3:
            drop("run", [0, 3])
            enqueue("run", {"x": 0.123, "kind": "a"})
        return bowl(params)

    trials = quiet_tune(train, n_trials=5, run_dir="run").trials
    assert [trial.number for trial in trials if trial.state == "dropped"] == [0, 3]
    assert len(trials) == 7 and trials[4].params.items() > {"x": 0.123, "kind": "a"}.items()
    assert "trial 3 was dropped" in caplog.text


def test_the_commands_and_a_repeat_that_is_meant(capsys):
    space = {"act": Choice(["relu", "1", None]), "widths": Choice([[1, 2], [3]]), "lr": Float(0, 1)}
    quiet_tune(lambda params: params["lr"], space, n_trials=2, run_dir="run")
    assert main(["drop", "run", "1"]) == 0 and main(["drop", "run", "7"]) == 1
    for _ in range(2):
        assert main(["enqueue", "run", "act=1", "widths=[1,2]", "lr=.5"]) == 0
    assert main(["enqueue", "run", "lr"]) == 1 and "NAME=VALUE" in capsys.readouterr().err
    trials = quiet_tune(lambda params: params["lr"], space, n_trials=3, run_dir="run").trials
    assert trials[2].params == trials[3].params == {"act": "1", "widths": (1, 2), "lr": 0.5}


def test_an_enqueued_trial_that_is_no_longer_allowed_is_named(caplog):
    quiet_tune(parabola, LINE, n_trials=1, run_dir="run")
    enqueue("run", {"x": -1})
    for budget in 2, 3:
        result = quiet_tune(
            parabola, LINE, n_trials=budget, run_dir="run", feasible=lambda p: p["x"] > -1
        )
    assert caplog.text.count("is left out") == 1 and len(result.trials) == 3


def test_a_wider_range_keeps_the_trials_and_the_search_goes_on_from_them():
    old = quiet_tune(parabola, LINE, n_trials=8, run_dir="run")
    wider = {"x": Float(-9, 9)}
    quiet_tune(parabola, wider, n_trials=9, run_dir="run", change_space=True)
    result = quiet_tune(parabola, wider, n_trials=12, run_dir="run")
    assert result.trials[:8] == old.trials and load("run").space == wider
    with Study(wider, run_dir="run", tracking=False) as study:
        study.ask()
        told = study._driver._proposer._learners[0]._rows
    assert [18 * row[0] - 9 for row in told] == pytest.approx(
        [t.params["x"] for t in result.trials]
    )
    assert result.best_value < old.best_value
    assert result.changes == (
        "Before trial 8, the space was changed: x was -1.0 to 1.0 and is now -9.0 to 9.0.",
    )


def test_trials_without_a_new_parameter_still_guide_the_search():
    def first_guess(seed, is_resumed):
        shutil.rmtree("run", ignore_errors=True)
        line, options = {"x": Float(-9, 9)}, {"run_dir": "run", "seed": seed}
        if is_resumed:
            quiet_tune(parabola, line, n_trials=8, **options)
        plane = {"y": Float(0, 1), **line}
        result = quiet_tune(
            parabola, plane, n_trials=1 + 8 * is_resumed, change_space=True, **options
        )
        return result.trials[-1].value

    warm, cold = (max(first_guess(seed, resumed) for seed in range(3)) for resumed in (True, False))
    assert warm < 2 < cold


@pytest.mark.parametrize("strategy", ["screened", "ctbade", "jade"])
def test_any_change_of_space_leaves_a_study_that_searches_and_reports(strategy):
    def train(params):
        return params["x"] ** 2 + params.get("n", 0)

    source = quiet_tune(n_trials=8) if strategy == "screened" else None
    options = {"run_dir": "run", "strategy": strategy, "change_space": True}
    quiet_tune(train, n_trials=12, learn_from=source, **options)
    other = {"kind": Choice(["b", "c"]), "x": Float(1, 2, log=True), "m": Int(1, 3)}
    result = quiet_tune(train, other, n_trials=24, **options)
    assert all(trial.params.keys() == other.keys() for trial in result.trials[12:])
    assert "params.n" in result.to_dataframe() and all(len(s.rows[0]) == 3 for s in result.sources)
    if source:
        assert "n is gone" in result.report().read_text()


def test_mlflow_shows_the_changes(store):
    options = {"run_dir": "run", "tracking": True}
    old = quiet_tune(parabola, LINE, n_trials=3, **options)
    drop("run", old.best_trial.number)
    parent, children = study_runs(store)
    dropped = children[old.best_trial.number].data
    assert dropped.tags["state"] == "dropped" and math.isnan(dropped.metrics["value"])
    assert parent.data.metrics["best_value"] == load("run").best_value
    result = quiet_tune(
        parabola, {"x": Float(-1, 4)}, n_trials=4, change_space=True, confirm=1, **options
    )
    parent, children = study_runs(store)
    assert parent.data.tags["changes"].split("\n") == list(reversed(result.changes))
    assert len(children) == 8 and sum("confirms" in run.data.tags for run in children) == 3
    assert parent.data.tags["confirmed"].startswith(f"trial {result.recommended_trial.number} has")


def test_patience_ends_a_study_and_counts_over_resumes():
    values = [5, 4, 6, 6, 3, 6, 6, 6, 0, 7, 7, 7, 7]
    options = {"train": lambda params, trial: values[trial.number], "run_dir": "run"}
    assert len(quiet_tune(n_trials=6, patience=3, **options).trials) == 6
    assert len(quiet_tune(patience=3, **options).trials) == 8
    assert len(quiet_tune(n_trials=99, patience=3, **options).trials) == 8
    enqueue("run", {"n": 3})
    assert len(quiet_tune(patience=3, **options).trials) == 12


def noisy(params, trial):
    return bowl(params) + np.random.default_rng(trial.seed).normal()


def test_confirm_trains_the_best_on_fresh_seeds_once_and_outside_the_budget():
    calls = []

    def train(params, trial):
        calls.append((params, trial.seed, value := noisy(params, trial)))
        return value

    for seeds in 2, 2, 3:
        result = quiet_tune(train, n_trials=10, run_dir="run", confirm=seeds)
    assert len(result.trials) == 10 and len({seed for _, seed, _ in calls}) == len(calls) == 19
    table = load("run").confirmed
    assert (
        list(table) == ["number", "mean", "std", "seeds"] and table["mean"].is_monotonic_increasing
    )
    for number, mean, std, count in table.itertuples(index=False):
        own = [value for params, _, value in calls[10:] if params == result.trials[number].params]
        assert (mean, std, count) == pytest.approx((statistics.mean(own), statistics.stdev(own), 3))
    assert result.best_trial.number in set(table.number)
    assert result.recommended_trial.number == table.number[0] and "fresh seeds" in result.summary()
    assert "mean of fresh seeds" in result.report().read_text()
    assert f"expect {result.confirmed_value:.6g}" in result.summary()
    longer = quiet_tune(train, n_trials=11, run_dir="run")
    assert longer.confirmed.empty and math.isnan(longer.confirmed_value)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_confirmed_value_is_free_of_the_luck_that_chose_the_winner(sign):
    def stated(truths):
        seen = sign * (np.array(truths)[:, None] + rng.normal(size=(3, 3)))
        ranked = sorted(seen.tolist(), key=lambda values: sign * sum(values))
        value = expected_value([Confirmation(0, tuple(own), 0) for own in ranked], sign)
        assert sign * value >= sign * np.mean(ranked[0]) - 1e-12
        return sign * value, sign * np.mean(ranked[0])

    rng = np.random.default_rng(0)
    value, mean = np.mean([stated([0, 0, 0]) for _ in range(2000)], axis=0)
    assert abs(value) < 0.05 and mean < -0.4
    value, mean = stated([0, 50, 50])
    assert value == pytest.approx(mean)


def test_a_configuration_that_fails_on_a_fresh_seed_is_not_the_choice():
    def train(params, trial):
        return math.nan if trial.number == 3 else params["x"]

    result = quiet_tune(train, {"x": Int(1, 3)}, n_trials=9, confirm=2)
    assert list(result.confirmed.seeds) == [2, 2, 1] and result.recommended_trial.params == {"x": 2}


def test_a_journal_of_format_4_opens_with_its_changes_and_resumes():
    """A shared study made it, with a drop, an enqueued trial, a wider range and `confirm=2`."""
    shutil.copytree(FIXTURES / "run-format-4-changes", "run")
    stored = load("run")
    assert [trial.state for trial in stored.trials] == ["complete", "dropped", *["complete"] * 4]
    assert len(stored.changes) == 3 and list(stored.confirmed.seeds) == [2, 2, 2]
    resumed = quiet_tune(parabola, {"x": Float(-1, 5)}, n_trials=6, run_dir="run")
    assert resumed.trials[:6] == stored.trials and stored.trials[3].params == {"x": 0.5}
    assert resumed.trials[6].number == 12


def test_a_trial_can_be_told_again_after_the_journal_was_unwritable():
    def refuse(writer, event, flush):
        raise StudyError("the disk is full")

    with Study(LINE, run_dir="run", tracking=False) as study:
        trial = study.ask()
        with pytest.MonkeyPatch.context() as patch, pytest.raises(StudyError):
            patch.setattr(JournalWriter, "append", refuse)
            study.tell(trial, 1.0)
        assert study.tell(trial, 1.0).state == "complete"


class Killed(BaseException):
    pass


SPACES = [LINE, {"x": Float(-3, 3)}, {"x": Float(0, 3), "y": Choice([0, 1])}]
FUSES, CONFIRMS = st.none() | st.integers(0, 12), st.sampled_from([None, 1])
STEPS = st.one_of(
    st.tuples(st.just("run"), st.integers(0, 4), FUSES, st.sampled_from(SPACES), CONFIRMS),
    st.tuples(st.just("drop"), st.integers(0, 12)),
    st.tuples(st.just("enqueue"), st.floats(0, 1)),
)  # fmt: skip


@settings(max_examples=30, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(STEPS, min_size=3, max_size=9))
def test_changes_kills_and_resumes_in_any_order_lose_nothing(steps):
    shutil.rmtree("run", ignore_errors=True)
    budget, dropped, wished, append = 2, set(), [], JournalWriter.append

    def run(space, fuse=None, confirm=None):
        appends = itertools.count()

        def append_or_die(writer, event, flush):
            if next(appends) >= (math.inf if fuse is None else fuse):
                raise Killed
            append(writer, event, flush)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(JournalWriter, "append", append_or_die)
            options = {"run_dir": "run", "change_space": True, "confirm": confirm}
            return quiet_tune(parabola, space, n_trials=budget, **options)

    known = {trial.number: trial for trial in run(LINE).trials}
    for kind, *arguments in steps:
        if kind == "run":
            budget += arguments[0]
            with suppress(Killed):
                assert run(arguments[2], arguments[1], arguments[3]).space == arguments[2]
        elif kind == "enqueue":
            enqueue("run", {"x": arguments[0]})
            wished.append(arguments[0])
        elif arguments[0] in known:
            drop("run", arguments[0])
            dropped.add(arguments[0])
        now = {trial.number: trial for trial in load("run").trials}
        assert {number for number in now if now[number].state == "dropped"} == dropped
        assert all(now[number] == trial for number, trial in known.items() if number not in dropped)
        known = now
    budget += len(wished)
    result = run(load("run").space, confirm=1)
    counted = [trial for trial in result.trials if trial.state == "complete"]
    assert len(counted) == budget and not result.unfinished and len(result.confirmed) >= 2
    assert result.best_value == min(parabola(trial.params) for trial in counted)
    assert journal().count(b'"queued"') == len(wished)
