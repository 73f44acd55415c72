"""Which of a set's samples a model can be scored on, and under which of its class names."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches

from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.reading.finding.labels import (
    matches,
    merge_option,
    number_form,
    spelling_key,
)
from ctbade_tune.vision.data.reading.names import names_a_control
from ctbade_tune.vision.data.reading.samples import Sample, some

_MOST_SUGGESTED = 6


@dataclass(frozen=True)
class Matcher:
    """Names match if they differ only in case or punctuation. The rest is the user's to say."""

    classes: Sequence[str]
    merge: Mapping[str, str] = field(default_factory=dict)
    split: str | None = None
    skip_unknown: bool = False

    def class_of(self, label: str) -> str | None:
        alike = [name for name in self.classes if _key(name) == _key(label)]
        return label if label in self.classes else alike[0] if len(alike) == 1 else None

    def is_class(self, folder: str) -> bool:
        return bool(self.class_of(folder)) or any(matches(folder, old) for old in self.merge)

    def pick(self, samples: list[Sample], account: Account) -> list[Sample]:
        """`samples` are merged already. Those with no label stay, for the reader to report."""
        samples = self._in_split(samples, account)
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
        account.classes_from += f", taking {', '.join(pairs)}" * bool(pairs)
        names[""] = ""
        return [replace(s, label=names[s.label]) for s in samples if s.label in names]

    def _in_split(self, samples: list[Sample], account: Account) -> list[Sample]:
        sides = {sample.split for sample in samples} - {""}
        if self.split is None:
            if len(sides) > 1:
                account.doubts.append(
                    f"All the set's splits ({some(sides)}) are scored together. For one alone, "
                    f"give split={min(sides)!r} (--split {min(sides)})."
                )
            return samples
        if self.split not in sides:
            raise DataError(
                f"the set has no split {self.split!r}; "
                + (f"give one of {some(sides)}" if sides else "leave split= (--split) out")
            )
        return [sample for sample in samples if sample.split == self.split]

    def _refusal(self, unknown: list[str], taken: set[str]) -> str:
        free = [name for name in self.classes if name not in taken]
        guesses = {label: _guess(label, free) for label in unknown[:_MOST_SUGGESTED]}
        # A name that a merge gave is mended in that merge, since merges do not chain.
        cure = {old: guesses.get(new, new) for old, new in self.merge.items()}
        cure |= {old: new for old, new in guesses.items() if old not in self.merge.values()}
        return (
            f"the model has no class {some(unknown, 12)}; its classes are "
            f"{some(self.classes, 12)}. Say which is which, as with {merge_option(cure)}"
            + ", or leave those images out with skip_unknown=True (--skip-unknown)"
            * bool(taken)
        )


def _key(name: str) -> str:
    return number_form(spelling_key(name))


def _guess(label: str, names: list[str]) -> str:
    """Only ever a suggestion. `NonCOVID` is spelt much like `COVID`, and means `Normal`."""
    healthy = names_a_control(label, loosely=True)
    keys = {_key(name): name for name in names if names_a_control(name, loosely=True) == healthy}
    close = get_close_matches(_key(label), keys, n=1, cutoff=0 if healthy else 0.6)
    return keys[close[0]] if close else "CLASS"
