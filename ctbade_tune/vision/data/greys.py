"""From deep values to 8-bit greys, so that the same tissue is the same grey throughout a set.

CT has an absolute scale, and needs only a window. Other deep pictures state no range, so one is
fitted to all those of a depth, from levels that stray pixels do not move. Models store the fitted
ranges: a change to `measure` or `limits_for` must leave a stored range's effect as it is.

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
    """Of one file, without its padding and its stray pixels."""

    low: float
    body: float  # nine pixels in ten are darker
    bright: float  # 99 in 100 are
    background: bool  # whether many pixels lie at `low`, as air does
    depth: float  # the top of the narrowest usual depth that holds its span
    offset: float | None = None  # above Hounsfield units, if it is CT and shows its air

    @property
    def span(self) -> float:
        return self.bright - self.low


class Range(NamedTuple):
    """How a set shows its pictures of some `depths`, whose usual lowest value is `floor`."""

    black: float
    white: float
    floor: float
    depths: Sequence[float]
    usual: Sequence[float] | None = None  # the `body` and `bright` of pictures on that floor
    offset: float | None = None  # above Hounsfield units; None takes the floor for air


class Limits(NamedTuple):
    black: float
    white: float
    least: float = -math.inf  # lower values are raised to this


@dataclass(frozen=True)
class Reading:
    """What a model needs in order to read new files as its training set was read."""

    rules: int = RULES
    window: Window = WINDOWS["lung"]
    deep_is_ct: bool = False  # a window was asked for, so TIFF and PNG files hold CT too
    ranges: Sequence[Range] = ()
    slices: int | None = None
    patient: str | bool | None = None
    ct_offset: float | None = None
    encodings: Mapping[str, Encoding] | None = None  # by header; None until a set has been read

    def encoding_of(self, signs: Signs) -> Encoding | None:
        return hounsfield.encoding_of(signs, self.encodings or {}, self.ct_offset)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Reading:
        ranges = tuple(Range(*each) for each in stored["ranges"])
        settled = stored.get("encodings")
        encodings = settled and {header: Encoding(*each) for header, each in settled.items()}
        window = window_of(stored["window"])
        return replace(cls(**stored), window=window, ranges=ranges, encodings=encodings)


def window_of(given: Any) -> Window:
    if isinstance(given, str):
        name = given.lower().replace("_", "-").replace(" ", "-").removesuffix("-tissue")
        check_among("window", name, WINDOWS)
        given = WINDOWS[name]
    pair = list(given) if isinstance(given, Sequence | np.ndarray) else []
    if len(pair) != 2 or not all(is_number(n) and math.isfinite(n) for n in pair) or pair[1] < 2:
        raise ValueError(
            f"window={given!r} must be one of {', '.join(WINDOWS)}, or (centre, width) in "
            "Hounsfield units with a width of 2 or more"
        )
    return float(pair[0]), float(pair[1])


def ct_limits(window: Window, offset: float = 0.0) -> Limits:
    """DICOM's linear window. Only padding and noise lie below air, so they are shown as air."""
    centre, width = window[0] + offset, window[1]
    return Limits(centre - width / 2, centre + width / 2 - 1, AIR + offset)


def to_bytes(values: Any, limits: Limits) -> Pixels:
    black, white, least = limits
    values = np.nan_to_num(np.maximum(values.astype(np.float32), least), nan=max(black, least))
    with np.errstate(over="ignore"):
        scaled = (values - black) * (255 / (white - black or 1))
    pixels: Pixels = np.rint(scaled).clip(0, 255).astype(np.uint8)
    return pixels


def by_table(values: Any, convert: Callable[[Any], Pixels]) -> Pixels:
    """`convert(values)`, computed once for each level where there are fewer levels than pixels."""
    if values.dtype.kind in "iu" and values.itemsize <= 2:
        low, high = int(values.min()), int(values.max())
        if high - low < values.size // 2:
            table = convert(np.arange(low, high + 1).astype(values.dtype))
            return np.asarray(table.take(np.subtract(values, low, dtype=np.intp)))
    return convert(values)


def sorted_sample(frames: Sequence[Any]) -> Any:
    """Some finite values from all over these frames, in order."""
    frames = frames[:: len(frames) // 16 + 1]
    step = math.ceil(math.sqrt(len(frames) * frames[0].size / _MEASURED_PIXELS))
    values = np.concatenate([frame[::step, ::step].ravel() for frame in frames]).astype(np.float32)
    values = np.sort(values[np.isfinite(values)])
    return values if len(values) else np.zeros(1, np.float32)


def measure(frames: Sequence[Any], is_ct: bool = False) -> Levels:
    values = sorted_sample(frames)
    offset, values = hounsfield.offset_shown(values) if is_ct else None, _without_marks(values)
    dark, body, bright = (float(values[int(q * (len(values) - 1))]) for q in (0.005, 0.9, 0.99))
    bright = bright if bright > dark else float(values[-1])
    low = float(values[values.searchsorted(dark - (bright - dark) / 4)])
    span = bright - low
    background = values.searchsorted(dark + span / 20, "right") > len(values) / 10
    if frames[0].dtype.kind == "f" and max(span, abs(bright)) <= 1.25:
        depth = 1.0
    else:  # a flat picture at a high level is a deep one
        depth = _holding(max(span, 256.0 if bright > 320 else 2.0), _DEPTHS)
    return Levels(low, body, bright, bool(background), depth, offset)


def _without_marks(values: Any) -> Any:
    """Without a single level that stands far from all others: padding, or burned-in text."""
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
    """One range for each depth that the set really has."""
    groups: list[list[Levels]] = []
    for depth in sorted({each.depth for each in files}, reverse=True):
        members = [each for each in files if each.depth == depth]
        span = median(each.span for each in members)
        # Else they are just the darker, or nearly blank, pictures of the depth above.
        fills_its_depth = span >= depth * (0.4 if depth <= 255 else 0.1)
        # CT has one scale, and what lies well below zero was never a picture of 8 bits.
        is_own_kind = not is_ct and (depth != 255 or median(each.low for each in members) > -20)
        narrower = groups and fills_its_depth and median(f.span for f in groups[-1]) >= 4 * span
        if not groups or (narrower and is_own_kind):
            groups.append([])
        groups[-1] += members
    return tuple(_fit(group, beside_8_bits or len(groups) > 1, is_ct) for group in groups)


def _fit(files: Sequence[Levels], mixed: bool, is_ct: bool = False) -> Range:
    floor, span = median_low(f.low for f in files), median(f.span for f in files)
    near = [f for f in files if abs(f.low - floor) <= max(span, f.depth / 2)]
    near = [f for f in near if not _has_other_background(f, floor)]
    usual = [median(f.body for f in near), median(f.bright for f in near)]
    peers = near + [f for f in files if not _is_moved(f, floor, usual) and f.background]
    base = min(f.low for f in peers)
    highest = max(*(f.body for f in peers), float(np.quantile([f.bright for f in peers], 0.9)))
    raised = not mixed and span > 255 and base > span / 4 and all(f.background for f in peers)
    overflows = _holding(highest, _DEPTHS) > max(f.depth for f in files)
    black = base if base < -span / 20 or raised or overflows else 0.0
    tops = (_POWERS_OF_TWO if black else _DEPTHS) if mixed else _FINER_TOPS
    top = _holding(highest - black, tops)
    if 1 < highest - black < 32 or not math.isfinite(top):  # as standardised floats are
        top = highest - black
    depths = sorted({min(f.depth, _DEPTHS[-1]) for f in files})
    return Range(black, black + top, floor, depths, usual, _offset(peers, floor) if is_ct else None)


def _offset(files: Sequence[Levels], floor: float) -> float | None:
    if shown := sorted(each.offset for each in files if each.offset is not None):
        return mode(shown)
    fitting = [hounsfield.plausible_offset(each.body, each.low) for each in files]
    known = sorted(each for each in fitting if each is not None)
    return mode(known) if 2 * len(known) >= len(files) else None


def _is_moved(file: Levels, floor: float, usual: Sequence[float] | None) -> bool:
    """An offset moves all of a file's levels. Padding, or a crop without air, moves the lowest."""
    if usual is None:
        return True
    apart = np.subtract([file.body, file.bright], usual)
    return bool(np.abs(apart - (file.low - floor)).sum() < np.abs(apart).sum())


def _holding(value: float, tops: Sequence[float]) -> float:
    return next((top for top in tops if value <= top), math.inf)


def _has_other_background(file: Levels, floor: float) -> bool:
    return file.background and file.span > 255 and abs(file.low - floor) > file.span / 4


def limits_for(file: Levels, reading: Reading) -> Limits:
    """By the set's range for that depth, moved by the file's offset if it has one of its own."""
    depth = min(file.depth, _DEPTHS[-1])
    fitting = [each for each in reading.ranges if depth in each.depths]
    if not fitting and file.span < depth * 0.4:  # nearly blank, and so of any greater depth
        fitting = [each for each in reversed(reading.ranges) if depth < min(each.depths)]
    black, white, floor, _, usual, offset = fitting[0] if fitting else _fit([file], mixed=True)
    slack = (white - black) / 8
    outside = file.low < black - slack or (file.body > white + slack and file.low > floor + slack)
    differs = outside or _has_other_background(file, floor)
    shift = file.low - floor if differs and _is_moved(file, floor, usual) else 0.0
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
