"""This package scores class probabilities with intervals, and fits calibration and thresholds."""

from ctbade_tune.vision.metrics.decision import Decision, fit_decision, positives_needed
from ctbade_tune.vision.metrics.figures import auc_gain, evaluate, evaluate_by_patient
from ctbade_tune.vision.metrics.resampling import mean_auc_bounds
from ctbade_tune.vision.metrics.scores import SEARCH_METRICS, auc, mean_auc, mean_by, scorable

__all__ = [
    "SEARCH_METRICS",
    "Decision",
    "auc",
    "auc_gain",
    "evaluate",
    "evaluate_by_patient",
    "fit_decision",
    "mean_auc",
    "mean_auc_bounds",
    "mean_by",
    "positives_needed",
    "scorable",
]
