"""An `ImageSet` holds decoded images, with what is known about each."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ctbade_tune.core.parameters import Ints
from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.account import from_, paragraph
from ctbade_tune.vision.data.reading.assembling.labelled import LabelledImages
from ctbade_tune.vision.data.reading.assembling.units import IMAGE, VOLUME, members_of
from ctbade_tune.vision.data.reading.finding.tables.table import Table
from ctbade_tune.vision.data.reading.samples import SPLITS, THUMBNAIL
from ctbade_tune.vision.data.reading.sources import read_in_memory
from ctbade_tune.vision.targets import CLASS, TARGETS
from ctbade_tune.vision.targets.base import Target

__all__ = ["SPLITS", "THUMBNAIL", "ImageSet", "Origin"]

_MOST_SHOWN = 15


class Origin(NamedTuple):
    """An origin keeps the set that `load_images` gave, and a call that rereads it with `rules=`."""

    loaded: ImageSet
    load: Callable[..., ImageSet]


@dataclass(frozen=True, repr=False, eq=False)
class ImageSet(LabelledImages):
    """`load_images` returns this set of decoded images. Every list has one entry for each sample.

    Attributes:
        images: uint8, (samples, size, size, channels), with 1 channel or 3.
        labels: indexes into `classes`. For findings they are rows of 1, 0 and -1 for unknown,
            and for values they are the numbers.
        classes: the names of the classes, findings or grades. Values have none.
        paths: each image's file, or its number if it came from an array.
        patients: each image's patient as the source gives it, or "" where it does not.
        splits: each image's split as the source gives it, or "" where it does not.
        thumbnails: 64 px and grey whatever the size, for finding duplicates.
        files: each file's properties; empty if the images did not come from files.
        skipped: a line for each file that was left out on request.
        ties: empty, or a name shared by images that may be one patient's, and so stay together.
        synthetic: whether the images were drawn by `draw_phantoms`.
        account: where each fact came from, what was left out, and in `doubts` the warnings.
        origin: the call that read the set, by which an older study can read it again.
        plain: whether all are ordinary 8-bit pictures, which all reading rules read alike.
        target: "class", "findings", "grade" or "value".
        unit: "image", "volume" or "patient".
        slices: empty, or each image's volume and its place along that.
        columns: the label file's columns by name, or nothing if there was no such file.
        site_column: the name of the column that holds the hospital or scanner, or "".
    """

    origin: Origin | None = None

    def __post_init__(self) -> None:
        if self.slices and len(self.slices) != len(self):  # The caller has replaced the images.
            object.__setattr__(self, "slices", [])
            object.__setattr__(self, "unit", IMAGE if self.unit == VOLUME else self.unit)
        if any(len(cells) != len(self) for cells in self.columns.values()):
            object.__setattr__(self, "columns", {})
            object.__setattr__(self, "site_column", "")

    @staticmethod
    def from_arrays(
        images: Any,
        labels: Any,
        patients: Any = None,
        splits: Any = None,
        *,
        size: int | None = None,
        window: str | Sequence[float] | None = None,
        target: str = CLASS,
        unit: str | None = None,
    ) -> ImageSet:
        """Return an `ImageSet` of data that is already in memory.

        Args:
            images: an array or a tensor, (N, H, W) or with channels first or last, or a list of
                pictures. Values other than 0 to 255 are put on one scale for the whole set.
                Volumes are (N, D, H, W), or a list of (D, H, W) of any depths.
            labels: numbers, text, or one-hot rows. Findings are lists of names, or rows of flags.
            patients: an id for each image.
            splits: "train", "val", "test" or "", for each.
            size: pixels a side; by default the images' own.
            window: says that the values are CT, and how to show them, as for `load_images`.
            target: what is predicted, as for `load_images`.
            unit: what has one label, likewise.

        Examples:
            >>> images = np.random.default_rng(0).random((40, 28, 28))
            >>> ImageSet.from_arrays(images, labels=np.arange(40) // 20)
            <ImageSet arrays: 20 0, 20 1; 28 px, grey>
        """
        found = read_in_memory(images, labels, patients, splits, size, window, target, unit)
        return ImageSet(**vars(found))

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def size(self) -> int:
        """Every image is a square of this many pixels a side."""
        return int(self.images.shape[1])

    @property
    def channels(self) -> int:
        """The images have this many channels: 1 for grey, or 3 for colour."""
        return int(self.images.shape[3])

    @property
    def labelling(self) -> Target:
        """This object knows what the labels mean."""
        return TARGETS[self.target](self.classes)

    @cached_property
    def digest(self) -> str:
        """This hash identifies the set by its files' bytes and its labels.

        Moving the files or upgrading the decoder does not change it.
        """
        files = "".join(facts.digest for facts in self.files).encode()
        digest = hashlib.sha256(files or np.ascontiguousarray(self.images).data)
        digest.update(repr(self.labels.tolist()).encode())
        return digest.hexdigest()[:16]

    def summary(self) -> str:
        """Return what was understood: classes, patients, splits, scale, and what was left out."""
        account, members = self.account, members_of(self.unit, self.slices, self.patients)
        firsts = [rows[0] for rows in members]
        classes = self.labelling.describe(self.labels[firsts])
        if len(classes) > _MOST_SHOWN:
            classes[_MOST_SHOWN:] = [f"and {len(classes) - _MOST_SHOWN} more"]
        sizes, splits = Counter(self.splits[row] for row in firsts), "none given, so they are drawn"
        if given := [f"{split} ({sizes[split]})" for split in SPLITS if sizes[split]]:
            splits = ", ".join(given) + from_(account.splits_from)
            if len(given) < len(SPLITS) or "" in sizes:
                splits += "; the rest are drawn"
        colour = "colour" if self.channels == 3 else "grey"
        return paragraph(
            f"Read {self.name}: {len(self)} images, at {self.size} px, {colour}",
            [
                *self._unit_lines(members),
                f"{self.labelling.noun}: {', '.join(classes)}{from_(account.classes_from)}",
                account.patients_line(self.patients),
                *self._site_lines(),
                f"splits: {splits}",
                *account.closing_lines(),
            ],
        )

    def column(self, name: str) -> list[str]:
        """Return each image's cell in a column of the label file, such as "age"."""
        if not self.columns:
            raise DataError(
                f"{self.name} has no column {name!r}, since it is no label file. Write one with "
                "ctbade-tune audit --manifest, add the column, and give that file"
            )
        if (index := Table([*self.columns], []).find(name)) is None:
            names = [own for own in self.columns if own]
            raise DataError(f"{self.name} has no column {name!r}; name one of {names!r:.600}")
        return [*self.columns.values()][index]

    def _site_lines(self) -> list[str]:
        if not self.site_column:
            return []
        sites = set(self.column(self.site_column)) - {""}
        return [f"sites: {len(sites)}, from the column {self.site_column!r}"]

    def _unit_lines(self, members: Sequence[Ints]) -> list[str]:
        if self.unit == IMAGE:
            return ["unit: the image, so each slice is scored by itself"] if self.slices else []
        fewest, most = min(map(len, members)), max(map(len, members))
        depths = f"{fewest} to {most}" if fewest < most else str(most)
        parts = "slices" if self.unit == VOLUME else "images"
        return [f"unit: {len(members)} {self.unit}s of {depths} {parts}, each with one label"]

    def __repr__(self) -> str:
        counts = self.labelling.counts(self.labels)
        listed = ", ".join(f"{count} {name}" for name, count in counts.items())
        colour = "colour" if self.channels == 3 else "grey"
        return f"<ImageSet {self.name}: {listed}; {self.size} px, {colour}>"
