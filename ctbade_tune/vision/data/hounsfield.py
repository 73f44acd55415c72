"""How a file's values stand for Hounsfield units.

The order of evidence is the user's `ct_offset`, the header, and then what the files with that
header show. A file shows something only if it holds air; the others follow their like.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

AIR = -1000.0
VOLUME = "volume"  # the `header` of the formats that name no modality

_USUAL_OFFSETS = (0.0, 1024.0, 32768.0)
_LEAST_SHOWING = 0.1  # of the files with one header, for the rest to follow them


class Encoding(NamedTuple):
    offset: float = 0.0  # what the rescaled values lie above Hounsfield units
    signed_bits: int = 0  # if a header calls signed values unsigned

    def __str__(self) -> str:
        if self.signed_bits:
            return f"signed {self.signed_bits}-bit values"
        return f"Hounsfield units {self.offset:+g}" if self.offset else "Hounsfield units"


class Signs(NamedTuple):
    """What one file tells."""

    header: str  # the same for files that are stored alike
    stated: Encoding | None  # None if the header does not say that it is CT
    shown: Encoding | None
    firm: bool = False  # the header names its unit, and the values could be in it
    may_follow: bool = True  # its values could be CT


def encoding_of(
    signs: Signs, settled: Mapping[str, Encoding], ct_offset: float | None
) -> Encoding | None:
    """None if it is not known to be CT."""
    if ct_offset is not None:
        return Encoding(ct_offset)
    if signs.firm:
        return signs.stated
    alike = settled.get(signs.header) if signs.may_follow else None
    return signs.shown or alike or signs.stated


def settle(files: Iterable[Signs]) -> dict[str, Encoding]:
    """For each header, what its files show."""
    by_header = defaultdict(list)
    for signs in files:
        by_header[signs.header].append(signs)
    settled = {}
    for header, alike in by_header.items():
        votes = Counter(each.shown for each in alike if each.shown and not each.firm)
        if votes and votes.total() >= _LEAST_SHOWING * len(alike):
            settled[header] = max(sorted(votes), key=votes.__getitem__)
    return settled


def contradictions(files: Sequence[tuple[str, Signs, Encoding | None]]) -> list[str]:
    """Warnings, from each file's name, its signs, and how it was read."""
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
            f"ct_offset={other.offset:g} (--ct-offset {other.offset:g})."
        )
    volumes = [(name, used) for name, signs, used in files if not signs.stated]
    others = [name for name, used in volumes if not used]
    if 0 < len(others) < len(volumes):
        warnings.append(
            f"{len(volumes) - len(others)} volumes hold CT, but {len(others)}, such as "
            f"{others[0]}, do not seem to, and have another scale. If all are in Hounsfield units, "
            "give ct_offset=0 (--ct-offset 0)."
        )
    return warnings


def share_within(values: Any, low: float, high: float) -> float:
    return float(((values > low) & (values < high)).mean()) if len(values) else 0.0


def offset_shown(values: Any) -> float | None:
    """By air at a usual level, with soft tissue 1,000 above it. `values` are in order."""
    rest = values[values.searchsorted(values[0], "right") :] if len(values) else values
    is_padded = len(rest) > len(values) / 5 and rest[len(rest) // 100] - values[0] > 400
    for each in [rest] * bool(is_padded) + [values] * bool(len(values)):
        lowest = each[each < each[len(each) // 100] + 80]
        air, body = float(np.median(lowest)), each[len(lowest) :]
        offset = 1024.0 * round((air - AIR) / 1024)
        is_air = len(lowest) > len(each) / 20 and -1040 <= air - offset <= -990
        if is_air and share_within(body, offset - 45, offset + 110) > 0.15:
            return offset
    return None


def plausible_offset(*levels: float) -> float | None:
    """For a set that shows no air: the usual one under which a level is fat or soft tissue."""
    fitting = (each for level in levels for each in _USUAL_OFFSETS if -200 < level - each < 400)
    return next(fitting, None)
