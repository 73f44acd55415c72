"""One warning for each silent mistake, and none for correct programs."""

import functools
import importlib
import json
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

from ctbade_tune import Float, Study, objectives
from ctbade_tune.study.diagnostics.user_code import changed_pieces, digests
from tests.helpers import SPACE, bowl, quiet_tune

LINE = {"x": Float(0, 1)}


def training(report, returned, noise=0.0):
    """A run whose `report(loss, accuracy)` is reported, and whose `returned` is made of all."""

    def train(params, trial):
        rng, reports = np.random.default_rng(trial.seed), []
        for epoch in range(1, 9):
            loss = 0.3 + params["x"] * 0.7 + 1 / epoch + rng.normal(0, noise)
            accuracy = 1 - loss / 2.5
            reports.append(report(loss, accuracy))
            trial.report(reports[-1], epoch)
        return returned(reports, loss, accuracy)

    return train


def loss(loss, accuracy):
    return loss


def accuracy(loss, accuracy):
    return accuracy


@pytest.mark.parametrize(
    ("train", "direction", "trials", "cure"),
    [
        (training(loss, lambda r, loss, acc: acc), "maximize", 1, "same quantity"),
        (training(loss, lambda r, loss, acc: -loss), "maximize", 1, "same quantity"),
        (training(accuracy, lambda r, loss, acc: loss), "minimize", 1, "same quantity"),
        (training(accuracy, lambda r, loss, acc: 100 * acc), "maximize", 1, "same quantity"),
        (training(loss, lambda r, loss, acc: loss, 0.03), "maximize", 8, "direction='minimize'"),
        (training(accuracy, lambda r, loss, acc: acc), "minimize", 3, "direction='maximize'"),
    ],
)
def test_scores_at_odds_get_one_warning(train, direction, trials, cure, caplog):
    for budget in (trials, 30):
        caplog.clear()
        quiet_tune(train, LINE, n_trials=budget, max_epochs=8, direction=direction, seed=1)
        [warning] = caplog.messages
        assert cure in warning


def test_a_returned_value_that_ranks_trials_the_other_way_gets_one(caplog):
    train, given = training(loss, lambda r, loss, acc: acc), [{"x": n / 20} for n in range(5)]
    quiet_tune(train, LINE, n_trials=5, max_epochs=8, initial=given)
    [warning] = caplog.messages
    assert "same quantity" in warning


def sometimes_diverging(params, trial):
    for epoch in range(1, 9):
        trial.report(score := epoch**2 if trial.number in (0, 1, 5) else 1 / epoch, epoch)
    return score


def overfitting(params, trial):
    scores = [params["x"] + abs(epoch - 2) / 10 for epoch in range(1, 9)]
    for epoch, score in enumerate(scores):
        trial.report(score, epoch)
    return min(scores)


def with_a_first_look(params, trial):
    for epoch in range(9):
        trial.report(params["x"] + 1 / (epoch + 1), epoch)
    return params["x"]


@pytest.mark.parametrize(
    ("train", "options"),
    [
        (training(loss, lambda r, loss, acc: min(r), 0.1), {}),
        (training(loss, lambda r, loss, acc: np.mean(r[-3:]), 0.3), {}),
        (training(loss, lambda r, loss, acc: loss * 1.1 + 0.02, 0.05), {}),
        (training(loss, lambda r, loss, acc: np.float32(loss), 5.0), {}),
        (training(accuracy, lambda r, loss, acc: acc + 0.02, 0.05), {"direction": "maximize"}),
        (training(loss, lambda r, loss, acc: acc), {"direction": "maximize", "max_epochs": None}),
        (sometimes_diverging, {}),
        (overfitting, {}),
        (with_a_first_look, {}),
    ],
)
def test_correct_programs_get_none(train, options, caplog):
    for seed in range(8):
        quiet_tune(
            train, LINE, n_trials=14, seed=seed, strategy="random", **{"max_epochs": 8} | options
        )
    assert not caplog.messages


@pytest.mark.parametrize("budget", [{"max_epochs": 8, "n_trials": 3}, {"total_epochs": 80}])
def test_steps_are_told_from_epochs_during_the_first_trial(budget, caplog):
    def train(params, trial):
        for step in range(100, 900, 100):
            trial.report(1 / step, step)
            assert len(caplog.messages) == 1
        return 1 / step

    assert quiet_tune(train, **budget).trials[0].state == "complete"
    [warning] = caplog.messages
    assert "steps" in warning


def test_an_epoch_that_never_moves_is_noticed_in_a_study_too(caplog):
    with Study(SPACE, max_epochs=8, tracking=False) as study:
        trial = study.ask()
        for _ in range(8):
            trial.report(1.0, 0)
        study.tell(trial, 1.0)
    assert "current epoch" in caplog.text


def test_changed_code_gets_one_warning_until_it_has_trained(caplog):
    quiet_tune(n_trials=2, run_dir="run")
    quiet_tune(n_trials=3, run_dir="run")
    assert not caplog.messages
    for budget in (5, 7):
        quiet_tune(lambda params: 2 * bowl(params), n_trials=budget, run_dir="run")
    [warning] = caplog.messages
    assert "changed since the 3 stored trials" in warning and "new run_dir" in warning


MAIN = """
    import functools, helper
    from helper import Net

    EPOCHS = 10
    STARTED = helper.now()
    calls = 0

    @functools.lru_cache
    def data():
        return [1, 2]

    def train(params, scale=3):
        global calls
        calls += 1
        total = 0
        for _ in range(EPOCHS):
            total += Net().forward(helper.rate(params)) + len(data())
        return total * scale + (params in {"a", "b"}) + STARTED * 0

    def unrelated():
        return "old"
"""
HELPER = """
    from time import time as now

    class Net:
        def forward(self, x):
            return x + 5

    def rate(params):
        return 0.5
"""


def imported(old="", new=""):
    for name, text in [("main", MAIN), ("helper", HELPER)]:
        Path(f"{name}.py").write_text(textwrap.dedent(text).replace(old, new))
        sys.modules.pop(name, None)
    importlib.invalidate_caches()
    importlib.import_module("linecache").clearcache()
    return importlib.import_module("main").train


@pytest.mark.parametrize(
    ("old", "new", "piece"),
    [
        ("total * scale", "total / scale", "the function"),
        ("scale=3", "scale=4", "the function"),
        ("EPOCHS = 10", "EPOCHS = 20", "EPOCHS"),
        ("x + 5", "x + 6", "forward"),
        ("0.5", "0.25", "helper.rate"),
        ("[1, 2]", "[1]", "function"),
        (
            "global calls",
            '"""A docstring."""\n\n    # and a comment\n    global calls',
            None,
        ),
        ("Net().forward(", "Net(\n).forward(\n    ", None),
        ("total", "summed", None),
        ('"old"', '"new"', None),
    ],
)
def test_what_counts_as_a_change(old, new, piece, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    before = digests(train := imported())
    train("a")
    assert not changed_pieces(before, digests(train))
    assert not changed_pieces(before, digests(functools.partial(train)))
    assert changed_pieces(before, digests(imported(old, new))) == [piece] * bool(piece)
    del sys.modules["main"], sys.modules["helper"]


def test_a_budget_in_a_method_beside_the_function_is_no_change():
    source = """
class Experiment:
    def train(self, params):
        return self.score(params)

    def score(self, params):
        return 1.5

    def run(self):
        return tune(self.train, n_trials=10)
"""

    def defined(old, new):
        exec(source.replace(old, new), names := {"__name__": "__main__"})
        return digests(names["Experiment"]().train)

    assert not changed_pieces(defined("", ""), defined("10", "20"))
    assert changed_pieces(defined("", ""), defined("1.5", "2.5")) == ["score"]


def test_our_own_code_is_never_the_users():
    f = objectives.get("rastrigin", 2)
    quiet_tune(f, None, n_trials=1, run_dir="run")
    events = map(json.loads, Path("run/journal.jsonl").read_text().splitlines())
    assert [event["code"] for event in events if event["event"] == "open"] == [{}]
    assert len(digests(lambda params: f(params) + np.mean(f.bounds))) == 1
