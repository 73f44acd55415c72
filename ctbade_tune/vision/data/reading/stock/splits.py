"""This module judges whether unused evidence parts the images as splits do."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from ctbade_tune.vision.data.reading.cures import Advice
from ctbade_tune.vision.data.reading.finding.labels import matches, number_form
from ctbade_tune.vision.data.reading.names import (
    FOLD_WORDS,
    SHORT_SPLITS,
    letters_of,
    split_in,
    split_meanings,
    splits_of,
    words,
)
from ctbade_tune.vision.data.reading.samples import some
from ctbade_tune.vision.data.reading.stock.evidence import COLUMN, LISTS, Evidence

_SPLIT_WORDS = FOLD_WORDS | {"splits", "kfold", "partition", "subset", "set", "usage"}
# With one of these words, "test" or "valid" is about an examination or about quality.
_OTHER_WORDS = {
    "result", "results", "pcr", "antigen", "date", "time", "type", "name", "positive", "negative",
    "ordered", "done", "lab", "blood", "skin", "stress", "score", "covid", "tb", "hiv", "rapid",
    "pregnancy", "outcome", "quality", "mask", "count", "swab", "kit", "scanner", "character",
}  # fmt: skip
_FLAGS = {"0", "1", "true", "false", "yes", "no", "y", "n", "x"}
_MOST_VALUES = 12


def unused_splits(all_evidence: Sequence[Evidence]) -> list[Advice]:
    """Return advice on the likeliest evidence of splits that the reading lacks or contradicts."""
    found = [own for own in all_evidence if _is_about_splits(own)]
    for evidence in sorted(found, key=lambda own: not _names_splits(own)):
        # Where a joined table is blank it has no row, and no meaning can be given to that.
        counts = Counter({value: evidence.counts[value] for value in evidence.values})
        counts |= Counter({"": evidence.counts[""]} if evidence.kind == COLUMN else {})
        meanings = {} if evidence.kind == LISTS else split_meanings(evidence.name, counts)
        plain = splits_of(evidence.values)
        splits = {
            value: next(
                (new for old, new in meanings.items() if matches(value, old)), plain.get(value, "")
            )
            for value in evidence.counts
        }
        if _is_news(evidence, splits):
            shown = [own for own, _ in counts.most_common(4)]
            verb = (
                "contradicts the splits"
                if any(evidence.understood.splits)
                else "parts the images as splits do"
            )
            problem = f"{evidence.subject} {verb} ({some(shown):.100}), and was not used."
            cures = evidence.as_role("split", **({"as_split": meanings} if meanings else {}))
            lead = "If this is what it means, give" if meanings else "To use it, give"
            return [
                Advice(
                    problem, cures, "To use it, add it to a label file as its split column.", lead
                )
            ]
    return []


def _names_splits(evidence: Evidence) -> bool:
    """Return whether the values are the names of splits, or their abbreviations."""
    values = evidence.values
    plain = splits_of(values)
    short = [value for value in values if value.lower() in SHORT_SPLITS]
    kinds = {*plain.values(), *(SHORT_SPLITS[value.lower()] for value in short)}
    is_named = evidence.kind == LISTS or bool(evidence.words & _SPLIT_WORDS)
    is_most = 2 * (len(plain) + len(short)) >= len(values)
    has_train = "train" in kinds and len(values) > 1
    # A lone "test" among blanks marks a split, and a lone "valid" a picture's quality.
    is_mark = kinds == {"test"} and len(values) == 1 and evidence.fill <= 0.5
    is_pair = len(kinds) > 1 or has_train or is_mark
    return bool(kinds) and is_most and (is_pair or (is_named and kinds != {"train"}))


def _is_about_splits(evidence: Evidence) -> bool:
    values = evidence.values
    if not 0 < len(values) <= _MOST_VALUES or (len(evidence.counts) < 2 and evidence.kind != LISTS):
        return False
    if _names_splits(evidence):
        return True
    if len(values) > 2 and {letters_of(value) for value in values} <= FOLD_WORDS:
        return True
    if evidence.words & _OTHER_WORDS or not _keeps_patients_whole(evidence):
        return False
    by_label = evidence.pairs(evidence.understood.labels)
    if len(by_label) <= len(values) > 1:
        return False  # Each value has one label, which no split would.
    mentioned = [split for word in words(evidence.name) if (split := split_in(word)[0])]
    is_named = evidence.words & _SPLIT_WORDS and (not mentioned or len(values) > 2)
    if len(set(mentioned)) > 1 or is_named:
        return len(values) > 1
    meanings = split_meanings(evidence.name, evidence.counts) if mentioned else {}
    trained = sum(evidence.counts[value] for value, split in meanings.items() if split == "train")
    return (
        len(evidence.counts) == 2
        and "*" not in meanings
        and {number_form(value).lower() for value in values} <= _FLAGS
        and 2 * trained >= len(evidence.cells)
    )


def _keeps_patients_whole(evidence: Evidence) -> bool:
    pairs = evidence.pairs(evidence.understood.patients)
    return len(pairs) <= 1.2 * len({patient for _, patient in pairs})


def _is_news(evidence: Evidence, splits: dict[str, str]) -> bool:
    """Return whether these splits, by cell, add to the reading's or differ from them."""
    given = evidence.understood.splits
    if not any(given):
        return True
    if not _names_splits(evidence):  # Folds and codes may well divide a given training split.
        return False
    pairs = evidence.pairs(given)
    if len(pairs) == len({value for value, _ in pairs}) == len({own for _, own in pairs}) > 1:
        return False
    plain = splits | splits_of(evidence.values)
    # `train` in a list may include the validation images.
    return any(
        plain[value] not in ("", own) and (plain[value], own) != ("train", "val")
        for value, own in pairs
    )
