"""The adapter makes a `Trainer` of a user's function, or of an object with its attributes."""

from __future__ import annotations

import inspect
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

from ctbade_tune.objectives.objective import Objective
from ctbade_tune.study.trainer.options import Parameters, StudyOptions, space_for
from ctbade_tune.study.trainer.protocol import Attachment, Train, Trainer

if TYPE_CHECKING:
    from ctbade_tune.results.result import Result


def as_trainer(train: Train) -> Trainer:
    trial_argument(train)  # raises TypeError if `train` has the wrong signature
    # Test inheritance rather than attributes: a wrapper that forwards attributes to a trainer must
    # itself be called.
    return cast(Trainer, train) if Trainer in type(train).__mro__ else _Adapter(train)


class _Adapter(Trainer):
    def __init__(self, train: Train) -> None:
        self._train: Any = train

    def for_study(self, options: StudyOptions) -> tuple[Trainer, Parameters | None]:
        self._call_if_defined("join_study", options.run_dir)  # it may forward to an ImageTrainer
        space = getattr(self._train, "space", None) if options.space is None else options.space
        options = replace(options, direction=options.direction or self.direction)
        return self, None if space is None else space_for(space, options)

    @property
    def direction(self) -> Any:
        return getattr(self._train, "direction", None)

    @property
    def max_epochs(self) -> Any:
        return getattr(self._train, "max_epochs", None)

    @property
    def prior(self) -> Any:
        return getattr(self._train, "prior", None)

    @property
    def fingerprint(self) -> Any:
        return getattr(self._train, "fingerprint", None)

    @property
    def is_built_in(self) -> bool:
        return type(self._train) is Objective

    @property
    def stops_early(self) -> bool:
        return bool(getattr(self._train, "stops_early", True))

    @property
    def has_preparation(self) -> bool:
        return hasattr(self._train, "prepare")

    def prepare(self, space: Parameters) -> None:
        self._call_if_defined("prepare", space)

    def compute_shared_inputs(self) -> None:
        self._call_if_defined("compute_shared_inputs")

    @property
    def training_function(self) -> Train:
        return cast(Train, self._train)

    def conclude(self, result: Result) -> Attachment | None:
        return cast(Attachment | None, self._call_if_defined("conclude", result))

    def _call_if_defined(self, method: str, *arguments: object) -> object:
        return getattr(self._train, method)(*arguments) if hasattr(self._train, method) else None


def trial_argument(train: Train) -> str | None:
    """Return how `train` takes the trial: "position", "keyword", or None if it does not."""
    if not callable(train):
        raise TypeError(f"train must be a function, got {train!r:.200}; call tune(train, space)")
    try:
        signature = inspect.signature(train)
    except ValueError:  # built-in functions may have none
        return None

    def accepts(*args: None, **kwargs: None) -> bool:
        try:
            signature.bind(*args, **kwargs)
        except TypeError:
            return False
        return True

    if "trial" in signature.parameters and accepts(None, trial=None):
        return "keyword"
    # An optional second argument with another name is the user's own.
    if accepts(None):
        return None
    if accepts(None, None):
        return "position"
    raise TypeError(f"train{signature} must take (params) or (params, trial)")
