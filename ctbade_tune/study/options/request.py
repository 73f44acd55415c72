"""The study that a caller asks for, and the reasons to refuse it.

An option of both `tune` and `Study` is a field here, and a keyword of that name in each.
"""

from __future__ import annotations

import dataclasses
import json
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ctbade_tune.core.checks import check_flag, check_function, check_whole
from ctbade_tune.core.direction import Directions, check_direction
from ctbade_tune.core.goal import Goal
from ctbade_tune.core.limits import Limits, read_limits
from ctbade_tune.core.parameters import Parameter, plain
from ctbade_tune.core.records import TrialRecord
from ctbade_tune.core.space import Feasible, Space
from ctbade_tune.search.base import Strategy
from ctbade_tune.search.registry import check_trades_off, resolve
from ctbade_tune.study.options.feasibility import first_allowed
from ctbade_tune.study.options.initial import read_initial, read_prior
from ctbade_tune.study.options.settings import Fingerprint, check_same_study
from ctbade_tune.study.storage.folder import RunFolder
from ctbade_tune.study.storage.journal import Event, JournalReader
from ctbade_tune.study.storage.state import read_header


@dataclass(frozen=True, kw_only=True)
class Request:
    space: Mapping[str, Parameter]
    direction: Directions
    limits: Limits | None
    max_epochs: int | None
    strategy: str | Strategy
    seed: int | None
    initial: Sequence[Mapping[str, Any] | TrialRecord]
    prior: Mapping[str, Any] | None
    feasible: Feasible | None
    run_dir: str | os.PathLike[str] | None
    fingerprint: Fingerprint | None
    keep_best: int | None
    retry_failed: bool
    resume_trials: bool
    tracking: bool

    def checked_settings(self) -> Event:
        """What the journal's first line stores, and a resume must match."""
        space, strategy = Space(self.space), resolve(self.strategy)
        check_direction(self.direction)
        several = not isinstance(self.direction, str)
        if self.checked_limits() or several:
            check_trades_off(strategy, "several objectives" if several else "limits=")
        check_whole("max_epochs", self.max_epochs)
        check_whole("seed", self.seed, 0)
        check_whole("keep_best", self.keep_best, 0)
        check_function("feasible", self.feasible, "params")
        check_flag("retry_failed", self.retry_failed)
        check_flag("resume_trials", self.resume_trials)
        # Only what differs from the defaults, so that a later release may add options.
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
        """They are no part of the settings: a resume may change them, and None keeps them."""
        return None if self.limits is None else read_limits(self.limits)

    def precheck(self) -> None:
        """Refuse what opening the study would, before a trainer's costly `prepare`.

        Without a `fingerprint` none is compared, since `prepare` may set it.
        """
        settings, space = self.checked_settings(), Space(self.space, self.feasible)
        # Copied trials are never refused, and would be warned of twice.
        entries = [{} if isinstance(each, TrialRecord) else each for each in self.initial]
        given = read_initial(entries, space, 0, Goal(settings["direction"], {}))
        if self.prior is not None:
            given.append(read_prior(self.prior, space, 0))
        if self.feasible:
            first_allowed(space, self.seed or 0, [each.vector for each in given])
        if self.run_dir is None or not Path(self.run_dir).expanduser().exists():
            return
        with ExitStack() as held:
            folder = RunFolder(self.run_dir, self.keep_best)
            held.callback(folder.release)
            if stored := read_header(JournalReader(folder.path)):
                if self.fingerprint is None:
                    settings["fingerprint"] = stored.header["fingerprint"]
                check_same_study(stored.header, settings, folder.path)


def _as_json(value: Any) -> Any:
    return str(value) if plain(value) is value else plain(value)
