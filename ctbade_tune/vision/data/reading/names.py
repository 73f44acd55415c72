"""These functions read the names of folders, files and columns word by word."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from functools import lru_cache

PATIENT_WORDS = {"patient", "pat", "pt", "subject", "subj", "sub", "person", "participant", "case"}
SHARD_WORDS = {
    "part", "batch", "shard", "chunk", "subset", "images", "image", "imgs", "img", "disk", "disc",
    "archive", "export", "upload", "download", "folder", "dir", "data", "dataset", "files", "zip",
    "source", "site", "hospital", "center", "centre", "scanner",
}  # fmt: skip
FOLD_WORDS = {"fold", "folds", "split", "cv"}

_SPLIT_WORDS = {
    "train": r"train(?:ing)?(?:[\W_]*val(?:id(?:ation)?)?)?|images\0tr",
    "val": r"val(?:id(?:ation|ate)?)?|dev(?:el(?:opment)?)?",
    "test": r"test(?:ing)?|h[oe]ld[\W_]*out|images\0ts",
    "eval": r"eval(?:uation)?",
}
_FILLER = r"(?:data)?sets?|data|images?|imgs?|split|files|samples"
_SPLIT = re.compile(
    r"(?<![a-z])(?:"
    + "|".join(f"(?P<{split}>{words})" for split, words in _SPLIT_WORDS.items())
    + rf")(?:[\W_]*(?:{_FILLER}))?(?![a-z])"
)
SHORT_SPLITS = {
    "tr": "train", "trn": "train", "va": "val", "vl": "val", "te": "test", "ts": "test",
    "tst": "test",
}  # fmt: skip
_SET_FLAGS = {"1", "1.0", "true", "yes", "y", "x"}
# A column with one of these words describes a patient or a picture, and is no id or label.
_ATTRIBUTE_WORDS = {
    "age", "sex", "gender", "weight", "height", "width", "size", "bmi", "birth", "dob", "date",
    "time", "year", "day", "days", "offset", "position", "orientation", "view", "race", "ethnicity",
    "site", "hospital", "center", "centre", "country", "city", "location", "scanner", "batch",
    "fold",
    "count", "total", "slice", "frame", "spacing", "rows", "columns",
    "notes", "history", "comment", "comments", "url", "doi", "license",
    "x", "y", "rater", "reader", "annotator", "zip",
}  # fmt: skip
_CONTROLS = {"normal", "healthy", "control", "controls", "negative", "neg", "benign"}


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """Return a name's words and numbers in lower case: `PatientID_2` gives patient, id and 2."""
    return tuple(re.findall(r"[^\W\d_]+|\d+", _mark_camel_case(name).casefold()))


def _mark_camel_case(name: str) -> str:
    """Return the name with a NUL at each camelCase boundary."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "\0", name)


@lru_cache(maxsize=4096)
def split_in(name: str) -> tuple[str, str, str]:
    """Return the split that a name mentions, or "", and the text before and after the mention."""
    parted = _mark_camel_case(name)
    found = _SPLIT.search(re.sub("[A-Z]", lambda letter: letter[0].lower(), parted))
    if not found:
        return "", name, ""
    before, after = parted[: found.start()], parted[found.end() :]
    return str(found.lastgroup), before.replace("\0", ""), after.replace("\0", "")


def beside_split(name: str) -> str:
    """Return a name without its split: `covid` for `train_covid`, and "" for `train_set`."""
    rest = " ".join(part.strip(" _-.") for part in split_in(name)[1:]).strip()
    return "" if re.fullmatch(_FILLER, rest.lower()) else rest


def splits_of(names: Collection[str]) -> dict[str, str]:
    """Return the split of each name that mentions one.

    `eval` is the validation split if another name is the test split, and otherwise the test split.
    """
    found = {name: split for name in names if (split := split_in(name)[0])}
    evaluation = "val" if "test" in found.values() else "test"
    found = {name: evaluation if split == "eval" else split for name, split in found.items()}
    if set(found.values()) == {"val", "test"}:  # development data beside test data is for training
        found |= {name: "train" for name in found if "development" in words(name)}
    return found


def split_meanings(column: str, counts: Mapping[str, int]) -> dict[str, str]:
    """Return what a split column's values probably mean, for advice that the user must confirm.

    `counts` has the number of rows with each value. Values that plainly name a split are left out.
    """
    values = sorted(filter(None, counts), key=natural_order)
    named = splits_of(values)
    short = {own: SHORT_SPLITS[key] for own in values if (key := own.lower()) in SHORT_SPLITS}
    if known := named | short:
        rest = dict.fromkeys((own for own in values if own not in known), "train")
        if "train" in known.values():
            return short | dict.fromkeys(rest, "test" if "test" not in known.values() else "")
        if rest or "" in counts:
            return short | rest | ({"": "train"} if "" in counts else {})
        return short | {own: "train" for own, split in known.items() if split == "val"}
    mentioned = list(dict.fromkeys(filter(None, (split_in(word)[0] for word in words(column)))))
    mentioned = ["test" if split == "eval" else split for split in mentioned]
    if (
        len(mentioned) == 1
        and len(values) < 3
        and (on := [own for own in values if own.lower() in _SET_FLAGS])
    ):
        other = "test" if mentioned == ["train"] else "train"
        return {own: mentioned[0] if own in on else other for own in sorted(counts)}
    if len(mentioned) == len(values) > 1:
        return dict(zip(values, mentioned, strict=True))
    if len(values) in (2, 3) and max(counts[own] for own in values) > 1.5 * min(counts.values()):
        train = max(values, key=counts.__getitem__)
        others = reversed([own for own in values if own != train])
        return {train: "train"} | dict(zip(others, ("test", "val"), strict=False))
    return {values[-1]: "test", "*": "train"} if len(values) > 1 else {}  # These are folds.


def names_a_control(name: str, loosely: bool = False) -> bool:
    """Tell if this names a healthy class. `loosely` also accepts `no finding` and `NonCOVID`."""
    parts = [word for word in words(name) if word not in ("cases", "images") and not word.isdigit()]
    if loosely:
        return bool(_CONTROLS & set(parts)) or bool({"no", "non", "not"} & set(parts[:-1]))
    return len(parts) == 1 and parts[0] in _CONTROLS


def describes(column: str) -> bool:
    """Return whether a column is named for a plain attribute, such as the age or the scanner."""
    return not _ATTRIBUTE_WORDS.isdisjoint(words(column))


def letters_of(name: str) -> str:
    """Return a name's words without its numbers: `patient` for `Patient_012`."""
    return " ".join(word for word in words(name) if not word.isdigit())


def has_digit(name: str) -> bool:
    return any(word.isdigit() for word in words(name))


def natural_order(name: str) -> list[tuple[int, str]]:
    """Return a sort key that puts `2` before `10`."""
    return [(len(word), word) if word.isdigit() else (0, word) for word in words(name)]
