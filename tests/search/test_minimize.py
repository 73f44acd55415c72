import numpy as np
import pytest
from scipy.optimize import Bounds, OptimizeResult

from ctbade_tune import minimize, objectives
from ctbade_tune.search import DESAP, JADE, CTbADE

BOX = [(-5, 5)] * 3
NAMES = ["ctbade", "de", "jde", "code", "epsde", "jade", "mde_pbx", "p_ade", "desap"]


def sphere(x):
    return (x**2).sum(axis=-1)


@pytest.mark.parametrize("strategy", [*NAMES, JADE(mutation="rand-to-pbest"), DESAP(sizing="rel")])
def test_converges_inside_the_bounds_on_exactly_the_budget(strategy):
    f, seen = objectives.get("sphere", 3, shifted=True), []
    result = minimize(
        lambda x: seen.extend(x) or f(x), f.bounds, strategy=strategy, max_evaluations=10_007,
        seed=0, vectorized=True,
    )  # fmt: skip
    assert isinstance(result, OptimizeResult) and result.success
    assert result.nfev == len(seen) == 10_007 and np.abs(seen).max() <= 5.12
    assert result.fun == f(result.x) == f(np.array(seen)).min()
    # p-ADE pulls toward the origin, and this optimum is elsewhere.
    assert result.fun < (0.1 if strategy == "p_ade" else 1e-3)


def test_vectorized_or_not_is_the_same_run():
    one, many = (minimize(sphere, BOX, generations=20, seed=1, vectorized=v) for v in (0, 1))
    assert one.fun == many.fun and one.nit == 20 and one.nfev == 50 * 21


def test_code_costs_three_evaluations_a_member():
    assert minimize(sphere, BOX, strategy="code", population=10, generations=4).nfev == 10 + 120


def test_resolves_far_below_what_the_unit_cube_could():
    assert minimize(sphere, Bounds([-5] * 3, [5] * 3), seed=0, vectorized=True).fun < 1e-100


def test_history_and_callback():
    settings = CTbADE()
    result = minimize(sphere, BOX, strategy=settings, generations=10, callback=lambda r: r.nit == 3)
    assert result.nit == 3 and "callback" in result.message and not hasattr(settings, "x")
    assert result.history["F"] == pytest.approx([0.52, 0.556, 0.5992])
    assert result.history["CR"] == pytest.approx([0.88, 0.844, 0.8008])
    assert result.history["best"][-1] == result.fun


@pytest.mark.parametrize("strategy", NAMES)
def test_nan_is_worse_than_any_number(strategy):
    options = {"strategy": strategy, "generations": 25, "seed": 0, "vectorized": True}
    result = minimize(lambda x: np.where(x[:, 0] < 1, np.nan, sphere(x)), BOX, **options)
    assert result.success and result.x[0] >= 1
    hopeless = minimize(lambda x: x[:, 0] * np.nan, BOX, **options)
    assert not hopeless.success and "NaN" in hopeless.message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(0, 1), (2, 1)]}, r"bounds\[1\]"),
        ({"bounds": [(0, np.inf)]}, "finite"),
        ({"bounds": (0, 1)}, "pair for each"),
        ({"bounds": [(0, 1), (0,)]}, "cannot read"),
        ({"func": lambda x: x}, "one real number"),
        ({"func": lambda x: None}, "returned None"),
        ({"func": lambda x: x.sum(), "vectorized": True}, r"shape \(\)"),
        ({"population": 2}, "population=2"),
        ({"max_evaluations": 10}, "max_evaluations=10"),
        ({"strategy": "jaed"}, "did you mean 'jade'"),
        ({"strategy": "screened"}, "tune"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        minimize(**{"func": sphere, "bounds": BOX, **options})
