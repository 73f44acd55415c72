import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import binomtest
from sklearn import metrics as reference

from benchmarks.evaluation import coverage
from ctbade_tune.results.report.scores import with_interval
from ctbade_tune.vision.metrics import (
    Decision,
    auc_gain,
    evaluate,
    evaluate_by_patient,
    fit_decision,
    positives_needed,
    resampling,
)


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
    p = decision.calibrated(logits)
    false_rate, true_rate, _ = reference.roc_curve(labels == 0, p[:, 0])
    called = decision.predict(p) == 0
    youden = called[labels == 0].mean() - called[labels == 1].mean()
    assert youden == pytest.approx((true_rate - false_rate).max())


def outputs(rng, counts, distance):
    """Of a network that weighed the classes equally, as ours do."""
    labels = np.repeat(np.arange(len(counts)), counts)
    signal = distance * np.eye(len(counts))[labels] + rng.normal(size=(len(labels), len(counts)))
    return labels, distance * signal


def recalls(decision, labels, logits):
    right = decision.predict(decision.calibrated(logits)) == labels
    return np.bincount(labels, right) / np.bincount(labels)


@pytest.mark.parametrize(
    ("shares", "positive"),
    [((95, 5), None), ((5, 95), None), ((60, 5, 35), None), ((60, 5, 35), 1), ((60, 5, 35), 0)],
)
@pytest.mark.parametrize("hundreds", [1, 20])
def test_a_rare_class_is_still_found_after_calibration(shares, positive, hundreds):
    rng = np.random.default_rng(0)
    decision = fit_decision(*outputs(rng, np.multiply(shares, hundreds), 1.0), positive)
    labels, logits = outputs(rng, np.multiply(shares, 200), 1.0)
    assert recalls(decision, labels, logits) == pytest.approx(
        recalls(Decision(), labels, logits), abs=0.1
    )
    rare = decision.calibrated(logits)[:, np.argmin(shares)]
    assert rare.mean() == pytest.approx(0.05, abs=0.04 / hundreds**0.5)


def test_even_classes_get_the_likeliest():
    assert fit_decision(*outputs(np.random.default_rng(0), (45, 55), 1.0), None).shares is None


@pytest.mark.parametrize("counts", [(60, 20), (30, 20, 30)])
def test_a_wanted_sensitivity_holds_on_new_images(counts):
    rng = np.random.default_rng(0)
    new = outputs(rng, np.multiply(counts, 100), 1.0)
    decisions = [fit_decision(*outputs(rng, counts, 1.0), 1, 0.9) for _ in range(60)]
    found = np.mean([recalls(decision, *new) for decision in decisions], axis=0)
    assert 0.9 <= found[1] < 0.94 and found.min() > 0.3


def test_few_positive_patients_are_all_found_however_many_slices_they_have():
    labels, logits = outputs(np.random.default_rng(0), (100, 100), 1.0)
    by_slices = fit_decision(labels, logits, 1, 0.9)
    by_patients = fit_decision(labels, logits, 1, 0.9, np.arange(200) // 20)
    assert recalls(by_slices, labels, logits)[1] < 0.95
    assert recalls(by_patients, labels, logits)[1] == 1
    assert [positives_needed(wanted) for wanted in (0.5, 0.8, 0.9, 0.95)] == [1, 4, 9, 19]


def test_a_wanted_sensitivity_leaves_a_margin_between_classes_that_are_apart():
    labels, logits = outputs(np.random.default_rng(0), (50, 50), 8.0)
    assert fit_decision(labels, logits, 1, 0.5).threshold == pytest.approx(0.5, abs=0.05)


def certain(answers, classes=2):
    return np.eye(classes)[answers]


@pytest.mark.parametrize(("found", "of"), [(5, 5), (0, 5), (7, 10), (99, 100)])
def test_a_share_of_independent_images_gets_the_exact_interval(found, of):
    labels = np.repeat([1, 0], [of, 50])
    answers = certain((np.arange(len(labels)) < found).astype(int))
    figures = evaluate(labels, answers, Decision(positive=1), np.arange(len(labels)))
    exact = pytest.approx(binomtest(found, of).proportion_ci(), abs=0.03)
    assert figures["intervals"]["sensitivity"] == exact == figures["recall_intervals"][1]


@pytest.mark.parametrize("positive", [None, 0])
@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("answer", ["right", "wrong", "constant", "tied"])
@pytest.mark.parametrize("groups", [1, 6])
def test_no_interval_is_a_point(positive, classes, answer, groups):
    patients = np.arange(6).repeat(2)
    labels, decision = patients % classes, Decision(positive=positive)
    answers = {
        "right": certain(labels, classes),
        "wrong": certain((labels + 1) % classes, classes),
        "constant": certain(0 * labels + 1, classes),
        "tied": np.full((12, classes), 1 / classes),
    }[answer]
    by_image = evaluate(labels, answers, decision, patients % groups)
    ids = list(map(str, patients))
    for figures in by_image, evaluate_by_patient(labels, answers, decision, patients % groups, ids):
        values = [figures[name] for name in figures["intervals"]] + figures["recall"]
        ends = [*figures["intervals"].values(), *figures["recall_intervals"]]
        always = {
            "auc",
            "accuracy",
            "f1",
            "sensitivity",
            "specificity",
            "brier",
            "average_precision",
        }
        assert figures["intervals"].keys() - {"ppv", "npv"} == always
        assert len(figures["recall"]) == classes
        names = [*figures["intervals"], *["recall"] * classes]
        for name, value, (low, high) in zip(names, values, ends, strict=True):
            most = 2 if name == "brier" and classes > 2 else 1
            assert 0 <= low <= value <= high <= most and high - low > 0.1
    low, high = auc_gain(labels, answers, answers, patients % groups)["interval"]
    assert low < -0.02 and high > 0.02


def test_rounding_makes_no_point_either():
    assert with_interval(1.0, [0.99996, 1.0]) == "1.000 (0.999 to 1.000)"


def test_what_the_labels_cannot_give_is_left_out():
    answers, ids = certain([0, 0, 0, 1], 3), np.arange(4)

    def given(labels, positive):
        figures = evaluate(np.array(labels), answers, Decision(positive=positive), ids)
        assert figures["intervals"].pop("brier")
        return {name: figures[name] for name in figures["intervals"]}, figures["recall"]

    assert given([0] * 4, 0) == ({"accuracy": 0.75, "sensitivity": 0.75}, [0.75, None, None])
    assert given([0] * 4, None) == given([0] * 4, 0)
    assert given([0] * 4, 1)[0] == {"accuracy": 0.75, "specificity": 0.75}
    figures, recall = given([0, 0, 1, 1], None)
    assert (figures["auc"], figures["sensitivity"], recall) == (0.75, 0.75, [1, 0.5, None])


@pytest.mark.parametrize(
    ("positives", "negatives", "slices", "aucs"),
    [(5, 45, 1, (0.9, 0.85)), (10, 10, 4, (0.9, 0.87)), (40, 40, 1, (0.75, 0.72))],
)
def test_intervals_cover_the_truth(positives, negatives, slices, aucs, monkeypatch):
    monkeypatch.setattr(resampling, "_RESAMPLES", 300)
    assert coverage(positives, negatives, slices, aucs, repeats=60).min() >= 0.9


def test_a_small_gain_shows_when_both_models_are_scored_on_the_same_resamples():
    labels, logits = outputs(np.random.default_rng(0), (200, 200), 1.0)
    old, new = (softmax(logits + lead * certain(labels), axis=1) for lead in (0, 0.15))
    gain = auc_gain(labels, new, old, np.arange(400))
    low, high = evaluate(labels, old, Decision(), np.arange(400))["intervals"]["auc"]
    assert 0 < gain["interval"][0] < gain["auc_gain"] < gain["interval"][1] < high - low
