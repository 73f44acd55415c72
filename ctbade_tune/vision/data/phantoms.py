"""Phantoms are synthetic chest slices and scans to try things on. They show no real disease."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import gaussian_filter

from ctbade_tune.core.checks import check_whole
from ctbade_tune.core.parameters import Floats
from ctbade_tune.vision.data.greys import Pixels
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading.assembling.units import IMAGE, VOLUME, Slice
from ctbade_tune.vision.data.reading.decoding.pictures import resized
from ctbade_tune.vision.data.reading.samples import THUMBNAIL

_CLASSES = ["COVID-like (synthetic)", "clear (synthetic)"]
_CANVAS = 64
_SICK_SHARE, _DENSER = 0.2, 2.5  # A scan has patches in few slices, so they are less faint.


def draw_phantoms(
    count: int = 600, size: int = 64, seed: int = 0, *, slices: int | None = None
) -> ImageSet:
    """Return an `ImageSet` of synthetic chest slices, two for each made-up patient.

    One class has faint patches at the lungs' edges. Both have vessels, nodules, and uneven exposure
    and noise, so brightness tells little.

    With `slices` it draws `count` whole scans of up to so many, one for each patient. Only a fifth
    of a sick scan's slices show the patches. The images have `size` pixels a side, and the same
    `seed` draws the same set.
    """
    check_whole("count", count, 20)
    check_whole("size", size, 4)
    check_whole("slices", slices, 4)
    rng, places = np.random.default_rng(seed), list[Slice]()
    builds = rng.uniform(-1, 1, (count, 4))
    if slices:
        scans = [draw_scan(rng, builds[at], at % 2 == 0, slices) for at in range(count)]
        places = [Slice(at, place) for at, scan in enumerate(scans) for place in range(len(scan))]
        patients, pictures = np.array([own.volume for own in places]), np.concatenate(scans)
    else:
        patients = np.arange(count) // 2
        pictures = np.stack([_draw(rng, builds[at], 1.0 * (at % 2 == 0), rng) for at in patients])
    names = [f"scan-{at:04d}" for at in patients] if slices else [f"{n:04d}" for n in range(count)]
    return ImageSet(
        images=resized(pictures, size)[..., None],
        labels=patients % 2,
        classes=list(_CLASSES),
        paths=[f"synthetic-{name}" for name in names],
        patients=[f"synthetic-patient-{patient}" for patient in patients],
        splits=[""] * len(patients),
        thumbnails=resized(pictures, THUMBNAIL),
        name="synthetic chest phantoms",
        synthetic=True,
        slices=places,
        unit=VOLUME if slices else IMAGE,
    )


def draw_scan(rng: np.random.Generator, build: Floats, is_sick: bool, slices: int) -> Pixels:
    """Return a scan of up to so many slices, whose lungs narrow toward both of its ends."""
    depth = int(rng.integers(slices - slices // 4, slices + 1))
    length, patches = max(round(_SICK_SHARE * depth), 1), rng.integers(2**31)
    first = rng.integers(depth - length + 1)
    return np.stack(
        [
            _draw(
                rng,
                build - (2 * place / depth - 1) ** 2 * np.array([2, 2, 0, 0]),
                _DENSER * (is_sick and first <= place < first + length),
                np.random.default_rng(patches),
            )
            for place in range(depth)
        ]
    )


def _draw(
    rng: np.random.Generator, build: Floats, density: float, lesion: np.random.Generator
) -> Pixels:
    """Return one slice of a patient with this body shape. `lesion` places any patches."""
    rows, columns = np.mgrid[-1 : 1 : _CANVAS * 1j, -1 : 1 : _CANVAS * 1j]
    turn, shift = rng.normal(0, 0.1), rng.normal(0, 0.04, 2)
    x = columns * np.cos(turn) - rows * np.sin(turn) + shift[0]
    y = columns * np.sin(turn) + rows * np.cos(turn) + shift[1]

    def ellipse(cx: float, cy: float, rx: float, ry: float, edge: float = 0.06) -> Floats:
        radius = np.hypot((x - cx) / rx, (y - cy) / ry)
        inside: Floats = np.clip((1 - radius) / edge + 0.5, 0, 1)
        return inside

    def texture(grain: float) -> Floats:
        field: Floats = gaussian_filter(rng.normal(size=x.shape), grain)
        return field / float(field.std())

    width, height = 0.28 + 0.04 * build[0], 0.5 + 0.07 * build[1]
    lungs = ellipse(-0.4, 0, width, height) + ellipse(0.4, 0, width, height)
    lungs *= 1 - ellipse(0.1, -0.2, 0.26 + 0.05 * build[2], 0.26)  # the heart
    tissue = 0.12 + rng.uniform(0, 0.1) + 0.12 * np.maximum(texture(0.8) - 0.8, 0)  # vessels
    for _ in range(rng.integers(0, 4)):
        place = rng.choice([-1, 1]) * rng.uniform(0.25, 0.55), rng.uniform(-0.35, 0.35)
        tissue += rng.uniform(0.15, 0.35) * ellipse(*place, 0.045, 0.045, edge=0.5)
    for _ in range(lesion.integers(1, 4) if density else 0):
        angle, reach = lesion.uniform(-1.1, 1.3), lesion.uniform(0.1, 0.18)
        side = lesion.choice([-1, 1])
        place = side * (0.4 + 0.65 * width * np.cos(angle)), 0.7 * height * np.sin(angle)
        tissue += (
            density
            * lesion.uniform(0.04, 0.13)
            * ellipse(*place, reach, reach, 1)
            * (1 + texture(1) / 3)
        )
    body = ellipse(0, 0, 0.88 + 0.05 * build[3], 0.72) * (0.6 + 0.04 * texture(2))
    picture = body * (1 - lungs) + tissue * lungs + 0.35 * ellipse(0, 0.5, 0.1, 0.12)  # the spine
    picture = picture * rng.uniform(0.8, 1.2) + rng.normal(0, rng.uniform(0.01, 0.04), x.shape)
    return np.asarray(picture.clip(0, 1) * 255, dtype=np.uint8)
