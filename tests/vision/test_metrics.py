import numpy as np
import pytest
from scipy.special import softmax
from sklearn import metrics as reference

from ctbade_tune.vision.metrics import Decision, evaluate, fit_decision


def noisy_logits(count, classes):
    """Calibrated by construction: labels are drawn from the logits' own probabilities."""
    rng = np.random.default_rng(0)
    logits = rng.normal(0, 1.5, (count, classes))
    return (logits + rng.gumbel(size=logits.shape)).argmax(axis=1), logits


@pytest.mark.parametrize("positive", [0, 1])
def test_figures_match_scikit_learn_for_either_positive_class(positive):
    labels, logits = noisy_logits(150, 2)
    p = np.rint(softmax(logits, axis=1) * 16) / 16  # with ties
    found = evaluate(labels, p, Decision(positive=positive, threshold=0.3), np.arange(150))
    truth, called = labels == positive, p[:, positive] >= 0.3
    assert found["auc"] == pytest.approx(reference.roc_auc_score(truth, p[:, positive]))
    assert found["f1"] == pytest.approx(reference.f1_score(truth, called))
    assert found["accuracy"] == pytest.approx((truth == called).mean())
    assert found["sensitivity"] == pytest.approx(called[truth].mean())
    assert found["specificity"] == pytest.approx(1 - called[~truth].mean())


def test_more_classes_are_averaged():
    labels, logits = noisy_logits(150, 3)
    p = softmax(logits, axis=1)
    found = evaluate(labels, p, Decision(), np.arange(150))
    assert found["auc"] == pytest.approx(reference.roc_auc_score(labels, p, multi_class="ovr"))
    assert found["f1"] == pytest.approx(reference.f1_score(labels, p.argmax(1), average="macro"))


def test_more_slices_of_the_same_patients_do_not_narrow_the_interval():
    labels, logits = noisy_logits(40, 2)
    rows = np.arange(40).repeat(9)

    def width(groups):
        found = evaluate(labels[rows], softmax(logits[rows], axis=1), Decision(), groups)
        return np.ptp(found["intervals"]["accuracy"])

    assert width(rows) / width(np.arange(360)) == pytest.approx(3, abs=0.6)


def test_calibration_undoes_overconfidence_and_bias():
    labels, logits = noisy_logits(5000, 2)
    distorted = 4 * logits + [3, 0]
    restored = fit_decision(labels, distorted, 0).probabilities(distorted)
    assert np.abs(restored - softmax(logits, axis=1)).max() < 0.04


def test_the_threshold_has_the_greatest_youden_index():
    labels, logits = noisy_logits(200, 2)
    decision = fit_decision(labels, logits, 0)
    p = decision.probabilities(logits)
    false_rate, true_rate, _ = reference.roc_curve(labels == 0, p[:, 0])
    called = decision.predict(p) == 0
    youden = called[labels == 0].mean() - called[labels == 1].mean()
    assert youden == pytest.approx((true_rate - false_rate).max())
