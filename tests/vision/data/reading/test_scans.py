"""CT, X-ray and volumes as hospitals and converters store them."""

import gzip
import sys
import warnings
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from pydicom import Dataset, uid
from pydicom.encaps import encapsulate

from ctbade_tune.vision import ImageSet, load_images
from ctbade_tune.vision.data.greys import Reading
from ctbade_tune.vision.data.reading.decoding import batch
from ctbade_tune.vision.data.reading.decoding.formats import dicom_codecs
from ctbade_tune.vision.data.reading.decoding.pictures import decode
from ctbade_tune.vision.data.reading.samples import NoPicture, Sample
from tests.vision.data.reading.layouts import ct, dicom, grey, hounsfield, write
from tests.vision.data.reading.test_miniatures import lung
from tests.vision.images import counts, patients, refusal, texture

HU = hounsfield("one").round()
LUNG = lung(HU)
OUTSIDE = np.hypot(*np.mgrid[-1:1:64j, -1:1:64j]) > 1.1
SHIFTED = {"RescaleSlope": 1, "RescaleIntercept": -1024}
AXIAL = [1, 0, 0, 0, 1, 0]
HERE = Path("scan")


def seen(path=HERE, **reading):
    return np.array(decode(Sample(path), 64, Reading(**reading)).pictures, int).squeeze()


def item(**tags):
    made = Dataset()
    made.update(tags)
    return [made]


def edit(path, **tags):
    file = pydicom.dcmread(path)
    file.update(tags)
    file.save_as(path)
    return path


def compressed(path, syntax, encode):
    file = pydicom.dcmread(path)
    file.PixelData = encapsulate([encode(file.pixel_array)])
    file["PixelData"].VR, file.file_meta.TransferSyntaxUID = "OB", syntax
    file.save_as(path)
    return path


def lossless(values):
    return imagecodecs.jpeg8_encode(values, lossless=True, bitspersample=12)


def padded(value, dtype):
    return np.where(OUTSIDE, value, HU + 1024).astype(dtype)


CT_FORMS = {
    "padding that no tag names": lambda: dicom(HERE, padded(-2000, "i2"), **SHIFTED),
    "bright padding": lambda: dicom(HERE, padded(8000, "i2"), PixelPaddingValue=8000, **SHIFTED),
    "a slope": lambda: dicom(HERE, (2 * HU + 2048).astype("u2"),
        RescaleSlope=0.5, RescaleIntercept=-1024),
    "an empty slope": lambda: dicom(HERE, (HU + 1024).astype("u2"),
        RescaleSlope="", RescaleIntercept=-1024),
    "no rescale, signed": lambda: dicom(HERE, HU.astype("i2")),
    "intercept lost": lambda: dicom(HERE, (HU + 1024).astype("u2")),
    "intercept zeroed": lambda: dicom(HERE, padded(-2000, "i2"),
        RescaleSlope=1, RescaleIntercept=0),
    "intercept applied and kept": lambda: dicom(HERE, HU.astype("i2"), **SHIFTED),
    "no modality": lambda: dicom(HERE, (HU + 1024).astype("u2"), modality="OT", **SHIFTED),
    "prone": lambda: ct(HERE, HU[::-1, ::-1], "p", ImageOrientationPatient=[-1, 0, 0, 0, -1, 0]),
    "on its side": lambda: ct(HERE, HU.T[::-1], "p", ImageOrientationPatient=[0, 1, 0, -1, 0, 0]),
    "tilted": lambda: ct(HERE, HU, "p", ImageOrientationPatient=[1, 0, 0, 0, 0.94, -0.34]),
    "coronal, head down": lambda: ct(HERE, HU[::-1], "p",
        ImageOrientationPatient=[1, 0, 0, 0, 0, 1]),
    "overlay in the high bits": lambda: dicom(HERE, (HU + 1024 + 32768 * OUTSIDE).astype("u2"),
        BitsStored=12, **SHIFTED),
    "JPEG Lossless": lambda: compressed(ct(HERE, HU, "p"), uid.JPEGLosslessSV1, lossless),
    "JPEG-LS": lambda: compressed(ct(HERE, HU, "p"), uid.JPEGLSLossless, imagecodecs.jpegls_encode),
    "signed JPEG-LS": lambda: compressed(dicom(HERE, HU.astype("i2")),
        uid.JPEGLSLossless, lambda v: imagecodecs.jpegls_encode(v.view("u2"))),
    "NIfTI": lambda: write(HERE, nibabel.Nifti1Image(HU.T[..., None],
        np.diag([-1, -1, 1, 1])).to_bytes()),
}  # fmt: skip


@pytest.mark.parametrize("form", CT_FORMS)
def test_one_ct_slice_is_one_picture(form):
    CT_FORMS[form]()
    assert abs(seen() - LUNG).max() <= 1
    assert abs(seen(window=(40, 400)) - ((HU + 160) / 399 * 255).clip(0, 255)).max() <= 1


GREY = grey("one")
DEEP = GREY.astype("u2") * 16
TABLE = item(LUTDescriptor=[4096, 0, 16], LUTData=(np.arange(4096, dtype="u2") * 16).tobytes())
OTHER_FORMS = {
    "a window that misses": (DEEP, {"BitsStored": 12, "WindowCenter": 40000, "WindowWidth": 10}),
    "empty window tags": (DEEP, {"BitsStored": 12, "WindowCenter": "", "WindowWidth": ""}),
    "12 bits said to be 16": (DEEP, {}),
    "inverted, with a window": (4095 - DEEP, {"PhotometricInterpretation": "MONOCHROME1",
        "PresentationLUTShape": "INVERSE", "WindowCenter": 2048, "WindowWidth": 4096}),
    "a lookup table": (DEEP, {"VOILUTSequence": TABLE}),
    "a screenshot of CT": (GREY, {"modality": "CT"}),
}  # fmt: skip


@pytest.mark.parametrize("form", OTHER_FORMS)
def test_one_radiograph_is_one_picture(form):
    values, tags = OTHER_FORMS[form]
    dicom(HERE, values, **{"modality": "DX", **tags})
    assert abs(seen() - GREY).max() <= 1


def test_windows_are_checked_and_one_without_effect_is_doubted(two_classes):
    assert "did you mean 'lung'" in refusal(two_classes, window="lungs")
    assert "(centre, width)" in refusal(two_classes, window=(40, 0))
    assert "no effect" in load_images(two_classes, 8, window="soft").account.doubts[0]


DAMAGED = {"MR_truncated.dcm", "JPEG2000-embedded-sequence-delimiter.dcm"}


def test_pydicoms_own_files_decode():
    folder = Path(pydicom.__file__).parent / "data" / "test_files"
    pictures = {}
    with warnings.catch_warnings(action="ignore"):
        for path in sorted(folder.glob("*.dcm")):
            if path.name not in DAMAGED and "Rows" in pydicom.dcmread(path, force=True):
                pictures[path.stem] = seen(path)
    assert len(pictures) > 55 and all(np.ptp(each) > 10 for each in pictures.values())
    for name, picture in pictures.items():
        if name.startswith("MR_small"):
            assert (picture == pictures["MR_small"]).all(), name
        if name.startswith(("SC_rgb_jls", "SC_rgb_jpeg_gdcm", "SC_rgb_dcmtk", "SC_rgb_rle")):
            first = picture if picture.ndim == 3 else picture[0]
            assert abs(first - pictures["SC_rgb_rle"]).mean() < 6, name
    with pytest.raises(NoPicture):
        seen(folder / "rtplan.dcm")


def test_a_missing_decoder_gets_the_pip_line_and_is_not_remembered(monkeypatch):
    ct(Path("set/a/1"), HU, "p")
    compressed(ct(Path("set/b/1"), HU, "q"), uid.JPEGLosslessSV1, lossless)
    monkeypatch.setattr(batch, "CACHE_ABOVE_BYTES", 0)
    with monkeypatch.context() as patch:
        patch.setattr(dicom_codecs, "find_spec", lambda name: None)
        patch.setattr(pydicom.pixels.get_decoder(uid.JPEGLosslessSV1), "_available", {})
        with pytest.raises(ImportError, match=r"JPEG Lossless.*pip install '.\[dicom\]'"):
            load_images("set", skip_unreadable=True)
    assert len(load_images("set")) == 2


def test_a_passing_failure_is_not_remembered(two_classes, monkeypatch):
    def short_of_memory(sample, *arguments):
        if sample.path.name == "0.png":
            raise MemoryError
        return decode(sample, *arguments)

    monkeypatch.setattr(batch, "CACHE_ABOVE_BYTES", 0)
    with monkeypatch.context() as patch:
        patch.setattr(batch, "decode", short_of_memory)
        assert len(load_images(two_classes, 8, skip_unreadable=True)) == 68
    assert len(load_images(two_classes, 8)) == 70


class TestDeepPictures:
    CHESTS = np.stack([hounsfield(n).round() + 1000 for n in range(6)])

    def read(self, values):
        return ImageSet.from_arrays(values, np.arange(len(values)) % 2).images[..., 0].astype(int)

    @settings(max_examples=20)
    @given(st.integers(4096, 65535), st.integers(1, 12), st.integers(1, 6))
    def test_stray_pixels_change_nothing_else(self, value, pixels, files):
        marked = self.CHESTS.copy()
        marked[:files, 5, :pixels] = value
        differs = self.read(marked) != self.read(self.CHESTS)
        assert (differs == (marked != self.CHESTS)).all()

    @pytest.mark.parametrize("files", [1, 3, 6])
    @pytest.mark.parametrize("offset", [-1000, 1024, 3000, 8192, 31768])
    def test_offsets_change_nothing(self, offset, files):
        moved = self.CHESTS.copy()
        moved[:files] += offset
        assert abs(self.read(moved) - self.read(self.CHESTS)).max() <= 1

    def test_burned_in_text_and_padding_change_nothing_else(self):
        marked = self.CHESTS - 1000
        marked[0, :4], marked[1, OUTSIDE] = 30000, -3024
        assert (self.read(marked) == self.read(self.CHESTS))[:, 4:].all()

    def test_dark_and_bright_files_of_one_depth_keep_their_difference(self):
        gains = np.array([0.05, 0.5, 1, 2.5, 3, 3.4])[:, None, None]
        pictures = self.read((self.CHESTS * gains).astype("u2"))
        assert abs(pictures - self.CHESTS * gains / 16383 * 255).max() <= 1

    @pytest.mark.parametrize("top", [90, 255])
    def test_a_real_mix_of_depths_loads_alike(self, top):
        picture = (texture(0, 64) * (top - 20.0) / 255 + 20).astype("u2")
        write(Path("set/a/8.png"), picture.astype("u1"))
        write(Path("set/a/12.png"), picture * 16)
        write(Path("set/b/16.tif"), picture * 257)
        for name, encode, layers in (
            ("rgb.png", imagecodecs.png_encode, [picture * 16] * 3),
            ("rgba.png", imagecodecs.png_encode, [picture * 257] * 3 + [picture * 0 + 65535]),
            ("alpha.png", imagecodecs.png_encode, [picture * 16, picture * 0 + 65535]),
            ("rgb.tif", lambda v: imagecodecs.tiff_encode(v, photometric="rgb"),
                [picture * 16] * 3),
            ("zip.tif", lambda v: imagecodecs.tiff_encode(v, photometric="rgb",
                compression="deflate"), [picture * 16] * 3),
        ):  # fmt: skip
            write(Path("set/b", name), bytes(encode(np.dstack(layers))))
        assert abs(load_images("set").images[..., 0] - picture.astype(int)).max() <= 1


VOLUME = np.stack([hounsfield("one", z).round() for z in range(6)])


def nifti(path, volume=VOLUME, codes="LPS", kind=nibabel.Nifti1Image):
    file = kind(volume.T.astype("i2"), np.diag([-1, -1, 1, 1]))
    turn = nibabel.orientations.ornt_transform(
        *map(nibabel.orientations.axcodes2ornt, ("LPS", codes))
    )
    return write(path, gzip.compress(file.as_reoriented(turn).to_bytes(), 1))


class TestVolumes:
    @pytest.mark.parametrize("codes", ["LPS", "RAS", "LAI", "PIR", "SLA"])
    def test_nifti_is_the_right_way_up(self, codes):
        nifti(
            HERE, codes=codes, kind=nibabel.Nifti2Image if codes == "RAS" else nibabel.Nifti1Image
        )
        assert abs(seen() - lung(VOLUME)).max() <= 1
        assert abs(seen(slices=2) - lung(VOLUME[[1, 4]])).max() <= 1

    def test_frames_follow_their_own_positions_and_rescales(self):
        order = [3, 0, 5, 1, 4, 2]
        frames = [
            item(
                PlanePositionSequence=item(ImagePositionPatient=[0, 0, z]),
                PixelValueTransformationSequence=item(RescaleSlope=1, RescaleIntercept=-1024 - z),
            )[0]
            for z in order
        ]
        stored = np.stack([VOLUME[z] + 1024 + z for z in order]).astype("u2")
        dicom(HERE, stored[0], NumberOfFrames=6, PerFrameFunctionalGroupsSequence=frames)
        assert abs(seen(edit(HERE, PixelData=stored.tobytes())) - lung(VOLUME)).max() <= 1

    def test_a_tiff_stack_is_one_patient(self):
        for name in ("a/1.tif", "b/1.tif"):
            first, *others = (Image.fromarray(grey(name, z)) for z in range(3))
            first.save(write(Path("set", name), b""), save_all=True, append_images=others)
        data = load_images("set")
        assert (len(data), patients(data)) == (6, 2) and (
            data.images[5, ..., 0] == grey(name, 2)
        ).all()

    def test_a_volume_past_the_limit_is_refused_by_its_header(self):
        header = nibabel.Nifti1Header()
        header.set_data_shape((1024, 1024, 900))
        write(Path("set/a/vast.nii.gz"), gzip.compress(header.binaryblock + bytes(4)))
        edit(ct(Path("set/b/vast.dcm"), HU, "p"), NumberOfFrames=10**6)
        write(Path("set/b/4d.nii"), nibabel.Nifti1Image(np.ones((4, 4, 4, 3)), None).to_bytes())
        message = refusal("set")
        assert message.count("limit of 400 million voxels") == 2 and "holds 3 volumes" in message

    def test_nifti_without_nibabel_names_the_extra(self, monkeypatch):
        nifti(HERE)
        monkeypatch.setitem(sys.modules, "nibabel", None)
        with pytest.raises(ImportError, match=r"pip install '.\[nifti\]'"):
            seen()

    def test_modalities_and_masks_of_a_patient(self):
        for at, name in enumerate(("HGG", "HGG", "LGG", "LGG")):
            nifti(
                Path("set", name, f"Subject_{at}", f"Subject_{at}_flair.nii.gz"), VOLUME + 1000 + at
            )
            nifti(Path("set", name, f"Subject_{at}", f"Subject_{at}_seg.nii.gz"), (VOLUME > 0) * 4)
        data = load_images("set", slices=3)
        assert (counts(data), patients(data)) == ({"HGG": 6, "LGG": 6}, 4)


def export(tag=lambda who, z: who, folder=lambda who: who, **tags):
    """Two classes of four patients, whose files' names do not follow their slices' order."""
    for n in range(8):
        who = f"{'ab'[n % 2]}{n + 10}"
        for z in range(6):
            path = Path("set", who[0], folder(who), f"{n}{z * 5 % 6}.dcm")
            place = {"ImagePositionPatient": [0, 0, z], "ImageOrientationPatient": AXIAL}
            own = {name: f"{value}.{n}" for name, value in tags.items()}
            ct(path, VOLUME[z] + n, tag(who, z), **place, **own)


class TestSeries:
    def test_so_many_slices_by_their_position(self):
        export(folder=lambda who: "", SeriesInstanceUID="1.2")
        data = load_images("set", slices=2)
        assert (len(data), patients(data)) == (16, 8)
        assert sorted(Path(path).name[1] for path in data.paths[:2]) == ["2", "5"]

    @pytest.mark.parametrize("slices", [None, 6])
    def test_all_but_the_slices_is_left_out(self, slices):
        export()
        at = Path("set/a/a10")
        ct(at / "topo", HU, "a10", SeriesDescription="Topogram 0.6 T20f")
        ct(at / "reformat", HU, "a10", ImageOrientationPatient=[1, 0, 0, 0, 0, -1])
        ct(at / "dose", HU, "a10", ImageType=["DERIVED", "SECONDARY", "SCREEN SAVE"])
        dicom(at / "segmentation", GREY, "a10", "SEG")
        write(at / "VERSION", ["1.0"])
        write(at / "viewer" / "logo.png", GREY)
        write(at / "IHE_PDI" / "preview.jpg", GREY)
        data = load_images("set", slices=slices)
        assert counts(data) == {"a": 24, "b": 24} and len(data.account.left_out) == 6

    def test_a_set_of_scouts_is_kept(self):
        for name in "ab":
            ct(Path("set", name, "1"), HU, name, ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
        assert len(load_images("set")) == 2

    @pytest.mark.parametrize(
        "tag", [lambda w, z: "", lambda w, z: "Anonymous", lambda w, z: "12345", lambda w, z: w[0]]
    )
    def test_ids_that_an_anonymiser_levelled_give_way(self, tag):
        export(tag)
        assert patients(load_images("set", 8)) == 8

    def test_to_the_studies_where_there_are_no_folders(self):
        export(lambda who, z: "ANON", lambda who: "", StudyInstanceUID="1.2")
        assert patients(load_images("set", 8)) == 8

    def test_and_so_do_ids_drawn_for_each_file(self):
        export(lambda who, z: f"{who}{z}")
        assert patients(load_images("set", 8)) == 8

    def test_folders_of_one_patient_each_are_no_classes(self):
        for name in ("Ada", "Bo", "Cy", "Di"):
            for z in range(2):
                ct(Path("set", name, str(z)), VOLUME[z], name)
        assert "look like patients" in refusal("set")

    def test_a_file_cut_short_is_reported(self):
        export()
        path = Path("set/a/a10/00.dcm")
        path.write_bytes(path.read_bytes()[:420])
        assert "1 of 48" in refusal("set")
