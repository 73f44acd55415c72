"""Each cure is tried on the index before it is printed, and only those that work are."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from ctbade_tune.errors import DataError
from ctbade_tune.typed import option, quoted_path
from ctbade_tune.vision.data.reading.call import Call
from ctbade_tune.vision.data.reading.cures import Advice, Cure, NoFiles, NoLabels, Refusal
from ctbade_tune.vision.data.reading.finding.folders import label_files
from ctbade_tune.vision.data.reading.finding.tables.table import TRIED_ROWS, in_runs
from ctbade_tune.vision.data.reading.index import Index, Indexer
from ctbade_tune.vision.data.reading.samples import Sample, listing
from ctbade_tune.vision.targets import CLASS, TARGETS
from ctbade_tune.vision.targets.base import BadLabel

_MOST_TRIALS, _MOST_CHOICES, _MOST_STEPS = 30, 4, 3
_FEWEST_OF_A_PART = 20  # images
_LONGEST_CURE = 600  # characters


def are_scattered(labels: Sequence[str]) -> bool:
    """Return whether most of many classes have one image each, as ids or boxes would."""
    counts = Counter(labels)
    return (
        len(counts) > 8
        and 2 * sum(count == 1 for count in counts.values()) > len(counts) > len(labels) / 2
    )


@dataclass
class Trier:
    """A trier turns advice about a call into text, after trying its cures."""

    indexer: Indexer
    call: Call
    _trials: int = 0

    def refusal(self, error: Refusal) -> DataError:
        advice = replace(error.advice, cures=self._cures_of(error, self.call))
        cures = self.working(advice)
        if len(cures) > 1:
            lines = [
                f"{self._spelt(cure)}{f'  # {cure.note}' if cure.note else ''}" for cure in cures
            ]
            ending = f"{advice.lead} one of:{listing(lines)}"
        else:
            ending = self._ending(advice, cures)
        return DataError(f"{advice.problem} {ending}".strip() + advice.details)

    def warnings(self, all_advice: Iterable[Advice]) -> Iterator[str]:
        """Yield a line for each piece of advice, or refuse the call if a grave one has a cure."""
        for advice in all_advice:
            cures = self.working(advice)
            if len(cures) > 1:
                choices = (f"{cure.note}, give {self._spelt(cure)}" for cure in cures)
                ending = f"For {'; for '.join(choices)}"
            else:
                ending = self._ending(advice, cures)
            if advice.is_grave and cures:
                raise DataError(f"{advice.problem} {ending}")
            yield f"{advice.problem} {ending}".strip()
            if any(cure.source for cure in cures):
                return  # The rest is about a source that the user should not give.

    def _ending(self, advice: Advice, cures: list[Cure]) -> str:
        """Return the sentence with the one cure. A full stop would be copied with it."""
        if not cures:
            return advice.otherwise
        note = f"  # {cures[0].note}" if cures[0].note else ""
        return f"{advice.lead} {self._spelt(cures[0])}{note}"

    def _spelt(self, cure: Cure) -> str:
        options = option(vars(self.call.cured(cure)), **cure.keywords)
        if cure.source is None:
            return options
        return f"the source {quoted_path(cure.source)}{' with ' if options else ''}{options}"

    def working(self, advice: Advice) -> list[Cure]:
        """Return the first cure that works, or the first few if they are a choice."""
        self._trials = 0
        found = (whole for cure in advice.cures for whole in self._completed(cure, _MOST_STEPS))
        short = (cure for cure in found if len(self._spelt(cure)) <= _LONGEST_CURE)
        return list(islice(short, _MOST_CHOICES if advice.is_choice else 1))

    def _completed(self, cure: Cure, steps: int) -> Iterator[Cure]:
        """Yield the cure if it works, or else with those for the refusal that it leads to."""
        self._trials += 1
        if self._trials > _MOST_TRIALS or (
            "target" in cure.keywords and self.indexer.decoding.matcher
        ):
            return
        call = self.call.cured(cure)
        try:
            # Another source has not been seen whole, so a sample of it would not do.
            needs = self._needs(self.indexer.index(call, is_trial=cure.source is None), call)
        except Refusal as error:
            laters = self._cures_of(error, call) if steps > 1 else []
            later = (own for own in laters if not own.source)
            found = (whole for own in later for whole in self._completed(cure.then(own), steps - 1))
            yield from islice(found, _MOST_CHOICES if error.advice.is_choice else 1)
        except (ValueError, OSError, ImportError, BadLabel):
            return
        else:
            yield from [] if needs is None else [cure.then(needs)]

    def _needs(self, index: Index, call: Call) -> Cure | None:
        """Return what more the call needs to be read, which may be nothing; or None if it fails."""
        kind, is_for_model = TARGETS[call.target], bool(self.indexer.decoding.matcher)
        labelled = [sample for sample in index.samples if sample.label]
        probed = [labelled[row] for row in in_runs(len(labelled), 5 * TRIED_ROWS)]
        usable = list(filter(_exists, probed))
        is_whole = len(usable) == len(probed) and len(labelled) == len(index.samples)
        is_mostly = 2 * len(usable) > len(probed) and 2 * len(labelled) > len(index.samples)
        # People often have only a part of the images that a published table names.
        is_part = call.source is not self.call.source and len(usable) >= _FEWEST_OF_A_PART
        if not usable or not (is_mostly or is_part or call.skip_unreadable):
            return None
        labels = [sample.label for sample in labelled]
        kind.read(labels)
        if not is_for_model:
            splits = {sample.split for sample in labelled}
            if len({own.label for own in (labelled if is_whole else usable)}) < 2 or not splits & {
                "train",
                "",
            }:
                return None
            if call.target == CLASS and are_scattered(labels):
                return None
            self.indexer.decoding.labelling.check_classes(labelled if kind.has_names else [])
        return Cure({} if is_whole or call.skip_unreadable else {"skip_unreadable": True})

    def _cures_of(self, error: Refusal, call: Call) -> list[Cure]:
        """Return the refusal's own cures, and those that another table beside the source offers."""
        cures, source = list(error.advice.cures), call.source
        if not isinstance(source, Path) or not source.is_file() or call.join:
            return cures
        archive = self.indexer.archive(source)
        if archive:
            names = (
                name for name in archive.namelist() if name.lower().endswith((".csv", ".xlsx"))
            )
            others = [Path(source.name, name) for name in names]
        else:
            others = [
                own.relative_to(source.parent)
                for own in label_files(source.parent)
                if own != source
            ]
        for other in others[:_MOST_CHOICES]:
            if isinstance(error, NoLabels) and (archive or not error.advice.cures):
                cures.append(Cure({"join": {other.as_posix(): ""}}, "the labels of that table"))
            elif isinstance(error, NoFiles):
                label = {} if call.gives("label") else {"columns": {"label": source.name}}
                note = "that table names the images"
                cures.append(
                    Cure({"join": {source.name: ""}, **label}, note, source.parent / other)
                )
        return cures


def _exists(sample: Sample) -> bool:
    is_held = sample.member or sample.content is not None or sample.array is not None
    return bool(is_held or os.path.isfile(sample.path))
