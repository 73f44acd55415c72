"""This module decides how a file's values encode Hounsfield units.

The order of evidence is the user's `ct_offset`, the header, and then the pixels of the files with
that header. Only pixels that include air are evidence, so a file without air is read like the other
files with its header.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ctbade_tune.typed import option

AIR = -1000.0
VOLUME = "volume"  # the `header` of the formats that name no modality

_USUAL_OFFSETS = (0.0, 1024.0, 32768.0)
_LEAST_SHOWING = 0.1  # the share of a header's files that must show an encoding to settle it


class Encoding(NamedTuple):
    """An encoding says how to get Hounsfield units from a file's rescaled values."""

    offset: float = 0.0  # how far the rescaled values lie above Hounsfield units
    signed_bits: int = 0  # the bit depth, if a header calls signed values unsigned

    def __str__(self) -> str:
        if self.signed_bits:
            return f"signed {self.signed_bits}-bit values"
        return f"Hounsfield units {self.offset:+g}" if self.offset else "Hounsfield units"


class Signs(NamedTuple):
    """This is one file's evidence of its encoding: what its header states and its pixels show."""

    header: str  # the same for files that are stored alike
    stated: Encoding | None  # None if the header does not say that it is CT
    shown: Encoding | None
    firm: bool = False  # the header names its unit, and the values could be in it
    may_follow: bool = True  # its values could be CT, so it may be read like its header's files


def encoding_of(
    signs: Signs, settled: Mapping[str, Encoding], ct_offset: float | None
) -> Encoding | None:
    """Return a file's encoding by the best evidence, or None if it is not known to be CT."""
    if ct_offset is not None:
        return Encoding(ct_offset)
    if signs.firm:
        return signs.stated
    alike = settled.get(signs.header) if signs.may_follow else None
    return signs.shown or alike or signs.stated


def settle(files: Iterable[Signs]) -> dict[str, Encoding]:
    """Return, for each header, the encoding that its files' pixels show most often.

    A header is left out if too few of its files show one.
    """
    by_header = defaultdict(list)
    for signs in files:
        by_header[signs.header].append(signs)
    settled = {}
    for header, alike in by_header.items():
        votes = Counter(file.shown for file in alike if file.shown and not file.firm)
        if votes and votes.total() >= _LEAST_SHOWING * len(alike):
            settled[header] = max(sorted(votes), key=votes.__getitem__)
    return settled


def contradictions(files: Sequence[tuple[str, Signs, Encoding | None]]) -> list[str]:
    """Return warnings about pixels that contradict their header, and about CT among other volumes.

    `files` holds each file's name, its signs, and the encoding that it was read with.
    """
    kinds = defaultdict(list)
    for name, signs, used in files:
        if (
            signs.stated
            and (shown := signs.shown if signs.firm else used)
            and shown != signs.stated
        ):
            kinds[signs.firm, signs.stated, shown].append(name)
    warnings = []
    for (firm, stated, shown), names in kinds.items():
        said = f"{len(names)} CT files, such as {names[0]}, hold {shown} where their headers mean"
        followed, other = ("headers", shown) if firm else ("pixels", stated)
        warnings.append(
            f"{said} {stated}. The {followed} were followed; if they are wrong, give "
            + option(ct_offset=other.offset)
        )
    volumes = [(name, used) for name, signs, used in files if not signs.stated]
    others = [name for name, used in volumes if not used]
    if 0 < len(others) < len(volumes):
        warnings.append(
            f"{len(volumes) - len(others)} volumes hold CT, but {len(others)}, such as "
            f"{others[0]}, do not seem to, and have another scale. If all are in Hounsfield units, "
            f"give {option(ct_offset=0)}"
        )
    return warnings


def share_within(values: Any, low: float, high: float) -> float:
    """Return the share of the values that lie strictly between `low` and `high`."""
    return float(((values > low) & (values < high)).mean()) if len(values) else 0.0


def offset_shown(values: Any) -> float | None:
    """Return how far the sorted values lie above Hounsfield units, or None if they do not show it.

    The evidence is air at a usual level, with soft tissue 1,000 above it.
    """
    rest = values[values.searchsorted(values[0], "right") :] if len(values) else values
    is_padded = len(rest) > len(values) / 5 and rest[len(rest) // 100] - values[0] > 400
    if not len(values):
        return None
    for levels in [rest, values] if is_padded else [values]:
        lowest = levels[levels < levels[len(levels) // 100] + 80]
        air, body = float(np.median(lowest)), levels[len(lowest) :]
        offset = 1024.0 * round((air - AIR) / 1024)
        is_air = len(lowest) > len(levels) / 20 and -1040 <= air - offset <= -990
        if is_air and share_within(body, offset - 45, offset + 110) > 0.15:
            return offset
    return None


def plausible_offset(*levels: float) -> float | None:
    """Return a usual offset under which one of the levels is fat or soft tissue, or None.

    This is the fallback for a set that shows no air.
    """
    fitting = (
        offset for level in levels for offset in _USUAL_OFFSETS if -200 < level - offset < 400
    )
    return next(fitting, None)
