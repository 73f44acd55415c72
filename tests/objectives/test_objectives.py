from math import cos, e, exp, pi, sin, sqrt

import numpy as np
import pytest

from ctbade_tune import objectives
from tests.helpers import run_python

# Each function at (0.5, -1, 2), written out term by term. The Mishra functions at (0.5, 0.25, 1).
BY_HAND = {
    "f1": 0.25 + 1 + 4,
    "f2": 0.25 + 2 + 12,
    "f3": 0.25 + 0.25 + 2.25,
    "f4": 100 * 1.25**2 + 0.25 + 100 + 4,
    "f5": 30 + 10.25 - 9 - 6,
    "f6": 5.25 / 4000 - cos(0.5) * cos(1 / sqrt(2)) * cos(2 / sqrt(3)) + 1,
    "f7": 0.25 + 1 + 16,
    "f8": 20 + e - 20 * exp(-0.2 * sqrt(1.75)) - exp(1 / 3),
    "f9": 0.1 * (1 + 0.25 + 4 + 1),
    "f10": 5.25 + 2.25**2 + 2.25**4,
    "f11": 3.5 + 1,
    "f12": 1 + 1 + 4,
    "f13": 0.0625 + 2 + 48,
    "f14": 0.5 * sin(0.5) + 0.05 + sin(1) - 0.1 + 2 * sin(2) + 0.2,
    "f15": pi / 3 * (10 * sin(1.375 * pi) ** 2 + 0.375**2 + 0.75**2),
    "f16": 0.25 + 4 + 1 + 0.5 + 2,
    "f17": 5.25 - 0.1 * (0 - 1 + 1),
    "f18": 0.25 + 5e5,
    "f19": 0.05 + 0.025 * sin(1) + 0.2 - 0.1 * sin(2),
    "f20": 0.25 + 1e3 + 4e6,
    "f21": 2500 + 5,
    "f22": 0.0625 + 0.25 + 12.25 + 0.25 + 4 + 1,
    "f23": 0.1 * (65.25 - 3 * cos(5 * sqrt(65.25))),
    "f24": 3.25**2.25,
    "f25": 3.0**2,
    "f26": 3.5,
    "f27": 8.15625,
    "f29": sum(t**0.25 * (sin(50 * t**0.1) + 1) ** 2 for t in (1.25, 5)),
    "f30": 3.5 * exp(-sin(0.25) - sin(1) - sin(4)),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_value_at_a_point_worked_out_by_hand(name):
    point = [0.5, 0.25, 1] if name in ("f24", "f25") else [0.5, -1, 2]
    assert objectives.get(name, 3)(point) == pytest.approx(BY_HAND[name], rel=1e-12)


def test_the_noisy_function_has_the_right_mean_and_follows_its_seed():
    points = np.tile([0.5, -1, 2], (20_000, 1))
    values = objectives.get("f28", 3, seed=1)(points)
    assert values.mean() == pytest.approx((0.5 + 1.5 + 5 / 3) / 2, rel=0.01)
    assert (values == objectives.get("f28", 3, seed=1)(points)).all()
    assert (values != objectives.get("f28", 3, seed=2)(points)).all()


@pytest.mark.parametrize("shifted", [False, True])
@pytest.mark.parametrize("name", objectives.NAMES)
def test_the_optimum_is_where_it_is_said_to_be(name, shifted):
    for dimension in (1, 2, 10, 30):
        f = objectives.get(name, dimension, shifted=shifted, seed=3)
        low, high = np.transpose(f.bounds)
        assert (low <= f.optimum_x).all() and (f.optimum_x <= high).all()
        assert f(f.optimum_x) == pytest.approx(f.optimum, abs=1e-12)
        points = np.random.default_rng(0).uniform(low, high, (200, dimension))
        assert f(points).shape == (200,) and f(points).min() >= f.optimum - 1e-9


def test_names_optima_and_shifts():
    assert len(objectives.NAMES) == 30 and objectives.get("Rastrigin").id == "f5"
    assert [objectives.get(name).optimum for name in ("f16", "f17", "f23")] == [-210, -1, -1]
    places = [tuple(objectives.get("f1", shifted=True, seed=s).optimum_x) for s in (0, 0, 1)]
    assert places[0] == places[1] != places[2]
    with pytest.raises(ValueError, match="did you mean 'rastrigin'"):
        objectives.get("rastrign")


def test_one_line_hands_a_function_to_tune_without_torch_or_mlflow():
    run_python(
        "-c",
        "import sys; from ctbade_tune import objectives, tune;"
        "result = tune(objectives.get('f1', 2), n_trials=20, seed=0, tracking=False);"
        "assert result.best_value < 0.1 and not {'torch', 'mlflow'} & set(sys.modules)",
    )
