"""`Trainer` is everything that `tune` and its workers need from whatever trains."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

if TYPE_CHECKING:  # a worker starts sooner without them
    from ctbade_tune.core.direction import Directions
    from ctbade_tune.results.result import Result
    from ctbade_tune.study.options.settings import Fingerprint
    from ctbade_tune.study.trainer.options import Parameters, StudyOptions

Train: TypeAlias = Callable[..., Any]
# An attachment gives the parent MLflow run {artifact name: path in the run folder}, and metrics.
Attachment: TypeAlias = tuple[dict[str, str], Mapping[str, float]]


class Supervisor(Protocol):
    """A supervisor is a trainer's own budget, and can end a study before the call's does."""

    def observe(self, result: Result) -> None:
        """Take note of the study, once it is open and again after each trial."""

    def allows_another(self) -> bool:
        """Return whether another trial may start."""


class Trainer(Protocol):
    """The library's trainers inherit from this protocol, and `as_trainer` adapts anything else.

    `tune` calls the methods in the order below. An attribute that is None leaves that setting to
    the caller of `tune`.
    """

    def for_study(self, options: StudyOptions) -> tuple[Trainer, Parameters | None]:
        """Return the trainer to use for this study, and the space to search.

        This trainer is left unchanged.
        """

    @property
    def direction(self) -> Directions | None:
        """Return "minimize", "maximize", or a dict of objectives. None leaves it open."""

    @property
    def max_epochs(self) -> int | None:
        """Return the length of a full training, which early stopping needs to know."""

    @property
    def prior(self) -> Mapping[str, Any] | None:
        """Return the values that are expected to be good. Those that fit the space are used."""

    @property
    def fingerprint(self) -> Fingerprint | None:
        """Return what identifies the data. It is read again after `prepare`, which may set it."""

    @property
    def is_built_in(self) -> bool:
        """Return whether the training is the library's own.

        If so, it is checked neither for users' mistakes nor for edits.
        """

    @property
    def code(self) -> dict[str, str] | None:
        """Return digests by which a resume detects edited code.

        If this is None, the training function's bytecode is digested instead.
        """
        return None

    @property
    def stops_early(self) -> bool:
        """Return whether lagging trials may be stopped, which needs trainings of one length."""
        return True

    @property
    def supervisor(self) -> Supervisor | None:
        """Return the trainer's own budget, if it has one."""
        return None

    @property
    def has_preparation(self) -> bool:
        """Return whether `prepare` has work to do.

        If so, the call and the run folder are checked first, since that work may be costly.
        """

    def prepare(self, space: Parameters) -> None:
        """Get ready to train in this space. It is called once, before the first trial."""

    def compute_shared_inputs(self) -> None:
        """Compute what all trials share, on each machine that trains.

        The time counts toward neither `timeout` nor `trial_timeout`.
        """

    @property
    def training_function(self) -> Train:
        """Return the function that a trial calls, with `(params)` or `(params, trial)`."""

    def summary_of(self, result: Result) -> str:
        """Return what the progress display says when the search ends."""
        return result.summary()

    def conclude(self, result: Result) -> Attachment | None:
        """Make the study's final product, and return its files and metrics for MLflow.

        If this returns None, the best trials' files are attached instead.
        """
