"""`prior=`, and cost-aware acquisition under a timeout."""

import gc
import time

import numpy as np
import pytest

from ctbade_tune import Choice, Float, Int, Study, load, tune

QUIET = {"tracking": False, "progress": False}
CUBE = {name: Float(0, 1) for name in "abcdef"}
MIXED = {
    "decay": Float(0, 1, when={"optimizer": ["sgd"]}),
    "optimizer": Choice(["adam", "sgd"]),
    "lr": Float(1e-4, 1, log=True),
    "depth": Int(1, 8),
}


def dip(params):
    """Flat far from its optimum, so that there is little to follow without a hint."""
    return -np.exp(-4 * sum((value - 0.8) ** 2 for value in params.values()))


def mean_best(trials, at=None):
    prior = None if at is None else dict.fromkeys(CUBE, at)
    studies = [tune(dip, CUBE, n_trials=trials, prior=prior, seed=s, **QUIET) for s in range(4)]
    return np.mean([study.best_value for study in studies]), studies


def test_a_good_prior_is_trained_first_and_improved_on():
    guided, studies = mean_best(12, at=0.65)
    assert studies[0].trials[0].params == dict.fromkeys(CUBE, 0.65)
    assert guided < studies[0].trials[0].value - 0.1 and guided < mean_best(12)[0] - 0.1


def test_a_bad_prior_fades():
    assert mean_best(40, at=0.1)[0] < -0.94


def test_a_prior_may_name_some_parameters_and_draws_only_those():
    rates = [
        trial.params["lr"]
        for seed in range(3)
        for trial in tune(
            lambda p: abs(np.log10(p["lr"]) + 3) / 10, MIXED, n_trials=6, prior={"lr": 1e-3},
            seed=seed, **QUIET,
        ).trials[2:]
    ]  # fmt: skip
    assert np.median(np.abs(np.log10(rates) + 3)) < 0.7


@pytest.mark.parametrize("strategy", ["screened", "ctbade", "random"])
def test_a_study_with_a_prior_resumes_exactly(strategy):
    options = {"prior": {"a": 0.7, "b": 0.9}, "strategy": strategy, "seed": 1, **QUIET}
    for budget in (1, 2, 5, 12):
        resumed = tune(dip, CUBE, n_trials=budget, run_dir="run", **options)
    assert resumed.trials == tune(dip, CUBE, n_trials=12, **options).trials
    assert resumed.trials[0].params["a"] == 0.7


def test_a_resume_may_add_a_prior_or_drop_it():
    for budget, prior in (5, None), (7, {"a": 0.7}), (9, None):
        tune(dip, CUBE, n_trials=budget, prior=prior, run_dir="run", **QUIET)
    assert load("run").trials[5].params["a"] == 0.7 and len(load("run").trials) == 9


def test_a_prior_that_fails_costs_one_trial():
    def train(params):
        return dip(params) if params["a"] != 0.1 else np.nan

    result = tune(train, CUBE, n_trials=10, prior={"a": 0.1}, seed=0, **QUIET)
    assert [trial.state for trial in result.trials] == ["failed", *["complete"] * 9]


def test_trials_in_flight_differ_under_a_prior():
    with Study(CUBE, prior=dict.fromkeys(CUBE, 0.8), seed=0, tracking=False) as study:
        for _ in range(2):
            study.tell(trial := study.ask(), dip(trial.params))
        flying = np.array([list(study.ask().params.values()) for _ in range(4)])
    gaps = np.abs(flying[:, None] - flying).max(axis=2)
    assert gaps[np.triu_indices(4, 1)].min() >= 0.05


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        ({"rate": 0.1}, "prior: 'rate' is not in the space"),
        ({"lr": 5}, "prior: parameter 'lr': 5 is not a number from"),
        ({"decay": 0.1}, "prior: 'decay' applies only when"),
        ({"depth": 8}, "prior: feasible= does not allow"),
        ([{"lr": 0.1}], "give one dict"),
    ],
)
def test_a_bad_prior_is_refused_before_any_training(prior, words):
    with pytest.raises((ValueError, TypeError), match=words):
        tune(
            pytest.fail, MIXED, n_trials=3, prior=prior, feasible=lambda p: p["depth"] < 8, **QUIET
        )


@pytest.mark.parametrize(
    ("own", "used"),
    [
        ({"lr": 7.0, "depth": 3, "width": 2}, {"depth": 3}),
        ({"decay": 0.25, "optimizer": "sgd"}, {"decay": 0.25, "optimizer": "sgd"}),
        ({"decay": 0.25, "optimizer": "adam"}, {"optimizer": "adam"}),
        ("a distribution of the user's model", None),
    ],
)
def test_of_a_trainers_own_prior_only_what_fits_is_used(own, used):
    def train(params):
        return params["lr"]

    expected = tune(train, MIXED, n_trials=5, prior=used, seed=0, **QUIET).trials
    train.prior = own
    assert tune(train, MIXED, n_trials=5, seed=0, **QUIET).trials == expected
    turned_off = tune(train, MIXED, n_trials=5, prior={}, seed=0, **QUIET).trials
    assert (turned_off == expected) == (used is None)


@pytest.fixture
def costly(monkeypatch):
    """Trials whose `b` changes only their seconds, on a clock of our own."""
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr(gc, "collect", lambda: 0)  # which follows every long trial

    def run(costs, **options):
        def train(params):
            now[0] += costs(params["b"])
            return np.sin(9 * params["a"]) * params["a"]

        space = {name: CUBE[name] for name in "ab"}
        return tune(train, space, n_trials=20, seed=0, **options, **QUIET)

    return run


def test_with_a_timeout_cheap_trials_are_preferred(costly):
    low, high = (costly(lambda b, s=s: 1000 ** (s * b + 1), timeout=1e9) for s in (1, -1))
    places = [np.mean([trial.params["b"] for trial in each.trials[4:]]) for each in (low, high)]
    assert places[0] < 0.3 and places[1] > 0.7 and low.best_value < -0.5


@pytest.mark.parametrize(
    ("spread", "options"),
    [(1000, {}), (1000, {"timeout": 1e9, "reproducible": True}), (25, {"timeout": 1e9})],
)
def test_otherwise_timing_changes_nothing(costly, spread, options):
    assert costly(lambda b: spread**b, **options).trials == costly(lambda b: 1, **options).trials
