"""Tune hyperparameters with convergence-track adaptive differential evolution."""

from typing import TYPE_CHECKING

from ctbade_tune.lazy import lazy_exports

__version__ = "0.3.0"

__all__ = [
    "Choice",
    "Float",
    "History",
    "Int",
    "Result",
    "Script",
    "SpaceExhausted",
    "Study",
    "StudyError",
    "Trial",
    "TrialRecord",
    "TrialStopped",
    "drop",
    "enqueue",
    "evaluate_classifier",
    "load",
    "minimize",
    "objectives",
    "tune",
    "tune_classifier",
]

if TYPE_CHECKING:
    from ctbade_tune import objectives
    from ctbade_tune.classifier.job import tune_classifier
    from ctbade_tune.classifier.outside_check import evaluate_classifier
    from ctbade_tune.core.parameters import Choice, Float, Int
    from ctbade_tune.core.records import TrialRecord
    from ctbade_tune.errors import SpaceExhausted, StudyError, TrialStopped
    from ctbade_tune.results.result import Result
    from ctbade_tune.scripts.script import Script
    from ctbade_tune.search.minimization import minimize
    from ctbade_tune.study.editing import drop, enqueue
    from ctbade_tune.study.options.earlier.history import History
    from ctbade_tune.study.storage.state import load
    from ctbade_tune.study.study import Study
    from ctbade_tune.study.trial import Trial
    from ctbade_tune.study.tune import tune
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "errors": ["SpaceExhausted", "StudyError", "TrialStopped"],
            "classifier.outside_check": ["evaluate_classifier"],
            "core.parameters": ["Choice", "Float", "Int"],
            "core.records": ["TrialRecord"],
            "results.result": ["Result"],
            "scripts.script": ["Script"],
            "search.minimization": ["minimize"],
            "study.options.earlier.history": ["History"],
            "study.storage.state": ["load"],
            "study.editing": ["drop", "enqueue"],
            "study.tune": ["tune"],
            "study.study": ["Study"],
            "study.trial": ["Trial"],
            "classifier.job": ["tune_classifier"],
        },
        subpackages=["integrations", "objectives", "search", "vision"],
    )
