"""A contact sheet shows many small images as one picture."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
from PIL import Image

_COLUMNS, _GAP, _LARGEST = 6, 2, 96


def contact_sheet(images: Any) -> bytes:
    """Return a PNG grid of (N, size, size, channels) uint8 images. Only large ones are resized."""
    side = min(images.shape[1], _LARGEST)
    step, rows = side + _GAP * side // _LARGEST + 1, -(-len(images) // _COLUMNS)
    sheet = Image.new(
        "RGB" if images.shape[3] == 3 else "L", (_COLUMNS * step, rows * step), "white"
    )
    for index, image in enumerate(images):
        picture = Image.fromarray(np.squeeze(image)).resize((side, side), Image.Resampling.BOX)
        sheet.paste(picture, (index % _COLUMNS * step, index // _COLUMNS * step))
    content = io.BytesIO()
    sheet.save(content, "PNG")
    return content.getvalue()
