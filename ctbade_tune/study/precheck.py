"""The refusals that opening a study would end in, made before a trainer's costly `prepare`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

from ctbade_tune.checks import check_whole
from ctbade_tune.parameters import Parameter
from ctbade_tune.records import TrialRecord
from ctbade_tune.search.base import Strategy
from ctbade_tune.search.registry import resolve
from ctbade_tune.space import Space
from ctbade_tune.study.folder import RunFolder
from ctbade_tune.study.initial import Initial, listed, read_initial
from ctbade_tune.study.journal import JournalReader
from ctbade_tune.study.ledger import read_header
from ctbade_tune.study.settings import Fingerprint, check_same_study, describe_settings


def precheck(
    space: Mapping[str, Parameter],
    *,
    direction: str,
    max_epochs: int | None,
    strategy: str | Strategy,
    seed: int | None,
    initial: Initial | None,
    run_dir: str | os.PathLike[str] | None,
    fingerprint: Fingerprint | None,
    keep_best: int | None,
) -> None:
    """Starts no study. Without a `fingerprint` none is compared, since `prepare` may set it."""
    checked = Space(space)
    settings = describe_settings(
        checked, direction, max_epochs, resolve(strategy), seed, fingerprint
    )
    check_whole("keep_best", keep_best, 0)
    # Copied trials are never refused, and would be warned of twice.
    read_initial([{} if isinstance(e, TrialRecord) else e for e in listed(initial)], checked, 0)
    if run_dir is None or not Path(run_dir).expanduser().exists():
        return
    with ExitStack() as held:
        folder = RunFolder(run_dir, keep_best)
        held.callback(folder.release)
        if stored := read_header(JournalReader(folder.path)):
            if fingerprint is None:
                settings["fingerprint"] = stored.header["fingerprint"]
            check_same_study(stored.header, settings, folder.path)
