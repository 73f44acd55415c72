"""Deep values become 8-bit greys here, so that one tissue has one grey throughout a set.

A deep picture holds floats, or more than 8 bits a pixel. CT has an absolute scale, and needs only a
window. Other deep pictures state no range, so one is fitted to all pictures of a bit depth, from
quantiles that stray pixels do not move. Models store the fitted ranges: a change to `measure` or
`limits_for` must leave a stored range's effect as it is.

A range ignores the brightest hundredth, burned-in text and padding. It runs from 0 to 1 for floats,
or over 8, 10, 12, 14 or 16 bits. Groups of files that differ fourfold get a range each. An offset
is removed if the values are negative or overflow their depth, or the background is raised.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import median, median_low, mode
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ctbade_tune.core.checks import check_among
from ctbade_tune.core.parameters import is_number
from ctbade_tune.vision.data import hounsfield
from ctbade_tune.vision.data.hounsfield import AIR, Encoding, Signs

Pixels: TypeAlias = NDArray[np.uint8]
Window: TypeAlias = tuple[float, float]  # centre and width, in Hounsfield units

RULES = 2
WINDOWS: dict[str, Window] = {
    "lung": (-600.0, 1500.0),
    "soft": (40, 400),
    "mediastinum": (50, 350),
    "abdomen": (60, 400),
    "liver": (60, 160),
    "bone": (400, 1800),
    "brain": (40, 80),
}

_DEPTHS = (1.0, 255.0, 4095.0, 65535.0)  # the top of floats, and of 8, 12 and 16 bits
_FINER_TOPS = (1.0, 255.0, 1023.0, 4095.0, 16383.0, 65535.0)
_POWERS_OF_TWO = (1.0, *(2.0**bits - 1 for bits in range(8, 17)))
_MEASURED_PIXELS = 16_384


class Levels(NamedTuple):
    """These are one file's intensity levels, measured without its padding and stray pixels."""

    low: float
    body: float  # nine pixels in ten are darker
    bright: float  # 99 pixels in 100 are darker
    background: bool  # whether many pixels lie at `low`, as air does
    depth: float  # the top of the narrowest usual depth that holds its span
    offset: float | None = None  # above Hounsfield units, if it is CT and shows its air

    @property
    def span(self) -> float:
        return self.bright - self.low


class Range(NamedTuple):
    """A range maps a set's pictures of some `depths` to greys.

    `floor` is their usual lowest value.
    """

    black: float
    white: float
    floor: float
    depths: Sequence[float]
    usual: Sequence[float] | None = None  # the `body` and `bright` of pictures on that floor
    offset: float | None = None  # above Hounsfield units; None takes the floor for air


class Limits(NamedTuple):
    """These are the values that one file shows as black and as white."""

    black: float
    white: float
    least: float = -math.inf  # lower values are raised to this


@dataclass(frozen=True)
class Reading:
    """These settings let a model read new files as its training set was read."""

    rules: int = RULES
    window: Window = WINDOWS["lung"]
    deep_is_ct: bool = False  # a window was asked for, so TIFF and PNG files hold CT too
    ranges: Sequence[Range] = ()
    slices: int | None = None
    patient: str | bool | None = None
    ct_offset: float | None = None
    encodings: Mapping[str, Encoding] | None = None  # by header; None until a set has been read

    def encoding_of(self, signs: Signs) -> Encoding | None:
        """Return how a file stores Hounsfield units, or None if it is not known to be CT."""
        return hounsfield.encoding_of(signs, self.encodings or {}, self.ct_offset)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Reading:
        ranges = tuple(Range(*fields) for fields in stored["ranges"])
        settled = stored.get("encodings")
        encodings = settled and {header: Encoding(*fields) for header, fields in settled.items()}
        window = window_of(stored["window"])
        return replace(cls(**stored), window=window, ranges=ranges, encodings=encodings)


def window_of(given: Any) -> Window:
    """Return the (centre, width) of a CT window that is given by name or as a pair."""
    if isinstance(given, str):
        name = given.lower().replace("_", "-").replace(" ", "-").removesuffix("-tissue")
        check_among("window", name, WINDOWS)
        given = WINDOWS[name]
    pair = list(given) if isinstance(given, Sequence | np.ndarray) else []
    if (
        len(pair) != 2
        or not all(is_number(number) and math.isfinite(number) for number in pair)
        or pair[1] < 2
    ):
        raise ValueError(
            f"window={given!r} must be one of {', '.join(WINDOWS)}, or (centre, width) in "
            "Hounsfield units with a width of 2 or more"
        )
    return float(pair[0]), float(pair[1])


def ct_limits(window: Window, offset: float = 0.0) -> Limits:
    """Return the limits of DICOM's linear window, for values `offset` above Hounsfield units.

    Only padding and noise lie below air, so they are shown as air.
    """
    centre, width = window[0] + offset, window[1]
    return Limits(centre - width / 2, centre + width / 2 - 1, AIR + offset)


def to_bytes(values: Any, limits: Limits) -> Pixels:
    """Return the values as 8-bit greys between the limits. NaN is shown as the darkest value."""
    black, white, least = limits
    values = np.nan_to_num(np.maximum(values.astype(np.float32), least), nan=max(black, least))
    with np.errstate(over="ignore"):
        scaled = (values - black) * (255 / (white - black or 1))
    pixels: Pixels = np.rint(scaled).clip(0, 255).astype(np.uint8)
    return pixels


def by_table(values: Any, convert: Callable[[Any], Pixels]) -> Pixels:
    """Return `convert(values)`, by a lookup table if there are far fewer levels than pixels."""
    if values.dtype.kind in "iu" and values.itemsize <= 2:
        low, high = int(values.min()), int(values.max())
        if high - low < values.size // 2:
            table = convert(np.arange(low, high + 1).astype(values.dtype))
            return np.asarray(table.take(np.subtract(values, low, dtype=np.intp)))
    return convert(values)


def sorted_sample(frames: Sequence[Any]) -> Any:
    """Return a sorted sample of the finite values, taken from all over these frames."""
    frames = frames[:: len(frames) // 16 + 1]
    step = math.ceil(math.sqrt(len(frames) * frames[0].size / _MEASURED_PIXELS))
    values = np.concatenate([frame[::step, ::step].ravel() for frame in frames]).astype(np.float32)
    values = np.sort(values[np.isfinite(values)])
    return values if len(values) else np.zeros(1, np.float32)


def measure(frames: Sequence[Any], is_ct: bool = False) -> Levels:
    """Return the intensity levels of one file's frames."""
    values = sorted_sample(frames)
    offset, values = hounsfield.offset_shown(values) if is_ct else None, _without_marks(values)
    dark, body, bright = (
        float(values[int(share * (len(values) - 1))]) for share in (0.005, 0.9, 0.99)
    )
    bright = bright if bright > dark else float(values[-1])
    low = float(values[values.searchsorted(dark - (bright - dark) / 4)])
    span = bright - low
    background = values.searchsorted(dark + span / 20, "right") > len(values) / 10
    if frames[0].dtype.kind == "f" and max(span, abs(bright)) <= 1.25:
        depth = 1.0
    else:  # a flat picture at a high level is a deep one
        depth = _smallest_top(max(span, 256.0 if bright > 320 else 2.0), _DEPTHS)
    return Levels(low, body, bright, bool(background), depth, offset)


def _without_marks(values: Any) -> Any:
    """Return the sorted values without a lowest or highest level that is far from all others.

    Such a level is padding, or burned-in text.
    """
    rest = values[values.searchsorted(values[0], "right") :]
    if len(rest) > len(values) / 5:
        gap, span = rest[0] - values[0], rest[len(rest) * 99 // 100] - rest[0]
        if span > 255 and gap > (span / 4 if values[0] < 0 else span):
            values = rest
    rest = values[: values.searchsorted(values[-1])]
    if len(rest) > len(values) * 0.85 and 0 < rest[-1] - rest[0] < (values[-1] - rest[0]) / 2:
        return rest
    return values


def fit_ranges(files: Sequence[Levels], beside_8_bits: bool, is_ct: bool) -> tuple[Range, ...]:
    """Return one range for each bit depth that the set really has, the deepest first."""
    groups: list[list[Levels]] = []
    for depth in sorted({file.depth for file in files}, reverse=True):
        members = [file for file in files if file.depth == depth]
        span = median(file.span for file in members)
        # Files that do not fill their depth are just the dark or blank ones of the depth above.
        fills_its_depth = span >= depth * (0.4 if depth <= 255 else 0.1)
        # CT has one scale, and what lies well below zero was never a picture of 8 bits.
        is_own_kind = not is_ct and (depth != 255 or median(file.low for file in members) > -20)
        narrower = (
            groups and fills_its_depth and median(file.span for file in groups[-1]) >= 4 * span
        )
        if not groups or (narrower and is_own_kind):
            groups.append([])
        groups[-1] += members
    return tuple(_fit_range(group, beside_8_bits or len(groups) > 1, is_ct) for group in groups)


def _fit_range(files: Sequence[Levels], mixed: bool, is_ct: bool = False) -> Range:
    """Return the range for files of one depth. `mixed` says that the set has other depths too."""
    floor, span = median_low(file.low for file in files), median(file.span for file in files)
    near = [file for file in files if abs(file.low - floor) <= max(span, file.depth / 2)]
    near = [file for file in near if not _has_other_background(file, floor)]
    usual = [median(file.body for file in near), median(file.bright for file in near)]
    peers = near + [
        file for file in files if not _has_own_offset(file, floor, usual) and file.background
    ]
    base = min(file.low for file in peers)
    highest = max(
        *(file.body for file in peers), float(np.quantile([file.bright for file in peers], 0.9))
    )
    raised = not mixed and span > 255 and base > span / 4 and all(file.background for file in peers)
    overflows = _smallest_top(highest, _DEPTHS) > max(file.depth for file in files)
    black = base if base < -span / 20 or raised or overflows else 0.0
    tops = (_POWERS_OF_TWO if black else _DEPTHS) if mixed else _FINER_TOPS
    top = _smallest_top(highest - black, tops)
    if 1 < highest - black < 32 or not math.isfinite(top):  # as standardised floats are
        top = highest - black
    depths = sorted({min(file.depth, _DEPTHS[-1]) for file in files})
    return Range(
        black, black + top, floor, depths, usual, _usual_offset(peers, floor) if is_ct else None
    )


def _usual_offset(files: Sequence[Levels], floor: float) -> float | None:
    """Return how far these CT files usually lie above Hounsfield units, or None if unclear."""
    if shown := sorted(file.offset for file in files if file.offset is not None):
        return mode(shown)
    fitting = [hounsfield.plausible_offset(file.body, file.low) for file in files]
    known = sorted(offset for offset in fitting if offset is not None)
    return mode(known) if 2 * len(known) >= len(files) else None


def _has_own_offset(file: Levels, floor: float, usual: Sequence[float] | None) -> bool:
    """Return whether the file is shifted by an offset of its own from the set's usual levels.

    An offset moves all of a file's levels. Padding, or a crop without air, moves only the lowest.
    """
    if usual is None:
        return True
    apart = np.subtract([file.body, file.bright], usual)
    return bool(np.abs(apart - (file.low - floor)).sum() < np.abs(apart).sum())


def _smallest_top(value: float, tops: Sequence[float]) -> float:
    """Return the first of `tops` that is at least `value`, or infinity if none is."""
    return next((top for top in tops if value <= top), math.inf)


def _has_other_background(file: Levels, floor: float) -> bool:
    """Return whether a deep file's background lies far from the set's floor."""
    return file.background and file.span > 255 and abs(file.low - floor) > file.span / 4


def limits_for(file: Levels, reading: Reading) -> Limits:
    """Return a file's limits: the set's range for its depth, moved by any offset of its own.

    If the set's deep pictures are CT, the limits are those of the window instead.
    """
    depth = min(file.depth, _DEPTHS[-1])
    fitting = [stored for stored in reading.ranges if depth in stored.depths]
    if not fitting and file.span < depth * 0.4:  # a nearly blank file may be of any greater depth
        fitting = [stored for stored in reversed(reading.ranges) if depth < min(stored.depths)]
    black, white, floor, _, usual, offset = (
        fitting[0] if fitting else _fit_range([file], mixed=True)
    )
    slack = (white - black) / 8
    outside = file.low < black - slack or (file.body > white + slack and file.low > floor + slack)
    differs = outside or _has_other_background(file, floor)
    shift = file.low - floor if differs and _has_own_offset(file, floor, usual) else 0.0
    if not reading.deep_is_ct:
        return Limits(black + shift, white + shift)
    if reading.ct_offset is not None:
        return ct_limits(reading.window, reading.ct_offset)
    if file.offset is not None and reading.encodings is not None:
        return ct_limits(reading.window, file.offset)
    if offset is not None and AIR - 150 < file.low - offset < 400:  # it needs no other offset
        return ct_limits(reading.window, offset)
    offset = (floor - AIR if offset is None else offset) + shift
    nearest = 1024.0 * round(offset / 1024)
    return ct_limits(reading.window, nearest if abs(offset - nearest) < 250 else offset)
