"""Reading any source ends in `LabelledImages`."""

from __future__ import annotations

from dataclasses import dataclass, field

from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.greys import Pixels, Reading
from ctbade_tune.vision.data.reading.assembling.units import IMAGE, Slice
from ctbade_tune.vision.data.reading.samples import FileFacts
from ctbade_tune.vision.targets import CLASS
from ctbade_tune.vision.targets.base import Labels


@dataclass(frozen=True, repr=False, eq=False)
class LabelledImages:
    """These are the fields of an `ImageSet`, which describes them and adds the public methods."""

    images: Pixels
    labels: Labels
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
    target: str = field(default=CLASS, kw_only=True)
    unit: str = field(default=IMAGE, kw_only=True)
    slices: list[Slice] = field(default_factory=list, kw_only=True)
    columns: dict[str, list[str]] = field(default_factory=dict, kw_only=True)
    site_column: str = field(default="", kw_only=True)
