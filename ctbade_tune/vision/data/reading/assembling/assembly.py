"""Labelled samples become decoded images here, with an account of what was understood."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from ctbade_tune.core.checks import check_among
from ctbade_tune.errors import DataError
from ctbade_tune.typed import option_name
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.greys import WINDOWS, Reading
from ctbade_tune.vision.data.reading.assembling.labelled import LabelledImages
from ctbade_tune.vision.data.reading.assembling.patients import Patients, find_patients
from ctbade_tune.vision.data.reading.assembling.unit_choice import settle_unit
from ctbade_tune.vision.data.reading.assembling.units import UNITS, find_slices
from ctbade_tune.vision.data.reading.cures import Advice, Cure, Refusal
from ctbade_tune.vision.data.reading.decoding.batch import Batch, decode_all, own_size
from ctbade_tune.vision.data.reading.decoding.formats.opened import (
    CT,
    FITTED,
    OWN_WINDOW,
    PLAIN,
    STATED_BITS,
)
from ctbade_tune.vision.data.reading.decoding.windows import window_doubts
from ctbade_tune.vision.data.reading.finding.labels import number_form
from ctbade_tune.vision.data.reading.finding.matching import Matcher
from ctbade_tune.vision.data.reading.rules import ReadingRules
from ctbade_tune.vision.data.reading.samples import Sample, columns_of, listing, place_of, some
from ctbade_tune.vision.targets import CLASS, TARGETS
from ctbade_tune.vision.targets.base import BadLabel, Labels
from ctbade_tune.vision.versions import reading_rules


@dataclass(frozen=True)
class DecodeOptions:
    """These options say how `load_images` was asked to decode."""

    size: int | None  # None for the images' own size
    reading: Reading
    color: bool | None = None
    skip_unreadable: bool = False
    progress: bool = False
    matcher: Matcher | None = None  # given when reading for a model, whose scale is not refitted
    target: str = CLASS
    unit: str | None = None

    def __post_init__(self) -> None:
        check_among("target", self.target, TARGETS)
        if self.unit is not None:
            check_among("unit", self.unit, UNITS)

    @property
    def labelling(self) -> ReadingRules:
        """These rules find the classes and patients.

        When reading for a model they are today's, since a model's own rules govern only its pixels.
        """
        return ReadingRules() if self.matcher else reading_rules(self.reading.rules)


def assemble(
    given: list[Sample],
    name: str,
    decoding: DecodeOptions,
    account: Account,
    infer_patients: bool = True,
) -> LabelledImages:
    """Return the samples decoded, with their classes and patients, and log what is in doubt."""
    kind = TARGETS[decoding.target]
    if matcher := decoding.matcher:
        given = (matcher.pick if kind.has_names else matcher.in_split)(given, account)
    samples = [sample for sample in given if sample.label]
    decoding.labelling.check_classes(samples if kind.has_names and not matcher else [])
    if samples:  # A bad label is found before the wait for the pixels.
        _labels(samples, decoding.target)
    channels = None if decoding.color is None else 3 if decoding.color else 1
    batch = decode_all(
        samples,
        decoding.size or own_size(samples, decoding.reading),
        channels,
        decoding.reading,
        fit=not decoding.matcher,
        progress=decoding.progress,
    )
    problems = _problems(given, samples, batch, decoding, account)
    describe_batch(samples, batch, account)
    if batch.reading.deep_is_ct and not any(
        picture.scale in (CT, FITTED) for picture in batch.pictures
    ):
        window = "The CT window" if decoding.matcher else option_name("window")
        account.doubts.append(f"{window} has no effect, since no image is CT of more than 8 bits.")
    kept = [samples[picture.sample] for picture in batch.pictures]
    in_memory = kept[0].array is not None
    classes, labels = _labels(kept, decoding.target)
    if problems:
        account.left_out.append(f"{len(problems)} unusable files, such as {problems[0]}")
    if kind.has_names and (lost := {sample.label for sample in samples} - set(classes)):
        account.doubts.append(f"No file of class {some(lost, 20)} is usable, so it is gone.")
    patients = Patients([sample.patient for sample in kept], [], account.patients_from)
    if decoding.reading.patient is False:
        patients = Patients([""] * len(kept), [], "")
    elif kept[0].tie is not None:
        ties = [sample.tie or "" for sample in kept]
        patients = patients._replace(ties=ties if any(ties) else [])
    elif infer_patients and decoding.labelling.infers_patients:
        patients = find_patients(samples, batch.pictures, account, kind.has_names)
    account.patients_from = patients.source
    slices = find_slices(samples, batch.pictures, patients.ids, decoding.unit)
    unit = settle_unit(decoding.unit, kept, labels, slices, patients.ids, account)
    [answer] = kind(classes).answers(labels[:1])
    account.example = _example(kept[0], answer, patients.ids[0])
    if not matcher and (hint := kind(classes).hint(labels)):
        account.hints.append(hint)
    if not (batch.reading.deep_is_ct or decoding.matcher):
        account.doubts += window_doubts(
            [picture.scan for picture in batch.pictures if picture.scan and picture.scale == CT]
        )
    return LabelledImages(
        images=batch.images,
        labels=labels,
        classes=classes,
        paths=[str(sample.path) for sample in kept],
        patients=patients.ids,
        splits=[sample.split for sample in kept],
        thumbnails=batch.thumbnails,
        name=name,
        files=[] if in_memory else [picture.facts for picture in batch.pictures],
        skipped=problems,
        ties=patients.ties,
        reading=batch.reading,
        plain=all(picture.scale == PLAIN and not picture.scan for picture in batch.pictures)
        and not any(picture.facts.frame is not None for picture in batch.pictures),
        account=account,
        target=decoding.target,
        unit=unit,
        slices=slices if len({own.volume for own in slices}) < len(slices) else [],
        columns=columns_of(kept),
    )


def _labels(samples: Sequence[Sample], target: str) -> tuple[list[str], Labels]:
    """Return the classes and the labels, or refuse the first sample whose label is unreadable."""
    texts = [sample.label for sample in samples]
    try:
        return TARGETS[target].read(texts, samples[0].array is not None)
    except BadLabel as error:
        raise DataError(f"{place_of(samples[texts.index(error.text)])}: {error}") from None


def _example(sample: Sample, label: object, patient: str) -> str:
    """Return the summary's example: where one sample is, and its label, patient and split."""
    where = "/".join(sample.path.parts[-max(len(sample.folders) + 1 + bool(sample.split), 2) :])
    facts = [repr(label), f"patient {patient!r}" if patient else "", sample.split]
    line = f"line {sample.line}, " if sample.line else ""
    return f"{line}{where} is {', '.join(filter(None, facts))}"


def _problems(
    given: list[Sample],
    samples: list[Sample],
    batch: Batch,
    decoding: DecodeOptions,
    account: Account,
) -> list[str]:
    """Return a line for each unusable file, or refuse the set unless they are to be skipped."""
    unlabelled = [f"{place_of(sample)}: has no label" for sample in given if not sample.label]
    problems = unlabelled + [
        f"{place_of(samples[index])}: {why}" for index, why in batch.problems.items()
    ]
    if batch.pictures and (decoding.skip_unreadable or not problems):
        return problems
    if not problems:
        raise DataError(f"none of the {len(given)} files holds an image; give a folder of images")
    cures, skip = [], {"skip_unreadable": True}
    if account.blanks and decoding.target == CLASS:
        name = "0" if any(number_form(sample.label) == "0" for sample in samples) else "unknown"
        merge = {"merge": dict.fromkeys(account.blanks, name)}
        cures.append(Cure(merge | (skip if batch.problems else {}), "a class for the blank labels"))
    if batch.pictures:
        cures.append(Cure(skip, "leave them out"))
    if "" in account.blanks and decoding.target == CLASS:
        texts = {sample.label for sample in samples}
        if any("|" in text for text in texts) or "-1" in set(map(number_form, texts)):
            cures.append(Cure({"target": "findings"}, "if the labels are findings"))
    reasons = Counter(batch.problems.values())
    for why, count in reasons.items():
        if count > 25:  # a common cause is listed only once
            first = next(line for line in problems if line.endswith(why))
            rest = [line for line in problems if not line.endswith(why)]
            problems = [f"{first} (and {count - 1} more like it)", *rest]
    problem = f"{len(unlabelled) + reasons.total()} of {len(given)} files cannot be used:"
    problem += listing(problems) + "\nMend them."
    raise Refusal(Advice(problem, cures, lead="Or give", is_choice=True))


def describe_batch(samples: Sequence[Sample], batch: Batch, account: Account) -> None:
    """Record a batch's scales, its doubts, and the undamaged files that it left out."""
    by_reason = defaultdict(list)
    for index, why in sorted(batch.left_out.items()):
        by_reason[why].append(samples[index].path)
    for why, paths in by_reason.items():
        account.leave_out(why, paths)
    account.doubts += batch.doubts
    reading, counts = batch.reading, Counter(picture.scale for picture in batch.pictures)
    name = next((f"the {key}" for key, window in WINDOWS.items() if window == reading.window), "a")
    centre, width = reading.window
    window = f"CT in Hounsfield units under {name} window (centre {centre:g}, width {width:g})"
    ranges = " and ".join(f"{fitted.black:g} to {fitted.white:g}" for fitted in reading.ranges)
    words = {
        PLAIN: reading_rules(reading.rules).plain_scale,
        CT: window,
        OWN_WINDOW: "DICOM, each by its own window",
        STATED_BITS: "DICOM without a window, by its stated bits",
        FITTED: f"deep pictures as {window}"
        if reading.deep_is_ct
        else f"deep pictures, {ranges or 'each by its own depth'} from black to white",
    }
    account.scales = [
        f"{words[scale]} ({count} images)" if len(counts) > 1 else words[scale]
        for scale, count in counts.items()
    ]
