"""An open study: hands out tickets and records endings. `Study` and `tune` both work through it."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from typing import Any

from ctbade_tune.errors import StudyError
from ctbade_tune.parameters import Params
from ctbade_tune.records import SIGNS, TrialRecord
from ctbade_tune.result import Result
from ctbade_tune.search.base import Proposal, derive_rng
from ctbade_tune.search.registry import resolve
from ctbade_tune.study.folder import RunFolder
from ctbade_tune.study.initial import read_initial
from ctbade_tune.study.journal import Event, JournalReader, JournalWriter
from ctbade_tune.study.ledger import Ledger, catch_up, read_header
from ctbade_tune.study.proposer import Proposer
from ctbade_tune.study.request import Request
from ctbade_tune.study.settings import check_same_study, new_header
from ctbade_tune.study.tracking.link import MirrorLink
from ctbade_tune.study.tracking.text import without_credentials
from ctbade_tune.study.trial import Ending, Ticket


class Driver:
    def __init__(self, request: Request, tracking: bool) -> None:
        settings, run_dir = request.checked_settings(), request.run_dir
        with ExitStack() as opening:
            self.folder = RunFolder(run_dir, request.keep_best)
            opening.callback(self.folder.release)
            reader = JournalReader(self.folder.path)
            stored = read_header(reader)
            self.ledger = ledger = stored or Ledger(new_header(settings))
            check_same_study(ledger.header, settings, self.folder.path)
            given = read_initial(request.initial, ledger.space, ledger.seed)
            self._proposer = Proposer(ledger, resolve(request.strategy))
            if stored:
                catch_up(ledger, reader, self._proposer.follow)

            # Everything has been checked; only now is anything written.
            self._journal = JournalWriter(self.folder.path, reader.offset, run_dir is not None)
            opening.callback(self._journal.close)
            if not stored:
                self._journal.append(ledger.header, flush=True)
            self._clock_zero = time.monotonic() - ledger.elapsed
            self.folder.prune(ledger, list(ledger.finished.values()))
            self.interrupted = deque(sorted(ledger.unfinished))
            self._given = deque(each for each in given if not each.record)
            self.mirror = MirrorLink(self.folder.path, run_dir is not None) if tracking else None
            if self.mirror:
                opening.callback(self.mirror.kill)
            self._record("open", tracking=self.mirror and self.mirror.destination)
            for each in given:
                if each.record and not self._proposer.has_tried(each.params):
                    self._copy_in(each.params, Proposal(each.vector), each.record)
            self._resources = opening.pop_all()

    @property
    def elapsed(self) -> float:
        """Seconds that the study has been open, over all resumes."""
        return time.monotonic() - self._clock_zero

    def hand_out(self, lag: int | None = None) -> Ticket:
        """The next trial: an interrupted one, then the given ones, then the search's.

        With a `lag`, trial n is proposed from the results up to trial n - lag and no others.
        """
        ledger, proposer = self.ledger, self._proposer
        if self.interrupted:
            number, knows_up_to = self.interrupted.popleft(), None
            start, proposal = ledger.unfinished[number], proposer.proposal_of(number)
            params, thresholds = start.params, start.thresholds
        else:
            number = ledger.handed_out
            knows_up_to = None if lag is None else number - lag
            proposer.tell_up_to(knows_up_to)
            while self._given and proposer.has_tried(self._given[0].params):
                self._given.popleft()
            if self._given:
                # The user's own configurations are baselines, so they always run to the end.
                params, proposal = self._given[0].params, Proposal(self._given[0].vector)
                thresholds = []
            else:
                (params, proposal), thresholds = proposer.propose(number), proposer.thresholds()
        directory = self.folder.clear_trial(number)
        if self.mirror:
            self.mirror.clear_outbox(number)
        self._start(number, params, proposal, thresholds, knows_up_to)
        seed = int(derive_rng(ledger.seed, "training", number).integers(2**31))
        sign = SIGNS[ledger.direction]
        return Ticket(number, params, seed, directory, sign, ledger.max_epochs, thresholds)

    def note_epoch(self, number: int, epoch: int, value: float) -> None:
        """A running trial has reported. Any thread may call this."""
        if self.mirror:
            self.mirror.note_epoch(number, epoch, value)

    def finish(self, ending: Ending) -> TrialRecord:
        if ending.state == "failed":
            self.folder.check_room()
        self.folder.flush_trial(ending.number)
        error = ending.error and without_credentials(ending.error)
        self._record("finish", flush=True, **{**vars(ending), "error": error})
        record = self.ledger.finished[ending.number]
        self.folder.prune(self.ledger, [record])
        return record

    def attach(self, files: dict[str, str], metrics: Mapping[str, float]) -> None:
        """Have MLflow show these figures, and files by {name there: path in the run folder}."""
        self._record("attach", flush=True, files=files, metrics=dict(metrics))

    def result(self) -> Result:
        return self.ledger.result(self.folder.path, self.folder.temporary)

    def close(self, status: str = "finished") -> None:
        """`status` is "finished", "interrupted" or "failed"."""
        with self._resources:
            with suppress(StudyError):  # a full disk must not hide the error that led here
                self._record("close", flush=True, status=status)
            if self.mirror:
                self.mirror.close(hurry=status == "interrupted")

    def _copy_in(self, params: Params, proposal: Proposal, old: TrialRecord) -> None:
        number = self.ledger.handed_out
        self._start(number, params, proposal, [], None)
        self.finish(Ending(number, old.state, old.value, old.curve, None, old.duration))

    def _start(
        self,
        number: int,
        params: Params,
        proposal: Proposal,
        thresholds: list[tuple[int, float]],
        knows_up_to: int | None,
    ) -> None:
        self._record(
            "start",
            number=number,
            params=params,
            vector=proposal.vector.tolist(),
            notes=dict(proposal.notes),
            thresholds=thresholds,
            knows_up_to=knows_up_to,
        )

    def _record(self, kind: str, flush: bool = False, **fields: Any) -> None:
        event: Event = {"event": kind, **fields, "time": time.time()}
        event["elapsed"] = round(self.elapsed, 3)
        self._journal.append(event, flush)
        self.ledger.apply(event)
        self._proposer.follow(event)
        if self.mirror:
            self.mirror.wake()
