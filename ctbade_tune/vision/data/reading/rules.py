"""The reading rules are the steps whose outcome stored studies and models depend on."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.greys import RULES, Reading
from ctbade_tune.vision.data.reading.decoding import opening
from ctbade_tune.vision.data.reading.decoding.formats.opened import Opened
from ctbade_tune.vision.data.reading.finding import labels, layout
from ctbade_tune.vision.data.reading.finding.masks import find_masks
from ctbade_tune.vision.data.reading.finding.matching import Matcher
from ctbade_tune.vision.data.reading.finding.tables.manifest import read_manifest
from ctbade_tune.vision.data.reading.finding.tables.options import TableOptions
from ctbade_tune.vision.data.reading.samples import Sample


class ReadingRules:
    """These are today's rules.

    Another version is a subclass, which `versions.reading_rules` finds by its number.
    """

    version = RULES
    one_scale = True  # a set's scans share a window or range, which `Reading` names
    infers_patients = True
    takes_stock = True
    plain_scale = "8 bits, as stored"  # for the summary

    def check_options(self, reading: Reading, class_level: int | None, in_memory: bool) -> None:
        """Refuse the options of `load_images` that these rules do not support."""

    def check_call(self, new_options: object) -> None:
        """Refuse `join`, `from_path`, `as_split` and `dicom_key` if these rules lack them."""

    def check_model_options(self, window: object, slices: int | None) -> None:
        """Refuse the reading options that a model with these rules cannot follow."""

    def described_by(self, source: Path, class_level: int | None) -> Path:
        """Return the label file that a folder is known to go with, or else the source itself."""
        return source if class_level else layout.described_by(source)

    def read_table(self, path: Path, options: TableOptions, account: Account) -> list[Sample]:
        return read_manifest(path, options, account)

    def label_by_folder(
        self,
        found: list[Sample],
        root: Path,
        class_level: int | None,
        account: Account,
        matcher: Matcher | None,
    ) -> list[Sample]:
        return layout.label_by_folder(found, root, class_level, account, matcher)

    def relabel(
        self, samples: list[Sample], merge: Mapping[str, str], is_table: bool, account: Account
    ) -> list[Sample]:
        merged = labels.relabel(samples, merge, is_table, account)
        written = {sample.label for sample in samples}
        labels.warn_of_lists({sample.label for sample in merged}, written, account)
        return merged

    def check_classes(self, samples: list[Sample]) -> None:
        labels.check_classes(samples)

    def not_to_classify(self, found: list[Sample], account: Account) -> set[Path]:
        """Return the files to skip in a folder that is given to a model for prediction."""
        return self.masks_among(found, account)

    def masks_among(self, found: list[Sample], account: Account) -> set[Path]:
        """Return the files that are segmentation masks, and record them as left out."""
        masks = find_masks(found, None)
        account.leave_out("masks", sorted(masks))
        return masks

    def open_file(self, sample: Sample, content: bytes, reading: Reading) -> Opened:
        return opening.open_file(sample, content, reading)
