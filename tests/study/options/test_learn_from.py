"""`learn_from=`: what it reads, what it refuses, and what a resume keeps."""

import shutil
from pathlib import Path

import mlflow
import numpy as np
import optuna
import pandas as pd
import pytest

from ctbade_tune import Choice, Float, History, Int, Study, load
from tests.helpers import SPACE, bowl, quiet_tune, with_curve

MIXED = {
    "lr": Float(1e-4, 1, log=True),
    "depth": Int(1, 8),
    "act": Choice(["relu", "gelu"]),
    "kernel": Choice([(3, 3), (5, 5)]),
    "norm": Choice([None, "batch"]),
    "mirror": Choice([False, True]),
    "batch": Choice([16, 32, 64], ordered=True),
}


def mixed(params):
    misses = [params["act"] != "gelu", params["kernel"] != (5, 5), params["norm"] is not None]
    gaps = abs(np.log10(params["lr"]) + 3) + abs(params["depth"] - 6) / 4 + params["batch"] / 64
    return gaps + sum(misses) + params["mirror"]


def learnt(source, space=MIXED, **options):
    """The sources as the study holds them."""
    with Study(space, learn_from=source, tracking=False, **options) as study:
        return study.result.sources


def content(sources):
    return [(source.rows, source.scores) for source in sources]


@pytest.fixture
def old():
    return quiet_tune(mixed, MIXED, n_trials=12, strategy="random", run_dir="old")


def test_earlier_scores_guide_and_are_never_trials(old):
    new = quiet_tune(lambda p: 100 + 7 * mixed(p), MIXED, n_trials=2, learn_from=old)
    assert len(new.trials) == 2 and new.best_value >= 100
    assert mixed(new.trials[0].params) <= old.best_trials(2)[1].value


def test_every_form_of_one_study_reads_alike(old):
    frame = old.to_dataframe()
    frame.to_csv("trials.csv")
    bare = frame.rename(columns=lambda name: name.removeprefix("params."))
    flipped = bare.assign(accuracy=1 / (1 + bare.value)).drop(columns="value")
    forms = [
        "old",
        Path("old"),
        frame,
        "trials.csv",
        History(Path("trials.csv")),
        History(frame.rename(columns=lambda name: name.replace("params.", "params_"))),
        History(flipped, value="accuracy", direction="maximize"),
    ]
    assert [content(learnt(form)) for form in forms] == [content(learnt(old))] * len(forms)
    same_way = learnt(History(flipped, value="accuracy"), direction="maximize")
    assert content(same_way) == content(learnt(old))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_spreadsheets_csv_reads_alike(old, encoding):
    text = old.to_dataframe().to_csv(sep=";", decimal=",", index=False).replace("True", "TRUE")
    Path("sheet.csv").write_text(f"My runs\n\n{text};;\n", encoding, newline="\r\n")
    assert content(learnt("sheet.csv")) == content(learnt(old))


def test_an_optuna_study_and_its_table():
    def objective(trial):
        x = trial.suggest_float("x", -9, 9)
        return np.nan if trial.number == 3 else -abs(x - 3)

    study = optuna.create_study(direction="maximize", sampler=optuna.samplers.RandomSampler(0))
    study.optimize(objective, n_trials=20)
    space = {"x": Float(-5, 5)}
    [source] = learnt(study, space)
    assert source.trials == 19 and source.left_out == ["1 with no score (trial 3)"]
    table = History(study.trials_dataframe(), direction="maximize")
    assert content(learnt(table, space)) == content([source])
    first = quiet_tune(lambda p: 0, space, n_trials=1, learn_from=study).trials[0]
    assert first.params["x"] == pytest.approx(3, abs=0.7)


def test_an_mlflow_experiment_with_runs_by_hand_and_our_own(store, old):
    for trial, status in zip(old.trials[:7], ["FINISHED"] * 6 + ["FAILED"], strict=True):
        run = store.create_run("0").info.run_id
        for name, value in trial.params.items():
            store.log_param(run, name, value)
        store.log_metric(run, "value", trial.value)
        store.set_terminated(run, status)
    ours = quiet_tune(lambda p: 50 + mixed(p), MIXED, n_trials=4, tracking=True)
    table = mlflow.search_runs(search_all_experiments=True)
    own, by_hand = learnt(History(table, value="metrics.value"))
    assert content([own]) == content(learnt(ours)) and not own.left_out
    assert by_hand.trials == 6 and "1 whose 'status' is FAILED" in by_hand.left_out[0]
    assert content([by_hand]) == content(learnt(old.to_dataframe()[:6]))


def test_ranges_may_differ_and_parameters_come_and_go():
    def train(params):
        return abs(np.log10(params["lr"]) + 3) + abs(params.get("new", 0.5) - 0.5)

    before = {"lr": Float(1e-6, 1e-2, log=True), "gone": Int(1, 3), "act": Choice(["a", "b"])}
    old = quiet_tune(train, before, n_trials=20)
    after = {"lr": Float(1e-4, 1, log=True), "new": Float(0, 1), "act": Choice(["b", "c"])}
    new = quiet_tune(train, after, n_trials=2, learn_from=old)
    assert new.best_value < 0.25 and "without new;" in new.summary()
    assert "with another 'act' than today's" in new.summary()


def test_unusable_rows_are_counted_and_named(caplog):
    Path("t.csv").write_text('x,kind,value\n1,q,0.5\nfast,q,1\n2,q,\n3,q,1,9\n4,q,"1,024"\n0,q,2\n')
    [source] = learnt("t.csv", SPACE)
    assert source.trials == 2
    assert source.left_out == [
        "1 whose 'x' is no plain number (line 3)",
        "1 with no score (line 4)",
        "1 with more cells than the header (line 5)",
        "1 whose 'value' is no plain number (line 6)",
        "its 'kind', with none of today's values",
    ]
    assert "line 3" in caplog.text


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (pd.DataFrame({"x": [1], "metrics.auc": [1]}), "no column 'value'.*metrics.auc"),
        (pd.DataFrame({"y": [1], "value": [1]}), "no column for any of the parameters"),
        (pd.DataFrame({"x": [1, 2], "value": [np.nan, np.inf]}), r"2 with no score \(row 0, row 1"),
        (pd.DataFrame({"x": [], "value": []}), "it is empty"),
        ("absent", "holds no study"),
        ("absent.csv", "cannot read absent.csv"),
        ([{"x": 1}], "give a run folder"),
        ("run", "the run_dir of this very study"),
    ],
)
def test_a_source_of_no_use_is_refused_before_anything_is_written(source, words):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=words):
        quiet_tune(pytest.fail, n_trials=1, learn_from=source, run_dir="run")
    assert not Path("run").exists()


def test_another_strategy_is_refused(old):
    with pytest.raises(ValueError, match="'random' cannot use learn_from="):
        quiet_tune(mixed, MIXED, n_trials=1, learn_from=old, strategy="random")


def test_a_resume_is_exact_when_the_sources_have_changed_or_gone(caplog):
    earlier = quiet_tune(n_trials=10, run_dir="old", seed=1)
    earlier.to_dataframe().to_csv("old.csv")
    options = {"train": with_curve, "max_epochs": 8, "learn_from": ["old", History("old.csv")]}
    unbroken = quiet_tune(n_trials=12, **options)
    quiet_tune(n_trials=2, run_dir="run", **options)
    quiet_tune(n_trials=12, run_dir="old", seed=1)
    quiet_tune(n_trials=5, run_dir="run", **options)
    assert "old has changed" in caplog.text
    shutil.rmtree("old")
    Path("old.csv").unlink()
    quiet_tune(n_trials=8, run_dir="run", **options)
    resumed = quiet_tune(n_trials=12, run_dir="run", **options | {"learn_from": None})
    assert resumed.trials == unbroken.trials and load("run").summary() == unbroken.summary()
    assert not quiet_tune(n_trials=13, run_dir="run", **options | {"learn_from": []}).sources


def test_a_glob_that_finds_the_study_itself_resumes():
    quiet_tune(n_trials=4, run_dir="runs/a")
    for budget in (2, 3):
        result = quiet_tune(n_trials=budget, run_dir="runs/b", learn_from=Path("runs").glob("*"))
    assert [source.name for source in result.sources] == ["runs/a"]


def test_the_summary_tells_a_helpful_source_from_a_misleading_one():
    table = quiet_tune(n_trials=40, strategy="random").to_dataframe()
    result = quiet_tune(n_trials=15, learn_from=[History(table, direction="maximize"), table])
    good, bad = result.summary().splitlines()[-2:]
    assert good.startswith("Learnt from table 2 (40 trials): weight") and "misled" not in good
    assert bad.startswith("Learnt from table 1") and "is its direction right?" in bad
    assert "Learnt from table 2" in result.report("page.html").read_text()


def sized(params, trial):
    trial.log(size=params["n"])
    trial.check_limits()
    return with_curve(params, trial)


def test_under_limits_it_starts_within_them():
    old = quiet_tune(sized, n_trials=30, strategy="random")
    options = {"max_epochs": 8, "limits": {"size": (14, None)}, "learn_from": old}
    new = quiet_tune(sized, n_trials=8, **options)
    best_within = min(trial.value for trial in old.trials if trial.params["n"] >= 14)
    assert new.meets_limits(new.trials[0]) and new.best_value <= best_within


def test_a_front_learns_its_first_objective_by_name():
    def both(params):
        return {"size": params["n"], "loss": bowl(params)}

    old = quiet_tune(both, direction={"size": "minimize", "loss": "minimize"}, n_trials=30)
    new = quiet_tune(
        both, direction={"loss": "minimize", "size": "minimize"}, n_trials=8, learn_from=old
    )
    assert new.trials[0].value == pytest.approx(
        min(t.metrics["loss"] for t in old.trials), abs=1e-3
    )
    assert len(new.pareto_trials) > 1 and "Learnt" in new.summary()


def test_trials_in_flight_differ_and_obey_the_rule(old):
    options = {"learn_from": old, "feasible": lambda p: p["act"] == "relu", "tracking": False}
    with Study(MIXED, seed=0, **options) as study:
        flying = [study.ask().params for _ in range(14)]
    assert len({repr(each) for each in flying}) == 14
    assert {each["act"] for each in flying} == {"relu"}


def test_with_workers_it_is_reproducible():
    options = {"n_trials": 7, "n_workers": 2, "reproducible": True}
    options["learn_from"] = quiet_tune(n_trials=10)
    assert quiet_tune(**options).trials == quiet_tune(**options).trials


@pytest.mark.parametrize("values", [[1.0], [1.0, 1.0, 1.0]])
def test_a_source_with_no_order_is_still_a_start(values):
    table = pd.DataFrame({"x": [2.0, 3.0, 4.0][: len(values)], "value": values})
    result = quiet_tune(n_trials=6, learn_from=table)
    assert 2 <= result.trials[0].params["x"] <= 4 and "weight 0%" in result.summary()
