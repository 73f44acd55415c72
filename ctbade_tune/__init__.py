"""Tune hyperparameters with convergence-track adaptive differential evolution."""

from typing import TYPE_CHECKING

from ctbade_tune.lazy import lazy_exports

__version__ = "0.1.0"

__all__ = [
    "Choice",
    "Float",
    "Int",
    "Result",
    "SpaceExhausted",
    "Study",
    "StudyError",
    "Trial",
    "TrialRecord",
    "TrialStopped",
    "evaluate_classifier",
    "load",
    "minimize",
    "objectives",
    "tune",
    "tune_classifier",
]

if TYPE_CHECKING:
    from ctbade_tune import objectives
    from ctbade_tune.errors import SpaceExhausted, StudyError, TrialStopped
    from ctbade_tune.outside_check import evaluate_classifier
    from ctbade_tune.parameters import Choice, Float, Int
    from ctbade_tune.records import TrialRecord
    from ctbade_tune.result import Result
    from ctbade_tune.search.minimization import minimize
    from ctbade_tune.study.ledger import load
    from ctbade_tune.study.loop import tune
    from ctbade_tune.study.study import Study
    from ctbade_tune.study.trial import Trial
    from ctbade_tune.workflow import tune_classifier
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "errors": ["SpaceExhausted", "StudyError", "TrialStopped"],
            "outside_check": ["evaluate_classifier"],
            "parameters": ["Choice", "Float", "Int"],
            "records": ["TrialRecord"],
            "result": ["Result"],
            "search.minimization": ["minimize"],
            "study.ledger": ["load"],
            "study.loop": ["tune"],
            "study.study": ["Study"],
            "study.trial": ["Trial"],
            "workflow": ["tune_classifier"],
        },
        subpackages=["integrations", "objectives", "search", "vision"],
    )
