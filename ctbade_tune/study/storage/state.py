"""A study's state is rebuilt from its journal, by the driver, `load` and the mirror alike."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

from ctbade_tune.core.confirmation import Confirmation
from ctbade_tune.core.direction import SIGNS
from ctbade_tune.core.goal import Goal
from ctbade_tune.core.limits import Limits, read_limits
from ctbade_tune.core.parameters import Params, plain
from ctbade_tune.core.records import SEARCH_FIGURES, TrialRecord
from ctbade_tune.core.sources import Source
from ctbade_tune.core.space import Space
from ctbade_tune.core.tracebacks import kind_of
from ctbade_tune.errors import StudyError
from ctbade_tune.results.result import Result
from ctbade_tune.study.storage import changes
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
    owner: str | None = None  # the process that runs it, in a shared study
    confirms: int | None = None  # the trial whose configuration it repeats on a fresh seed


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
        self.was_rejudged = False  # Other limits or a drop may have taken the best trial away.
        self.sources: tuple[Source, ...] = ()
        self.handed_out = 0
        self.unfinished: dict[int, Start] = {}
        self.finished: dict[int, TrialRecord] = {}  # in the order of finishing
        # Dropped trials and repeats are not among the finished ones, and so cost no budget.
        self.dropped: dict[int, TrialRecord] = {}
        self.repeats: dict[int, tuple[int, TrialRecord]] = {}  # with the trial that each confirms
        self.finalists: list[int] = []  # to be confirmed; a further trial empties this
        self.queue: dict[int, Params] = {}  # by its event's place among the changes
        self.changes: list[str] = []
        self.since_better = 0  # trials that have finished since the front or the space changed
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

    def record_of(self, number: int) -> TrialRecord:
        """Return the record of a trial that is finished or dropped, or of a repeat."""
        return self.finished.get(number) or self.dropped.get(number) or self.repeats[number][1]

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
            case "discard":
                self._discard(event["numbers"])
            case "enqueue":
                self.queue[len(self.changes)] = params = _params_of(event)
                self._note_change(changes.describe_enqueued(params))
            case "unqueue":
                self.queue.pop(event["queued"], None)
            case "space":
                old, self.space = self.space, Space.from_description(event["space"])
                self.sources, self.since_better = _sources_of(event), 0
                self._note_change(changes.describe_space_change(old, self.space))
            case "confirm":
                self.finalists = event["numbers"]
            case "leave":
                pass
            case "attach":
                self.attachment = event
            case "close":
                self.closing = event
                if event["status"] == "finished":
                    self.awaits_callback = event.get("halted", False)
            case other:
                raise ValueError(f"unexpected event {other!r}")

    def _note_change(self, text: str) -> None:
        self.changes.append(f"Before trial {self.handed_out}, {text}.")

    def _discard(self, numbers: list[int]) -> None:
        values: dict[int, float | None] = {}
        for number in numbers:
            if record := self.finished.pop(number, None):
                self.epochs_spent -= self.charge(record)
            elif start := self.unfinished.pop(number, None):
                record = TrialRecord(number, start.params, None, "dropped")
            else:
                raise ValueError(f"trial {number} is discarded without being in the study")
            values[number] = record.value
            self.dropped[number] = replace(
                record, state="dropped", value=None, error=None, metrics={}
            )
            for by_number in self.failures, self.ended_by_limits, self._retried:
                by_number.pop(number, None)
        self.broken = [number for number in self.broken if number in self.failures]
        self.finalists = [number for number in self.finalists if number in self.finished]
        self.front, self.was_rejudged = self.goal.front(self.finished.values()), True
        best = {record.number for record in self.front}
        later = takewhile(lambda number: number not in best, reversed(self.finished))
        # Trials that only failed to beat a spoilt score must not have used up the patience.
        self.since_better = min(self.since_better, len(list(later))) if best else 0
        self._note_change(changes.describe_drop(values))

    def _set_limits(self, limits: Limits) -> None:
        if limits != self.goal.limits:
            self.goal, self.was_rejudged = replace(self.goal, limits=limits), True
            self.finalists, self.since_better = [], 0
            self.front = self.goal.front(self.finished.values())

    def _start(self, event: Event) -> None:
        number = event["number"]
        if number != self.handed_out and number not in self.unfinished:
            raise ValueError(f"trial {number} starts out of turn")
        self.handed_out = max(self.handed_out, number + 1)
        self._starts += 1
        self.awaits_callback = False
        self.unfinished[number] = Start(
            _params_of(event),
            self._starts,
            [(rung, loss) for rung, loss in event["thresholds"]],
            {name: event["notes"][name] for name in SEARCH_FIGURES if name in event["notes"]},
            event.get("fixed", []),
            event.get("owner"),
            event.get("confirms"),
        )
        self.queue.pop(event.get("queued", -1), None)

    def _finish(self, event: Event) -> None:
        number = event["number"]
        if number not in self.unfinished:
            raise ValueError(f"trial {number} finishes without having started")
        start = self.unfinished.pop(number)
        record = TrialRecord(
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
        if start.confirms is not None:
            self.repeats[number] = start.confirms, record
            return
        self.finished[number], self.finalists = record, []
        self.epochs_spent += self.charge(record)
        self.awaits_callback = True
        if reading := event.get("reading"):
            self.reading, self.doubts = reading, reading["doubts"] | self.doubts
        if self.goal.accepts(record):
            self.front = self.goal.front_with(self.front, record)
        is_better = not self.front or any(record is member for member in self.front)
        self.since_better = 0 if is_better else self.since_better + 1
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
                start = failure.start
            elif number in self.ended_by_limits:
                start = self.ended_by_limits.pop(number)[0]
            else:
                raise ValueError(f"trial {number} is retried without having failed")
            self.unfinished[number] = replace(start, owner=None)
            self.since_better = max(self.since_better - 1, 0)
            self.epochs_spent -= self.charge(self.finished.pop(number))
        self.broken = [number for number in self.broken if number in self.failures]
        self._elapsed_at_finish = self.elapsed

    def confirmations(self) -> tuple[Confirmation, ...]:
        """Return what the repeats show of each finalist, best first. A failure ranks one lower."""
        found, sign = [], SIGNS[self.goal.first]
        for number in self.finalists:
            own = [record.value for of, record in self.repeats.values() if of == number]
            values = tuple(value for value in own if value is not None)
            found += [Confirmation(number, values, len(own) - len(values))] if own else []
        return tuple(sorted(found, key=lambda c: (not c.values, c.failures, sign * c.mean)))

    def result(self, run_dir: Path, folder_owner: object = None) -> Result:
        """Return a snapshot that the caller may change without affecting the study."""
        records = map(self.record_of, sorted([*self.finished, *self.dropped]))
        return Result(
            [detached(record, run_dir) for record in records],
            {n: dict(own.params) for n, own in self.unfinished.items() if own.confirms is None},
            dict(self.space.parameters),
            self.goal.objectives or self.goal.first,
            self.header["strategy"]["name"],
            self.seed,
            self.max_epochs,
            run_dir,
            folder_owner,
            limits=dict(self.goal.limits),
            sources=self.sources,
            changes=tuple(self.changes),
            _confirmations=self.confirmations(),
            _latest=next(reversed(self.finished), None),
        )


def detached(record: TrialRecord, run_dir: Path | None = None) -> TrialRecord:
    """Return a copy of the record that the caller may change without affecting the study."""
    params, curve, metrics = dict(record.params), list(record.curve), dict(record.metrics)
    return replace(record, params=params, curve=curve, metrics=metrics, _run_dir=run_dir)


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


def _params_of(event: Event) -> Params:
    return {name: plain(value) for name, value in event["params"].items()}


class StoredOptions(NamedTuple):
    """These are what a resume keeps unless it gives others. A new study has no `space` yet."""

    limits: Limits
    sources: tuple[Source, ...]
    space: Event | None


def latest_options(run_dir: Path) -> StoredOptions:
    reader, latest = JournalReader(run_dir), dict[str, Any]()
    for event in reader.events() if reader.path.exists() else ():
        if event["event"] in ("study", "open", "learn", "space"):
            latest |= event
    return StoredOptions(
        read_limits(latest.get("limits", {})), _sources_of(latest), latest.get("space")
    )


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
