"""This module runs the stages for any source: indexing, decoding, assembling and taking stock."""

from __future__ import annotations

import logging
import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from ctbade_tune.core.checks import check_between, check_whole
from ctbade_tune.errors import DataError
from ctbade_tune.typed import option
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.greys import RULES, Reading, window_of
from ctbade_tune.vision.data.reading.assembling.assembly import DecodeOptions, assemble
from ctbade_tune.vision.data.reading.assembling.labelled import LabelledImages
from ctbade_tune.vision.data.reading.assembling.patients import check_pattern
from ctbade_tune.vision.data.reading.call import Call
from ctbade_tune.vision.data.reading.cures import Refusal
from ctbade_tune.vision.data.reading.finding import covid_ct, memory
from ctbade_tune.vision.data.reading.finding.tables.columns import SITE
from ctbade_tune.vision.data.reading.finding.tables.templates import each_named
from ctbade_tune.vision.data.reading.index import SOURCES, Indexer
from ctbade_tune.vision.data.reading.stock.taking import take_stock
from ctbade_tune.vision.data.reading.trying import Trier

_log = logging.getLogger("ctbade_tune")


def read_source(call: Call, decoding: DecodeOptions, draws_splits: bool) -> LabelledImages:
    """Return the labelled images of a path, a DataFrame or a Dataset, and log what is in doubt.

    `draws_splits` says that missing splits would be drawn, so that unused ones matter.
    """
    name, infers_patients = type(call.source).__name__, True
    if isinstance(call.source, str | os.PathLike):
        call = replace(call, source=existing(call.source, decoding.progress))
        name = Path(os.path.normpath(call.source)).name
        # COVID-CT's file names number the cases within each paper, so they identify no patient.
        infers_patients = bool(call.patient) or not covid_ct.has_layout(call.source)
    with ExitStack() as stack:
        trier = Trier(indexer := Indexer(decoding, stack), call)
        try:
            index = indexer.index(call)
            account = index.account
            account.doubts += trier.warnings(account.advice)
            data = assemble(index.samples, name, decoding, account, infers_patients)
        except Refusal as error:
            raise trier.refusal(error) from None
        if decoding.labelling.takes_stock and not index.is_literal:
            account.doubts += trier.warnings(take_stock(call, index, data, decoding, draws_splits))
    account.forget_files()
    _warn(account)
    return replace(data, site_column=dict(each_named(index.options.columns)).get(SITE, ""))


def _warn(account: Account) -> None:
    for line in [*(f"left out: {line}" for line in account.left_out), *account.doubts]:
        _log.warning("%s", line)


def read_in_memory(
    images: Any,
    labels: Any,
    patients: Any,
    splits: Any,
    size: int | None,
    window: Any,
    target: str,
    unit: str | None,
) -> LabelledImages:
    """Return the labelled images of arrays, by default at their median longer side."""
    samples = memory.samples_of_arrays(
        images, labels, patients, splits, target=target, are_volumes=unit == "volume"
    )
    if size is None:
        sides = sorted(max(sample.array.shape[:2]) for sample in samples)
        size = min(max(sides[len(sides) // 2], 4), 2048)
    account = Account(
        classes_from="the labels given",
        patients_from="the ids given",
        splits_from="the splits given",
    )
    reading = checked_reading(size, window, None, None, RULES)
    decoding = DecodeOptions(size, reading, target=target, unit=unit)
    samples = Indexer(decoding, ExitStack()).relabelled(samples, Call(None, target), False, account)
    if unlabelled := [sample.path.name for sample in samples if not sample.label]:
        raise DataError(f"image {unlabelled[0]} has no label; give each image one, or leave it out")
    data = assemble(samples, "arrays", decoding, account)
    account.doubts += [
        f"{own.problem} Give {option(**own.cures[0].keywords)}" for own in account.advice
    ]
    account.forget_files()
    _warn(account)
    return data


def checked_reading(
    size: int | None,
    window: Any,
    patient: str | bool | None,
    slices: int | None,
    rules: int,
    ct_offset: float | None = None,
) -> Reading:
    """Return the `Reading` that these options ask for, after checking each of them."""
    check_whole("size", size)
    if size is not None:
        check_between("size", size, 4, 2048)
    check_whole("slices", slices)
    check_whole("rules", rules)
    check_between("rules", rules, 1, RULES)
    check_pattern(patient)
    reading = Reading(int(rules), slices=slices and int(slices), patient=patient)
    if ct_offset is not None:
        check_between("ct_offset", ct_offset, -1e6, 1e6)
        reading = replace(reading, ct_offset=float(ct_offset), deep_is_ct=True)
    return (
        reading if window is None else replace(reading, window=window_of(window), deep_is_ct=True)
    )


def existing(source: str | os.PathLike[str], progress: bool) -> Path:
    """Return the source's absolute path, or refuse it if it is missing.

    The name "covid-ct" downloads that set, unless there is such a path.
    """
    path = Path(source).expanduser().absolute()
    if source == covid_ct.NAME and not path.exists():
        path = covid_ct.download(progress)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; give {SOURCES}, or {covid_ct.NAME!r}")
    return path
