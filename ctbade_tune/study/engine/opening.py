"""These functions prepare the search of a study that opens, and say what is amiss with a resume."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np

from ctbade_tune.core.parameters import Floats
from ctbade_tune.core.sources import Source
from ctbade_tune.core.space import Space
from ctbade_tune.errors import StudyMismatch
from ctbade_tune.search.base import Hints
from ctbade_tune.study.diagnostics.advice import warn_of_changed_code, warn_of_forbidden_best
from ctbade_tune.study.diagnostics.user_code import changed_pieces
from ctbade_tune.study.options.feasibility import first_allowed
from ctbade_tune.study.options.initial import GivenTrial, fitting_prior
from ctbade_tune.study.options.request import Knowledge, Request
from ctbade_tune.study.storage.state import Digests, StudyState

_log = logging.getLogger("ctbade_tune")


def search_inputs(
    request: Request,
    state: StudyState,
    space: Space,
    given: Sequence[GivenTrial],
    sources: tuple[Source, ...],
    by_the_clock: bool,
) -> tuple[Space, list[Floats], Hints]:
    """Return the space, the vectors that are known to be feasible, and the hints for a search."""
    expected = request.prior
    try:
        space.encode(expected or {})
    except ValueError:  # Another process has changed the space.
        expected = fitting_prior(expected, space)
    prior = None if expected is None else space.encode(expected, np.full(len(space), np.nan))
    hints = Hints(
        max_epochs=state.max_epochs, prior=prior, sources=sources, by_the_clock=by_the_clock
    )
    vectors = [trial.vector for trial in given]
    return space, [first_allowed(space, state.seed, vectors)] if space.feasible else [], hints


def check_may_join(state: StudyState, known: Knowledge) -> None:
    """Refuse a process whose limits differ from those of the processes that run the study."""
    if known.goal.limits != state.goal.limits:
        raise StudyMismatch(
            f"other processes are running this study with limits={state.goal.limits}; give the "
            "same, or stop them all before you change the limits"
        )


def warn_on_opening(
    request: Request, state: StudyState, space: Space, known: Knowledge, code: Digests
) -> None:
    for warning in known.warnings:
        _log.warning("%s", warning)
    warn_of_forbidden_best(state, space)
    if pieces := changed_pieces(state.working_code or {}, code):
        warn_of_changed_code(pieces, state)
    if request.resume_trials and request.run_dir is None:
        _log.warning("resume_trials=True needs a run_dir to keep checkpoints in; give one")
