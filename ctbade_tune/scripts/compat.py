"""This module resumes a study of version 0.2 or earlier, which stored no reading of its script."""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ctbade_tune.core.parameters import Parameter
from ctbade_tune.core.records import TrialRecord
from ctbade_tune.errors import StudyError, StudyMismatch
from ctbade_tune.scripts.output import Lines
from ctbade_tune.scripts.reading.choice import Candidates
from ctbade_tune.scripts.reading.records import RecordReader
from ctbade_tune.scripts.reading.reports import asked
from ctbade_tune.scripts.reading.scores import Evidence, Score, Wanted, agree
from ctbade_tune.scripts.reading.text import TextReader
from ctbade_tune.scripts.sweep import Sweep
from ctbade_tune.study.storage.state import StudyState, catch_up, open_existing
from ctbade_tune.terminal import printable

_FIRST_FORMAT_WITH_READINGS, _TRIALS_COMPARED = 4, 5
_UNFILLED_CONFIG = (
    "this study began before wandb.config was filled. If the script takes {} from there, the "
    "earlier trials trained its defaults, and their scores are wrong. Then use a new run folder."
)

_log = logging.getLogger("ctbade_tune")


def earlier_study(run_dir: Path) -> StudyState | None:
    """Return the study in this folder if an earlier release began it."""
    with suppress(StudyError):  # The driver says what is wrong with it.
        state, reader = open_existing(run_dir)
        if state.header.get("first_format", 1) < _FIRST_FORMAT_WITH_READINGS:
            catch_up(state, reader)
            return state
    return None


def space_it_began_with(state: StudyState, sweep: Sweep) -> dict[str, Parameter]:
    """Return the sweep's space, with the study's own form of what is now read otherwise."""
    stored = state.space.parameters
    kept = {
        name: stored[name]
        for name in sweep.reread & stored.keys()
        if stored[name].describe() != sweep.space[name].describe()
    }
    for name, parameter in kept.items():
        _log.warning(
            "this release reads %s as %s. The study goes on with %s, as it began; for the new "
            "reading, use a new run folder with --learn-from.",
            *(name, sweep.space[name], parameter),
        )
    # A condition may name a value that only the study's own form has.
    return (
        sweep.space
        | kept
        | {
            name: stored[name]
            for name in sweep.space.keys() & stored.keys()
            if kept.keys() & (sweep.space[name].when or {})
        }
    )


def reading_it_began_with(state: StudyState, run_dir: Path, wanted: Wanted) -> Mapping[str, Any]:
    """Return a reading that keeps to the sources of that release: MLflow and the output.

    Raises:
        StudyMismatch: a stored score is not what its trial's log says to today's reader.
    """
    complete = [trial for trial in state.finished.values() if trial.state == "complete"]
    if state.reading or not complete:
        return {}
    for trial in dict.fromkeys(own.number for own in [*state.front, *complete][:_TRIALS_COMPARED]):
        _refuse_if_misread(state.finished[trial], run_dir, wanted)
    return {
        "asked": asked(wanted),
        "sources": ["mlflow", "output"],
        "lenient": True,
        "unfilled_config": _UNFILLED_CONFIG,
    }


def _refuse_if_misread(trial: TrialRecord, run_dir: Path, wanted: Wanted) -> None:
    try:
        log = (run_dir / "logs" / f"{trial.number:04d}.log").read_bytes().partition(b"\n")[2]
    except OSError:
        return
    stored, score = trial.value or 0.0, _last_score(log, wanted)
    # A score that the log does not hold came from MLflow, or from a bar that was drawn over.
    numbers = re.findall(rb"[-+]?\d{0,30}\.?\d{1,30}(?:e[-+]?\d+)?", log)
    if score and not agree(score.value, stored) and stored in map(float, numbers):
        raise StudyMismatch(
            f"{run_dir} holds a study whose scores were read otherwise: trial {trial.number} has "
            f"{stored:.6g}, but its log gives {score.value:.6g} for {wanted.text!r}, in\n  "
            f"{printable(score.record)}\nUnless you have changed the metric, this release has "
            "corrected a misreading. The trials still open, but their scores are of the earlier "
            "reading. To go on, use a new run folder."
        )


def _last_score(log: bytes, wanted: Wanted) -> Score | None:
    evidence, candidates = Evidence(), Candidates(wanted, None)
    reader = TextReader([wanted], "stdout", RecordReader([wanted], evidence), evidence)
    for line in Lines().add(log):
        for found in reader.read(line):
            candidates.add(found.origin, found.score)
    candidates.settle()
    choice = candidates.choose()
    if choice is None or choice.value.form == "bar":
        return None
    return candidates.series[choice.value].last
