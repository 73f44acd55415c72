"""What a reviewer does with predictions.csv: compute each figure again, with scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit
from sklearn import metrics as sk
from sklearn.linear_model import LogisticRegression


def read_predictions(path):
    return pd.read_csv(path, dtype=str, keep_default_na=False)


def of_one_class(truth, called, scores):
    logits = logit(scores.clip(1e-12, 1 - 1e-12))
    overlaps = logits[truth].min() < logits[~truth].max()
    fit = LogisticRegression(C=np.inf, tol=1e-10, max_iter=10_000)
    return {
        "auc": sk.roc_auc_score(truth, scores),
        "sensitivity": sk.recall_score(truth, called),
        "specificity": sk.recall_score(~truth, ~called),
        "f1": sk.f1_score(truth, called),
        "ppv": sk.precision_score(truth, called) if called.any() else None,
        "npv": sk.precision_score(~truth, ~called) if not called.all() else None,
        "average_precision": sk.average_precision_score(truth, scores),
        "brier": sk.brier_score_loss(truth, scores),
        "calibration_slope": fit.fit(logits[:, None], truth).coef_[0, 0] if overlaps else None,
    }


def mean_of(by_class, name):
    known = [own[name] for own in by_class if own[name] is not None]
    return np.mean(known) if known else None


def recomputed(rows, metrics):
    """Return the figures of these rows, and those of each class."""
    target, classes, labels, said = (
        metrics["target"],
        metrics["classes"],
        rows.label,
        rows.prediction,
    )
    if target == "value":
        pair = labels.astype(float), said.astype(float)
        errors = {"mae": sk.mean_absolute_error(*pair), "rmse": sk.root_mean_squared_error(*pair)}
        return errors | {"r2": sk.r2_score(*pair)}, {}
    if target == "grade":
        pair = labels.map(classes.index), said.map(classes.index)
        kappa = sk.cohen_kappa_score(*pair, labels=range(len(classes)), weights="quadratic")
        others = {"mae": sk.mean_absolute_error(*pair), "accuracy": sk.accuracy_score(*pair)}
        return {"kappa": kappa, **others}, {}
    by_class = {}
    for name in classes:
        truth, called = (np.array([name in cell.split("|") for cell in c]) for c in (labels, said))
        own = of_one_class(truth, called, rows[f"p_{name}"].to_numpy(float))
        by_class[name] = own | {"recall": own["sensitivity"]}
    if target == "findings":
        return {"auc": mean_of(by_class.values(), "auc")}, by_class
    chosen = [by_class[metrics["positive"]]] if metrics["positive"] else [*by_class.values()]
    figures = {name: mean_of(chosen, name) for name in chosen[0]}
    probabilities = rows[[f"p_{name}" for name in classes]].to_numpy(float)
    return figures | {
        "auc": mean_of(by_class.values(), "auc"),
        "accuracy": sk.accuracy_score(labels, said),
        "brier": sk.brier_score_loss(
            labels.map(classes.index), probabilities, labels=range(len(classes))
        ),
    }, by_class


def assert_recomputed(stated, rows, metrics):
    """Check every figure that has an interval, and that the interval holds it."""
    figures, by_class = recomputed(rows, metrics)
    assert stated["cases"] == len(rows) and stated["groups"] == rows.group.nunique()
    for found, expected in (
        (stated, figures),
        *((stated["by_class"][n], by_class[n]) for n in by_class),
    ):
        assert found["intervals"]
        for name, (low, high) in found["intervals"].items():
            assert found[name] == pytest.approx(expected[name], abs=1e-4, rel=1e-3), name
            assert low <= found[name] <= high
