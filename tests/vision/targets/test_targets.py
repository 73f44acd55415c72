"""Each target's figures, loss, calibration and decision, on outputs that no network made."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

from ctbade_tune.vision.targets import TARGETS, Classes, Findings, Grades, Values
from ctbade_tune.vision.targets.base import Cases
from ctbade_tune.vision.training.ridge import fit_ridge

NOTHING_WANTED = None, None


def drawn(name, count=600, seed=0):
    """Return a fitted target, its cases, and outputs that know something of them."""
    rng = np.random.default_rng(seed)
    hidden = rng.normal(size=(count, 3))
    target, labels = {
        "class": (Classes("abc"), hidden.argmax(axis=1)),
        "findings": (Findings("abc"), (hidden > [0, 1, 1.8]).astype(np.int8)),
        "grade": (Grades("0123"), np.searchsorted([-0.5, 0.5, 1.5], hidden[:, 0])),
        "value": (Values([]), 1000 + 50 * hidden[:, 0]),
    }[name]
    target = target.fitted_to(labels)
    outputs = (hidden + rng.normal(size=hidden.shape) * 0.7)[:, : target.width]
    return target, Cases(labels, np.arange(count) // 2, [""] * count), outputs


def judged(target, cases, outputs, wanted=NOTHING_WANTED):
    rule = target.calibrate(outputs, cases, wanted)
    predictions = rule.calibrated(outputs)
    return target.figures(predictions, cases, rule), predictions, rule.predict(predictions)


def test_the_figures_of_findings_are_scikit_learns():
    target, cases, outputs = drawn("findings")
    figures, predictions, called = judged(target, cases, outputs)
    assert figures["auc"] == pytest.approx(metrics.roc_auc_score(cases.labels, predictions))
    recalls = metrics.recall_score(cases.labels, called, average=None)
    assert [own["sensitivity"] for own in figures["by_class"].values()] == pytest.approx(recalls)
    assert predictions.mean(axis=0) == pytest.approx(cases.labels.mean(axis=0), abs=0.01)


def test_the_figures_of_grades_are_scikit_learns():
    target, cases, outputs = drawn("grade")
    figures, predictions, called = judged(target, cases, outputs)
    kappa = metrics.cohen_kappa_score(cases.labels, called, weights="quadratic")
    assert figures["kappa"] == pytest.approx(kappa) and kappa > 0.6
    assert figures["mae"] == pytest.approx(metrics.mean_absolute_error(cases.labels, called))
    assert figures["accuracy"] == pytest.approx(metrics.accuracy_score(cases.labels, called))
    assert predictions.sum(axis=1) == pytest.approx(1) and predictions.min() >= 0
    assert predictions.mean(axis=0) == pytest.approx(np.bincount(cases.labels) / 600, abs=0.02)


def test_the_figures_of_values_are_scikit_learns_and_beat_the_median():
    target, cases, outputs = drawn("value")
    figures, _, called = judged(target, cases, outputs)
    assert figures["mae"] == pytest.approx(metrics.mean_absolute_error(cases.labels, called))
    assert figures["rmse"] == pytest.approx(metrics.root_mean_squared_error(cases.labels, called))
    assert figures["r2"] == pytest.approx(metrics.r2_score(cases.labels, called))
    median = target.baselines(cases.labels, cases)["median"]
    assert median["mae"] == pytest.approx(np.abs(cases.labels - np.median(cases.labels)).mean())
    assert figures["intervals"]["mae"][1] < median["intervals"]["mae"][0]


@pytest.mark.parametrize("name", ["findings", "grade", "value"])
def test_the_headlines_interval_holds_the_truth_about_as_often_as_it_says(name):
    target, cases, outputs = drawn(name, 4000)
    rule, headline = target.calibrate(outputs, cases, NOTHING_WANTED), target.metrics[0]
    predictions, hits = rule.calibrated(outputs), 0
    truth = target.resampled(predictions, cases, rule)(np.ones((1, 4000)), np.zeros(1))[0][0]
    for rows in np.split(np.arange(4000), 25):
        part = Cases(cases.labels[rows], rows, [])
        low, high = target.figures(predictions[rows], part, rule)["intervals"][headline]
        hits += low <= truth <= high
    assert hits >= 22


@pytest.mark.parametrize("name", TARGETS)
def test_a_better_model_has_a_gain_and_its_rule_runs_alike_in_torch(name):
    target, cases, outputs = drawn(name)
    worse = outputs + np.random.default_rng(1).normal(size=outputs.shape) * 2
    rules = [target.calibrate(own, cases, NOTHING_WANTED) for own in (outputs, worse)]
    new, old = ((r.calibrated(own), r) for r, own in zip(rules, (outputs, worse), strict=True))
    assert (
        target.gain(new, old, cases)["interval"][0]
        > 0
        > target.gain(old, new, cases)["interval"][1]
    )
    in_torch = rules[0].calibrated_tensor(torch.tensor(outputs).float()).numpy()
    assert rules[0].agree(in_torch, new[0], 1e-3) and not rules[0].agree(old[0], new[0], 1e-3)


@given(st.integers(0, 100))
def test_an_unknown_label_counts_in_neither_loss_nor_score(seed):
    target, cases, outputs = drawn("findings", 60, seed)
    is_unknown = np.random.default_rng(seed).random(outputs.shape) < 0.3
    labels, other = np.where(is_unknown, -1, cases.labels), outputs + 9 * is_unknown
    encoded, params = torch.tensor(target.training_labels(labels)), {"label_smoothing": 0.1}
    for measure in (
        lambda own: target.score("auc", own, labels),
        lambda own: target.losses(own, labels),
        lambda own: target.training_losses(torch.tensor(own), encoded, params).numpy(),
    ):
        assert measure(other) == pytest.approx(measure(outputs))


def test_a_head_leaves_a_row_out_only_for_the_outputs_that_it_does_not_know():
    rng = np.random.default_rng(0)
    features, targets = torch.tensor(rng.normal(size=(40, 5))).float(), rng.normal(size=(40, 2))
    gappy, nothing = targets.copy(), np.arange(0)
    gappy[:10, 1] = np.nan
    [head] = fit_ridge(features, gappy, np.ones(40), [nothing], 0.3)
    whole, without = fit_ridge(features, targets, np.ones(40), [nothing, np.arange(10)], 0.3)
    assert torch.allclose(head.weight, torch.stack([whole.weight[0], without.weight[1]]), atol=1e-6)


def test_a_finding_without_a_positive_is_named_and_left_out_of_the_mean():
    target, cases, outputs = drawn("findings")
    cases.labels[:, 2] = 0
    figures, predictions, called = judged(target, cases, outputs)
    assert figures["left_out"] == ["c"] and figures["by_class"]["c"]["auc"] is None
    expected = metrics.roc_auc_score(cases.labels[:, :2], predictions[:, :2])
    assert figures["auc"] == pytest.approx(expected) and not called[:, 2].any()


def test_a_wanted_sensitivity_holds_for_every_finding():
    figures, *_ = judged(*drawn("findings"), wanted=(None, 0.9))
    assert all(own["sensitivity"] >= 0.9 for own in figures["by_class"].values())


def test_patients_are_decided_by_a_threshold_that_was_fitted_on_patients():
    """A sick patient shows it in one image of eight, so the images' threshold calls everyone."""
    rng, patients = np.random.default_rng(0), np.arange(1600) // 8
    labels = patients % 2
    scores = rng.normal(size=1600) + 8 * labels * (np.arange(1600) % 8 == 0)
    target, cases = Classes("ab"), Cases(labels, patients, list(map(str, patients)))
    rule = target.calibrate(outputs := np.outer(scores, (0, 1)), cases, (1, 0.9))
    by_patient = target.by_patient(rule.calibrated(outputs), cases, rule)
    assert by_patient["sensitivity"] >= 0.9 and by_patient["specificity"] > 0.7
