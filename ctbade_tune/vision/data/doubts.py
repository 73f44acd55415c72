"""These are the audit's reasons to doubt a test score, each short enough to stand beside it."""

from __future__ import annotations

import numpy as np

from ctbade_tune.core.parameters import Mask
from ctbade_tune.vision.data.cases import CaseSet
from ctbade_tune.vision.data.duplicates import Duplicate
from ctbade_tune.vision.data.shortcuts import FILE_PROPERTIES, SITE, Shortcuts


def leak_doubts(cases: CaseSet, is_test: Mask, duplicates: list[Duplicate]) -> dict[str, str]:
    """Return the ways in which the model may have seen its test cases. `is_test` is by image."""
    data, doubts = cases.source, {}
    across = (pair[:2] for pair in duplicates if is_test[pair[0]] != is_test[pair[1]])
    if copies := {cases.case_of[row] for pair in across for row in pair if is_test[row]}:
        doubts["copies"] = (
            f"{len(copies)} of the {is_test[cases.firsts].sum()} test {data.unit}s are copies or "
            "near copies of training ones."
        )
    patients = np.array(data.patients, object)
    if shared := set(patients[is_test]) & set(patients[~is_test]) - {""}:
        doubts["patients"] = f"{len(shared)} test patients are also among the training ones."
    elif not all(data.patients):
        doubts["patients"] = "Patient ids are missing, so a test patient may have been trained on."
    return doubts


def shortcut_doubts(found: Shortcuts) -> dict[str, str]:
    probes = {
        FILE_PROPERTIES: (
            "The files' dimensions and formats alone give",
            found.files_without_bytes,
        ),
        SITE: ("The site alone gives", found.site),
        "borders": ("The images' borders alone give", found.borders),
    }
    doubts = {
        kind: f"{subject} AUC {probe.auc:.2f}, so the model may rest on a shortcut."
        for kind, (subject, probe) in probes.items()
        if probe and probe.telling
    }
    if found.tags:
        doubts["tags"] = f"DICOM tags go with the label: {', '.join([*found.tags][:4])}."
    return doubts
