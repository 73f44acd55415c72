"""How often the reported intervals hold the truth, and how many copies the fingerprints find."""

from __future__ import annotations

import io

import numpy as np
from PIL import Image
from scipy.special import softmax
from scipy.stats import norm

from benchmarks.harness.paths import SHARED
from benchmarks.harness.tables import publish
from ctbade_tune.vision import load_images
from ctbade_tune.vision.data.fingerprints import find_copies, fingerprints_of
from ctbade_tune.vision.data.imageset import THUMBNAIL
from ctbade_tune.vision.data.reading.decoding.pictures import squared
from ctbade_tune.vision.metrics import Decision, auc_gain, evaluate

REPEATS = 300
# Positive and negative patients, images of each, and the true AUC of two models.
SETTINGS = [
    (5, 95, 1, (0.9, 0.85)),
    (10, 10, 8, (0.9, 0.87)),
    (30, 30, 1, (0.99, 0.97)),
    (100, 100, 1, (0.75, 0.72)),
]
COPIES = {"half size, JPEG 75": (None, 75), "48 px, JPEG 90": (48, 90), "28 px, JPEG 75": (28, 75)}
COPIED = 100


def coverage(
    positives: int, negatives: int, slices: int, aucs: tuple[float, float], repeats: int = REPEATS
) -> np.ndarray:
    """Of the AUC, the sensitivity and the gain.

    Scores are normal. They correlate by 0.64 within a patient, and by 0.9 between the models.
    """
    rng, distances = np.random.default_rng(0), 2**0.5 * norm.ppf(aucs)
    labels = np.repeat([1, 0], [positives, negatives]).repeat(slices)
    groups, covered = np.arange(len(labels)) // slices, []
    truths = aucs[0], norm.cdf(distances[0] / 2), aucs[0] - aucs[1]
    for _ in range(repeats):
        noise = 0.8 * rng.normal(size=len(labels))[groups] + 0.6 * rng.normal(size=len(labels))
        noises = noise, 0.9 * noise + 0.19**0.5 * rng.normal(size=len(labels))
        new, old = (
            softmax(np.outer(own + distance * (labels - 0.5), [0, 1]), axis=1)
            for own, distance in zip(noises, distances, strict=True)
        )
        found = evaluate(labels, new, Decision(positive=1), groups)["intervals"]
        gain = auc_gain(labels, new, old, groups)["interval"]
        low, high = np.transpose([found["auc"], found["sensitivity"], gain])
        covered.append((low <= truths) & (truths <= high))
    return np.mean(covered, axis=0)


def copy_of(path: str, side: int | None, quality: int) -> np.ndarray:
    picture, content = Image.open(path).convert("L"), io.BytesIO()
    size = (side, side) if side else (picture.width // 2, picture.height // 2)
    picture.resize(size).save(content, "JPEG", quality=quality)
    return np.asarray(squared(Image.open(content), THUMBNAIL))


def copies_found(name: str) -> list[object]:
    """Every second image is known. Some of those are copied, and the others are strangers."""
    data = load_images(SHARED / "data" / name)
    known, paths = fingerprints_of(data.thumbnails[::2]), data.paths[::2]
    paths = paths[:: len(paths) // COPIED][:COPIED]
    sets = [np.array([copy_of(path, *how) for path in paths]) for how in COPIES.values()]
    found = [
        np.any(find_copies(fingerprints_of(s), known), 0) for s in (*sets, data.thumbnails[1::2])
    ]
    return [name, *(f"{each.sum()} of {len(each)}" for each in found)]


if __name__ == "__main__":
    header = ["positive patients", "negative", "images each", "true AUCs"]
    rows = [
        [*setting[:3], "{} and {}".format(*setting[3]), *(f"{c:.2f}" for c in coverage(*setting))]
        for setting in SETTINGS
    ]
    publish("results.md", "coverage", [*header, "AUC", "sensitivity", "gain"], rows)
    rows = [copies_found(name) for name in ("covid-xray", "covid-ct")]
    publish("results.md", "copies", ["set", *COPIES, "other images"], rows)
