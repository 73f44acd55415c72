"""`Trainer`: all that `tune` and its workers ask of the thing that trains."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

if TYPE_CHECKING:  # a worker starts sooner without them
    from ctbade_tune.core.direction import Directions
    from ctbade_tune.results.result import Result
    from ctbade_tune.study.options.settings import Fingerprint
    from ctbade_tune.study.trainer.options import Parameters, StudyOptions

Train: TypeAlias = Callable[..., Any]
# For the parent MLflow run: {artifact name: path in the run folder}, and metrics.
Attachment: TypeAlias = tuple[dict[str, str], Mapping[str, float]]


class Supervisor(Protocol):
    """A trainer's own budget, which can end a study before the budget of the call does."""

    def observe(self, result: Result) -> None:
        """Take note of the study, once it is open and again after each trial."""

    def allows_another(self) -> bool:
        """Return whether another trial may start."""


class Trainer(Protocol):
    """Our trainers inherit from this; `as_trainer` adapts anything else.

    `tune` calls the methods in the order below. None as an attribute leaves it to the call.
    """

    def for_study(self, outline: StudyOptions) -> tuple[Trainer, Parameters | None]:
        """The trainer that serves this study, and the space to search. This one stays as it is."""

    @property
    def direction(self) -> Directions | None: ...

    @property
    def max_epochs(self) -> int | None: ...

    @property
    def prior(self) -> Mapping[str, Any] | None:
        """The values that fit the space are used."""

    @property
    def fingerprint(self) -> Fingerprint | None:
        """Read again after `prepare`, which may set it."""

    @property
    def is_built_in(self) -> bool:
        """Whether we wrote the training. Then it is watched neither for mistakes nor for edits."""

    @property
    def code(self) -> dict[str, str] | None:
        """Digests by which a resume tells an edit. None leaves that to the function's bytecode."""
        return None

    @property
    def stops_early(self) -> bool:
        """Whether trials that lag may be stopped. That needs trainings of one length."""
        return True

    @property
    def supervisor(self) -> Supervisor | None:
        """The trainer's own budget, if it has one."""
        return None

    @property
    def has_preparation(self) -> bool:
        """If so, the call and the run folder are checked before `prepare` is paid for."""

    def prepare(self, space: Parameters) -> None: ...

    def compute_shared_inputs(self) -> None:
        """Runs on each machine that trains, outside `timeout` and `trial_timeout`."""

    @property
    def training_function(self) -> Train:
        """What a trial calls, with `(params)` or `(params, trial)`."""

    def conclude(self, result: Result) -> Attachment | None:
        """Make the study's final product. None stands for the best trials' files."""
