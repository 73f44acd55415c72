"""Tune hyperparameters with convergence-track adaptive differential evolution."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ctbade_tune import objectives
    from ctbade_tune.errors import StudyError, TrialStopped
    from ctbade_tune.parameters import Choice, Float, Int
    from ctbade_tune.search.minimization import minimize
    from ctbade_tune.study.loop import tune
    from ctbade_tune.study.result import Result, load
    from ctbade_tune.study.study import Study
    from ctbade_tune.study.trial import Trial, TrialRecord

__all__ = [
    "Choice",
    "Float",
    "Int",
    "Result",
    "Study",
    "StudyError",
    "Trial",
    "TrialRecord",
    "TrialStopped",
    "load",
    "minimize",
    "objectives",
    "tune",
]

# Loaded on first use, so that `--help` and worker processes start without SciPy.
_HOMES = {
    "errors": ("StudyError", "TrialStopped"),
    "parameters": ("Choice", "Float", "Int"),
    "search.minimization": ("minimize",),
    "study.loop": ("tune",),
    "study.result": ("Result", "load"),
    "study.study": ("Study",),
    "study.trial": ("Trial", "TrialRecord"),
}


def __getattr__(name: str) -> Any:
    if name in ("objectives", "search", "vision"):
        return import_module(f"{__name__}.{name}")
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
