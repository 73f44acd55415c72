"""This module picks the samples that a model can be scored on, and matches their class names."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches

from ctbade_tune.errors import DataError
from ctbade_tune.typed import option, option_name
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.reading.finding.labels import (
    matches,
    number_form,
    spelling_key,
)
from ctbade_tune.vision.data.reading.names import names_a_control
from ctbade_tune.vision.data.reading.samples import Sample, some

_MOST_SUGGESTED = 6


@dataclass(frozen=True)
class Matcher:
    """A matcher maps a set's labels to a model's classes.

    Names match if they differ only in case or punctuation. Any other match must be given in
    `merge`.
    """

    classes: Sequence[str]
    merge: Mapping[str, str] = field(default_factory=dict)
    split: str | None = None
    skip_unknown: bool = False

    def class_of(self, label: str) -> str | None:
        """Return the model's class for this label, or None unless exactly one matches."""
        alike = [name for name in self.classes if _key(name) == _key(label)]
        return label if label in self.classes else alike[0] if len(alike) == 1 else None

    def is_class(self, folder: str) -> bool:
        """Tell if a folder's name matches one of the model's classes, or a pattern of `merge`."""
        return bool(self.class_of(folder)) or any(matches(folder, old) for old in self.merge)

    def pick(self, samples: list[Sample], account: Account) -> list[Sample]:
        """Return the samples to score, labelled with the model's class names.

        `samples` must be merged already. Those with no label stay, for the reader to report.
        """
        samples = self.in_split(samples, account)
        counts = Counter(sample.label for sample in samples if sample.label)
        names = {label: name for label in counts if (name := self.class_of(label))}
        if unknown := sorted(set(counts) - set(names)):
            if not (self.skip_unknown and names):
                raise DataError(self._refusal(unknown, set(names.values())))
            count = sum(counts[label] for label in unknown)
            account.doubts.append(
                f"{count} files are left out, since the model has no class {some(unknown, 12)}. "
                "In use it would give each of them one of its own."
            )
        renamed = {label: name for label, name in names.items() if label != name}
        pairs = [f"{old!r} as {new!r}" for old, new in [*self.merge.items(), *renamed.items()]]
        if pairs:
            account.classes_from += f", taking {', '.join(pairs)}"
        names[""] = ""
        return [
            replace(sample, label=names[sample.label])
            for sample in samples
            if sample.label in names
        ]

    def in_split(self, samples: list[Sample], account: Account) -> list[Sample]:
        """Return the samples of the wanted split, or all of them if none is wanted."""
        splits = {sample.split for sample in samples} - {""}
        if self.split is None:
            if len(splits) > 1:
                account.doubts.append(
                    f"All the set's splits ({some(splits)}) are scored together. For one alone, "
                    f"give {option(split=min(splits))}."
                )
            return samples
        if self.split not in splits:
            raise DataError(
                f"the set has no split {self.split!r}; "
                + (f"give one of {some(splits)}" if splits else f"leave {option_name('split')} out")
            )
        return [sample for sample in samples if sample.split == self.split]

    def _refusal(self, unknown: list[str], taken: set[str]) -> str:
        """Return the message for labels that the model lacks, with a suggested merge."""
        free = [name for name in self.classes if name not in taken]
        guesses = {label: _guess(label, free) for label in unknown[:_MOST_SUGGESTED]}
        # A name that a merge gave is mended in that merge, since merges do not chain.
        cure = {old: guesses.get(new, new) for old, new in self.merge.items()}
        cure |= {old: new for old, new in guesses.items() if old not in self.merge.values()}
        skip = f"Leave those images out by {option(skip_unknown=True)}, or say" if taken else "Say"
        return (
            f"the model has no class {some(unknown, 12)}; its classes are "
            f"{some(self.classes, 12)}. {skip} which is which, as with {option(merge=cure)}"
        )


def _key(name: str) -> str:
    return number_form(spelling_key(name))


def _guess(label: str, names: list[str]) -> str:
    """Return the class to suggest for a label, or "CLASS" if none is close.

    It is never applied unasked. Healthy labels match only healthy classes, since `NonCOVID` is
    spelt much like `COVID` but means `Normal`.
    """
    healthy = names_a_control(label, loosely=True)
    keys = {_key(name): name for name in names if names_a_control(name, loosely=True) == healthy}
    close = get_close_matches(_key(label), keys, n=1, cutoff=0 if healthy else 0.6)
    return keys[close[0]] if close else "CLASS"
