"""Reading any source ends in `LabelledImages`."""

from __future__ import annotations

from dataclasses import dataclass, field

from ctbade_tune.core.parameters import Ints
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.greys import Pixels, Reading
from ctbade_tune.vision.data.reading.samples import FileFacts


@dataclass(frozen=True, repr=False, eq=False)
class LabelledImages:
    """These are the fields of an `ImageSet`, which describes them and adds the public methods."""

    images: Pixels
    labels: Ints
    classes: list[str]
    paths: list[str]
    patients: list[str]
    splits: list[str]
    thumbnails: Pixels
    name: str
    files: list[FileFacts] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    synthetic: bool = False
    ties: list[str] = field(default_factory=list)
    reading: Reading = field(default_factory=Reading)
    plain: bool = True
    account: Account = field(default_factory=Account)
