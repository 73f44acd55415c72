"""DICOM CT is shown under the set's window, and other DICOM as its own header says."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from PIL import Image

from ctbade_tune.core.checks import missing_extra
from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.greys import (
    Limits,
    Pixels,
    Reading,
    by_table,
    ct_limits,
    sorted_sample,
    to_bytes,
)
from ctbade_tune.vision.data.hounsfield import AIR, Encoding, Signs, offset_shown, share_within
from ctbade_tune.vision.data.reading.decoding.formats import dicom_codecs
from ctbade_tune.vision.data.reading.decoding.formats.dicom_header import (
    describe,
    directions,
    group,
    numbers,
    parse,
    position,
    text,
)
from ctbade_tune.vision.data.reading.decoding.formats.opened import (
    CT,
    FITTED,
    OWN_WINDOW,
    PLAIN,
    STATED_BITS,
    Opened,
    Scan,
    check_extent,
    spread,
)

_RESCALE = "PixelValueTransformationSequence"


def open_dicom(content: bytes, reading: Reading) -> Opened:
    file = parse(content)
    scan, count = describe(file), int(next(iter(numbers(file, "NumberOfFrames")), 1)) or 1
    check_extent(file.Columns, file.Rows, count)
    mode = text(file, "PhotometricInterpretation")
    stored = _stored_values(file)
    channels = (3,) if file.SamplesPerPixel == 3 else ()
    stored = stored.reshape(-1, file.Rows, file.Columns, *channels)
    order = (
        sorted(range(len(stored)), key=lambda index: position(file, index) or 0)
        if count > 1
        else [0]
    )
    chosen = [order[index] for index in spread(len(order), reading.slices)]
    inverted = mode == "MONOCHROME1" or text(file, "PresentationLUTShape") == "INVERSE"
    signs = _signs(file, scan, stored) if mode.startswith("MONOCHROME") else None
    if not mode.startswith("MONOCHROME"):
        scale, frames = _colour(file, [stored[index] for index in chosen], mode)
    elif signs and (encoding := reading.encoding_of(signs)):
        scale, limits, inverted = CT, ct_limits(reading.window, encoding.offset), False
        if bits := encoding.signed_bits:
            stored = stored.astype(np.int32) - 2**bits * (stored >= 2 ** (bits - 1))
        frames = [by_table(stored[index], partial(_ct, file, index, limits)) for index in chosen]
    else:
        scale, frames = _grey(file, stored, chosen, inverted)
    if scan.modality in ("CT", "MR", "PT"):
        frames = [
            _upright(frame, directions(file, index))
            for frame, index in zip(frames, chosen, strict=True)
        ]
    if scale != FITTED:
        frames = [Image.fromarray(255 - frame if inverted else frame) for frame in frames]
    return Opened(frames, mode, "DICOM", scale, chosen if count > 1 else [], inverted, scan, signs)


def _stored_values(file: Any) -> Any:
    """Return the pixel values before any rescale, through imagecodecs if pydicom has no decoder."""
    from pydicom.pixels.decoders.base import get_decoder
    from pydicom.pixels.utils import as_pixel_options

    syntax = file.file_meta.TransferSyntaxUID
    if text(file, "NumberOfFrames") and not numbers(file, "NumberOfFrames"):
        del file.NumberOfFrames
    options = as_pixel_options(file)
    try:
        return get_decoder(syntax).as_array(file, **options)[0]
    except NotImplementedError:
        raise DataError(f"is compressed as {syntax.name}; export it uncompressed") from None
    except RuntimeError as error:  # no plugin of pydicom's can decode it
        if not dicom_codecs.covers(syntax):
            raise
        if not dicom_codecs.is_available(syntax):
            raise missing_extra("dicom", f"decoding {syntax.name}") from error
    return dicom_codecs.decoder_for(syntax).as_array(file, **options)[0]


def _colour(file: Any, frames: list[Any], mode: str) -> tuple[str, list[Any]]:
    """Return the scale and the RGB frames of a colour or palette file."""
    from pydicom.pixels.processing import apply_color_lut

    if mode == "PALETTE COLOR":
        frames = [apply_color_lut(frame, file)[..., :3] for frame in frames]
    return PLAIN if frames[0].dtype == np.uint8 else FITTED, frames


def _rescale_of(file: Any, frame: int) -> tuple[float, float]:
    """Return a frame's rescale slope and intercept, which are 1 and 0 by default."""
    tags = group(file, frame, _RESCALE)
    slope, intercept = (numbers(tags, name) for name in ("RescaleSlope", "RescaleIntercept"))
    return (slope and slope[0]) or 1.0, intercept[0] if intercept else 0.0


def _rescaled(file: Any, frame: int, values: Any) -> Any:
    """Return the values after the modality lookup table, or after the slope and intercept."""
    from pydicom.pixels.processing import apply_modality_lut

    if "ModalityLUTSequence" in file:
        return apply_modality_lut(values, file)
    # This avoids pydicom, which fails on an empty slope and ignores a lone intercept.
    slope, intercept = _rescale_of(file, frame)
    return values if (slope, intercept) == (1, 0) else values * slope + intercept


def _signs(file: Any, scan: Scan, stored: Any) -> Signs | None:
    """Return the file's evidence of how it stores Hounsfield units, or None if it holds none."""
    slope, intercept = _rescale_of(file, 0)
    unnamed = scan.modality in ("", "OT", "SC") and intercept in (-1000, -1024)
    if not (scan.modality == "CT" or unnamed) or (stored.itemsize == 1 and abs(slope) <= 1):
        return None
    unsigned, bits = stored.dtype.kind == "u", int(file.get("BitsStored", 16))
    unit = text(group(file, 0, _RESCALE), "RescaleType").upper()
    header = f"DICOM {stored.dtype.kind}{bits} {slope:g} {intercept:g} {unit}"
    header += " " + scan.tags.get("Manufacturer", "")
    if intercept and unsigned:
        return Signs(header, Encoding(), None, firm=True)
    # Converters lose the intercept, or apply it and keep it too, or lose the sign.
    values = sorted_sample(stored)
    values = values[~_is_padding(file, values)].astype(stored.dtype)
    values = np.sort(_rescaled(file, 0, values).astype(np.float32))
    has_lung = share_within(values, -980, -200) > 0.01
    if intercept:
        applied = share_within(values, intercept - 980, intercept - 200) > 0.05
        applied = applied or offset_shown(values) == intercept
        twice = applied and values.max() < 3000 + intercept
        return Signs(
            header, Encoding(), Encoding(intercept) if twice else Encoding() if has_lung else None
        )
    offset = offset_shown(values)
    shown = None if offset is None and not has_lung else Encoding(offset or 0.0)
    if not unsigned:
        return Signs(header, Encoding(), shown, firm=unit == "HU")
    # Negative air that is read as unsigned wraps to the top of the range, where only metal belongs.
    top = 2**bits
    has_air = bits >= 12 and not shown and share_within(values, top - 1100, top - 500) > 0.05
    if has_air and share_within(values, -1, 200) > 0.02 > share_within(values, 2100, top - 1100):
        return Signs(header, Encoding(), Encoding(signed_bits=bits))
    # Such values have already been windowed for display.
    if len(values) and (values.max() == 255 or np.quantile(values, 0.9) > 4500):
        return None
    return Signs(header, Encoding(0.0 if unit == "HU" else 1024.0), shown)


def _is_padding(file: Any, values: Any) -> Any:
    """Return a mask of the stored values that the header declares to be padding."""
    ends = [file.get(name) for name in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
    ends = [end for end in ends if isinstance(end, int)]
    if file.PixelRepresentation:  # a signed file's padding is often written as unsigned
        ends = [end - 65536 if end > 32767 else end for end in ends]
    if not ends:
        return np.zeros(values.shape, bool)
    return (values >= min(ends)) & (values <= max(ends))


def _ct(file: Any, frame: int, limits: Limits, values: Any) -> Pixels:
    """Return stored CT values as greys under the window, with padding shown as air."""
    units = _rescaled(file, frame, values)
    # A padding value near water is ignored, since it would erase pixels of the body.
    padding = _is_padding(file, values) & (abs(units - limits.least + AIR) > 200)
    return to_bytes(np.where(padding, limits.least, units), limits)


def _grey(file: Any, stored: Any, chosen: list[int], inverted: bool) -> tuple[str, list[Any]]:
    """Return the scale and the frames of a grey file that is not CT.

    It uses the file's own window, or else its stated bits, or else leaves the values for a fitted
    range.
    """
    if all(_view_of(file, index) for index in chosen):
        frames = [by_table(stored[index], partial(_as_viewed, file, index)) for index in chosen]
        if any(frame.min() < frame.max() for frame in frames):  # else the window misses the values
            return OWN_WINDOW, frames
    bits, (slope, _) = file.get("BitsStored", 32), _rescale_of(file, 0)
    # Counts and MR signals fill no fixed share of their bits.
    fills_its_bits = bits <= 8 or text(file, "Modality") not in ("MR", "NM", "PT")
    if bits < 16 and stored.dtype.kind == "u" and fills_its_bits:
        # With no window a rescale only relabels the range, unless its slope is negative.
        limits = Limits(0, 2**bits - 1) if slope > 0 else Limits(2**bits - 1, 0)
        frames = [by_table(stored[index], partial(to_bytes, limits=limits)) for index in chosen]
        return PLAIN if bits == 8 else STATED_BITS, frames
    frames = [_rescaled(file, index, stored[index]) for index in chosen]
    if "PixelPaddingValue" in file and not inverted:
        paddings = (_is_padding(file, stored[index]) for index in chosen)
        frames = [
            np.where(padding, np.nan, frame)
            for padding, frame in zip(paddings, frames, strict=True)
        ]
    return FITTED, frames


def _view_of(file: Any, frame: int) -> Any:
    """Return a header with the frame's first window or lookup table, or None if it has neither.

    A window's header is made so that pydicom gives 8 bits.
    """
    from pydicom import Dataset

    tags, view = group(file, frame, "FrameVOILUTSequence"), Dataset()
    centre, width = (numbers(tags, name) for name in ("WindowCenter", "WindowWidth"))
    if not (centre and width and width[0] > 0 and width[0] != 1):
        return tags if tags.get("VOILUTSequence") else None
    view.PhotometricInterpretation, view.BitsStored, view.PixelRepresentation = "MONOCHROME2", 8, 0
    view.WindowCenter, view.WindowWidth = f"{centre[0]:.8g}", f"{width[0]:.8g}"
    function = text(tags, "VOILUTFunction").upper()
    known = function in ("SIGMOID", "LINEAR_EXACT")
    view.VOILUTFunction = function if known else "LINEAR" if width[0] > 1 else "LINEAR_EXACT"
    return view


def _as_viewed(file: Any, frame: int, values: Any) -> Pixels:
    """Return a frame's values as greys under its own window or lookup table."""
    from pydicom.pixels.processing import apply_voi, apply_windowing

    view, values = _view_of(file, frame), _rescaled(file, frame, values)
    if not view.get("VOILUTSequence"):
        with np.errstate(over="ignore"):
            return to_bytes(apply_windowing(values, view), Limits(0, 255))
    bits = view.VOILUTSequence[0].LUTDescriptor[2]
    return to_bytes(apply_voi(values.astype(int), view), Limits(0, 2**bits - 1))


def _upright(frame: Any, cosines: Any) -> Any:
    """Return the frame with the patient's left on the right, and the front or head at the top."""
    if cosines is None:
        return frame
    across, down = np.abs(cosines).argmax(axis=1)
    if across == down:
        return frame
    if across > down:
        frame, cosines, across, down = frame.swapaxes(0, 1), cosines[::-1], down, across
    sign = np.sign(cosines[1, down]) * (-1 if down == 2 else 1)
    return frame[:: int(sign), :: int(np.sign(cosines[0, across]))]
