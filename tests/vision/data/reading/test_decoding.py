"""The same picture, in every form that people store it."""

import shutil
import struct
import sys
import zlib
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

from ctbade_tune.vision import load_images
from ctbade_tune.vision.data.reading.decoding import batch
from tests.vision.images import save, texture

PICTURE = texture(0)
WIDE = PICTURE.astype(np.int32)


def dicom(values, bits=16, stored=None, kind="MONOCHROME2", preamble=True, **fields):
    def write(path):
        pydicom = pytest.importorskip("pydicom")
        scan = pydicom.Dataset()
        scan.SOPClassUID = pydicom.uid.SecondaryCaptureImageStorage
        signed = "i" if values.min() < 0 else "u"
        scan.set_pixel_data(values.astype(f"{signed}{bits // 8}"), kind, stored or bits)
        scan.update(fields)
        if preamble:
            scan.save_as(path, enforce_file_format=True)
        else:
            del scan.file_meta
            scan.save_as(path, implicit_vr=True)

    return write


def pillow(values, mode=None, kind="PNG", **options):
    return lambda path: Image.fromarray(values).convert(mode).save(path, kind, **options)


def turned(orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    return exif


FORMS = {
    "rgb": pillow(PICTURE, "RGB"),
    "alpha": pillow(PICTURE, "RGBA"),
    "grey alpha": pillow(PICTURE, "LA"),
    "transparent": pillow(np.dstack([np.full_like(PICTURE, 255), PICTURE])),
    "palette": pillow(PICTURE, "P"),
    "bmp": pillow(PICTURE, kind="BMP"),
    "jpeg": pillow(PICTURE, kind="JPEG", quality=100),
    "cmyk": pillow(PICTURE, "CMYK", "JPEG", quality=100),
    "exif": pillow(np.rot90(PICTURE), kind="JPEG", quality=100, exif=turned(6)),
    "exif tiff": pillow(np.rot90(PICTURE), kind="TIFF", exif=turned(6)),
    "16 bit": pillow((WIDE * 257).astype(np.uint16)),
    "12 bit": pillow((WIDE * 16).astype(np.uint16), kind="TIFF"),
    "big-endian": lambda path: Image.fromarray((WIDE * 257).astype(">u2")).save(path, "TIFF"),
    "float": pillow(PICTURE.astype(np.float32) / 255, kind="TIFF"),
    "signed float": pillow(PICTURE.astype(np.float32) * 8 - 1000, kind="TIFF"),
    "dicom": dicom(WIDE, bits=8),
    "dicom rgb": dicom(np.dstack([WIDE] * 3), bits=8, kind="RGB"),
    "dicom bare": dicom(WIDE * 257, preamble=False),
    "dicom 12 bit": dicom(WIDE * 16, stored=12),
    "dicom inverted": dicom(4095 - WIDE * 16, stored=12, kind="MONOCHROME1"),
    "dicom signed": dicom(WIDE * 8 - 1024),
    "dicom window": dicom(
        WIDE * 2 + 300, RescaleSlope=2, RescaleIntercept=-1600, WindowCenter=[-490, 40],
        WindowWidth=[1021, 80],
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", ["scan.png", "scan", "1.2.840.113"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_loads_alike_whatever_its_name(form, name, tmp_path):
    save(tmp_path / "a" / "plain.png", PICTURE)
    (tmp_path / "b").mkdir()
    FORMS[form](tmp_path / "b" / name)
    images = load_images(tmp_path, 32).images
    assert images.dtype == np.uint8 and images.shape == (2, 32, 32, 1)
    assert np.abs(images[..., 0] - WIDE).max() <= 2


def test_colour_sets_stay_colour(tmp_path):
    colour = np.dstack([texture(seed) for seed in range(3)])
    save(tmp_path / "a" / "1.png", colour)
    save(tmp_path / "b" / "1.png", PICTURE)
    assert (load_images(tmp_path, 32).images[0] == colour).all()
    assert load_images(tmp_path, color=False).channels == 1


def claims_to_be(side):
    def chunk(kind, body):
        return (
            struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        )

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", b"") + chunk(b"IEND", b"")


def test_unusable_files_are_listed_together_and_skipped_only_on_request(tmp_path):
    whole = save(tmp_path / "a" / "good.png", PICTURE).read_bytes()
    save(tmp_path / "b" / "good.png", texture(1))
    save(
        tmp_path / "b" / "pages.tif",
        PICTURE,
        format="TIFF",
        save_all=True,
        append_images=[Image.new("L", (4, 4))],
    )
    contents = {"cut.png": whole[:200], "empty.jpg": b"", "text.png": b"<html>"}
    for name, content in (
        contents | {"big.png": claims_to_be(9000), "vast.png": claims_to_be(10**6)}
    ).items():
        (tmp_path / "a" / name).write_bytes(content)
    with pytest.raises(ValueError, match="6 of 8 files") as refusal:
        load_images(tmp_path)
    assert all(name in str(refusal.value) for name in [*contents, "2 frames", "skip_unreadable"])
    assert str(refusal.value).count("80 megapixels") == 2
    kept = load_images(tmp_path, skip_unreadable=True)
    assert (len(kept), len(kept.skipped), kept.labels.tolist()) == (2, 6, [0, 1])


def test_dicom_without_pydicom_names_the_extra(tmp_path, monkeypatch):
    save(tmp_path / "a" / "plain.png", PICTURE)
    (tmp_path / "b").mkdir()
    FORMS["dicom"](tmp_path / "b" / "scan")
    monkeypatch.setitem(sys.modules, "pydicom", None)
    with pytest.raises(ImportError, match=r"pip install '.\[dicom\]'"):
        load_images(tmp_path)


def test_a_large_set_is_mapped_from_a_cache_that_follows_the_files(tmp_path, monkeypatch):
    for index in range(4):
        save(tmp_path / "ab"[index % 2] / f"{index}.png", texture(index))
    in_memory = load_images(tmp_path, 32)
    monkeypatch.setattr(batch, "CACHE_ABOVE_BYTES", 0)
    load_images(tmp_path, 32)
    with monkeypatch.context() as patch:
        patch.setattr(batch, "decode", None)
        mapped = load_images(tmp_path, 32)
    assert isinstance(mapped.images, np.memmap) and (mapped.images == in_memory.images).all()
    assert mapped.files == in_memory.files
    save(tmp_path / "a" / "0.png", texture(9))
    assert (load_images(tmp_path, 32).images[0, ..., 0] == texture(9)).all()


def test_a_disk_too_small_for_the_cache_is_refused_before_decoding(two_classes, monkeypatch):
    monkeypatch.setattr(batch, "CACHE_ABOVE_BYTES", 0)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(OSError, match=r"needs 2 MB.*CTBADE_CACHE"):
        load_images(two_classes, 100)
