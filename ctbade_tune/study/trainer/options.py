"""A trainer or its space may adapt to these options of a call before the study opens."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from ctbade_tune.core.direction import Directions
from ctbade_tune.core.limits import Limits
from ctbade_tune.core.parameters import Parameter

RunDir: TypeAlias = str | os.PathLike[str] | None
Parameters: TypeAlias = Mapping[str, Parameter]


@dataclass(frozen=True, kw_only=True)
class StudyOptions:
    """These are keywords of `tune`, not yet checked. None stands for one that was left out."""

    run_dir: RunDir = None
    space: Parameters | None = None
    direction: Directions | None = None
    limits: Limits | None = None
    max_epochs: int | None = None
    total_epochs: int | None = None
    initial: Sequence[Any] = ()
    prior: Mapping[str, Any] | None = None
    n_workers: int | None = None
    client: Any = None


class AdaptiveSpace(dict[str, Parameter]):
    """This is a trainer's space whose ranges depend on the study.

    The space adapts by itself, so that this also works where the trainer is wrapped.
    """

    def for_study(self, options: StudyOptions) -> Parameters:
        """Return the ranges to search in this study, leaving this space unchanged."""
        raise NotImplementedError


def space_for(space: Parameters, options: StudyOptions) -> Parameters:
    return space.for_study(options) if isinstance(space, AdaptiveSpace) else space
