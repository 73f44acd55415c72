"""A study's state as the journal tells it. The driver, `load` and the mirror all read it so."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ctbade_tune.core.goal import Goal
from ctbade_tune.core.limits import Limits, read_limits
from ctbade_tune.core.parameters import Params, plain
from ctbade_tune.core.records import SEARCH_FIGURES, TrialRecord
from ctbade_tune.core.sources import Source
from ctbade_tune.core.space import Space
from ctbade_tune.core.tracebacks import kind_of
from ctbade_tune.errors import StudyError
from ctbade_tune.results.result import Result
from ctbade_tune.study.storage.journal import JOURNAL, Event, JournalReader

Digests = dict[str, str]  # of the training code, by the names that lead to each piece


@dataclass(frozen=True, slots=True)
class Start:
    """A trial that was handed out."""

    params: Params
    turn: int  # how many starts there had been, with this one
    thresholds: list[tuple[int, float]]
    search: dict[str, Any]
    fixed: list[str]  # the metrics that end it as soon as they are logged beyond their limits


@dataclass(frozen=True, slots=True)
class Failure:
    """What a failed trial tells about the run, and what running it again takes.

    `began` and `ended` count the starts so far, which orders trials that overlap.
    """

    start: Start
    began: int
    ended: int
    seconds: float  # of the study's clock, since the trial that finished before it
    kind: str
    misuse: bool
    repeated: bool  # it had failed in this way before


class StudyState:
    def __init__(self, header: Event) -> None:
        self.header = header
        self.space = Space.from_description(header["space"])
        self.goal = Goal(header["direction"], {})  # the limits come with each call
        self.max_epochs: int | None = header["max_epochs"]
        self.seed: int = header["seed"]
        self.was_limited = False
        self.sources: tuple[Source, ...] = ()
        self.handed_out = 0
        self.unfinished: dict[int, Start] = {}
        self.finished: dict[int, TrialRecord] = {}  # in the order of finishing
        self.front: list[TrialRecord] = []  # with one objective, the best trial alone
        self.ended_by_limits: dict[int, tuple[Start, list[str]]] = {}  # and by which
        self.epochs_spent = 0
        self.elapsed = 0.0
        self.reports_per_epoch = (1, 1)
        self.failures: dict[int, Failure] = {}
        self.last_success = 0  # when the latest trial that did not fail began
        self.broken: list[int] = []  # failed by a broken run, and owed another try
        self.code: Digests = {}  # of the latest call
        self.working_code: Digests | None = None  # of the latest training that did not fail
        self.awaits_callback = False  # no callback has let the study go on from its last result
        self.tracking: Event = {}
        self.attachment: Event = {}
        self.closing: Event | None = None
        self._starts = 0
        self._elapsed_at_finish = 0.0
        self._retried: dict[int, tuple[Failure, bool]] = {}  # and whether a success had followed

    @property
    def best(self) -> TrialRecord | None:
        return self.front[0] if self.front and not self.goal.objectives else None

    def charge(self, record: TrialRecord) -> int:
        """The epochs that a trial cost. One that reported none is taken to have run in full."""
        whole = self.max_epochs if record.state == "complete" else None
        return record.epochs or whole or 1

    def apply(self, event: Event) -> None:
        self.elapsed = event.get("elapsed", self.elapsed)
        match event["event"]:
            case "open":
                self.closing, self.code = None, event.get("code", {})
                self.tracking = event["tracking"] or self.tracking
                self._limit(read_limits(event.get("limits", {})))
            case "learn":
                self.sources = _sources_of(event)
            case "start":
                self._start(event)
            case "finish":
                self._finish(event)
            case "broken":
                self.broken = event["numbers"]
            case "retry":
                self._retry(event["numbers"])
            case "drop":
                if self.unfinished.pop(event["number"], None) is None:
                    raise ValueError(f"trial {event['number']} is dropped while not under way")
            case "attach":
                self.attachment = event
            case "close":
                self.closing = event
                if event["status"] == "finished":
                    self.awaits_callback = event.get("halted", False)
            case other:
                raise ValueError(f"unexpected event {other!r}")

    def _limit(self, limits: Limits) -> None:
        if limits != self.goal.limits:
            self.goal, self.was_limited = replace(self.goal, limits=limits), True
            self.front = self.goal.front(self.finished.values())

    def _start(self, event: Event) -> None:
        number = event["number"]
        if number != self.handed_out and number not in self.unfinished:
            raise ValueError(f"trial {number} starts out of turn")
        self.handed_out = max(self.handed_out, number + 1)
        self._starts += 1
        self.awaits_callback = False
        self.unfinished[number] = Start(
            {name: plain(value) for name, value in event["params"].items()},
            self._starts,
            [(rung, loss) for rung, loss in event["thresholds"]],
            {name: event["notes"][name] for name in SEARCH_FIGURES if name in event["notes"]},
            event.get("fixed", []),
        )

    def _finish(self, event: Event) -> None:
        number = event["number"]
        if number not in self.unfinished:
            raise ValueError(f"trial {number} finishes without having started")
        start = self.unfinished.pop(number)
        record = self.finished[number] = TrialRecord(
            number,
            start.params,
            event["value"],
            event["state"],
            [(epoch, value) for epoch, value in event["curve"]],
            event["error"],
            event["duration"],
            start.search,
            # One NaN object for all, so that equal records compare equal.
            {k: math.nan if math.isnan(v) else v for k, v in event.get("metrics", {}).items()},
            self.header["fingerprint"],
        )
        self.epochs_spent += self.charge(record)
        self.awaits_callback = True
        if self.goal.accepts(record):
            self.front = self.goal.front_with(self.front, record)
        if record.state == "failed":
            self.failures[number] = self._failure(event, start)
        elif event.get("beyond"):  # no success: it has not shown that the training works
            self.ended_by_limits[number] = start, event["beyond"]
        else:
            self.last_success = max(self.last_success, start.turn)
            self.working_code = self.working_code if event.get("copied") else self.code
            first, later = map(max, self.reports_per_epoch, event.get("reports_per_epoch", (1, 1)))
            self.reports_per_epoch = first, later
        self._elapsed_at_finish = self.elapsed

    def _failure(self, event: Event, start: Start) -> Failure:
        kind, began, ended = kind_of(str(event["error"])), start.turn, self._starts
        earlier, survived = self._retried.pop(event["number"], (None, False))
        repeated = earlier is not None and earlier.kind == kind
        if earlier and repeated and survived:
            # Bad configurations that are retried fail one after another, and that is no streak.
            began, ended = earlier.began, earlier.ended
        seconds = self.elapsed - self._elapsed_at_finish
        return Failure(start, began, ended, seconds, kind, event.get("misuse", False), repeated)

    def _retry(self, numbers: list[int]) -> None:
        """These trials, failed or ended by a limit, are unfinished again and have cost nothing."""
        for number in numbers:
            if failure := self.failures.pop(number, None):
                self._retried[number] = failure, failure.ended < self.last_success
                self.unfinished[number] = failure.start
            elif number in self.ended_by_limits:
                self.unfinished[number] = self.ended_by_limits.pop(number)[0]
            else:
                raise ValueError(f"trial {number} is retried without having failed")
            self.epochs_spent -= self.charge(self.finished.pop(number))
        self.broken = [number for number in self.broken if number in self.failures]
        self._elapsed_at_finish = self.elapsed

    def result(self, run_dir: Path, folder_owner: object = None) -> Result:
        """A snapshot that the caller may change without harm to the study."""
        return Result(
            [detached(self.finished[number]) for number in sorted(self.finished)],
            {number: dict(start.params) for number, start in self.unfinished.items()},
            dict(self.space.parameters),
            self.goal.objectives or self.goal.first,
            self.header["strategy"]["name"],
            self.seed,
            self.max_epochs,
            run_dir,
            folder_owner,
            limits=dict(self.goal.limits),
            sources=self.sources,
            _latest=next(reversed(self.finished), None),
        )


def detached(record: TrialRecord) -> TrialRecord:
    return replace(
        record, params=dict(record.params), curve=list(record.curve), metrics=dict(record.metrics)
    )


def read_header(reader: JournalReader) -> StudyState | None:
    """The state of a study that has no trials yet; None if even the first line is unwritten."""
    header = next(reader.events(), None) if reader.path.exists() else None
    if header is None:
        return None
    if header["event"] != "study":
        raise reader.damaged("the study's settings should come first")
    return StudyState(header)


def catch_up(
    state: StudyState, reader: JournalReader, then: Callable[[Event], None] | None = None
) -> None:
    """Apply the events that the reader has not yet given, calling `then` after each."""
    for event in reader.events():
        try:
            state.apply(event)
        except ValueError as error:
            raise reader.damaged(str(error)) from None
        if then:
            then(event)


def _sources_of(event: Event) -> tuple[Source, ...]:
    return tuple(Source(**fields) for fields in event.get("sources", ()))


def latest_options(run_dir: Path) -> tuple[Limits, tuple[Source, ...]]:
    """The limits and the sources, which a resume keeps unless it gives others."""
    reader = JournalReader(run_dir)
    last = {event["event"]: event for event in reader.events()} if reader.path.exists() else {}
    return read_limits(last.get("open", {}).get("limits", {})), _sources_of(last.get("learn", {}))


def open_existing(run_dir: Path) -> tuple[StudyState, JournalReader]:
    reader = JournalReader(run_dir)
    state = read_header(reader)
    if state is None:
        raise StudyError(f"{run_dir} holds no study; give the folder that contains {JOURNAL}")
    return state, reader


def read_state(run_dir: Path) -> StudyState:
    state, reader = open_existing(run_dir)
    catch_up(state, reader)
    return state


def load(run_dir: str | os.PathLike[str]) -> Result:
    """The result of the study in `run_dir`, finished or still running. Nothing is written."""
    folder = Path(run_dir).expanduser().absolute()
    return read_state(folder).result(folder)
