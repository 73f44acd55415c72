"""A shortcut tells the classes apart without the anatomy: by files, borders, tags or the site.

Each is reported only if chance would give as strong a result about once in a thousand sets.
"""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import norm
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier, RandomForestRegressor

from ctbade_tune.core.parameters import Floats, Ints
from ctbade_tune.vision.data.cases import CaseSet
from ctbade_tune.vision.data.reading.samples import THUMBNAIL, FileFacts
from ctbade_tune.vision.data.splits import deal
from ctbade_tune.vision.data.subgroups import sites_of
from ctbade_tune.vision.metrics import auc
from ctbade_tune.vision.targets.base import Target

FILE_PROPERTIES, SITE = "file_properties", "site"

_MOST_SITES = 200
_TELLING_AUC = 0.7
_CHANCE = 0.001
_FOREST_ROWS = 5000
_MOST_ROWS = 3000  # at most so many images are cross-validated
_BORDER = 4  # pixels of a thumbnail
_BYTES = 3  # the column of `_file_properties` that holds the size
_SHUFFLES = 4000
_TELLING_ASSOCIATION = 0.4  # Cramér's V


class Probe(NamedTuple):
    """A probe is the cross-validated score of a forest that sees only one possible shortcut."""

    auc: float
    telling: bool  # whether the AUC is high, and beyond chance


class Shortcuts(NamedTuple):
    """These are the results of all the probes. A probe that could not be run is None."""

    files: Probe | None
    files_without_bytes: Probe | None  # only if `files` is telling
    borders: Probe | None
    tags: dict[str, dict[str, str]]  # those that go with the class: {tag: {class: usual value}}
    site: Probe | None = None


def find_shortcuts(cases: CaseSet, rows: Ints, groups: Ints) -> Shortcuts:
    """Return what file properties, borders, DICOM tags and sites tell of the label in `rows`.

    Labels that are no classes are first put into a few, by their target's `contrast`.
    """
    data = cases.source
    names, all_labels = data.labelling.contrast(cases.labels)
    tags = _telling_tags(_files_of(cases), names, all_labels, rows, groups)
    if len(rows) > _MOST_ROWS:
        rows = _balanced_sample(all_labels, rows)
    labels, groups = all_labels[rows], groups[rows]
    if len(set(labels)) < max(len(names), 2):
        return Shortcuts(None, None, None, tags)
    files = without_bytes = None
    if data.files:
        properties = _file_properties(cases)[rows]
        files = _probe(_forest(40), properties, labels, groups)
        if files and files.telling:
            without_bytes = _probe(_forest(40), np.delete(properties, _BYTES, 1), labels, groups)
    trees = ExtraTreesClassifier(40, min_samples_leaf=2, random_state=0)
    borders = _probe(trees, _borders(cases.outlines(rows)), labels, groups)
    sites = shortcut_features(cases).get(SITE)
    site = None if sites is None else _probe(_forest(40), sites[rows], labels, groups)
    return Shortcuts(files, without_bytes, borders, tags, site)


def shortcut_features(cases: CaseSet) -> dict[str, Floats]:
    """Return what is known of each case without its pixels, by the name of its baseline."""
    features = {FILE_PROPERTIES: _file_properties(cases)} if cases.source.files else {}
    if cases.source.site_column:
        sites = sites_of(cases).of_case
        commonest = np.argsort(-np.bincount(sites), kind="stable")[:_MOST_SITES]
        features[SITE] = (sites[:, None] == commonest).astype(np.float32)
    return features


def shortcut_outputs(features: Floats, cases: CaseSet, target: Target, train: Ints) -> Floats:
    """Return outputs for every case from a forest that sees only these features.

    Those of the `train` cases come from the trees that left them out.
    """
    wanted = np.nan_to_num(target.encoded(cases.labels[train]))
    forest = RandomForestRegressor(
        100, min_samples_leaf=2, max_features="sqrt", oob_score=True, random_state=0,
        max_samples=min(len(train), _FOREST_ROWS),
    )  # fmt: skip
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It warns of a lone column, and of very few cases.
        outputs = forest.fit(features[train], wanted).predict(features).reshape(len(cases), -1)
    outputs[train] = forest.oob_prediction_.reshape(len(train), -1)
    return np.asarray(outputs)


def _forest(trees: int) -> Any:
    return RandomForestClassifier(trees, min_samples_leaf=2, random_state=0)


def _files_of(cases: CaseSet) -> list[FileFacts]:
    return [cases.source.files[row] for row in cases.firsts] if cases.source.files else []


def _balanced_sample(labels: Ints, rows: Ints) -> Ints:
    """Return a sample of `rows` with a cap on each class, so that a rare one stays whole."""
    shuffled, classes = np.random.default_rng(0).permutation(rows), np.unique(labels[rows])
    per_class = max(_MOST_ROWS // len(classes), 10)
    return np.concatenate([shuffled[labels[shuffled] == label][:per_class] for label in classes])


def _file_properties(cases: CaseSet) -> Any:
    """Return each case's width, height, aspect, bytes, mode, format, extension and any depth."""
    files = _files_of(cases)
    numbers = [(file.width, file.height, file.width / file.height, file.size) for file in files]
    words = np.array([(file.mode, file.format, file.extension) for file in files])
    codes = [np.unique(column, return_inverse=True)[1] for column in words.T]
    return np.column_stack([numbers, *codes, *([cases.depths] if cases.depth else [])])


def _borders(thumbnails: Any) -> Any:
    """Return the mean and standard deviation of each small square along the four edges."""
    count = THUMBNAIL // _BORDER
    squares = thumbnails.reshape(-1, count, _BORDER, count, _BORDER).swapaxes(2, 3)
    edge = np.ones((count, count), bool)
    edge[1:-1, 1:-1] = False
    return np.hstack([squares[:, edge].mean((2, 3)), squares[:, edge].std((2, 3))])


def _probe(forest: Any, features: Any, labels: Ints, groups: Ints) -> Probe | None:
    """Return the forest's AUC over three folds that keep patients together.

    It is None if no fold has every class in both its parts.
    """
    classes = len(set(labels))
    fold_of = deal(labels, groups, [1.0] * 3, np.random.default_rng(0))
    scores = [
        auc(labels[held], forest.fit(features[~held], labels[~held]).predict_proba(features[held]))
        for held in (fold_of == fold for fold in range(3))
        if len(set(labels[held])) == len(set(labels[~held])) == classes
    ]
    if not scores:
        return None
    # This is the AUC's standard deviation with no signal (Mann-Whitney), counting patients.
    # Cross-validation reuses its images for training, which makes it about a fifth larger.
    sizes = np.array([len(set(groups[labels == label])) for label in range(classes)])
    total = sizes.sum()
    spread = 1.2 * np.sqrt(np.mean((total + 1) / (12 * sizes * (total - sizes))) / (classes - 1))
    mean = float(np.mean(scores))
    return Probe(mean, mean >= _TELLING_AUC and bool(norm.sf(mean, 0.5, spread) < _CHANCE))


def _telling_tags(
    files: Sequence[FileFacts], names: Sequence[str], labels: Ints, rows: Ints, groups: Ints
) -> dict[str, dict[str, str]]:
    """Return {tag: {class: usual value}} for the DICOM tags that are associated with the class."""
    if not any(facts.tags for facts in files):
        return {}
    # A patient's slices are not independent, so one image stands for each patient and class.
    shuffled = np.random.default_rng(0).permutation(rows)
    chosen = np.array(list({(groups[index], labels[index]): index for index in shuffled}.values()))
    chosen = chosen[:_MOST_ROWS]
    labels, tags = labels[chosen], [files[index].tags or {} for index in chosen]
    found = {}
    for name in sorted({name for header in tags for name in header}):
        values = [header.get(name, "") for header in tags]
        if len(set(values)) > 1 and _is_associated(_codes(values), labels):
            found[name] = {
                names[label]: _usual_value(
                    [
                        value
                        for value, own_label in zip(values, labels, strict=True)
                        if own_label == label
                    ]
                )
                for label in np.unique(labels)
            }
    return found


def _codes(values: Sequence[str]) -> Ints:
    """Return a category for each value.

    Numbers that vary from file to file, as windows do, are binned by quartile.
    """
    if len(set(values)) > 8:
        with suppress(ValueError):
            numbers = np.array([float(value or "-inf") for value in values])
            return np.searchsorted(np.sort(numbers)[np.arange(1, 4) * len(numbers) // 4], numbers)
    return np.unique(values, return_inverse=True)[1]


def _is_associated(codes: Ints, labels: Ints) -> bool:
    """Return whether the codes are strongly associated with the labels, and beyond chance.

    It uses a permutation test, since the counts are often too small for chi-squared's tables.
    """
    codes, labels = (np.unique(column, return_inverse=True)[1] for column in (codes, labels))
    shape = codes.max() + 1, labels.max() + 1
    expected = np.outer(np.bincount(codes), np.bincount(labels)) / len(codes)

    def chi_squared(order: Ints) -> float:
        counts = np.bincount(codes * shape[1] + order, minlength=expected.size).reshape(shape)
        return float(((counts - expected) ** 2 / expected).sum())

    observed, rng = chi_squared(labels), np.random.default_rng(0)
    if min(shape) < 2 or observed < _TELLING_ASSOCIATION**2 * len(codes) * (min(shape) - 1):
        return False
    reached = sum(chi_squared(rng.permutation(labels)) >= observed - 1e-9 for _ in range(_SHUFFLES))
    return reached < _CHANCE * _SHUFFLES


def _usual_value(values: list[str]) -> str:
    """Return a tag's commonest value with its share, or its median if the numbers vary widely."""
    [(value, count)] = Counter(values).most_common(1)
    if 4 * count < len(values):
        with suppress(ValueError):
            return f"about {np.median([float(text) for text in values if text]):g}"
    return f"{value or 'not stated'} ({count / len(values):.0%})"
