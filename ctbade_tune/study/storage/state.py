"""A study's state is rebuilt from its journal, by the driver, `load` and the mirror alike."""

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

# These are digests of the training code, keyed by the chain of names that leads to each piece.
Digests = dict[str, str]


@dataclass(frozen=True, slots=True)
class Start:
    """A `Start` records what a trial was handed out with."""

    params: Params
    turn: int  # how many starts there had been, including this one
    thresholds: list[tuple[int, float]]
    search: dict[str, Any]
    fixed: list[str]  # the metrics that end it as soon as they are logged beyond their limits


@dataclass(frozen=True, slots=True)
class Failure:
    """A `Failure` holds the evidence from a failed trial, and what is needed to retry it.

    `began` and `ended` count the starts up to those moments, which orders overlapping trials.
    """

    start: Start
    began: int
    ended: int
    seconds: float  # the study's elapsed time since the previous trial finished
    kind: str
    misuse: bool
    repeated: bool  # it had failed in this way before


class StudyState:
    """The state holds everything that the journal's events so far say about a study."""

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
        # This maps each trial that a limit ended to its start and the metrics that ended it.
        self.ended_by_limits: dict[int, tuple[Start, list[str]]] = {}
        self.epochs_spent = 0
        self.elapsed = 0.0
        self.reports_per_epoch = (1, 1)
        self.failures: dict[int, Failure] = {}
        self.last_success = 0  # the turn of the latest trial that did not fail
        self.broken: list[int] = []  # failed by a broken run, and owed another try
        self.code: Digests = {}  # the digests of the latest call
        self.working_code: Digests | None = None  # those of the latest training that did not fail
        # This is true until a callback has seen the last result and let the study go on.
        self.awaits_callback = False
        self.reading: Event = {}  # that of the latest complete trial of a script
        self.doubts: dict[str, str] = {}  # what the readings under the present code warn of
        self.tracking: Event = {}
        self.attachment: Event = {}
        self.closing: Event | None = None
        self._starts = 0
        self._elapsed_at_finish = 0.0
        # This maps a retried trial to its earlier failure, and to whether a success had followed
        # it.
        self._retried: dict[int, tuple[Failure, bool]] = {}

    @property
    def best(self) -> TrialRecord | None:
        return self.front[0] if self.front and not self.goal.objectives else None

    def charge(self, record: TrialRecord) -> int:
        """Return the epochs that a trial cost.

        A complete trial that reported none is charged `max_epochs`, and every trial costs at least
        one.
        """
        whole = self.max_epochs if record.state == "complete" else None
        return record.epochs or whole or 1

    def apply(self, event: Event) -> None:
        """Update the state with one event, raising ValueError if it is out of order."""
        self.elapsed = event.get("elapsed", self.elapsed)
        match event["event"]:
            case "open":
                self.doubts = self.doubts if self.code == event.get("code", {}) else {}
                self.closing, self.code = None, event.get("code", {})
                self.tracking = event["tracking"] or self.tracking
                self._set_limits(read_limits(event.get("limits", {})))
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

    def _set_limits(self, limits: Limits) -> None:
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
            # Use one NaN object throughout, so that equal records compare equal.
            {
                name: math.nan if math.isnan(value) else value
                for name, value in event.get("metrics", {}).items()
            },
            self.header["fingerprint"],
        )
        self.epochs_spent += self.charge(record)
        self.awaits_callback = True
        if reading := event.get("reading"):
            self.reading, self.doubts = reading, reading["doubts"] | self.doubts
        if self.goal.accepts(record):
            self.front = self.goal.front_with(self.front, record)
        if record.state == "failed":
            self.failures[number] = self._failure(event, start)
        elif event.get("beyond"):  # not a success, as it has not shown that the training works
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
            # Retried bad configurations fail one after another. Keeping their first positions stops
            # that from looking like a streak.
            began, ended = earlier.began, earlier.ended
        seconds = self.elapsed - self._elapsed_at_finish
        return Failure(start, began, ended, seconds, kind, event.get("misuse", False), repeated)

    def _retry(self, numbers: list[int]) -> None:
        """Make these failed or limit-ended trials unfinished again, and refund their epochs."""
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
        """Return a snapshot that the caller may change without affecting the study."""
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
    """Return a copy of the record that the caller may change without affecting the study."""
    return replace(
        record, params=dict(record.params), curve=list(record.curve), metrics=dict(record.metrics)
    )


def read_header(reader: JournalReader) -> StudyState | None:
    """Return the state after the journal's first line, or None if that is not written yet."""
    header = next(reader.events(), None) if reader.path.exists() else None
    if header is None:
        return None
    if header["event"] != "study":
        raise reader.damaged("the study's settings should come first")
    return StudyState(header)


def catch_up(
    state: StudyState, reader: JournalReader, then: Callable[[Event], None] | None = None
) -> None:
    """Apply the events that the reader has not yet yielded, calling `then` after each."""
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
    """Return the stored limits and sources, which a resume keeps unless it gives others."""
    reader = JournalReader(run_dir)
    last = {event["event"]: event for event in reader.events()} if reader.path.exists() else {}
    return read_limits(last.get("open", {}).get("limits", {})), _sources_of(last.get("learn", {}))


def open_existing(run_dir: Path) -> tuple[StudyState, JournalReader]:
    """Return a stored study's state after its header, and a reader for the other events."""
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
    """Return the result of the study in `run_dir`, which may be finished or still running.

    Nothing is written.
    """
    folder = Path(run_dir).expanduser().absolute()
    return read_state(folder).result(folder)
