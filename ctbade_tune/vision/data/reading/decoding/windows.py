"""This module warns if a CT set's headers suggest another window than the default."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from ctbade_tune.typed import option
from ctbade_tune.vision.data.greys import WINDOWS
from ctbade_tune.vision.data.reading.decoding.formats.opened import Scan

_BY_BODY_PART = {
    "lung": ("CHEST", "LUNG", "THORAX"),
    "brain": ("HEAD", "BRAIN", "SKULL"),
    "liver": ("LIVER",),
    "abdomen": ("ABDOMEN", "PELVIS", "KIDNEY", "PANCREAS", "COLON", "BLADDER", "ADRENAL"),
    "bone": ("SPINE", "KNEE", "HIP", "EXTREMITY", "SHOULDER", "ANKLE", "WRIST", "FOOT", "HAND"),
    "soft": ("NECK", "HEART", "BREAST"),
}


def window_doubts(scans: Sequence[Scan]) -> list[str]:
    """Return a warning if four scans in five call for the same window, and it is not the lung's."""
    votes = Counter(map(_window_for, scans))
    if (
        not scans
        or (name := votes.most_common(1)[0][0]) == "lung"
        or votes[name] < 0.8 * len(scans)
    ):
        return []
    example = next(scan for scan in scans if _window_for(scan) == name)
    said = example.body_part or f"a window of width {example.tags['WindowWidth']}"
    return [
        f"The CT files' headers say {said}, and the default lung window shows little of that. "
        f"Give {option(window=name)}, or {option(window='lung')} to keep it."
    ]


def _window_for(scan: Scan) -> str:
    """Return the name of the window that suits a scan's body part, or else its own window."""
    for name, parts in _BY_BODY_PART.items():
        if any(part in scan.body_part for part in parts):
            return name
    with suppress(KeyError, ValueError):
        centre, width = float(scan.tags["WindowCenter"]), float(scan.tags["WindowWidth"])
        if not scan.body_part and centre > -200:
            return min(
                WINDOWS, key=lambda n: abs(WINDOWS[n][0] - centre) + abs(WINDOWS[n][1] - width)
            )
    return "lung"
