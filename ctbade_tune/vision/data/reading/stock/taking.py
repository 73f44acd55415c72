"""Taking stock names what was not used, if it bears on patients, splits, labels or modalities."""

from __future__ import annotations

from ctbade_tune.vision.data.reading.assembling.assembly import DecodeOptions
from ctbade_tune.vision.data.reading.assembling.labelled import LabelledImages
from ctbade_tune.vision.data.reading.call import Call
from ctbade_tune.vision.data.reading.cures import Advice
from ctbade_tune.vision.data.reading.finding.extras.keys import Keys
from ctbade_tune.vision.data.reading.finding.tables.table import column_key
from ctbade_tune.vision.data.reading.index import Index
from ctbade_tune.vision.data.reading.stock.evidence import TAG, Evidence, Files
from ctbade_tune.vision.data.reading.stock.gathering import (
    folder_levels,
    name_endings,
    sidecars,
    unused_columns,
)
from ctbade_tune.vision.data.reading.stock.labels import LabelSource, contradicted_labels
from ctbade_tune.vision.data.reading.stock.mixtures import mixed_greys, mixed_modalities
from ctbade_tune.vision.data.reading.stock.other_tables import OtherTables
from ctbade_tune.vision.data.reading.stock.patients import unused_patients
from ctbade_tune.vision.data.reading.stock.splits import unused_splits
from ctbade_tune.vision.data.reading.trying import are_scattered
from ctbade_tune.vision.targets import CLASS, Grades

# Patients from these sources are only studies or files, around which true patients may lie.
_WEAK_SOURCES = ("the DICOM studies", "the volumes' files")


def take_stock(
    call: Call, index: Index, data: LabelledImages, decoding: DecodeOptions, draws_splits: bool
) -> list[Advice]:
    """Return advice on what the reading left unused. What the user has settled is not judged."""
    account, patient_of = index.account, dict(zip(data.paths, data.patients, strict=True))
    samples = index.samples
    if len(samples) != len(patient_of):
        samples = list(
            {key: own for own in samples if (key := str(own.path)) in patient_of}.values()
        )
    files = Files(Keys(samples, index.root), patient_of)
    keys, understood = files.part(files.judged)
    evidence = list(unused_columns(index, keys, understood))
    if samples[0].array is None and samples[0].content is None:
        evidence += folder_levels(keys, understood)
    if account.beside:
        evidence += [*OtherTables(index, files, call.base).evidence(), *sidecars(index, files)]
    advice = []
    if call.target in (CLASS, Grades.name) and not decoding.matcher and evidence:
        source = LabelSource(
            account.classes_from,
            set(map(column_key, account.used_columns)),
            is_folders=account.classes_are_folders,
            is_given=call.gives("label") or bool(call.class_level),
            are_scattered=call.target == CLASS and are_scattered(understood.labels),
        )
        advice += contradicted_labels(evidence, source)
    if not call.gives("patient"):
        is_known = 2 * understood.patients.count("") < len(understood.patients)
        is_weak = (
            account.patients_are in ("studies", "rows") or account.patients_from in _WEAK_SOURCES
        )
        advice += unused_patients(evidence, has_patients=is_known and not is_weak)
    if draws_splits and not call.gives("split"):
        advice += unused_splits(evidence)
    if data.files and (data.files[0].tags or data.files[-1].tags):
        facts = dict(zip(data.paths, data.files, strict=True))
        cells = [(facts[str(own.path)].tags or {}).get("Modality", "") for own in keys.samples]
        evidence.append(
            Evidence(TAG, "Modality", "The DICOM attribute Modality", cells, understood)
        )
    elif data.files:
        advice += mixed_greys(evidence, is_deep=not data.plain)
    return advice + mixed_modalities([*evidence, name_endings(understood)])
