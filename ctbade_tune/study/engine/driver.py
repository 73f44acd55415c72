"""The driver hands out trial requests and records their outcomes, for `Study` and `tune`."""

from __future__ import annotations

import logging
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from ctbade_tune.core.direction import SIGNS
from ctbade_tune.core.parameters import Params
from ctbade_tune.core.records import TrialRecord, trial_folder
from ctbade_tune.search.base import Proposal, training_seed
from ctbade_tune.study.diagnostics.limit_watch import (
    trials_freed_by_limits,
)
from ctbade_tune.study.engine.confirming import finalists_of, next_to_confirm
from ctbade_tune.study.engine.open_study import OpenStudy
from ctbade_tune.study.options.request import Knowledge
from ctbade_tune.study.storage.locks import lock_at
from ctbade_tune.study.tracking.outbox import outbox_of
from ctbade_tune.study.tracking.text import without_credentials
from ctbade_tune.study.trial import TrialOutcome, TrialRequest

_log = logging.getLogger("ctbade_tune")


class Driver(OpenStudy):
    """A driver starts and finishes the trials of an open study."""

    def _take_up_trials(self, known: Knowledge, is_first: bool) -> None:
        request, state = self._request, self.state
        failed = sorted(state.failures) if request.retry_failed and is_first else state.broken
        self.retry(failed + trials_freed_by_limits(state))
        dropped = [record.params for record in state.dropped.values()]
        for trial in known.given:
            if trial.record and not (
                self._proposer.has_tried(trial.params) or trial.params in dropped
            ):
                self._copy_in(trial.params, Proposal(trial.vector), trial.record)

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


def _log_tail(log: Path) -> str:
    lines = log.read_bytes()[-4000:].decode(errors="replace").splitlines()
    return "\n".join(line[:500] for line in lines[-10:])
