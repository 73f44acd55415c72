"""This module judges whether unused evidence shows pictures of unlike kinds in one set."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from ctbade_tune.vision.data.reading.cures import Advice
from ctbade_tune.vision.data.reading.finding.tables.table import column_key
from ctbade_tune.vision.data.reading.stock.evidence import LEVEL, Evidence, share_text

_MODALITIES = {
    "CT": r"(chest|hr|ld)?ct(scans?|images?|axial)?|cta|computedtomography",
    "X-ray": r"(chest)?x?rays?(images?)?|cxr|radiograph[sy]?|cr|dx|dr|xr|rx",
    "MRI": r"mri?(scans?|images?)?",
    "T1": r"t1w?",
    "T1 with contrast": r"t1(ce?|gd)",
    "T2": r"t2w?",
    "FLAIR": r"(t2)?flair|t2f",
    "diffusion MRI": r"dwi|adc",
    "ultrasound": r"ultrasound|us|lus|sonography",
    "PET": r"pet|pt",
    "OCT": r"oct",
    "fundus": r"fundus|cfp",
    "mammography": r"mg|mammo(gram|graphy)?",
    "dermoscopy": r"dermo(scopy|scopic)",
}
# These are also countries, titles, months and the like.
_AMBIGUOUS = {"us", "pt", "mr", "dr", "cr", "dx", "mg", "oct", "ct", "rx", "pet", "t1", "t2"}
_MOST_VALUES = 12


def mixed_modalities(all_evidence: Sequence[Evidence]) -> list[Advice]:
    """Return advice to keep one modality, if some evidence says that there are several."""
    for evidence in all_evidence:
        kinds = _modalities_of(evidence)
        counts = Counter[str]()
        for value, kind in kinds.items():
            counts[kind] += evidence.counts[value]
        if len(counts) < 2 or all(map(_modality, set(evidence.understood.labels))):
            continue
        [(commonest, _)] = counts.most_common(1)
        shares = ((kind, share_text(n, counts.total())) for kind, n in counts.most_common(4))
        sizes = ", ".join(f"{kind:.30}: {share}" for kind, share in shares)
        problem = f"{evidence.subject} says that the set mixes modalities ({sizes})."
        kept = sorted(value for value, kind in kinds.items() if kind == commonest)
        otherwise = "Unless that is meant, give the files of one alone."
        return [
            Advice(
                problem,
                evidence.as_filter("modality", kept),
                otherwise,
                f"For {commonest:.30} alone, give",
            )
        ]
    return []


def _modality(value: str) -> str:
    key = column_key(value)
    return next((kind for kind, pattern in _MODALITIES.items() if re.fullmatch(pattern, key)), "")


def _modalities_of(evidence: Evidence) -> dict[str, str]:
    """Return the modality of each value, or nothing if the evidence is about something else."""
    if not 1 < len(evidence.values) <= _MOST_VALUES:
        return {}
    kinds = {value: _modality(value) for value in evidence.values}
    if evidence.words & {"modality", "modalities"}:
        unknown = ("unknown", "na", "n/a", "nan", "none", "other", "ot", "sc", "?")
        return {
            value: kind or value for value, kind in kinds.items() if value.lower() not in unknown
        }
    known = {value: kind for value, kind in kinds.items() if kind}
    is_plain = any(column_key(value) not in _AMBIGUOUS for value in known)
    is_most = sum(evidence.counts[value] for value in known) >= 0.8 * evidence.fill * len(
        evidence.cells
    )
    is_hinted = evidence.kind == LEVEL or bool(evidence.words & {"type", "imaging", "technique"})
    is_hinted &= not {*known.values()} <= {"T1", "T2"}  # These may be times or stages.
    return known if is_most and (is_plain or is_hinted) else {}


def mixed_greys(all_evidence: Sequence[Evidence], is_deep: bool) -> list[Advice]:
    """Return advice on converted pictures whose originals stored their greys in unlike ways."""
    found = []
    for evidence in all_evidence:
        key, counts = column_key(evidence.name), evidence.counts
        if "photometric" in key and counts["MONOCHROME1"] and counts["MONOCHROME2"]:
            share = share_text(counts["MONOCHROME1"], len(evidence.cells))
            problem = (
                f"{evidence.subject} says that {share} of the pictures are inverted "
                "(MONOCHROME1), and they were read as they are stored."
            )
            found.append((problem, evidence, "MONOCHROME2"))
        elif "bitsstored" in key and is_deep and len(evidence.values) > 1:
            problem = (
                f"{evidence.subject} says that the pictures have different depths "
                f"({', '.join(sorted(evidence.values)):.40} bits), and all were read on one scale."
            )
            found.append((problem, evidence, max(evidence.values, key=counts.__getitem__)))
    cure = "If their conversion did not allow for that, convert them again"
    return [
        Advice(
            problem, evidence.as_filter("", [kept]), f"{cure}.", f"{cure}, or keep one kind with"
        )
        for problem, evidence, kept in found[:2]
    ]
