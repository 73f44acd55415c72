import numpy as np
import pytest
from scipy.special import softmax

from ctbade_tune.classifier import blending
from ctbade_tune.vision.metrics import auc
from ctbade_tune.vision.targets.classes import Classes
from ctbade_tune.vision.targets.findings import Findings

COUNT = 400
LABELS, EVERY = np.arange(COUNT) % 2, np.ones(COUNT, bool)


def blender_of(outputs, families, labels):
    return blending.Blender(Classes("ab"), outputs, families, labels)


def logits(*strengths, seed=0):
    margins = np.random.default_rng(seed).normal(size=(len(strengths), COUNT))
    margins += np.outer(strengths, LABELS - 0.5)
    return np.stack([-margins, margins], axis=2) / 2


def test_good_families_share_the_weight_whatever_their_scale_and_noise_gets_little():
    scaled = logits(2, 2, 0) * np.array([3, 0.5, 1])[:, None, None]
    shares, scales = blender_of(scaled, "abc", LABELS).fit(EVERY)
    assert shares.sum() == pytest.approx(1) and shares[2] * scales[2] < 0.2 * shares[1] * scales[1]
    assert shares[0] * scales[0] * 3 == pytest.approx(shares[1] * scales[1] * 0.5, rel=0.35)


def test_within_a_family_a_clearly_worse_trial_gets_nothing():
    assert blender_of(logits(3, 1), "aa", LABELS).fit(EVERY)[0].tolist() == [1, 0]


def test_cross_fitted_logits_do_not_flatter_a_choice_among_noise():
    def score(seed):
        blender = blender_of(logits(*[0] * 30, seed=seed), "a" * 30, LABELS)
        return auc(LABELS, softmax(blender.cross_fitted(np.arange(COUNT) // 2), axis=1))

    assert np.mean([score(seed) for seed in range(6)]) == pytest.approx(0.5, abs=0.03)


def test_only_images_that_every_family_has_scored_count():
    partial = logits(2, 2)
    partial[1, 200:] = np.nan
    blended = blender_of(partial, "ab", LABELS).cross_fitted(np.arange(COUNT) // 2)
    assert np.isfinite(blended[:200]).all() and np.isnan(blended[200:]).all()


def test_for_findings_a_weak_family_does_not_dilute_a_strong_one():
    rng = np.random.default_rng(0)
    labels = (rng.random((600, 4)) < 0.2).astype(np.int8)
    strong = labels - 0.2 + rng.normal(0, 0.5, labels.shape)
    outputs = np.array([strong, strong + rng.normal(0, 0.7, labels.shape)])
    blender = blending.Blender(Findings(list("abcd")).fitted_to(labels), outputs, range(2), labels)
    assert blender.fit(np.ones(600, bool))[0][0] > 0.85
