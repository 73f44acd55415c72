"""A study's state as the journal tells it. The driver, `load` and the mirror all read it so."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ctbade_tune.errors import StudyError
from ctbade_tune.parameters import Params, plain
from ctbade_tune.records import SEARCH_FIGURES, Direction, TrialRecord
from ctbade_tune.result import Result
from ctbade_tune.space import Space
from ctbade_tune.study.journal import JOURNAL, Event, JournalReader


@dataclass(frozen=True, slots=True)
class Start:
    """A trial that was handed out."""

    params: Params
    time: float
    thresholds: list[tuple[int, float]]
    search: dict[str, Any]


class Ledger:
    def __init__(self, header: Event) -> None:
        self.header = header
        self.space = Space.from_description(header["space"])
        self.direction: Direction = header["direction"]
        self.max_epochs: int | None = header["max_epochs"]
        self.seed: int = header["seed"]
        self.unfinished: dict[int, Start] = {}
        self.finished: dict[int, TrialRecord] = {}  # in the order of finishing
        self.best: TrialRecord | None = None
        self.epochs_spent = 0
        self.elapsed = 0.0
        self.tracking: Event = {}
        self.attachment: Event = {}
        self.closing: Event | None = None

    @property
    def handed_out(self) -> int:
        return len(self.finished) + len(self.unfinished)

    def charge(self, record: TrialRecord) -> int:
        """The epochs that a trial cost. One that reported none is taken to have run in full."""
        whole = self.max_epochs if record.state == "complete" else None
        return record.epochs or whole or 1

    def apply(self, event: Event) -> None:
        self.elapsed = event.get("elapsed", self.elapsed)
        match event["event"]:
            case "open":
                self.closing = None
                self.tracking = event["tracking"] or self.tracking
            case "start":
                self._start(event)
            case "finish":
                self._finish(event)
            case "attach":
                self.attachment = event
            case "close":
                self.closing = event
            case other:
                raise ValueError(f"unexpected event {other!r}")

    def _start(self, event: Event) -> None:
        number = event["number"]
        if number != self.handed_out and number not in self.unfinished:
            raise ValueError(f"trial {number} starts out of turn")
        self.unfinished[number] = Start(
            {name: plain(value) for name, value in event["params"].items()},
            event["time"],
            [(rung, loss) for rung, loss in event["thresholds"]],
            {name: event["notes"][name] for name in SEARCH_FIGURES if name in event["notes"]},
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
        )
        self.epochs_spent += self.charge(record)
        if record.state == "complete":
            self.best = min(record, self.best or record, key=self.rank)

    def rank(self, record: TrialRecord) -> tuple[float, int]:
        return record.loss(self.direction), record.number

    def result(self, run_dir: Path, folder_owner: object = None) -> Result:
        """A snapshot that the caller may change without harm to the study."""
        return Result(
            [detached(self.finished[number]) for number in sorted(self.finished)],
            {number: dict(start.params) for number, start in self.unfinished.items()},
            dict(self.space.parameters),
            self.direction,
            self.header["strategy"]["name"],
            self.seed,
            self.max_epochs,
            run_dir,
            folder_owner,
        )


def detached(record: TrialRecord) -> TrialRecord:
    return replace(record, params=dict(record.params), curve=copy.copy(record.curve))


def read_header(reader: JournalReader) -> Ledger | None:
    """The ledger of a study that has no trials yet; None if even the first line is unwritten."""
    header = next(reader.events(), None) if reader.path.exists() else None
    if header is None:
        return None
    if header["event"] != "study":
        raise reader.damaged("the study's settings should come first")
    return Ledger(header)


def catch_up(
    ledger: Ledger, reader: JournalReader, then: Callable[[Event], None] | None = None
) -> None:
    """Apply the events that the reader has not yet given, calling `then` after each."""
    for event in reader.events():
        try:
            ledger.apply(event)
        except ValueError as error:
            raise reader.damaged(str(error)) from None
        if then:
            then(event)


def open_existing(run_dir: Path) -> tuple[Ledger, JournalReader]:
    reader = JournalReader(run_dir)
    ledger = read_header(reader)
    if ledger is None:
        raise StudyError(f"{run_dir} holds no study; give the folder that contains {JOURNAL}")
    return ledger, reader


def read_ledger(run_dir: Path) -> Ledger:
    ledger, reader = open_existing(run_dir)
    catch_up(ledger, reader)
    return ledger


def load(run_dir: str | os.PathLike[str]) -> Result:
    """The result of the study in `run_dir`, finished or still running. Nothing is written."""
    folder = Path(run_dir).expanduser().absolute()
    return read_ledger(folder).result(folder)
