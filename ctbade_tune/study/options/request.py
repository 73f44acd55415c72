"""A `Request` holds the study that a caller asks for, and checks it.

An option of both `tune` and `Study` is a field here, and a keyword of that name in each.
"""

from __future__ import annotations

import dataclasses
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ctbade_tune.core.checks import check_flag, check_function, check_whole
from ctbade_tune.core.direction import Directions, check_direction
from ctbade_tune.core.goal import Goal
from ctbade_tune.core.limits import Limits, read_limits
from ctbade_tune.core.parameters import Parameter, plain
from ctbade_tune.core.records import TrialRecord
from ctbade_tune.core.sources import Source
from ctbade_tune.core.space import Feasible, Space
from ctbade_tune.search.base import Strategy
from ctbade_tune.search.registry import check_trades_off, resolve
from ctbade_tune.study.options.earlier.sources import read_sources
from ctbade_tune.study.options.earlier.translation import moved_sources, source_of
from ctbade_tune.study.options.earlier.trials import of_records
from ctbade_tune.study.options.feasibility import first_allowed
from ctbade_tune.study.options.initial import GivenTrial, read_initial, read_prior
from ctbade_tune.study.options.settings import Fingerprint, check_same_study
from ctbade_tune.study.storage.folder import RunFolder
from ctbade_tune.study.storage.journal import Event, JournalReader
from ctbade_tune.study.storage.ledger import Ledger
from ctbade_tune.study.storage.state import latest_options, read_header

_GUIDES = "initial="  # the name of the source that is made from the stale trials of initial=


@dataclass(frozen=True)
class Knowledge:
    """This holds the goal, and the checked contents of `initial=`, `prior=` and `learn_from=`."""

    goal: Goal
    given: list[GivenTrial]
    sources: tuple[Source, ...]
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class Request:
    """A request holds the options that `tune` and `Study` share, as the caller gave them."""

    space: Mapping[str, Parameter]
    direction: Directions
    limits: Limits | None
    max_epochs: int | None
    strategy: str | Strategy
    seed: int | None
    initial: Sequence[Mapping[str, Any] | TrialRecord]
    learn_from: Sequence[Any] | None
    prior: Mapping[str, Any] | None
    feasible: Feasible | None
    run_dir: str | os.PathLike[str] | None
    fingerprint: Fingerprint | None
    keep_best: int | None
    retry_failed: bool
    resume_trials: bool
    tracking: bool
    change_space: bool

    def checked_settings(self) -> Event:
        """Check the options, and return the settings that a resume must match.

        The journal stores them in its first line.
        """
        space, strategy = Space(self.space), resolve(self.strategy)
        check_direction(self.direction)
        several = not isinstance(self.direction, str)
        if self.checked_limits() or several:
            check_trades_off(strategy, "several objectives" if several else "limits=")
        if self.learn_from and not strategy.learns_from_sources:
            raise ValueError(
                f"strategy {strategy.name!r} cannot use learn_from=; use the default strategy, or "
                "give the earlier best parameters as initial="
            )
        check_whole("max_epochs", self.max_epochs)
        check_whole("seed", self.seed, 0)
        check_whole("keep_best", self.keep_best, 0)
        check_function("feasible", self.feasible, "params")
        check_flag("retry_failed", self.retry_failed)
        check_flag("change_space", self.change_space)
        check_flag("resume_trials", self.resume_trials)
        # Store only what differs from the defaults, so that a later release may add options.
        options = {
            field.name: getattr(strategy, field.name)
            for field in dataclasses.fields(strategy)
            if getattr(strategy, field.name) != field.default
        }
        fingerprint = self.fingerprint
        if not isinstance(fingerprint, Mapping):
            fingerprint = {} if fingerprint is None else {"data set": fingerprint}
        settings = {
            "space": space.describe(),
            "direction": self.direction if isinstance(self.direction, str) else {**self.direction},
            "max_epochs": self.max_epochs,
            "strategy": {"name": getattr(strategy, "name", type(strategy).__name__), **options},
            "seed": self.seed,
            "fingerprint": dict(fingerprint),
        }
        stored: Event = json.loads(json.dumps(settings, default=_as_json))
        return stored

    def checked_limits(self) -> Limits | None:
        """Return the checked limits, or None if the call gives none.

        Limits are not part of the settings: a resume may change them, and None keeps the stored
        ones.
        """
        return None if self.limits is None else read_limits(self.limits)

    def knowledge(self, settings: Event, space: Space) -> Knowledge:
        """Return the goal, given trials and earlier studies that this call starts from.

        Limits and sources that the call omits are read from the run folder.
        """
        folder = None if self.run_dir is None else Path(self.run_dir).expanduser()
        limits, stored, old_space = latest_options(folder) if folder else ({}, (), None)
        if old_space and json.dumps(old_space) != json.dumps(space.describe()):
            stored = moved_sources(stored, Space.from_description(old_space), space)
        wanted = self.checked_limits()
        goal = Goal(settings["direction"], limits if wanted is None else wanted)
        learns = resolve(self.strategy).learns_from_sources
        initial_trials = read_initial(self.initial, space, settings, goal, learns)
        if self.prior is not None:
            expected = read_prior(self.prior, space, settings["seed"] or 0)
            if self.prior:
                initial_trials.given.append(expected)
        sources, warnings = list(stored), list[str]()
        if self.learn_from is not None:
            sources, warnings = read_sources(self.learn_from, stored, space, goal, folder)
        if initial_trials.guides and all(source.name != _GUIDES for source in sources):
            trials = of_records(initial_trials.guides, goal.first, goal)
            sources.append(source_of(_GUIDES, trials, space, goal.limits))
        usable = tuple(source for source in sources if source.trials)
        return Knowledge(goal, initial_trials.given, usable, initial_trials.warnings + warnings)

    def check_resumes(self, header: Event, settings: Event, run_dir: Path) -> Event:
        """Return the study's present space, or raise `StudyMismatch` if these settings differ."""
        stored: Event = latest_options(run_dir).space or header["space"]
        space = settings["space"] if self.change_space else stored
        check_same_study(header | {"space": space}, settings, run_dir)
        return stored

    def precheck(self, shared: bool = False) -> None:
        """Raise the errors that opening the study would, before a trainer's costly `prepare`.

        If the request has no `fingerprint`, none is compared, since `prepare` may still set it.
        """
        settings, space = self.checked_settings(), Space(self.space, self.feasible)
        if self.run_dir is not None and Path(self.run_dir).expanduser().exists():
            folder = RunFolder(self.run_dir, self.keep_best, shared=shared)
            with Ledger(folder.path, durable=True).locked():
                folder.claim()
                folder.release()
            if stored := read_header(JournalReader(folder.path)):
                if self.fingerprint is None:
                    settings["fingerprint"] = stored.header["fingerprint"]
                self.check_resumes(stored.header, settings, folder.path)
        given = self.knowledge(settings, space).given
        if self.feasible:
            first_allowed(space, self.seed or 0, [trial.vector for trial in given])


def _as_json(value: Any) -> Any:
    return str(value) if plain(value) is value else plain(value)
