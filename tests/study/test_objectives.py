import json
import math
import shutil
from pathlib import Path

import pytest

from ctbade_tune import Float, Int, Study, StudyError, load
from ctbade_tune.cli import main
from tests.helpers import FIXTURES, quiet_tune, study_runs

NETS = {"width": Int(1, 30, log=True), "x": Float(-1, 1)}
BOTH = {"auc": "maximize", "ms": "minimize"}


def scores(params):
    return {"auc": 1 - 0.5 / params["width"] - params["x"] ** 2 / 4, "ms": 2.0 * params["width"]}


def train(params, trial):
    (trial.directory / "weights").touch()
    for epoch in range(1, 9):
        trial.report(scores(params)["auc"] - 0.1 / epoch + 0.1 / 8, epoch)
    return scores(params)


def traded(train=train, direction=BOTH, **options):
    return quiet_tune(train, NETS, direction=direction, **options)


def undominated(trials):
    points = {t.number: (-t.metrics["auc"], t.metrics["ms"]) for t in trials}
    return {
        number
        for number, p in points.items()
        if not any(q != p and q[0] <= p[0] and q[1] <= p[1] for q in points.values())
    }


def complete(result):
    return [trial for trial in result.trials if trial.state == "complete"]


def test_the_front_is_found_spread_out_and_keeps_its_files():
    result = traded(n_trials=30, run_dir="run")
    front = result.pareto_trials
    assert {trial.number for trial in front} == undominated(result.trials) and len(front) >= 10
    assert [t.value for t in front] == sorted((t.metrics["auc"] for t in front), reverse=True)
    assert front[0].params["width"] >= 25 and front[-1].params["width"] == 1
    assert sum(abs(trial.params["x"]) < 0.15 for trial in front) >= 10
    assert sorted(Path("run/trials").absolute().iterdir()) == sorted(
        map(result.directory_of, front)
    )
    assert load("run").pareto_trials == front and load("run").direction == BOTH
    frame = result.to_dataframe()
    assert set(frame.number[frame.on_front]) == undominated(result.trials)


@pytest.mark.parametrize(
    "name", ["best_params", "best_value", "best_trial", "best_directory", "recommended_trial"]
)
def test_best_says_what_to_use_instead(name):
    result = traded(n_trials=3)
    with pytest.raises(StudyError, match="pareto_trials"):
        getattr(result, name)
    assert "on the front" in repr(result)


def test_small_models_are_not_all_stopped():
    result = traded(n_trials=60, max_epochs=8, strategy="random", initial={"width": 30, "x": 0})
    stopped = [trial for trial in result.trials if trial.state == "stopped"]
    would_be = [
        type(t)(t.number, t.params, 0, t.state, metrics=scores(t.params)) for t in result.trials
    ]
    lost = undominated(would_be) & {trial.number for trial in stopped}
    assert len(stopped) >= 20 and len(lost) <= 2 and result.pareto_trials[-1].params["width"] == 1
    assert all(trial.metrics["auc"] == trial.value for trial in stopped)


@pytest.mark.parametrize("count", [3, 4])
def test_more_objectives_under_a_limit_and_a_rule(count):
    def four(params):
        return scores(params) | {"lean": params["x"], "fps": 500 / params["width"]}

    direction = dict([*BOTH.items(), ("lean", "minimize"), ("fps", "maximize")][:count])
    options = {"limits": {"ms": (None, 30)}, "feasible": lambda params: params["width"] != 2}
    result = traded(four, direction, n_trials=24, prior={"x": 0.5}, **options)
    assert len(result.pareto_trials) >= 12
    assert all(t.metrics["ms"] <= 30 for t in result.pareto_trials)
    assert all(trial.params["width"] != 2 for trial in result.trials)
    assert len(result.plot("front").axes) == math.comb(count, 2)


def test_a_resumed_study_is_the_unbroken_one():
    for budget in (2, 11, 26):
        resumed = traded(n_trials=budget, max_epochs=8, run_dir="run")
    assert resumed.trials == traded(n_trials=26, max_epochs=8).trials
    assert {trial.state for trial in resumed.trials} == {"complete", "stopped"}


def test_workers_give_the_same_trials_whatever_the_timing():
    options = {"max_epochs": 8, "n_workers": 2, "reproducible": True, "limits": {"ms": (4, 40)}}
    traded(n_trials=7, run_dir="run", **options)
    resumed = traded(n_trials=16, run_dir="run", **options)
    assert resumed.trials == traded(n_trials=16, **options).trials and resumed.pareto_trials


@pytest.mark.parametrize(
    ("direction", "words"),
    [
        ({"ms": "minimize", "auc": "maximize"}, "first objective of direction was 'auc'"),
        ({"auc": "maximize", "ms": "maximize"}, "direction was"),
        ("maximize", "direction was"),
    ],
)
def test_a_resume_with_other_objectives_is_refused(direction, words):
    traded(n_trials=2, run_dir="run")
    with pytest.raises(StudyError, match=words):
        traded(direction=direction, n_trials=3, run_dir="run")


def test_trials_are_copied_under_another_first_objective_or_trained_if_they_lack_one(caplog):
    old, trained = traded(n_trials=14, max_epochs=8), []
    reverse = dict(reversed(BOTH.items()))
    new = traded(trained.append, reverse, n_trials=len(complete(old)), initial=old.trials)
    assert not trained and all(t.value == t.metrics["ms"] and not t.curve for t in new.trials)
    assert [t.params for t in new.pareto_trials] == [t.params for t in old.pareto_trials][::-1]
    single = quiet_tune(lambda params: 0.0, NETS, n_trials=3).trials
    again = traded(n_trials=3, initial=single)
    assert [t.metrics for t in again.trials] == [scores(t.params) for t in single]
    assert "lack ['auc', 'ms']" in caplog.text


def test_a_trainers_own_objectives_are_used_in_its_order():
    def trainer(params):
        return scores(params)

    trainer.direction = BOTH
    assert traded(trainer, None, n_trials=2).direction == BOTH
    with pytest.raises(ValueError, match="differs from the trainer's own"):
        traded(trainer, dict(reversed(BOTH.items())), n_trials=2)


@pytest.mark.parametrize(
    ("returned", "words"),
    [(0.5, "a dict"), ((0.5, 1), "a dict"), ({"auc": 1}, r"without \['ms'\]"),
     ({"auc": 1, "ms": "fast"}, "one number")],
)  # fmt: skip
def test_a_wrong_return_ends_the_call_after_one_training(returned, words):
    with pytest.raises(StudyError, match=words):
        traded(lambda params: returned, n_trials=9, run_dir="run")
    assert len(load("run").trials) == 1
    assert len(complete(traded(scores, n_trials=2, run_dir="run"))) == 2


@pytest.mark.parametrize("name", BOTH)
@pytest.mark.parametrize("odd", [math.nan, -math.inf])
def test_an_objective_that_is_not_finite_fails_its_trial(name, odd):
    def sometimes(params):
        return scores(params) | ({name: odd} if params["x"] > 0.3 else {})

    result = traded(sometimes, n_trials=14, run_dir="run")
    failed = [trial for trial in result.trials if trial.state == "failed"]
    assert failed and all(f"objective '{name}'" in trial.error for trial in failed)
    assert all(trial.params["x"] <= 0.3 for trial in result.pareto_trials)
    assert len(complete(traded(scores, n_trials=14, run_dir="run", retry_failed=True))) == 14


@pytest.mark.parametrize(
    "cost", [lambda w: 0, lambda w: -w, lambda w: w - 9, lambda w: 1e300 if w > 9 else 1e-300]
)
@pytest.mark.filterwarnings("error")
def test_odd_costs_do_not_upset_the_search(cost):
    result = traded(lambda p: scores(p) | {"ms": cost(p["width"])}, n_trials=16, max_epochs=2)
    assert len(complete(result)) == 16 and result.pareto_trials[0].value > 0.9


def test_ask_and_tell_in_any_order_with_a_logged_objective():
    with Study(NETS, direction=BOTH, seed=0, tracking=False) as study:
        for _ in range(4):
            for trial in reversed([study.ask() for _ in range(4)]):
                trial.log(ms=scores(trial.params)["ms"])
                study.tell(trial, {"auc": scores(trial.params)["auc"], "f1": 0.5})
    assert {trial.number for trial in study.pareto_trials} == undominated(study.trials)
    assert all(trial.metrics.keys() == {"auc", "ms", "f1"} for trial in study.trials)


def test_the_callback_sees_the_front():
    result = traded(n_trials=50, callback=lambda result: len(result.pareto_trials) >= 6)
    assert len(result.pareto_trials) == 6 and len(result.trials) < 20


@pytest.mark.parametrize(
    "direction",
    [{}, {"auc": "maximize"}, dict.fromkeys("abcde", "minimize"), {"a": "max", "b": "minimize"},
     {1: "minimize", 2: "minimize"}, ["minimize", "maximize"]],
)  # fmt: skip
def test_a_bad_direction_is_refused(direction):
    with pytest.raises(ValueError, match="direction"):
        traded(direction=direction, n_trials=1, run_dir="run")
    assert not Path("run").exists()


def test_show_and_the_pages_hold_the_front_and_keep_names_as_text(capsys):
    names = {"auc": "<b>$\\x$\n", "ms": "state"}
    direction = {names[name]: each for name, each in BOTH.items()}
    result = traded(
        lambda p: {names[k]: v for k, v in scores(p).items()},
        direction, n_trials=12, run_dir="run", limits={"state": (None, 40)}, progress=True,
    )  # fmt: skip
    assert "on the front" in capsys.readouterr().err.splitlines()[-2]
    for more in ([], ["--best", "1"]):
        main(["show", "run", *more])
        header, *lines = capsys.readouterr().out.splitlines()
        starred = {int(line.split()[1]) for line in lines if line.startswith("*")}
        assert starred == {trial.number for trial in result.pareto_trials}
        assert len(lines) == 1 + (len(starred) if more else 12) and "metrics.state" in header
    page = result.report().read_text()
    assert 'alt="front plot"' in page and "<b>$" not in page + result._repr_html_()


def test_mlflow_has_each_objective_the_front_and_a_hypervolume_from_one_point(store):
    def named(params, trial):
        return {"auc": train(params, trial)["auc"], "ms (p50)": scores(params)["ms"]}

    def series(key):
        return [
            p.value for p in sorted(store.get_metric_history(run_id, key), key=lambda p: p.step)
        ]

    options = {"direction": {"auc": "maximize", "ms (p50)": "minimize"}, "run_dir": "run"}
    first = [{"width": 2, "x": 0}, {"width": 4, "x": 0}, {"width": 3, "x": 0.9}]
    traded(named, n_trials=3, initial=first, tracking=True, **options)
    result = traded(named, n_trials=10, **options)
    main(["sync", "run"])
    main(["sync", "run"])
    parent, children = study_runs(store)
    run_id, tags = parent.info.run_id, parent.data.tags
    assert json.loads(tags["pareto_trials"]) == [trial.number for trial in result.pareto_trials]
    auc, ms = (float(tags[key]) for key in sorted(tags) if key.startswith("hypervolume.from."))
    area = (0.75 - auc) * (ms - 4)
    assert "hypervolume_3" not in parent.data.metrics
    assert len(series("hypervolume")) == 3 and series("hypervolume")[0] == pytest.approx(area)
    assert series("hypervolume_2") == pytest.approx(result.plot().axes[0].lines[0].get_ydata())
    assert series("best_auc")[-1] == result.pareto_trials[0].value
    for child, trial in zip(children, result.trials, strict=True):
        assert set(trial.metrics.values()) <= set(child.data.metrics.values())
    files = {each.path for each in store.list_artifacts(run_id, "pareto_trials")}
    assert files >= {f"pareto_trials/{trial.number:04d}" for trial in result.pareto_trials}


def test_a_stored_front_opens_whole_and_resumes():
    shutil.copytree(FIXTURES / "run-format-2-front", "run")
    stored = load("run")
    expected = json.loads((FIXTURES / "run-format-2-front.json").read_text())
    assert [[t.params, t.state, t.value, t.metrics] for t in stored.trials] == expected["trials"]
    assert [trial.number for trial in stored.pareto_trials] == expected["front"]
    resumed = traded(n_trials=14, max_epochs=8, run_dir="run")
    assert resumed.trials[:10] == stored.trials and resumed.limits == {"ms": (None, 20)}
