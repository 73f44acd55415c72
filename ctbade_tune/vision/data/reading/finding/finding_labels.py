"""Rows with findings are merged here. A merge renames findings, or says what a flag means."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.reading.finding.labels import check_spellings, matches
from ctbade_tune.vision.data.reading.samples import Sample, place_of, some
from ctbade_tune.vision.targets.base import NO_FINDING, BadLabel
from ctbade_tune.vision.targets.findings import FLAGS, Flags, flags_of, flags_text

_MISSING = {"na", "n/a", "#n/a", "<na>", "nan", "null", "?"}


def relabel_findings(
    samples: list[Sample], merge: Mapping[str, str], account: Account
) -> list[Sample]:
    """Return one sample for each file and split, with all the findings that its rows name.

    A sample whose list is a mark such as `NA` gets no label.
    """
    texts = dict.fromkeys(sample.label for sample in samples)
    try:
        written = flags_of(texts)
    except BadLabel as error:
        sample = next(sample for sample in samples if sample.label == error.text)
        raise DataError(f"{place_of(sample)}: {error}") from None
    are_lists = not any(text.startswith("{") for text in texts) and not all(
        text.casefold() in FLAGS for text in texts
    )
    names = {name for flags in written.values() for name in flags}
    cells = set() if are_lists else {cell for flags in written.values() for cell in flags.values()}
    # A merge to a flag says what a cell means, and any other renames a finding.
    of_cells = {old: new for old, new in merge.items() if cells and str(new) in ("1", "0", "-1")}
    of_names = {old: new for old, new in merge.items() if old not in of_cells}
    new_cells, new_names = _merged(cells, of_cells), _merged(names, of_names)
    check_spellings(set(new_names.values()) - {""})
    rows = defaultdict(list)
    for sample in samples:
        rows[sample.path, sample.split].append(sample)
    merged = []
    for own in rows.values():
        flags: Flags = {}
        for sample in own:
            for name, cell in written[sample.label].items():
                if new := new_names[name]:
                    cell = new_cells.get(cell, cell)
                    flags[new] = max(flags.get(new, cell), cell, key=_weight)
        label = flags_text(flags)
        if are_lists:
            is_missing = any(name.casefold() in _MISSING for name in flags)
            label = "" if is_missing else "|".join(sorted(flags)) or NO_FINDING
            # The text must read back as these findings, whatever marks the other labels hold.
            label += "|" * (len(flags) == 1 and not is_missing)
        merged.append(replace(own[0], label=label))
    if repeated := len(samples) - len(merged):
        account.harmless.append(f"{repeated} rows that name an image again, and add their findings")
    return merged


def _merged(texts: set[str], merge: Mapping[str, str]) -> dict[str, str]:
    """Return what the first pattern that fits makes of each text. Only "" fits a blank."""

    def fits(text: str, pattern: object) -> bool:
        return matches(text, str(pattern)) if text else pattern == ""

    for old, new in merge.items():
        if not any(fits(text, old) for text in texts):
            raise DataError(
                f"merge has {old!r}: {new!r}, and {old!r} is none of {some(texts, 30)}. Rename a "
                "finding as with {'Mass': 'Tumour'}, drop one with {'Mass': ''}, or say what a "
                "cell of flags means, as with {'-1': '1'}"
            )
    return {t: next((str(new) for old, new in merge.items() if fits(t, old)), t) for t in texts}


def _weight(cell: str) -> int:
    """Rank the cells for joining: a bad one, to be refused; then present, unknown and absent."""
    return {0: 0, -1: 1, 1: 2}.get(FLAGS.get(cell.casefold(), 3), 3)
