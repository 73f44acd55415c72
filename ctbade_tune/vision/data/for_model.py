"""An outside labelled set is read here as a model's training set was, with the model's classes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ctbade_tune.errors import DataError
from ctbade_tune.typed import option_name
from ctbade_tune.vision.data.greys import RULES, Pixels, Reading
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading.assembling.assembly import DecodeOptions
from ctbade_tune.vision.data.reading.assembling.units import IMAGE
from ctbade_tune.vision.data.reading.call import Call
from ctbade_tune.vision.data.reading.finding.finding_labels import relabel_findings
from ctbade_tune.vision.data.reading.finding.labels import relabel
from ctbade_tune.vision.data.reading.finding.matching import Matcher
from ctbade_tune.vision.data.reading.samples import Sample, some
from ctbade_tune.vision.data.reading.sources import checked_reading, read_source
from ctbade_tune.vision.targets import Findings
from ctbade_tune.vision.targets.findings import UNKNOWN
from ctbade_tune.vision.versions import reading_rules


class Model(Protocol):
    """Reading a set for a model needs only this much of the model."""

    @property
    def size(self) -> int: ...
    @property
    def channels(self) -> int: ...
    @property
    def reading(self) -> Reading: ...
    @property
    def target(self) -> str: ...
    @property
    def unit(self) -> str: ...
    def pictures(self, images: Pixels) -> Pixels: ...


def read_for_model(
    model: Model, source: Any, matcher: Matcher, options: Mapping[str, Any]
) -> ImageSet:
    """Return the source as an `ImageSet` that the model can be scored on.

    Its `classes` are the model's, so some may have no image. `options` are keywords of
    `load_images`.
    """
    if isinstance(source, ImageSet):
        if unusable := sorted(set(options) - {"progress"}):
            raise ValueError(f"an ImageSet is read already; give {unusable[0]}= to load_images")
        data = _matched_to_model(_require_compatible(source, model), matcher)
        data = replace(data, images=model.pictures(data.images), unit=model.unit)
    else:
        data = _read(model, source, matcher, **options)
    if data.target == Findings.name:
        return _with_models_findings(data, matcher)
    numbers = np.array([matcher.classes.index(name) for name in data.classes])
    labels = numbers[data.labels] if data.classes else data.labels
    return replace(data, labels=labels, classes=list(matcher.classes))


def _with_models_findings(data: ImageSet, matcher: Matcher) -> ImageSet:
    """Return the set with a column for each of the model's findings, which may be all unknown."""
    columns = {own: at for at, name in enumerate(data.classes) if (own := matcher.class_of(name))}
    account, others = deepcopy(data.account), set(data.classes)
    if others := others - {data.classes[at] for at in columns.values()}:
        lacking = (
            f"model has no finding {some(others, 12)}; its own are {some(matcher.classes, 20)}. "
            f"Rename any that is one of those with {option_name('merge')}"
        )
        if not columns:
            raise DataError(f"the {lacking}")
        account.doubts.append(f"The {lacking}; the rest are not scored.")
    labels = np.full((len(data), len(matcher.classes)), UNKNOWN, np.int8)
    for name, at in columns.items():
        labels[:, matcher.classes.index(name)] = data.labels[:, at]
    return replace(data, labels=labels, classes=list(matcher.classes), account=account)


def _read(
    model: Model,
    source: Any,
    matcher: Matcher,
    *,
    target: str | None = None,
    unit: str | None = None,
    skip_unreadable: bool = False,
    progress: bool = True,
    window: str | Sequence[float] | None = None,
    patient: str | bool | None = None,
    slices: int | None = None,
    ct_offset: float | None = None,
    **finding: Any,
) -> ImageSet:
    """Return the source, decoded at the model's size and on its scale of greys."""
    for name, given, own in ("target", target, model.target), ("unit", unit, model.unit):
        if given not in (None, own):
            raise ValueError(f"{name}={given!r} is not the model's, which is {own!r}; leave it out")
    asked = checked_reading(model.size, window, patient, slices, RULES, ct_offset)
    reading_rules(model.reading.rules).check_model_options(window, slices)
    # The model's pattern for patients is not reused, since it describes another source's paths.
    reading = replace(model.reading, patient=patient, slices=asked.slices or model.reading.slices)
    if window is not None:
        reading = replace(reading, window=asked.window, deep_is_ct=True)
    if ct_offset is not None:
        reading = replace(reading, ct_offset=asked.ct_offset, deep_is_ct=True)
    decoding = DecodeOptions(
        model.size,
        reading,
        model.channels == 3,
        skip_unreadable,
        progress,
        matcher,
        model.target,
        model.unit,
    )
    finding |= {"target": model.target, "patient": patient, "skip_unreadable": skip_unreadable}
    call = Call.of(source, merge=matcher.merge, **finding)
    return ImageSet(**vars(read_source(call, decoding, draws_splits=False)))


def _require_compatible(data: ImageSet, model: Model) -> ImageSet:
    """Return `data`, or refuse it if it was read smaller or on another scale than the model's.

    Neither can be undone once the images are decoded.
    """
    ours, theirs, cause = data.reading, model.reading, None
    if data.target != model.target:
        cause = f"with target={data.target!r}, and the model's is {model.target!r}"
    elif model.unit not in (data.unit, IMAGE):
        cause = f"with unit={data.unit!r}, and the model's is {model.unit!r}"
    elif data.size < model.size and any(
        min(file.width, file.height) > data.size for file in data.files
    ):
        cause = f"at {data.size} px, and the model takes {model.size}"
    elif not data.plain:
        spans = [
            {(grey_range.black, grey_range.white) for grey_range in reading.ranges}
            for reading in (ours, theirs)
        ]
        other_scale = all(spans) and not (
            ours.deep_is_ct == theirs.deep_is_ct and (ours.deep_is_ct or spans[0] <= spans[1])
        )
        if other_scale or ours.rules != theirs.rules or tuple(ours.window) != tuple(theirs.window):
            cause = "under another window or scale of greys than the model's training set"
    if cause:
        raise DataError(
            f"{data.name} was read {cause}; in place of the ImageSet give its path, or a list of "
            "(image, label) pairs"
        )
    return data


def _matched_to_model(data: ImageSet, matcher: Matcher) -> ImageSet:
    """Return the images that `matcher` keeps, labelled with the model's classes."""
    account = deepcopy(data.account)
    texts, has_names = data.labelling.texts(data.labels), data.labelling.has_names
    samples = [
        Sample(Path(str(index)), text, split=split)
        for index, (text, split) in enumerate(zip(texts, data.splits, strict=True))
    ]
    if data.target == Findings.name:
        samples = relabel_findings(samples, matcher.merge, account)
    else:
        samples = relabel(samples, matcher.merge, False, account)
    samples = (matcher.pick if has_names else matcher.in_split)(samples, account)
    if not all(sample.label for sample in samples):
        raise DataError(f"merge={matcher.merge!r} leaves images with no label; give each a class")
    classes, labels = data.labelling.read([sample.label for sample in samples])
    rows = [int(sample.path.name) for sample in samples]
    lists: dict[str, Any] = {
        name: [values[index] for index in rows]
        for name in ("paths", "patients", "splits", "files", "ties", "slices")
        if len(values := getattr(data, name)) == len(data)
    }
    return replace(
        data,
        images=data.images[rows],
        thumbnails=data.thumbnails[rows],
        labels=labels,
        classes=classes,
        account=account,
        columns={name: [cells[row] for row in rows] for name, cells in data.columns.items()},
        **lists,
    )
