"""The driver hands out trial requests and records their outcomes, for `Study` and `tune`."""

from __future__ import annotations

import json
import logging
import shutil
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, replace
from importlib import import_module
from pathlib import Path
from typing import Any

from ctbade_tune.core.direction import SIGNS
from ctbade_tune.core.parameters import Params
from ctbade_tune.core.records import TrialRecord, trial_folder
from ctbade_tune.core.space import Space
from ctbade_tune.errors import StudyError
from ctbade_tune.results.result import Result
from ctbade_tune.search.base import Proposal, training_seed
from ctbade_tune.search.registry import resolve
from ctbade_tune.study.diagnostics.advice import Advisor
from ctbade_tune.study.diagnostics.limit_watch import (
    LimitWatch,
    trials_freed_by_limits,
    warn_of_changed_limits,
)
from ctbade_tune.study.diagnostics.user_code import changed_pieces, digests
from ctbade_tune.study.engine.confirming import finalists_of, next_to_confirm
from ctbade_tune.study.engine.opening import check_may_join, search_inputs, warn_on_opening
from ctbade_tune.study.engine.proposer import Proposer
from ctbade_tune.study.options.request import Knowledge, Request
from ctbade_tune.study.options.settings import new_header
from ctbade_tune.study.storage.folder import RunFolder
from ctbade_tune.study.storage.journal import Event
from ctbade_tune.study.storage.leases import Lease
from ctbade_tune.study.storage.ledger import Ledger
from ctbade_tune.study.storage.locks import lock_at
from ctbade_tune.study.storage.state import Digests
from ctbade_tune.study.tracking.link import MirrorLink, can_track
from ctbade_tune.study.tracking.outbox import outbox_of
from ctbade_tune.study.tracking.text import without_credentials
from ctbade_tune.study.trainer.protocol import Trainer
from ctbade_tune.study.trial import TrialOutcome, TrialRequest

_log = logging.getLogger("ctbade_tune")


class Driver:
    """A driver holds an open study, with its run folder, journal, search and MLflow mirror.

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
        failed = sorted(state.failures) if request.retry_failed and is_first else state.broken
        self.retry(failed + trials_freed_by_limits(state))
        dropped = [record.params for record in state.dropped.values()]
        for trial in known.given:
            if trial.record and not (
                self._proposer.has_tried(trial.params) or trial.params in dropped
            ):
                self._copy_in(trial.params, Proposal(trial.vector), trial.record)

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

    def _is_running(self, number: int) -> bool:
        owner = self.state.unfinished[number].owner
        return number in self._turns or bool(self.lease and self.lease.is_alive(owner))

    def _unfinished(self, repeats: bool) -> list[int]:
        starts = self.state.unfinished.items()
        return sorted(n for n, start in starts if (start.confirms is not None) == repeats)

    def running(self, repeats: bool = False) -> list[int]:
        """Return the trials of the search, or else the repeats, that some process is training."""
        return [number for number in self._unfinished(repeats) if self._is_running(number)]

    def interrupted(self, repeats: bool = False) -> list[int]:
        """Return the unfinished trials, or else repeats, that no living process is training."""
        return [number for number in self._unfinished(repeats) if not self._is_running(number)]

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
        """Make these finished trials unfinished again, so that they are handed out first.

        Unfinished trials that `feasible=` or the space no longer allows are given up.
        """
        state = self.state
        if numbers:
            for number in numbers:
                if not (self._request.resume_trials and number in state.failures):
                    self._clear(number)
            refund = sum(state.failures[n].seconds for n in numbers if n in state.failures)
            self._clock_zero += min(refund, self.elapsed)
            self._record("retry", flush=True, numbers=numbers)
        self._give_up_forbidden()

    def _give_up_forbidden(self) -> None:
        for number in self.interrupted():
            params = self.state.unfinished[number].params
            if not (self._space.holds(params) and self._space.allows(params)):
                self._clear(number)
                self._record("drop", number=number)

    def mark_broken(self, numbers: list[int]) -> None:
        """Record that a broken run failed these trials, so that the next call retries them."""
        self._record("broken", flush=True, numbers=numbers)

    def hand_out(self, lag: int | None = None) -> TrialRequest:
        """Start the next trial and return its request.

        Interrupted trials come first, then enqueued ones, then the call's own configurations, then
        the search's proposals. With a `lag`, trial n is proposed from the results up to trial
        n - lag and no others.
        """
        state, proposer = self.state, self._proposer
        with self.up_to_date():
            self._give_up_forbidden()
            for number in self.interrupted():
                return self._start_again(number)
            number = state.handed_out
            knows_up_to = None if lag is None else number - lag
            proposer.tell_up_to(knows_up_to)
            # The user's own configurations are baselines, so they always run to the end.
            for place, given in list(state.queue.items()):
                if completed := proposer.complete(number, given):
                    return self._start(number, *completed, knows_up_to=knows_up_to, queued=place)
                _log.warning(
                    "the enqueued %s is left out: the space or feasible= forbids it", given
                )
                self._record("unqueue", queued=place)
            while self._given and not self._is_still_wanted(self._given[0].params):
                self._given.popleft()
            if self._given:
                params, proposal = self._given[0].params, Proposal(self._given[0].vector)
                return self._start(number, params, proposal, knows_up_to=knows_up_to)
            params, proposal = proposer.propose(number)
            thresholds = proposer.thresholds(proposal) if self._stops_early else []
            fixed = proposer.fixed_limits()
            return self._start(number, params, proposal, thresholds, fixed, knows_up_to)

    def hand_out_repeat(self, seeds: int) -> TrialRequest | None:
        """Start a finalist's training on a fresh seed, or return None if none is due."""
        state = self.state
        if state.front and not state.finalists:
            self._record("confirm", flush=True, numbers=finalists_of(self.result()))
        for number in self.interrupted(repeats=True):
            if state.unfinished[number].confirms in state.finalists:
                return self._start_again(number)
            self._record("drop", number=number)
        if (finalist := next_to_confirm(state, seeds)) is None:
            return None
        params = state.finished[finalist].params
        proposal = Proposal(self._space.nearest(params))
        return self._start(state.handed_out, params, proposal, confirms=finalist)

    def _start_again(self, number: int) -> TrialRequest:
        start, proposal = self.state.unfinished[number], self._proposer.proposal_of(number)
        arguments = start.params, proposal, start.thresholds, start.fixed
        return self._start(number, *arguments, confirms=start.confirms)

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

    def finish(self, outcome: TrialOutcome) -> TrialRecord | None:
        """Record the outcome, or return None if its trial was dropped or taken over meanwhile."""
        record = self._finish(outcome)
        del self._turns[outcome.number]  # After an error, as of a full disk, it may be told again.
        if record is None:
            _log.warning(
                "trial %d was dropped or taken over, so its result is left out", outcome.number
            )
        elif record.number in self.state.finished:
            self.limit_watch.on_finish(record)
            if self.advisor:
                self.advisor.on_finish(record, outcome.reports_per_epoch[0])
        return record

    def _is_ours(self, number: int) -> bool:
        start = self.state.unfinished.get(number)
        return start is not None and start.turn == self._turns.get(number)

    def _finish(self, outcome: TrialOutcome, copied: bool = False) -> TrialRecord | None:
        with self.up_to_date():
            if not self._is_ours(outcome.number):
                return None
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
        # The lock was let go for the flush, which takes long for large files.
        with self.up_to_date():
            if not self._is_ours(outcome.number):
                return None
            self._record("finish", flush=True, **{**vars(outcome), "error": error}, copied=copied)
            if not (self._request.resume_trials and outcome.state == "failed"):
                self.folder.report_file(outcome.number).unlink(missing_ok=True)
            if outcome.number in self.state.repeats:
                self.folder.prune_repeat(outcome.number)
            finished, self._unpruned = self._unpruned, []
            current = [own for own in finished if self.state.finished.get(own.number) is own]
            self.folder.prune(self.state, current)
        return self.state.record_of(outcome.number)

    @contextmanager
    def concluding(self) -> Iterator[bool]:
        """Yield whether the study's product is due, which processes then make one at a time."""
        if not self.lease:
            yield True
            return
        with lock_at(self.folder.path / "product.lock", timeout=-1):
            with self.up_to_date():
                is_due = not (self.running() or self.is_outdated)
            yield is_due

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

    def _clear(self, number: int) -> None:
        self.folder.clear_trial(number)
        shutil.rmtree(outbox_of(self.folder.path, number), ignore_errors=True)

    def _copy_in(self, params: Params, proposal: Proposal, old: TrialRecord) -> None:
        """Record another study's trial as a finished trial of this one, without training."""
        number = self.state.handed_out
        request = self._start(number, params, proposal)
        if old._run_dir and (files := trial_folder(old._run_dir, old.number)).is_dir():
            shutil.copytree(files, request.directory, symlinks=True)
        outcome = TrialOutcome(
            number, old.state, old.value, old.curve, None, old.duration, old.metrics
        )
        self._finish(outcome, copied=True)
        del self._turns[number]

    def _start(
        self,
        number: int,
        params: Params,
        proposal: Proposal,
        thresholds: Sequence[tuple[int, float]] = (),
        fixed: Sequence[str] = (),
        knows_up_to: int | None = None,
        **marks: int | None,
    ) -> TrialRequest:
        """Record the trial's start, and return its request. `marks` are `queued` and `confirms`."""
        state, resumable = self.state, self._request.resume_trials
        if not (resumed := resumable and number in state.unfinished):
            self._clear(number)
        if self.mirror:
            self.mirror.forget_run(number)
        optional: dict[str, Any] = {"owner": self.lease and self.lease.owner, **marks}
        self._record(
            "start",
            number=number,
            params=params,
            vector=proposal.vector.tolist(),
            notes=dict(proposal.notes),
            thresholds=list(thresholds),
            fixed=list(fixed),
            knows_up_to=knows_up_to,
            resumed=resumed,
            **{name: value for name, value in optional.items() if value is not None},
        )
        self._turns[number] = state.unfinished[number].turn
        return TrialRequest(
            number,
            params,
            training_seed(state.seed, number),
            trial_folder(self.folder.path, number),
            SIGNS[state.goal.first],
            state.max_epochs,
            list(thresholds),
            reports_per_epoch=state.reports_per_epoch,
            report_file=self.folder.report_file(number),
            resumable=resumable,
            objectives=tuple(state.goal.objectives),
            limits=state.goal.limits,
            fixed=tuple(fixed),
            run_dir=self.folder.path,
            reading=state.reading,
        )

    def _record(self, kind: str, flush: bool = False, **fields: Any) -> None:
        with self.up_to_date():
            self._ledger.append(kind, flush, **fields, elapsed=round(self.elapsed, 3))


def _is_same(described: Event, other: Event) -> bool:
    """Return whether two spaces are one. As JSON, True and 1 differ, unlike () and []."""
    return json.dumps(described, sort_keys=True) == json.dumps(other, sort_keys=True)


def _log_tail(log: Path) -> str:
    lines = log.read_bytes()[-4000:].decode(errors="replace").splitlines()
    return "\n".join(line[:500] for line in lines[-10:])
