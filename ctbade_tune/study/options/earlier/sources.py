"""This module reads and names the sources in `learn_from=`, and matches them to stored ones."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ctbade_tune.core.goal import Goal
from ctbade_tune.core.sources import SHIPPED, Source
from ctbade_tune.core.space import Space
from ctbade_tune.core.study_record import StudyRecord
from ctbade_tune.errors import DataError, StudyError
from ctbade_tune.study.options.earlier.history import History, NamedHistory, is_frame, studies_in
from ctbade_tune.study.options.earlier.translation import source_of
from ctbade_tune.study.options.earlier.trials import EarlierTrial, of_optuna, of_records
from ctbade_tune.study.storage.state import load
from ctbade_tune.terminal import printable

_PART = ", study "


def listed_sources(learn_from: Any) -> list[Any] | None:
    if learn_from is None:
        return None
    one = isinstance(learn_from, str | bytes | Mapping) or is_frame(learn_from)
    return [learn_from] if one or not isinstance(learn_from, Iterable) else list(learn_from)


def read_sources(
    given: Sequence[Any], stored: Sequence[Source], space: Space, goal: Goal, run_dir: Path | None
) -> tuple[list[Source], list[str]]:
    """Return the sources that `learn_from=` names, and warnings about them.

    A source that the study has already stored stays as it was, so that a resume is exact.
    """
    named = {}
    for position, earlier in enumerate(map(_unwrapped, given), 1):
        if not _is_own_folder(earlier, run_dir):  # on a resume, a glob also finds this study
            named[_name_of(earlier, position)] = earlier
    if given and not named:
        raise ValueError(
            f"learn_from= names only {run_dir}, the run_dir of this very study; leave it out to "
            "resume, or choose a new run_dir"
        )
    sources, warnings = [], []
    for name, earlier in named.items():
        kept = [old for old in stored if name in (old.name, old.name.rpartition(_PART)[0])]
        try:
            fresh = _sources_in(earlier, name, space, goal)
        except (DataError, StudyError):
            if not (kept or name == SHIPPED):
                raise
            fresh = kept
        sources += kept or fresh
        if name == SHIPPED:  # The user cannot act on a warning about it.
            continue
        if kept and _content(kept) != _content(fresh):
            warnings.append(
                f"{printable(name)} has changed, and the study goes on with the copy that it "
                "stored. For today's, start a new run_dir that learns from it and from this one"
            )
        warnings += [f"learning from {source}" for source in fresh if source.left_out and not kept]
    return sources, warnings


def _content(sources: list[Source]) -> list[tuple[int, list[str]]]:
    """Return the sources' content in a form that ignores the order of rows.

    Changing the limits changes that order, although the source is the same.
    """
    return [(source.trials, sorted(map(str, source.rows))) for source in sources]


def _unwrapped(given: Any) -> Any:
    """Return a table as a `History`, and a study wrapper as its record, or else `given`.

    A `Study` holds its record in `result`, and a classifier's result holds it in `study`. A path to
    a file is taken for a table.
    """
    if is_frame(given):
        return History(given)
    if isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        return History(given) if path.is_file() or path.suffix in (".csv", ".tsv") else given
    inner = (getattr(given, name, None) for name in ("result", "study"))
    return next((candidate for candidate in inner if isinstance(candidate, StudyRecord)), given)


def _is_own_folder(given: Any, run_dir: Path | None) -> bool:
    path = given.run_dir if isinstance(given, StudyRecord) else given
    if run_dir is None or not isinstance(path, str | os.PathLike):
        return False
    return Path(path).expanduser().resolve() == run_dir.resolve()


def _name_of(given: Any, position: int) -> str:
    """Return the name under which a source is stored.

    It is the same when the same program runs again, even in a folder that has moved.
    """
    if isinstance(given, NamedHistory):
        return given.name
    if isinstance(given, History):
        return f"table {position}" if is_frame(given.table) else _name_of(given.table, position)
    if isinstance(given, str | os.PathLike):
        return Path(given).as_posix()
    if isinstance(given, StudyRecord):
        if getattr(given, "_folder_owner", None):
            return f"result {position}"
        folder, here = given.run_dir, Path.cwd()
        return (folder.relative_to(here) if folder.is_relative_to(here) else folder).as_posix()
    if hasattr(given, "get_trials") and hasattr(given, "directions"):
        unnamed = given.study_name.startswith("no-name-")
        return f"Optuna study {position if unnamed else given.study_name}"
    raise TypeError(
        f"learn_from= holds {given!r:.200}; give a run folder, a Result (not its trials), an "
        "Optuna study, or History(table, value=...) of a DataFrame or a CSV file"
    )


def _sources_in(given: Any, name: str, space: Space, goal: Goal) -> list[Source]:
    studies = _studies_in(given, name, space, goal)
    sources = [source_of(name, trials, space, goal.limits) for trials in studies]
    usable = [source for source in sources if source.trials]
    unused = [text for source in sources if not source.trials for text in source.left_out]
    if not usable:
        raise DataError(
            f"{name} has no trial to learn from: {'; '.join(unused) or 'it is empty'}. Mend that, "
            "or leave it out of learn_from="
        )
    usable[0] = replace(usable[0], left_out=usable[0].left_out + unused)
    if len(usable) == 1:
        return usable
    return [
        replace(source, name=f"{name}{_PART}{number}") for number, source in enumerate(usable, 1)
    ]


def _studies_in(given: Any, name: str, space: Space, goal: Goal) -> list[list[EarlierTrial]]:
    if isinstance(given, History):
        return studies_in(given, name, space.names, goal)
    if isinstance(given, str | os.PathLike):
        given = load(given)
    if isinstance(given, StudyRecord):
        return [of_records(given.trials, given.direction, goal)]
    return [of_optuna(given)]
