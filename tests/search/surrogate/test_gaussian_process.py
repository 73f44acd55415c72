"""The Gaussian process against finite differences, and against scikit-learn's."""

import numpy as np
import pytest
from scipy import integrate, stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import DotProduct, Matern

from ctbade_tune import Choice, Float, Int
from ctbade_tune.core.space import Space
from ctbade_tune.search.base import Proposal
from ctbade_tune.search.surrogate.curves import Curves, outcome_of, rungs_of
from ctbade_tune.search.surrogate.gaussian_process import (
    Kernel,
    Posterior,
    _inverse_factor,
    log_unit_improvement,
)

SPACE = Space({"x": Float(0, 1), "y": Float(0, 1), "n": Int(1, 9), "kind": Choice(list("abc"))})


def trials(seed, max_epochs=None, count=15):
    """Rows, their curves, and settings away from the prior. With epochs, some were stopped."""
    rng = np.random.default_rng(seed)
    rows, outcomes = SPACE.snap(rng.random((count, len(SPACE)))), []
    for index, row in enumerate(rows):
        epochs = [8, 1, 2, 8, 4][index % 5] if max_epochs else 1
        floor = np.sin(4 * row[0]) + row[1] * row[2] + row[3]
        curve = [(e, floor + (1 + rng.random()) / e) for e in range(1, epochs + 1)]
        loss, stopped = min(value for _, value in curve), epochs < (max_epochs or 1)
        outcomes.append(outcome_of(Proposal(row), loss, curve, stopped, max_epochs))
    settings = Kernel(SPACE, always_bowl=True).prior + rng.normal(0, 0.5, len(SPACE) + 2)
    return rows, Curves(outcomes, len(rungs_of(max_epochs))), settings


class Split(Matern):
    """Matérn on the features, times the first "length"; plus a dot product on the trend's terms."""

    def __call__(self, x, y=None, eval_gradient=False):
        y, width = x if y is None else y, len(self.length_scale) - 1
        shape = Matern(self.length_scale[1:], nu=2.5)(x[:, :width], y[:, :width])
        return self.length_scale[0] * shape + DotProduct(0.0)(x[:, width:], y[:, width:])

    def diag(self, x):
        return self(x).diagonal().copy()


def inputs(kernel, rows):
    features = kernel.features(rows)
    return np.hstack([features, kernel.terms(rows, features)])


def reference(kernel, settings, features, targets, noise=None):
    lengths, amplitude, usual = np.exp(settings[:-2]), *np.exp(settings[-2:])
    covariance = Split(np.append(amplitude, lengths[kernel.columns]))
    alpha = (usual if noise is None else noise) + 1e-6
    model = GaussianProcessRegressor(covariance, alpha=alpha, optimizer=None)
    return model.fit(features, targets)


@pytest.mark.parametrize("max_epochs", [None, 8])
@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_is_that_of_finite_differences(seed, max_epochs):
    rows, curves, settings = trials(seed, max_epochs)
    cost = Kernel(SPACE, always_bowl=True).negative_log_posterior(rows, curves)
    steps = np.eye(len(settings)) * 1e-5
    slopes = [(cost(settings + step)[0] - cost(settings - step)[0]) / 2e-5 for step in steps]
    assert cost(settings)[1] == pytest.approx(slopes, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_likelihood_is_scikit_learns(seed):
    (rows, curves, settings), kernel = trials(seed), Kernel(SPACE, always_bowl=True)
    cost = kernel.negative_log_posterior(rows, curves)

    def gap(logs):
        model = reference(kernel, logs, inputs(kernel, rows), curves.surprises[:, 0])
        of_prior = (((logs - kernel.prior) / kernel._spread) ** 2).sum() / 2
        return cost(logs)[0] - of_prior + model.log_marginal_likelihood_value_

    assert gap(settings) == pytest.approx(gap(kernel.prior))


@pytest.mark.parametrize("pending", [0, 2])
@pytest.mark.parametrize("seed", range(3))
def test_the_posterior_is_scikit_learns(seed, pending):
    (rows, curves, settings), kernel = trials(seed), Kernel(SPACE, always_bowl=True)
    new = SPACE.snap(np.random.default_rng(9).random((20, len(SPACE))))
    posterior = Posterior(kernel, settings, rows, curves, new[:pending])
    model = reference(kernel, settings, inputs(kernel, rows), curves.surprises[:, 0])
    if pending:  # they score as predicted, and almost without noise
        believed = model.predict(inputs(kernel, new[:pending]))
        noise = np.append([np.exp(settings[-1])] * len(rows), [1e-4] * pending)
        features = inputs(kernel, np.vstack([rows, new[:pending]]))
        model = reference(kernel, settings, features, np.append(curves.surprises, believed), noise)
    mean, covariance = model.predict(inputs(kernel, new), return_cov=True)
    assert posterior.predict(new)[0] == pytest.approx(mean, abs=1e-6)
    assert posterior.predict(new)[1] == pytest.approx(np.sqrt(covariance.diagonal()), abs=1e-6)
    spread = np.sqrt(covariance[4, 4] + covariance[5, 5] - 2 * covariance[4, 5])
    assert posterior.lead(new[4], new[5]) == pytest.approx((mean[5] - mean[4]) / spread, abs=1e-6)


def test_layers_are_separate_processes_whose_sum_is_the_last_loss():
    (rows, curves, settings), kernel = trials(0, 8), Kernel(SPACE, always_bowl=True)
    new = SPACE.snap(np.random.default_rng(9).random((20, len(SPACE))))
    slopes = [step.slope for step in curves.steps]
    weights = np.array([s.scatter * np.prod(slopes[at + 1 :]) for at, s in enumerate(curves.steps)])
    mean = variance = 0.0
    for layer, weight in enumerate(weights / np.linalg.norm(weights)):
        took = curves.reached[:, layer]
        features = inputs(kernel, rows[curves.order][took])
        model = reference(kernel, settings, features, curves.surprises[took, layer])
        its_mean, deviation = model.predict(inputs(kernel, new), return_std=True)
        mean, variance = mean + weight * its_mean, variance + (weight * deviation) ** 2
    found = Posterior(kernel, settings, rows, curves, rows[:0]).predict(new)
    assert len(weights) == 4 and not curves.reached.all()
    assert found[0] == pytest.approx(mean, abs=1e-6)
    assert found[1] == pytest.approx(np.sqrt(variance), abs=1e-6)


def test_a_refit_makes_the_settings_more_probable():
    (rows, curves, settings), kernel = trials(0, 8), Kernel(SPACE, always_bowl=True)
    cost = kernel.negative_log_posterior(rows, curves)
    assert cost(kernel.refit(rows, curves, settings))[0] < cost(settings)[0] - 0.5


@pytest.mark.parametrize("lead", [-5.0, -1.0, 0.0, 2.5])
def test_expected_improvement_is_its_integral(lead):
    expected = integrate.quad(lambda gain: gain * stats.norm.pdf(gain - lead), 0, 20)[0]
    assert log_unit_improvement(np.array(lead)) == pytest.approx(np.log(expected), abs=1e-4)


def test_a_matrix_just_short_of_positive_definite_gets_more_jitter():
    covariance = np.ones((5, 5)) - 1e-4 * np.eye(5)
    factor = _inverse_factor(covariance, 0.0)
    assert factor @ covariance @ factor.T == pytest.approx(np.eye(5), abs=1e-6)
    assert covariance == pytest.approx(np.ones((5, 5)), abs=1e-3)


@pytest.mark.parametrize("off_diagonal", [2.0, np.nan, np.inf])
def test_a_failed_factorisation_is_an_error(off_diagonal):
    with pytest.raises(np.linalg.LinAlgError, match="cannot be factorised"):
        _inverse_factor(np.array([[1, off_diagonal], [off_diagonal, 1]]), 0.01)
