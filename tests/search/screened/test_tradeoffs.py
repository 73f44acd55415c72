"""The mathematics of fronts, and the search for them."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctbade_tune import Float
from ctbade_tune.core.pareto import crowding, dominators, hypervolumes, reference_point
from tests.helpers import quiet_tune, with_curve

CUBE = {name: Float(0, 1) for name in "abcde"}
GRIDS = st.integers(2, 4).flatmap(
    lambda width: st.lists(st.tuples(*[st.integers(0, 5)] * width), min_size=1, max_size=12)
)


@given(GRIDS)
def test_the_hypervolume_counts_the_cells_that_are_dominated(points):
    rows = np.array(points, float)
    cells = np.array(list(itertools.product(range(5), repeat=rows.shape[1])))
    covered = np.logical_or.accumulate((rows[:, None] <= cells).all(axis=2))
    assert list(hypervolumes(rows, np.full(rows.shape[1], 5.0))) == list(covered.sum(axis=1))


@given(GRIDS)
def test_the_reference_point_lies_beyond_all_of_the_front(points):
    rows = np.array(points, float)
    front = [p for p in points if not any(q != p and min(np.subtract(p, q)) >= 0 for q in points)]
    assert [tuple(row) for row in rows[dominators(rows) == 0]] == front
    assert (np.array(front) < reference_point(rows)).all()


def test_a_diverged_loss_does_not_set_the_reference_point():
    rows = np.array([[1e30, 1], [0.5, 2], [0.3, 3], [0.4, 9], [0.2, 8]])
    assert reference_point(rows) == pytest.approx([0.53, 8.7])


def test_the_ends_and_the_lonely_have_the_most_room():
    room = crowding(np.array([[0, 10], [1, 9], [2, 8], [6, 4], [10, 0]], float))
    assert list(room) == pytest.approx([math.inf, 0.4, 1.0, 1.6, math.inf])


def zdt(params):
    """Zitzler, Deb and Thiele's first problem, off the bounds. Its front has an area of 2/3."""
    cost, *others = params.values()
    distance = 1 + 9 * np.mean(np.abs(np.array(others) - 0.3))
    return {"loss": distance - math.sqrt(cost * distance), "cost": cost}


def test_the_search_beats_chance_on_a_known_front():
    def area(strategy, seed):
        direction = {"loss": "minimize", "cost": "minimize"}
        result = quiet_tune(
            zdt, CUBE, direction=direction, n_trials=50, strategy=strategy, seed=seed
        )
        return result.goal.hypervolumes(result.trials, {"loss": 1, "cost": 1})[-1]

    ours, chance = (np.mean([area(name, s) for s in range(2)]) for name in ("screened", "random"))
    assert ours > 0.4 and chance < 0.15


def test_the_search_does_not_crowd_at_the_best_losses():
    """All of a + b + c = 1 is the front, and it is cheap to reach a first loss of 0."""

    def plane(params):
        a, b, *others = params.values()
        return {"a": a + sum(others), "b": b + 1e-17, "c": abs(1 - a - b)}

    result = quiet_tune(plane, CUBE, direction=dict.fromkeys("abc", "minimize"), n_trials=50)
    assert sum(0.1 < trial.value < 1 for trial in result.pareto_trials) >= 15


def test_a_diverged_cheapest_trial_does_not_flatten_the_rest():
    def diverging(params):
        return zdt(params) | ({"loss": 1e30} if params["a"] < 0.1 else {})

    direction = {"loss": "minimize", "cost": "minimize"}
    result = quiet_tune(diverging, CUBE, direction=direction, n_trials=50, initial={"a": 0})
    assert result.goal.hypervolumes(result.trials, {"loss": 1, "cost": 1})[-1] > 0.3


@pytest.mark.parametrize(
    ("options", "ns", "epochs", "best"),
    [
        ({}, "10 16 15 4 20 18 3 20 1 20 1 1 1 1 1 1 1 1 1 1", "88888888888888888888", 1.333522),
        (
            {"max_epochs": 8, "prior": {"n": 3}, "limits": {}},
            "3 12 3 3 3 4 3 3 1 1 20 11 20 12 8 7 7 7 20 8",
            "81111188881811888212",
            0.138890,
        ),
    ],
)
def test_one_objective_without_limits_keeps_its_trials(options, ns, epochs, best):
    """The published figures rest on them. Whoever changes them must run the benchmarks again."""
    result = quiet_tune(with_curve, n_trials=20, **options)
    assert " ".join(str(trial.params["n"]) for trial in result.trials) == ns
    assert "".join(str(trial.epochs) for trial in result.trials) == epochs
    assert result.best_value == pytest.approx(best, abs=1e-6)
