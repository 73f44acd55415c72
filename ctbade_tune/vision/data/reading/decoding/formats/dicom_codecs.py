"""This pydicom plugin decodes the JPEG family through imagecodecs.

pydicom's own plugin for 12-bit JPEG, pylibjpeg-libjpeg, is under the GPL; imagecodecs is under
the BSD licence. The plugin goes into decoders of our own, so the host's pydicom stays as it is.
"""

from __future__ import annotations

from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np

_PREFIX = "1.2.840.10008.1.2.4."
_CODECS = {
    **{f"{_PREFIX}{number}": "jpeg8" for number in (50, 51, 57, 70)},
    **{f"{_PREFIX}{number}": "jpegls" for number in (80, 81)},
    **{f"{_PREFIX}{number}": "jpeg2k" for number in (90, 91, 201, 202, 203)},
}


def covers(syntax: str) -> bool:
    """Return whether this plugin can decode the transfer syntax."""
    return syntax in _CODECS


def is_available(syntax: str) -> bool:
    """Return whether imagecodecs is installed. pydicom requires this function of a plugin."""
    return find_spec("imagecodecs") is not None


@cache
def decoder_for(syntax: Any) -> Any:
    """Return a private pydicom decoder for the transfer syntax, with this plugin added."""
    from pydicom.pixels.decoders.base import Decoder

    decoder = Decoder(syntax)
    decoder.add_plugin("imagecodecs", (__name__, decode_frame.__name__))
    return decoder


def decode_frame(frame: bytes, runner: Any) -> bytearray:
    """Return one frame's decoded bytes, and tell pydicom's `runner` how they are laid out."""
    import imagecodecs

    codec, options = _CODECS[runner.transfer_syntax], {}
    if codec == "jpeg8" and runner.samples_per_pixel == 3:
        options = {"colorspace": "RGB", "outcolorspace": "RGB"}  # as stored: pydicom converts
    values = getattr(imagecodecs, f"{codec}_decode")(frame, **options)
    if runner.samples_per_pixel == 3:
        runner.set_option("planar_configuration", int(values.shape[-1] != 3))
    if runner.photometric_interpretation in ("YBR_ICT", "YBR_RCT"):
        runner.set_option("photometric_interpretation", "RGB")
    runner.set_option("bits_allocated", 8 * values.itemsize)
    return bytearray(np.ascontiguousarray(values).tobytes())
