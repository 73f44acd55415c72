import numpy as np
import pytest
from scipy.special import softmax

from ctbade_tune.classifier.auto.blending import Blender
from ctbade_tune.vision.metrics import auc

COUNT = 400
LABELS, EVERY = np.arange(COUNT) % 2, np.ones(COUNT, bool)


def logits(*strengths, seed=0):
    margins = np.random.default_rng(seed).normal(size=(len(strengths), COUNT))
    margins += np.outer(strengths, LABELS - 0.5)
    return np.stack([-margins, margins], axis=2) / 2


def test_good_families_share_the_weight_whatever_their_scale_and_noise_gets_little():
    scaled = logits(2, 2, 0) * np.array([3, 0.5, 1])[:, None, None]
    shares, scales = Blender(scaled, "abc", LABELS).fit(EVERY)
    assert shares.sum() == pytest.approx(1) and shares[2] < min(shares[:2])
    assert shares[0] * scales[0] * 3 == pytest.approx(shares[1] * scales[1] * 0.5, rel=0.35)


def test_within_a_family_a_clearly_worse_trial_gets_nothing():
    assert Blender(logits(3, 1), "aa", LABELS).fit(EVERY)[0].tolist() == [1, 0]
    assert Blender(logits(1, 3), "ab", LABELS, single=True).fit(EVERY)[0].tolist() == [0, 1]


def test_cross_fitted_logits_do_not_flatter_a_choice_among_noise():
    def score(seed):
        blender = Blender(logits(*[0] * 30, seed=seed), "a" * 30, LABELS, single=True)
        return auc(LABELS, softmax(blender.cross_fitted(np.arange(COUNT) // 2), axis=1))

    assert np.mean([score(seed) for seed in range(6)]) == pytest.approx(0.5, abs=0.03)


def test_only_images_that_every_family_has_scored_count():
    partial = logits(2, 2)
    partial[1, 200:] = np.nan
    blended = Blender(partial, "ab", LABELS).cross_fitted(np.arange(COUNT) // 2)
    assert np.isfinite(blended[:200]).all() and np.isnan(blended[200:]).all()
