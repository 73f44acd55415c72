"""`FirstRules` offers version 1 of the reading rules through today's interface."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from ctbade_tune.vision.compat.first_rules import decoding, folders
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.greys import Reading
from ctbade_tune.vision.data.reading.decoding.formats.opened import Opened
from ctbade_tune.vision.data.reading.finding.matching import Matcher
from ctbade_tune.vision.data.reading.finding.tables.literal import matches, read_literally
from ctbade_tune.vision.data.reading.finding.tables.options import TableOptions
from ctbade_tune.vision.data.reading.finding.tables.templates import each_named
from ctbade_tune.vision.data.reading.rules import ReadingRules
from ctbade_tune.vision.data.reading.samples import Sample


class FirstRules(ReadingRules):
    """These rules read files as version 0.1 did, with no shared scale and no inferred patients."""

    version = 1
    one_scale = infers_patients = takes_stock = False
    plain_scale = "by version 1 of the reading rules"

    def check_options(self, reading: Reading, class_level: int | None, in_memory: bool) -> None:
        if reading != Reading(self.version) or class_level is not None:
            raise ValueError(
                "rules=1 knows no window, patient, slices or class_level; leave it out"
            )
        if in_memory:
            raise ValueError("class_level and rules need files, not data in memory")

    def check_call(self, new_options: object) -> None:
        if new_options:
            raise ValueError(
                "rules=1 knows no join, from_path, as_split or dicom_key; leave it out"
            )

    def check_model_options(self, window: object, slices: int | None) -> None:
        if window is not None or slices:
            raise ValueError("this model reads files as version 0.1 did: leave out window, slices")

    def described_by(self, source: Path, class_level: int | None) -> Path:
        return source

    def read_table(self, path: Path, options: TableOptions, account: Account) -> list[Sample]:
        columns = dict(each_named(options.columns))
        return read_literally(path, columns, options.where, options.image_root, options.encoding)

    def label_by_folder(
        self,
        found: list[Sample],
        root: Path,
        class_level: int | None,
        account: Account,
        matcher: Matcher | None,
    ) -> list[Sample]:
        return folders.label_by_folder(found, root)

    def relabel(
        self, samples: list[Sample], merge: Mapping[str, str], is_table: bool, account: Account
    ) -> list[Sample]:
        renamed = {
            label: next((new for pattern, new in merge.items() if matches(label, pattern)), label)
            for label in {sample.label for sample in samples} - {""}
        }
        return [replace(sample, label=renamed.get(sample.label, "")) for sample in samples]

    def check_classes(self, samples: list[Sample]) -> None:
        """Accept any class names, as version 1 did."""

    def not_to_classify(self, found: list[Sample], account: Account) -> set[Path]:
        return {sample.path for sample in found if not folders.is_sample(sample)}

    def masks_among(self, found: list[Sample], account: Account) -> set[Path]:
        return set()

    def open_file(self, sample: Sample, content: bytes, reading: Reading) -> Opened:
        picture, mode, kind = decoding.open_file(content)
        return Opened([picture], mode, kind)
