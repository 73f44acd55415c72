"""This module advises what to do after a job, with commands that can be typed as they stand."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ctbade_tune.results.result import Result
from ctbade_tune.study.tracking.destination import quoted
from ctbade_tune.vision.data.cases import CaseSet
from ctbade_tune.vision.data.reading.names import names_a_control
from ctbade_tune.vision.data.subgroups import SEVERAL, UNKNOWN, sites_of

Step = dict[str, str | None]  # It has a `why`, and a `command` unless the job was called in Python.

_MOST_STEPS = 2
_LARGEST_TEST = 0.4


class Typed(NamedTuple):
    """These are the words after `ctbade-tune images`, and those of them that read the data."""

    job: Sequence[str]
    reading: Sequence[str]


def next_steps(
    metrics: Mapping[str, Any], data: CaseSet, result: Result, typed: Typed | None
) -> list[Step]:
    """Return the few most useful steps. The last is always to check the model on other data."""
    folder = result.run_dir
    with suppress(ValueError):
        folder = folder.relative_to(Path.cwd())
    steps = list(islice(_advice(metrics, data, result, folder, typed), _MOST_STEPS))
    if not any(step["command"] for step in steps):
        steps.append(_step("See the best trials.", "show", folder, "--best", 5))
    why = "Score it on images from elsewhere, with their folder or label file for OTHER."
    return [*steps, _step(why, "evaluate", folder, "OTHER")]


def _advice(
    metrics: Mapping[str, Any], data: CaseSet, result: Result, folder: Path, typed: Typed | None
) -> Iterator[Step]:
    def again(why: str, keyword: str, **flags: object) -> Step:
        if typed is None:
            return {"why": f"{why[:-1]}, with {keyword}.", "command": None}
        return _step(why, "images", *_with_flags(typed.job, flags))

    if typed and metrics["audit"]["doubts"].keys() & {"copies", "patients"}:
        why = "Write the patients and splits to a file, mend them there, and train on that file."
        yield _step(why, "audit", *typed.reading, "--manifest", folder / "manifest.csv")
    sites, classes, search = metrics["sites"], metrics["classes"], metrics["search"]
    has_tested_unseen = sites and sites["unseen"] and not sites["unseen"]["note"]
    if sites and sites["seen"] and not has_tested_unseen and (site := _site_to_leave_out(data)):
        where, out = (
            {sites["column"]: site},
            f"{result.run_dir if folder == Path() else folder}-site",
        )
        why, flag = "Test at a site that the model has not seen.", f"{sites['column']}={site}"
        yield again(why, f"test_where={where!r} in a new run folder", test_where=flag, out=out)
    if metrics["target"] == "class" and len(classes) == 2 and metrics["positive"] is None:
        name = min(reversed(classes), key=_is_the_rest)
        why = "Name the class to find, to get its own sensitivity and specificity."
        yield again(why, f"positive={name!r}", positive=name)
    if result.pareto_trials[0].number >= len(result.trials) / 2 or len(result.trials) < 8:
        why = "Search on, since the trials so far were few or still improving."
        if limit := search["time_limit"]:
            yield again(why, f"time_limit={2 * limit:g}", time_limit=f"{2 * limit:g}")
        else:
            yield again(why, f"n_trials={2 * search['trials']}", trials=2 * search["trials"])


def _site_to_leave_out(data: CaseSet) -> str | None:
    """Return the site with the most of its rarest class, among those that leave enough to learn."""
    sites, target, rarest = sites_of(data), data.source.labelling, dict[str, int]()
    names, classes = target.contrast(data.labels)
    for place, site in enumerate(sites.names):
        own = sites.of_case == place
        is_fit = site not in (UNKNOWN, SEVERAL) and own.mean() <= _LARGEST_TEST
        if is_fit and not (target.lack(data.labels[own]) or target.lack(data.labels[~own])):
            rarest[site] = np.bincount(classes[own], minlength=len(names)).min()
    return max(rarest, key=rarest.__getitem__, default=None)


def _is_the_rest(name: str) -> bool:
    return names_a_control(name, loosely=True) or name.casefold().startswith("other")


def _with_flags(words: Sequence[str], values: Mapping[str, object]) -> list[str]:
    """Return the words with these flags at the end, in place of any earlier values."""
    flags = {f"--{name.replace('_', '-')}": value for name, value in values.items()}
    kept = [
        word
        for before, word in zip(["", *words], words, strict=False)
        if before not in flags and word.partition("=")[0] not in flags
    ]
    return [*kept, *(f"{flag}={value}" for flag, value in flags.items())]


def _step(why: str, *words: object) -> Step:
    return {"why": why, "command": " ".join(["ctbade-tune", *(quoted(str(w)) for w in words)])}
