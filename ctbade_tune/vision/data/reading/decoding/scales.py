"""A whole set gets one scale of greys, from the evidence of each of its files."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ctbade_tune.typed import option_name
from ctbade_tune.vision.data.greys import Levels, Limits, Reading, fit_ranges, limits_for
from ctbade_tune.vision.data.hounsfield import AIR, VOLUME, Encoding, Signs, contradictions, settle
from ctbade_tune.vision.data.reading.decoding.formats.opened import PLAIN
from ctbade_tune.vision.data.reading.decoding.pictures import Decoded


class FileScale(NamedTuple):
    """This holds a file's evidence of its scale, and the limits and encoding used for it."""

    plain: bool
    levels: Levels | None
    signs: Signs | None
    limits: Limits | None
    encoding: Encoding | None

    @classmethod
    def of(cls, decoded: Decoded, reading: Reading) -> FileScale:
        levels, signs = decoded.levels, decoded.signs
        used = levels and limits_for(levels, reading), signs and reading.encoding_of(signs)
        return cls(decoded.scale == PLAIN, levels, signs, *used)

    def is_stale(self, reading: Reading) -> bool:
        """Tell if `reading` would show the file differently, so that it must be decoded again."""
        if self.signs and self.encoding != reading.encoding_of(self.signs):
            return True
        return bool(self.levels and self.limits != limits_for(self.levels, reading))


def fitted(reading: Reading, files: Sequence[FileScale]) -> Reading:
    """Return `reading` with the encodings and ranges of this training set.

    Every header that states CT gets an encoding, so that a model reads new files with that header
    in the same way.
    """
    signs = [file.signs for file in files if file.signs]
    stated = {evidence.header: evidence.stated for evidence in signs if evidence.stated}
    reading = replace(reading, encodings=stated | settle(signs))
    deep = [
        file.levels
        for file in files
        if file.levels and not (file.signs and reading.encoding_of(file.signs))
    ]
    ranges = fit_ranges(deep, any(file.plain for file in files), reading.deep_is_ct)
    return replace(reading, ranges=ranges)


def extended(reading: Reading, files: Sequence[FileScale]) -> Reading:
    """Return a model's `reading`, with encodings added for headers that its training set lacked."""
    if reading.encodings is None:
        return reading
    settled = settle(file.signs for file in files if file.signs)
    if reading.ranges and not reading.deep_is_ct:
        settled.pop(VOLUME, None)  # the model has learnt such files on its fitted scale
    return replace(reading, encodings=settled | dict(reading.encodings))


def scale_doubts(
    reading: Reading, files: Sequence[tuple[str, FileScale]], is_fitted: bool
) -> list[str]:
    """Return warnings about CT whose offset is contradicted or had to be guessed."""
    if reading.ct_offset is not None:
        return []
    signed = [(name, file.signs, file.encoding) for name, file in files if file.signs]
    doubts = contradictions(
        [entry for entry in signed if entry[1].stated or not reading.deep_is_ct]
    )
    deep = [file.levels for _, file in files if file.levels]
    if reading.deep_is_ct and deep and is_fitted and all(levels.offset is None for levels in deep):
        offset = round(limits_for(deep[0], reading).least - AIR)
        doubts.append(
            f"No deep picture shows air beside soft tissue, so water was taken to be {offset}. "
            f"If it is stored as another value, give that as {option_name('ct_offset')}."
        )
    return doubts
