"""NIfTI, NRRD and MetaImage share this code: each has voxels, and a header with no modality."""

from __future__ import annotations

from typing import Any

import numpy as np
from PIL import Image

from ctbade_tune.vision.data.greys import (
    Pixels,
    Reading,
    by_table,
    ct_limits,
    sorted_sample,
    to_bytes,
)
from ctbade_tune.vision.data.hounsfield import VOLUME, Encoding, Signs, offset_shown, share_within
from ctbade_tune.vision.data.reading.decoding.formats.opened import (
    CT,
    FITTED,
    PLAIN,
    Opened,
    spread,
)


def open_volume(
    voxels: Any, kind: str, reading: Reading, slope: float = 1.0, intercept: float = 0.0
) -> Opened:
    """Return a volume's slices, under the window if they are CT.

    The axes of `voxels` run towards the patient's right, front and head.
    """
    volume, gain, lift = _as_viewed(voxels), np.float32(slope), np.float32(intercept)
    numbers, mode = spread(len(volume), reading.slices), volume.dtype.name
    if mode == "uint8" and slope == 1 and not intercept and volume.max() > 32:
        return Opened(
            [Image.fromarray(volume[number]) for number in numbers], mode, kind, PLAIN, numbers
        )
    frames = (volume[number] * gain + lift for number in numbers)
    signs = _signs(sorted_sample(volume) * gain + lift, reading)
    if not (encoding := reading.encoding_of(signs)):
        return Opened(list(frames), mode, kind, FITTED, numbers, signs=signs)
    limits = ct_limits(reading.window, encoding.offset)

    def greys(values: Any) -> Pixels:
        return to_bytes(values * gain + lift, limits)

    pictures = [Image.fromarray(by_table(np.ascontiguousarray(volume[n]), greys)) for n in numbers]
    return Opened(pictures, mode, kind, CT, numbers, signs=signs)


def _as_viewed(volume: Any) -> Any:
    """Return the volume as (slice, row, column), the way radiologists view it.

    The front or the head is at the top, and the patient's left is on the right.
    """
    thinnest = int(np.argmin(volume.shape))
    # The slices are axial, unless the volume is a thin stack in another plane.
    across = thinnest if 4 * volume.shape[thinnest] <= volume.shape[2] else 2
    return np.moveaxis(volume, across, 0)[:, ::-1, ::-1].transpose(0, 2, 1)


def _signs(values: Any, reading: Reading) -> Signs:
    """Return the evidence that a volume is CT: only CT holds much air or lung, far below zero."""
    # If air lies at an offset, any values far below zero are only padding.
    is_raised = offset_shown(np.sort(values)) not in (None, 0)
    shown = Encoding() if share_within(values, -1100, -500) > 0.02 and not is_raised else None
    if reading.deep_is_ct or is_raised:
        may_follow = not is_raised
    else:  # MR and PET have no negative values, and their tissue lies far above a dark background
        may_follow = values.min() < -20 or 10 < np.quantile(values, 0.1) < 200
    return Signs(VOLUME, None, shown, may_follow=bool(may_follow))
