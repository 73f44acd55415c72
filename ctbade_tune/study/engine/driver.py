"""The driver hands out trial requests and records their outcomes, for `Study` and `tune`."""

from __future__ import annotations

import logging
import shutil
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from ctbade_tune.core.direction import SIGNS
from ctbade_tune.core.parameters import Params
from ctbade_tune.core.records import TrialRecord, trial_folder
from ctbade_tune.core.space import Space
from ctbade_tune.errors import StudyError
from ctbade_tune.results.result import Result
from ctbade_tune.search.base import Hints, Proposal, training_seed
from ctbade_tune.search.registry import resolve
from ctbade_tune.study.diagnostics.advice import (
    Advisor,
    warn_of_changed_code,
    warn_of_forbidden_best,
)
from ctbade_tune.study.diagnostics.limit_watch import (
    LimitWatch,
    trials_freed_by_limits,
    warn_of_changed_limits,
)
from ctbade_tune.study.diagnostics.user_code import changed_pieces, digests
from ctbade_tune.study.engine.proposer import Proposer
from ctbade_tune.study.options.feasibility import first_allowed
from ctbade_tune.study.options.request import Request
from ctbade_tune.study.options.settings import check_same_study, new_header
from ctbade_tune.study.storage.folder import RunFolder
from ctbade_tune.study.storage.journal import FORMAT, Event, JournalReader, JournalWriter, upgrade
from ctbade_tune.study.storage.state import StudyState, catch_up, read_header
from ctbade_tune.study.tracking.link import MirrorLink, can_track
from ctbade_tune.study.tracking.outbox import outbox_of
from ctbade_tune.study.tracking.text import without_credentials
from ctbade_tune.study.trainer.protocol import Trainer
from ctbade_tune.study.trial import TrialOutcome, TrialRequest

_log = logging.getLogger("ctbade_tune")


class Driver:
    """A driver holds an open study, with its run folder, journal, search and MLflow mirror.

    `trainer` is None for a `Study`, whose caller does the training.
    """

    def __init__(
        self, request: Request, trainer: Trainer | None = None, by_the_clock: bool = False
    ) -> None:
        settings, persistent = request.checked_settings(), request.run_dir is not None
        self._resume_trials = request.resume_trials
        self.halted = False  # whether the callback has ended the study
        header, known = new_header(settings), None
        if request.run_dir is not None and not Path(request.run_dir).expanduser().exists():
            # Check the call before making the folder, so that a refusal leaves none behind.
            known = request.knowledge(header, Space(request.space, request.feasible))
        with ExitStack() as opening:
            self.folder = RunFolder(request.run_dir, request.keep_best, request.resume_trials)
            opening.callback(self.folder.release)
            reader = JournalReader(self.folder.path)
            stored = read_header(reader)
            self.state = state = stored or StudyState(header)
            check_same_study(state.header, settings, self.folder.path)
            self._space = space = Space(state.space.parameters, request.feasible)
            if stored or not known:
                known = request.knowledge(state.header, space)
            goal, limits, given, prior = known.goal, known.goal.limits, known.given, None
            if request.prior is not None:
                prior = space.encode(request.prior, np.full(len(space), np.nan))
            hints = Hints(
                max_epochs=state.max_epochs,
                prior=prior,
                sources=known.sources,
                by_the_clock=by_the_clock,
            )
            vectors = [trial.vector for trial in given]
            allowed = [first_allowed(space, state.seed, vectors)] if space.feasible else []
            strategy = resolve(request.strategy)
            self._proposer = Proposer(state, goal, strategy, space, allowed, hints)
            if stored:
                catch_up(state, reader, self._proposer.follow)
            built_in = trainer is not None and trainer.is_built_in
            self._stops_early = trainer is None or trainer.stops_early
            self._code = {}
            if trainer is not None and not built_in:
                self._code = trainer.code or digests(trainer.training_function, space.names)
            # The user may have mended something if the last call closed or the code has changed.
            self.may_be_mended = bool(state.closing or changed_pieces(state.code, self._code))
            self.advisor = None if built_in else Advisor(state)

            # Everything has been checked; only now is anything written.
            if state.header["format"] < FORMAT:
                upgrade(self.folder.path, state.header)
            self._journal = JournalWriter(self.folder.path, reader.offset, persistent)
            opening.callback(self._journal.close)
            if not stored:
                self._journal.append(state.header, flush=True)
            self._clock_zero = time.monotonic() - state.elapsed
            self._given = deque(trial for trial in given if not trial.record)
            tracks = request.tracking and can_track(self.folder.path, persistent)
            self.mirror = MirrorLink(self.folder.path, persistent) if tracks else None
            if self.mirror:
                opening.callback(self.mirror.kill)
            tracking = self.mirror and asdict(self.mirror.destination)
            old_limits = state.goal.limits
            self._record("open", tracking=tracking, code=self._code, limits=limits)
            if known.sources != state.sources:
                self._record(
                    "learn", flush=True, sources=[source.describe() for source in known.sources]
                )
            for warning in known.warnings:
                _log.warning("%s", warning)
            self.limit_watch = LimitWatch(state)
            if limits != old_limits and state.finished:
                warn_of_changed_limits(old_limits, state, self.folder.path)
            # New limits, or ones that nothing meets, may be a mistake, so stored models are kept.
            if limits == old_limits and (state.front or not limits):
                self.folder.prune(state, list(state.finished.values()))
            warn_of_forbidden_best(state, space)
            if pieces := changed_pieces(state.working_code or {}, self._code):
                warn_of_changed_code(pieces, state)
            if request.resume_trials and not persistent:
                _log.warning("resume_trials=True needs a run_dir to keep checkpoints in; give one")
            failed = sorted(state.failures) if request.retry_failed else state.broken
            self.retry(failed + trials_freed_by_limits(state))
            for trial in given:
                if trial.record and not self._proposer.has_tried(trial.params):
                    self._copy_in(trial.params, Proposal(trial.vector), trial.record)
            self._resources = opening.pop_all()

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

    def retry(self, numbers: list[int]) -> None:
        """Queue these finished trials to run again, along with the interrupted ones.

        Unfinished trials that `feasible=` now forbids are dropped. Call this only before any trial
        is handed out.
        """
        state = self.state
        if numbers:
            for number in numbers:
                if not (self._resume_trials and number in state.failures):
                    self._clear(number)
            refund = sum(state.failures[n].seconds for n in numbers if n in state.failures)
            self._clock_zero += min(refund, self.elapsed)
            self._record("retry", flush=True, numbers=numbers)
        for number, start in list(state.unfinished.items()):
            if not self._space.allows(start.params):
                self._clear(number)
                self._record("drop", number=number)
        self.interrupted = deque(sorted(state.unfinished))

    def mark_broken(self, numbers: list[int]) -> None:
        """Record that a broken run failed these trials, so that the next call retries them."""
        self._record("broken", flush=True, numbers=numbers)

    def hand_out(self, lag: int | None = None) -> TrialRequest:
        """Start the next trial and return its request.

        Interrupted trials come first, then the user's own configurations, then the search's
        proposals. With a `lag`, trial n is proposed from the results up to trial n - lag and no
        others.
        """
        state, proposer = self.state, self._proposer
        if self.interrupted:
            number, knows_up_to = self.interrupted.popleft(), None
            start, proposal = state.unfinished[number], proposer.proposal_of(number)
            params, thresholds, fixed = start.params, start.thresholds, start.fixed
        else:
            number = state.handed_out
            knows_up_to = None if lag is None else number - lag
            proposer.tell_up_to(knows_up_to)
            while self._given and not self._is_still_wanted(self._given[0].params):
                self._given.popleft()
            if self._given:
                # The user's own configurations are baselines, so they always run to the end.
                params, proposal = self._given[0].params, Proposal(self._given[0].vector)
                thresholds, fixed = [], []
            else:
                params, proposal = proposer.propose(number)
                thresholds = proposer.thresholds(proposal) if self._stops_early else []
                fixed = proposer.fixed_limits()
        resumed = self._resume_trials and number in state.unfinished
        if not resumed:
            self._clear(number)
        self._start(number, params, proposal, thresholds, fixed, knows_up_to, resumed)
        return TrialRequest(
            number,
            params,
            training_seed(state.seed, number),
            trial_folder(self.folder.path, number),
            SIGNS[state.goal.first],
            state.max_epochs,
            thresholds,
            reports_per_epoch=state.reports_per_epoch,
            report_file=self.folder.report_file(number),
            resumable=self._resume_trials,
            objectives=tuple(state.goal.objectives),
            limits=state.goal.limits,
            fixed=tuple(fixed),
            run_dir=self.folder.path,
            reading=state.reading,
        )

    def _is_still_wanted(self, params: Params) -> bool:
        """Return whether a given configuration is still untried and feasible.

        `feasible=` is asked again because its answer may change, as when it depends on the time.
        """
        return not self._proposer.has_tried(params) and self._space.allows(params)

    def note_epoch(self, number: int, epoch: int, value: float) -> None:
        """Pass a running trial's report to the advisor and MLflow. Any thread may call this."""
        if self.advisor:
            self.advisor.on_report(number, epoch)
        if self.mirror:
            self.mirror.note_epoch(number, epoch, value)

    def finish(self, outcome: TrialOutcome) -> TrialRecord:
        record = self._finish(outcome)
        self.limit_watch.on_finish(record)
        if self.advisor:
            self.advisor.on_finish(record, outcome.reports_per_epoch[0])
        return record

    def _finish(self, outcome: TrialOutcome, copied: bool = False) -> TrialRecord:
        if outcome.state == "failed":
            self.folder.check_room(outcome.error or "")
        if log := self.folder.keep_log(outcome.number):
            if self.mirror:
                self.mirror.add_file(outcome.number, log, "output.log")
            if outcome.error and (tail := _log_tail(log)) and tail[-80:] not in outcome.error:
                # A script's output is missing from some errors, such as a timeout.
                outcome = replace(outcome, error=f"{tail}\n{outcome.error}")
        self.folder.flush_trial(outcome.number)
        error = outcome.error and without_credentials(outcome.error)
        self._record("finish", flush=True, **{**vars(outcome), "error": error}, copied=copied)
        record = self.state.finished[outcome.number]
        if not (self._resume_trials and outcome.state == "failed"):
            self.folder.report_file(outcome.number).unlink(missing_ok=True)
        self.folder.prune(self.state, [record])
        return record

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
            with suppress(StudyError):  # a full disk must not hide the error that led here
                self._record("close", flush=True, status=status, halted=self.halted)
            if self.mirror:
                self.mirror.close(hurry=status == "interrupted")

    def _clear(self, number: int) -> None:
        self.folder.clear_trial(number)
        shutil.rmtree(outbox_of(self.folder.path, number), ignore_errors=True)

    def _copy_in(self, params: Params, proposal: Proposal, old: TrialRecord) -> None:
        """Record another study's trial as a finished trial of this one, without training."""
        number = self.state.handed_out
        self._start(number, params, proposal, [], [], None)
        outcome = TrialOutcome(
            number, old.state, old.value, old.curve, None, old.duration, old.metrics
        )
        self._finish(outcome, copied=True)

    def _start(
        self,
        number: int,
        params: Params,
        proposal: Proposal,
        thresholds: list[tuple[int, float]],
        fixed: list[str],
        knows_up_to: int | None,
        resumed: bool = False,
    ) -> None:
        self._record(
            "start",
            number=number,
            params=params,
            vector=proposal.vector.tolist(),
            notes=dict(proposal.notes),
            thresholds=thresholds,
            fixed=fixed,
            knows_up_to=knows_up_to,
            resumed=resumed,
        )

    def _record(self, kind: str, flush: bool = False, **fields: Any) -> None:
        event: Event = {"event": kind, **fields, "time": time.time()}
        event["elapsed"] = round(self.elapsed, 3)
        self._journal.append(event, flush)
        self.state.apply(event)
        self._proposer.follow(event)
        if self.mirror:
            self.mirror.wake()


def _log_tail(log: Path) -> str:
    lines = log.read_bytes()[-4000:].decode(errors="replace").splitlines()
    return "\n".join(line[:500] for line in lines[-10:])
