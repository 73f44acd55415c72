"""This module opens a study, follows what other processes write to it, and closes it."""

from __future__ import annotations

import json
import logging
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from typing import Any

from ctbade_tune.core.records import TrialRecord
from ctbade_tune.core.space import Space
from ctbade_tune.errors import StudyError
from ctbade_tune.results.result import Result
from ctbade_tune.search.registry import resolve
from ctbade_tune.study.diagnostics.advice import Advisor
from ctbade_tune.study.diagnostics.limit_watch import (
    LimitWatch,
    warn_of_changed_limits,
)
from ctbade_tune.study.diagnostics.user_code import changed_pieces, digests
from ctbade_tune.study.engine.opening import check_may_join, search_inputs, warn_on_opening
from ctbade_tune.study.engine.proposer import Proposer
from ctbade_tune.study.options.request import Knowledge, Request
from ctbade_tune.study.options.settings import new_header
from ctbade_tune.study.storage.folder import RunFolder
from ctbade_tune.study.storage.journal import Event
from ctbade_tune.study.storage.leases import Lease
from ctbade_tune.study.storage.ledger import Ledger
from ctbade_tune.study.storage.state import Digests
from ctbade_tune.study.tracking.link import MirrorLink, can_track
from ctbade_tune.study.trainer.protocol import Trainer

_log = logging.getLogger("ctbade_tune")


class OpenStudy(ABC):
    """An open study holds its run folder, journal, search, clock and MLflow mirror.

    `trainer` is None for a `Study`, whose caller does the training. Other processes may write to
    the journal at any time, so each decision is made within `up_to_date`.
    """

    def __init__(
        self,
        request: Request,
        trainer: Trainer | None = None,
        by_the_clock: bool = False,
        shared: bool = False,
    ) -> None:
        self._request, self._by_the_clock = request, by_the_clock
        self._stops_early = trainer is None or trainer.stops_early
        self.halted = False  # whether a callback has ended the study
        self.is_outdated = False  # whether another process has added or removed parameters
        self.lease: Lease | None = None
        self.mirror: MirrorLink | None = None
        self._turns: dict[int, int] = {}  # of the trials that this process has under way
        self._is_open, self._unpruned = False, list[TrialRecord]()
        settings, known = request.checked_settings(), None
        header = new_header(settings)
        if request.run_dir is not None and not Path(request.run_dir).expanduser().exists():
            # Check the call before making the folder, so that a refusal leaves none behind.
            known = request.knowledge(header, Space(request.space, request.feasible))
        self.folder = RunFolder(request.run_dir, request.keep_best, request.resume_trials, shared)
        self._ledger = Ledger(self.folder.path, durable=request.run_dir is not None)
        self.up_to_date = self._ledger.up_to_date
        if request.tracking and shared:  # This takes seconds, for which the others must not wait.
            import_module("mlflow")
        with ExitStack() as opening, self._ledger.locked():
            self.folder.claim()
            opening.callback(self.folder.release)
            self._ledger.read_header(header)
            known = self._read(settings, None if self._ledger.is_stored else known)
            built_in = trainer is not None and trainer.is_built_in
            self._code: Digests = {}
            if trainer is not None and not built_in:
                self._code = trainer.code or digests(trainer.training_function, self._space.names)
            self.advisor = None if built_in else Advisor(self.state)
            if shared:
                self.lease = Lease(self.folder.path)
                opening.callback(self.lease.release)
            self._open(known, opening)
            self._resources = opening.pop_all()

    def _read(self, settings: Event, known: Knowledge | None) -> Knowledge:
        """Check the call against the stored study, and replay its journal. Nothing is written."""
        request, ledger = self._request, self._ledger
        self.state = state = ledger.state
        described = settings["space"]
        if ledger.is_stored:
            stored = request.check_resumes(state.header, settings, self.folder.path)
            # The stored order is that of the vectors, and a call may list its parameters otherwise.
            described = stored if _is_same(stored, described) else described
        self._space = Space(Space.from_description(described).parameters, request.feasible)
        known = known or request.knowledge(state.header, self._space)
        inputs = search_inputs(
            request, state, self._space, known.given, known.sources, self._by_the_clock
        )
        self._proposer = Proposer(state, known.goal, resolve(request.strategy), *inputs)
        ledger.follow = self._follow
        ledger.catch_up()
        return known

    def _open(self, known: Knowledge, opening: ExitStack) -> None:
        """Record this call, and put right what earlier ones have left."""
        request, state, limits = self._request, self.state, known.goal.limits
        is_first = not self.has_peers()
        if not is_first:
            check_may_join(state, known)
        # The user may have mended something if the last call closed or the code has changed.
        self.may_be_mended = bool(state.closing or changed_pieces(state.code, self._code))
        self._ledger.make_writable()
        self._clock_zero = time.monotonic() - state.elapsed
        self._given = deque(trial for trial in known.given if not trial.record)
        persistent = not self.folder.temporary
        if request.tracking and can_track(self.folder.path, persistent):
            self.mirror = MirrorLink(self.folder.path, persistent, shared=bool(self.lease))
            opening.callback(self.mirror.kill)
        tracking = self.mirror and asdict(self.mirror.destination)
        old_limits, sources = state.goal.limits, [source.describe() for source in known.sources]
        self._record("open", tracking=tracking, code=self._code, limits=limits)
        if not _is_same(state.space.describe(), self._space.describe()):
            self._record("space", flush=True, space=self._space.describe(), sources=sources)
        elif known.sources != state.sources:
            self._record("learn", flush=True, sources=sources)
        self._is_open, self.limit_watch = True, LimitWatch(state)
        if limits != old_limits and state.finished:
            warn_of_changed_limits(old_limits, state, self.folder.path)
        # New limits, or ones that nothing meets, may be a mistake, so stored models are kept.
        if limits == old_limits and (state.front or not limits):
            self.folder.prune(state, list(state.finished.values()))
        warn_on_opening(request, state, self._space, known, self._code)
        self._take_up_trials(known, is_first)

    @abstractmethod
    def _take_up_trials(self, known: Knowledge, is_first: bool) -> None:
        """Do what the call asks of earlier trials, while the journal is still locked."""

    def _follow(self, event: Event) -> None:
        """Take note of an event that the state has applied, from this process or another."""
        self._proposer.follow(event)
        if self.mirror:
            self.mirror.wake()
        if not self._is_open:
            return
        if event.get("elapsed", 0) > self.elapsed + 1:
            self._clock_zero = time.monotonic() - event["elapsed"]
        match event["event"]:
            case "finish" if event["number"] in self.state.finished:
                self._unpruned.append(self.state.finished[event["number"]])
            case "leave":
                self.halted |= event["halted"]
            case "space":
                self._adopt_space()

    def _adopt_space(self) -> None:
        """Go on in the space that another process has set, if this one's training can take it."""
        state, request = self.state, self._request
        if not self.is_outdated and state.space.parameters.keys() != request.space.keys():
            self.is_outdated = True
            _log.warning("another process has changed the study's parameters, so this one leaves")
        if not self.is_outdated:
            self._space, self._given = Space(state.space.parameters, request.feasible), deque()
            inputs = search_inputs(
                request, state, self._space, [], state.sources, self._by_the_clock
            )
            self._proposer.search_in(*inputs)

    def has_peers(self) -> bool:
        return bool(self.lease and self.lease.peers())

    @property
    def code_has_worked(self) -> bool:
        """Return whether the current training code has run a trial that did not fail."""
        working = self.state.working_code
        return working is not None and not changed_pieces(working, self._code)

    @property
    def elapsed(self) -> float:
        """Return the seconds for which the study has been open, over all resumes."""
        return time.monotonic() - self._clock_zero

    def off_the_clock(self, work: Callable[[], object]) -> None:
        """Call `work` without counting its time toward the study's timeout."""
        started = time.monotonic()
        try:
            work()
        finally:
            self._clock_zero += time.monotonic() - started

    def attach(self, files: dict[str, str], metrics: Mapping[str, float]) -> None:
        """Record files and metrics for the parent MLflow run.

        `files` maps each artifact's name to its path in the run folder.
        """
        self._record("attach", flush=True, files=files, metrics=dict(metrics))

    def result(self) -> Result:
        return self.state.result(self.folder.path, self.folder.temporary)

    def close(self, status: str = "finished") -> None:
        """Close the study with the `status` "finished", "interrupted" or "failed"."""
        with self._resources:
            if self.advisor:
                self.advisor.on_close()
            is_last = True
            # A full disk must not hide the error that led here.
            with suppress(StudyError), self.up_to_date():
                if is_last := not self.has_peers():
                    self._record("close", flush=True, status=status, halted=self.halted)
                else:
                    self._record("leave", flush=True, halted=self.halted)
                if self.lease:  # Of two that leave together, the second must see that it is last.
                    self.lease.release()
            if self.mirror:
                self.mirror.close(hurry=status == "interrupted", is_last=is_last)

    def _record(self, kind: str, flush: bool = False, **fields: Any) -> None:
        with self.up_to_date():
            self._ledger.append(kind, flush, **fields, elapsed=round(self.elapsed, 3))


def _is_same(described: Event, other: Event) -> bool:
    """Return whether two spaces are one. As JSON, True and 1 differ, unlike () and []."""
    return json.dumps(described, sort_keys=True) == json.dumps(other, sort_keys=True)
