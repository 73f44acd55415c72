"""The study that a caller asks for, and the reasons to refuse it."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from ctbade_tune.checks import check_whole
from ctbade_tune.parameters import Parameter
from ctbade_tune.records import TrialRecord
from ctbade_tune.search.base import Strategy
from ctbade_tune.search.registry import resolve
from ctbade_tune.space import Space
from ctbade_tune.study.folder import RunFolder
from ctbade_tune.study.initial import Initial, listed, read_initial
from ctbade_tune.study.journal import Event, JournalReader
from ctbade_tune.study.ledger import read_header
from ctbade_tune.study.settings import Fingerprint, check_same_study, describe_settings


@dataclass(frozen=True, kw_only=True)
class Request:
    space: Mapping[str, Parameter]
    direction: str
    max_epochs: int | None
    strategy: str | Strategy
    seed: int | None
    initial: Initial | None
    run_dir: str | os.PathLike[str] | None
    fingerprint: Fingerprint | None
    keep_best: int | None

    def checked_settings(self) -> Event:
        space, strategy = Space(self.space), resolve(self.strategy)
        settings = describe_settings(
            space, self.direction, self.max_epochs, strategy, self.seed, self.fingerprint
        )
        check_whole("keep_best", self.keep_best, 0)
        return settings

    def precheck(self) -> None:
        """Refuse what opening the study would, before a trainer's costly `prepare`.

        Without a `fingerprint` none is compared, since `prepare` may set it.
        """
        settings = self.checked_settings()
        # Copied trials are never refused, and would be warned of twice.
        entries = listed(self.initial)
        given: Initial = [{} if isinstance(each, TrialRecord) else each for each in entries]
        read_initial(given, Space(self.space), 0)
        if self.run_dir is None or not Path(self.run_dir).expanduser().exists():
            return
        with ExitStack() as held:
            folder = RunFolder(self.run_dir, self.keep_best)
            held.callback(folder.release)
            if stored := read_header(JournalReader(folder.path)):
                if self.fingerprint is None:
                    settings["fingerprint"] = stored.header["fingerprint"]
                check_same_study(stored.header, settings, folder.path)
