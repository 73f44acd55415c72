"""Volumes and patients as the things that have one label, and how they are split."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ctbade_tune.errors import DataError
from ctbade_tune.vision import ImageSet, audit_images, draw_phantoms, load_images
from ctbade_tune.vision.data.cases import CaseSet
from ctbade_tune.vision.data.reading.assembling.units import UNITS
from ctbade_tune.vision.data.splits import make_splits
from ctbade_tune.vision.targets import TARGETS
from tests.vision.data.reading.layouts import ct, grey, hounsfield, write
from tests.vision.data.reading.test_containers import volume
from tests.vision.images import refusal, texture

DEPTHS = [5, 11, 8, 6] * 3


def units_of(scan, depth):
    """Return a scan whose slices grow brighter, so that their order shows."""
    return np.stack([hounsfield(scan, z) / 4 - 700 + 60 * z for z in range(depth)])


def as_files(suffix):
    return lambda folder, units: volume(folder.with_suffix(suffix), values=units)


def as_series(folder, units):
    for z, plane in enumerate(units):  # The names are not in the slices' order.
        place = {"ImagePositionPatient": [0, 0, z * 30 / len(units)], "SeriesInstanceUID": "1.2.3"}
        place["ImageOrientationPatient"] = [1, 0, 0, 0, 1, 0]
        ct(folder / f"{z * 7 % len(units)}.dcm", plane, folder.name, **place)


def as_pictures(folder, units):
    for z, plane in enumerate(units):
        write(folder / f"slice{z}.png", ((plane + 1200) / 5).clip(0, 255).astype(np.uint8))


@pytest.mark.parametrize(
    ("save", "unit"),
    [
        (as_files(".nii.gz"), None),
        (as_files(".nrrd"), None),
        (as_series, None),
        (as_pictures, "volume"),
    ],
)
def test_scans_of_unequal_depth_become_stacks_with_their_slices_in_order(save, unit):
    for scan, depth in enumerate(DEPTHS):
        save(Path("set", "ab"[scan % 2], f"scan{scan}"), units_of(scan, depth))
    data = load_images("set", 16, unit=unit)
    cases = CaseSet.of(data)
    assert data.unit == "volume" and "12 volumes of 5 to 11 slices" in data.summary()
    assert sorted(cases.depths) == sorted(DEPTHS) and cases.images.shape == (12, 11, 16, 16, 1)
    assert (np.diff(cases.images[:].mean(axis=(2, 3, 4))) >= 0).all()


def test_volumes_of_three_slices_are_no_colour_pictures_if_that_is_the_unit():
    arrays = np.stack([[texture(3 * n + z) for z in range(3)] for n in range(8)])
    assert ImageSet.from_arrays(arrays, [0, 1] * 4).images.shape == (8, 32, 32, 3)
    assert ImageSet.from_arrays(arrays, [0, 1] * 4, unit="volume").images.shape == (24, 32, 32, 1)


def test_unrelated_pictures_are_told_from_the_slices_of_a_true_volume():
    unrelated = [np.stack([texture((n, z)) for z in range(6)]) for n in range(30)]
    true = [np.linspace(own[0], own[1], 6).astype(np.uint8) for own in unrelated]
    sets = (CaseSet.of(ImageSet.from_arrays(own, [0, 1] * 15)) for own in (unrelated, true))
    assert [cases.are_continuous for cases in sets] == [False, True]


def test_scans_of_a_like_build_are_no_duplicates():
    assert not audit_images(draw_phantoms(200, slices=12)).duplicates


def visits(labels):
    lines = ["path,label,patient"]
    for number, label in enumerate(labels):
        write(Path(f"set/{number}.png"), grey(number))
        lines.append(f"{number}.png,{label},p{number // 2}")
    return write(Path("set/labels.csv"), lines)


def test_a_label_that_differs_within_a_unit_is_refused_by_its_rows():
    message = refusal(visits("aabbab"), unit="patient")
    assert all(part in message for part in ("'p2'", "line 6", "line 7", "unit='image'"))
    assert len(CaseSet.of(load_images(visits("aabbaa"), 16, unit="patient"))) == 3


def test_slices_with_labels_of_their_own_stay_images_and_the_summary_says_so():
    lines = ["path,label"]
    for scan in range(6):
        as_series(Path(f"set/scan{scan}"), units_of(scan, 4))
        lines += [f"scan{scan}/{z}.dcm,{'ab'[z % 2]}" for z in range(4)]
    data = load_images(source := write(Path("set/labels.csv"), lines), 16)
    assert data.unit == "image" and "label differs within one volume" in data.summary()
    assert "label differs" in refusal(source, unit="volume")


def test_patients_must_be_known(two_classes):
    assert "needs patients" in refusal(two_classes, unit="patient")


@pytest.mark.parametrize("unit", ["volume", "image"])
def test_blank_slices_tie_nothing_together(unit):
    blank = np.zeros((3, 32, 32), np.uint8)
    volumes = [np.concatenate([blank, [texture(n), texture(100 + n)]]) for n in range(30)]
    splits = make_splits(ImageSet.from_arrays(volumes, np.arange(30) % 2, unit=unit))
    assert len(set(splits.groups)) == 30 and not splits.duplicates


def test_a_scan_and_its_copy_or_its_part_stay_together():
    volumes = [np.stack([texture(10 * n + z) for z in range(8)]) for n in range(30)]
    volumes[2], volumes[5] = volumes[0], volumes[3][2:]
    data = ImageSet.from_arrays(volumes, np.arange(30) % 2)
    groups = make_splits(data).by_case(CaseSet.of(data)).groups
    assert groups[0] == groups[2] and groups[3] == groups[5] and len(set(groups)) == 28


@pytest.mark.parametrize("picture", [texture(0), np.zeros((32, 32), np.uint8)])
def test_identical_images_are_named_as_duplicates(picture):
    data = ImageSet.from_arrays([picture] * 40, np.arange(40) % 2)
    with pytest.raises(
        DataError, match=r"39 pairs of duplicates, such as 0 and 1.*remove the copies"
    ):
        make_splits(data)
    assert "39 images are exact copies" in str(audit_images(data))


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("unit", UNITS)
@settings(max_examples=6)
@given(seed=st.integers(0, 10_000), folds=st.sampled_from([None, 2, 3, 5]))
def test_no_patient_is_in_two_folds_or_splits(target, unit, seed, folds):
    rng = np.random.default_rng(seed)
    patients = rng.permutation(np.repeat(np.arange(45), rng.integers(1, 4, 45)))
    level = patients % 3 if unit == "patient" else rng.integers(3, size=len(patients))
    labels = {"findings": [["a", "b"][:own] for own in level], "value": level + patients / 45}
    volumes = [rng.integers(256, size=(rng.integers(2, 7), 8, 8), dtype=np.uint8) for _ in patients]
    data = ImageSet.from_arrays(
        volumes, labels.get(target, level), patients, target=target, unit=unit
    )
    cases, of_images = CaseSet.of(data), make_splits(data, folds, seed)
    for owners, splits in (data.patients, of_images), (cases.patients, of_images.by_case(cases)):
        test, held_out = set(np.array(owners)[splits.test]), []
        for fitted, held in splits.folds:
            parts = [test, set(np.array(owners)[fitted]), set(np.array(owners)[held])]
            assert sum(map(len, parts)) == len(set().union(*parts)) == 45
            held_out += parts[2]
        assert len(held_out) == len(set(held_out))
