"""Written labels become classes here, despite repeated rows, blanks and differing spellings."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from decimal import Decimal
from fnmatch import fnmatchcase
from functools import partial

from ctbade_tune.errors import DataError
from ctbade_tune.typed import option_name
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.reading.cures import Advice, Cure, Refusal
from ctbade_tune.vision.data.reading.names import beside_split, names_a_control, split_in
from ctbade_tune.vision.data.reading.samples import Sample, listing, some

_MISSING = {"na", "n/a", "#n/a", "<na>", "nan", "null", "?"}
_MOST_PATTERNS = 8  # Longer advice is not worth typing.


def number_form(text: str) -> str:
    """Return a whole number in one form, such as `1` for `1.0`, `01` and `1.0e+00`.

    Any other text is returned as it is.
    """
    if text.isascii() and text.strip("0123456789.,+-eE"):  # Most cells are plainly no number.
        return text
    plain = unicodedata.normalize("NFKC", text)
    if re.fullmatch(r"-?\d\.\d+[eE]\+\d\d?", plain):
        plain = format(Decimal(plain), "f")
    found = re.fullmatch(r"(-?)0*(\d+)(?:[.,]0+)?", plain)
    return found[1] + found[2] if found else text


def matches(text: str, pattern: str) -> bool:
    """Tell if the text fits the pattern, ignoring case and a number's form. `*` is any text."""
    literal = pattern.casefold().replace("[", "[[]").replace("?", "[?]")
    return fnmatchcase(text.casefold(), literal) or number_form(text) == number_form(pattern)


def relabel(
    samples: list[Sample], merge: Mapping[str, str], from_table: bool, account: Account
) -> list[Sample]:
    """Return one sample for each file and split, with `merge` applied to its labels.

    A sample that ends with no label has the label "".
    """
    labels = {sample.label for sample in samples}
    fits = partial(_fits, items={item for label in labels for item in _items(label)})
    for pattern, new in merge.items():
        if not isinstance(new, str) or not any(fits(label, pattern) for label in labels):
            raise DataError(
                f"merge has {pattern!r}: {new!r}; write {{'old label': 'new label'}}, with old "
                f"labels from {sorted(labels)!r:.600}"
            )
    missing = {label for label in labels if from_table and label.casefold() in _MISSING}
    missing |= {"-"} & labels if from_table and not any("+" in label for label in labels) else set()
    # Beside only one other label, a marker such as `NA` is the second class.
    missing = missing if len(labels - missing - {""}) > 1 else set()
    # The first pattern that fits any of a file's rows decides.
    fitting = {
        label: next(
            (index for index, pattern in enumerate(merge) if fits(label, pattern)), len(merge)
        )
        for label in labels
    }
    targets = list(merge.values())
    rows = defaultdict(list)
    for sample in samples:
        rows[sample.path, sample.split].append(sample)
    forms = _one_form({*targets, *(label for label in labels if fitting[label] == len(merge))})
    merged, disputed = [], []
    for first, *others in rows.values():
        given = {first.label, *(other.label for other in others)}
        if (rank := min(map(fitting.__getitem__, given))) < len(merge):
            given = {targets[rank]}
        else:
            given -= missing
        names = sorted({forms[label] for label in given} - {""})
        label = "|".join(names)
        merged.append(first if label == first.label else replace(first, label=label))
        if len(names) > 1:
            disputed.append(first.path)
    if repeated := len(samples) - len(merged):
        account.left_out.append(f"{repeated} rows that name an image again")
    if 20 * len(disputed) <= len(merged):  # if more disagree, the rows are lists of findings
        account.leave_out("images whose rows give different labels", disputed)
        unsure = set(disputed)
        merged = [sample for sample in merged if sample.path not in unsure]
    account.blanks = sorted(
        label for label in labels & {"", *missing} if fitting[label] == len(merge)
    )
    return merged


def _items(label: str) -> list[str]:
    """Return the findings in a label that lists several, or else the label alone."""
    parts = re.split(r"[|;,]" if re.search(r"[^\d\s\[\]]", label) else r"\s", label)
    return [part.strip("[]'\" ") for part in parts]


def _fits(label: str, pattern: object, items: Collection[str]) -> bool:
    """Return whether a merge's pattern applies to the label.

    `*` does not match a blank label; only the empty pattern does. Where findings have numbers,
    `*0*` asks for finding 0, and not for 10 too.
    """
    if not (isinstance(pattern, str) and label):
        return pattern == label
    if re.fullmatch(r"\*\d+\*", pattern) and pattern[1:-1] in items:
        return pattern[1:-1] in re.findall(r"\d+", label)
    return matches(label, pattern)


def _one_form(labels: set[str]) -> dict[str, str]:
    """Return each label's final spelling.

    Numbers are rewritten only if one of them is written in two ways.
    """
    plain = {label: number_form(label) for label in labels}
    return plain if len(set(plain.values())) < len(labels) else {label: label for label in labels}


def warn_of_lists(labels: set[str], written: set[str], account: Account) -> None:
    """Warn if some labels are lists of findings, and suggest a merge that picks one finding.

    `written` holds the labels of single rows, which are what a merge sees.
    """
    items = {label: re.split(r"\s*[|;,]\s*", label) for label in labels}
    items |= {
        label: label.split() for label in labels if " " in label and labels >= set(label.split())
    }
    lists = {
        label: parts
        for label, parts in items.items()
        if len(parts) > 1 and ("|" in label or label.startswith("[") or labels.intersection(parts))
    }
    if lists:
        finding = min((part.strip("[]'\" ") for part in lists[min(lists)]), key=names_a_control)
        merge = dict.fromkeys(_patterns_for(finding, written), finding) | {"*": "other"}
        problem = (
            f"{len(lists)} labels are lists of findings, such as {min(lists)!r:.100}, and each "
            "list is now a class of its own."
        )
        cures = [Cure({"target": "findings"}, "all findings")]
        cures += [Cure({"merge": merge}, "one of them")] if len(merge) <= _MOST_PATTERNS else []
        account.advice.append(Advice(problem, cures, is_choice=True))


def _patterns_for(finding: str, written: set[str]) -> list[str]:
    """Return patterns that match exactly the labels with this finding.

    They must not match a longer finding whose name contains it.
    """
    items = {item for label in written for item in _items(label)}
    spaced = {label for label in written if written >= set(label.split())}
    having = {
        label
        for label in written
        if finding in (*_items(label), *(label.split() if label in spaced else ()))
    }
    # Each pattern is the finding with the marks that stand around it in some label.
    item = re.compile(rf"(^|[|;,'\"\[])\s*{re.escape(finding)}\s*($|[|;,'\"\]])")
    found = filter(None, map(item.search, having))
    framed = {f"{'*' if own[1] else ''}{own[0]}{'*' if own[2] else ''}" for own in found}
    for patterns in [f"*{finding}*"], sorted(framed):
        fitting = {label for label in written if any(_fits(label, own, items) for own in patterns)}
        if fitting == having:
            return patterns
    return sorted(having)


def spelling_key(label: str) -> str:
    """Return a key shared by names that differ only in case or punctuation.

    A sign still counts, as in `HER2-`.
    """
    key = re.sub(r"(?<=[^\W\d_])[ _-]+(?=[^\W_])|(?<=\d)[ _-]+(?=[^\W\d_])", "", label)
    return unicodedata.normalize("NFKC", key).casefold().strip(" .,;:'\"")


def check_spellings(names: Collection[str]) -> None:
    """Refuse names that differ only in case or punctuation."""
    by_key = defaultdict(list)
    for label in sorted(names, key=lambda text: (len(text), text)):
        by_key[spelling_key(label)].append(label)
    if duplicates := [same for same in by_key.values() if len(same) > 1]:
        merge = {other: first for first, *others in duplicates for other in others}
        raise Refusal(
            Advice(
                "some labels differ only in case or punctuation.",
                [Cure({"merge": merge})],
                f"Join them with {option_name('merge')}, or give them names that differ more.",
                lead="If they are one class, give",
                details=listing(list(map(repr, duplicates))),
            )
        )


def check_classes(samples: Collection[Sample]) -> None:
    """Refuse class names that differ only in spelling, or that differ between the splits."""
    check_spellings({sample.label for sample in samples})
    within = defaultdict(set)
    for sample in samples:
        within[sample.split].add(sample.label)
    renames = {
        long: short
        for one, other in itertools.permutations(within.values(), 2)
        for short in sorted(one - other, key=len)
        for long in other - one
        if re.match(rf"{re.escape(short)}[\W_]|.*[\W_]{re.escape(short)}$", long)
        and not re.fullmatch(r"[-+\d.,]+", long)  # 1.5 is no longer name for 1.
        and "|" not in long  # A list of findings is no other name for one of them.
        and not any({short, long} <= names for names in within.values())
    }
    train = within.get("train", set())
    unlike = [
        names for names in within.values() if min(len(names), len(train)) > 1 and not names & train
    ]
    if all(re.fullmatch(r"[-+\d.,]+", sample.label) for sample in samples) and len(train) > 20:
        unlike = []  # Measurements need not recur, and the summary names a target for them.
    if unlike and not renames:
        own = {name for names in (train, *unlike) for name in names if split_in(name)[0]}
        renames = {name: beside_split(name) for name in own}
    if renames or unlike:
        lines = [f"{split or 'no split'}: {some(names, 12)}" for split, names in within.items()]
        raise Refusal(
            Advice(
                "the classes' names do not match between the splits.",
                [Cure({"merge": dict(sorted(renames.items()))})] if renames else [],
                f"If they are the same classes, rename them with {option_name('merge')}.",
                lead="If they are the same classes, give",
                details=listing(lines),
            )
        )
