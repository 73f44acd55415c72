from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from ctbade_tune.vision import ImageSet, audit_images, draw_phantoms, load_images
from ctbade_tune.vision.data.reading.samples import FileFacts
from ctbade_tune.vision.data.splits import make_splits
from tests.vision.images import save, texture

PHANTOMS = draw_phantoms(120, 16)


@settings(max_examples=25)
@given(st.integers(0, 999), st.integers(30, 120), st.sampled_from([None, 3]))
def test_splits_are_stratified_and_part_no_patient_or_copy(seed, patients, folds):
    rng = np.random.default_rng(seed)
    owners = rng.permutation(120) % patients
    images, thumbnails = PHANTOMS.images.copy(), PHANTOMS.thumbnails.copy()
    images[1], thumbnails[1] = images[0], thumbnails[0]
    data = replace(
        PHANTOMS, images=images, thumbnails=thumbnails, patients=list(map(str, owners)),
        labels=(owners % 3 == 0).astype(int),
    )  # fmt: skip
    splits = make_splits(data, folds, seed)
    for train, val in splits.folds:
        sides = [train, val, splits.test]
        assert sorted(np.concatenate(sides)) == list(range(120))
        assert sum(len(set(owners[side])) for side in sides) == patients
        assert all((0 in side) == (1 in side) for side in sides)
        assert all(abs(data.labels[side].mean() - 1 / 3) < 0.17 for side in sides)
    assert len(set(splits.validation)) == len(splits.validation)
    assert 16 <= len(splits.test) <= 34


def test_given_splits_are_kept_completed_and_checked():
    given = ["test"] * 41 + ["train"] * 78 + [""]
    data = replace(PHANTOMS, splits=given, patients=[*PHANTOMS.patients[:-1], PHANTOMS.patients[0]])
    splits = make_splits(data)
    assert splits.test.tolist() == [*range(41), 119] and 10 < len(splits.validation) < 22
    assert audit_images(data).shared_patients == {PHANTOMS.patients[40]: ["test", "train"]}


def test_a_class_too_small_to_split_is_named_but_can_still_be_audited():
    data = replace(PHANTOMS, labels=(np.arange(120) < 2).astype(int))
    with pytest.raises(ValueError, match="no image of class 'clear"):
        make_splits(data)
    found = str(audit_images(data))
    assert "cannot be split" in found and "Imbalance" in found


def test_a_resized_recompressed_copy_is_found_and_nothing_else(tmp_path):
    for seed in range(40):
        save(tmp_path / "ab"[seed % 2] / f"{seed}.png", texture(seed, 128))
    copy = np.asarray(Image.fromarray(texture(0, 128)).resize((90, 100))) // 2 + 40
    save(tmp_path / "b" / "copy.jpg", copy, format="JPEG", quality=70)
    audit = audit_images(load_images(tmp_path, 16))
    assert [(p["paths"], p["conflict"]) for p in audit.duplicates] == [
        (["a/0.png", "b/copy.jpg"], True)
    ]
    assert "Shortcut" not in str(audit) and not audit_images(PHANTOMS).warnings


def test_a_class_whose_images_all_look_alike_is_split_with_a_warning(tmp_path, caplog):
    for index in range(20):
        picture = texture(index % 2) // 2 + texture(index + 2) // 100
        save(tmp_path / "ab"[index % 2] / f"{index}.png", picture)
    audit = audit_images(load_images(tmp_path))
    assert audit.counts["test"] == {"a": 2, "b": 2} and "across splits" in str(audit)
    assert "look alike" in caplog.text


def test_covid_ct(real_data):
    audit = audit_images(load_images(real_data / "covid-ct"))
    assert [list(counts.values()) for counts in audit.counts.values()] == [
        [191, 234],
        [60, 58],
        [98, 105],
    ]
    assert [
        [Path(path).name for path in p["paths"]] for p in audit.duplicates if p["conflict"]
    ] == [
        ["kjr-21-e24-p5-29.png", "71%0.jpg"],
        ["kjr-21-e24-p5-31.png", "71%1.jpg"],
    ]
    assert audit.file_properties_auc > 0.85 and "Shortcut" in str(audit)
    assert len(audit.duplicates) < 15 and not audit.shared_patients


def test_covid_xray(real_data):
    pairs = audit_images(load_images(real_data / "covid-xray")).duplicates
    exact = [pair["paths"] for pair in pairs if pair["exact"]]
    assert len(exact) == 5 and ["COVID/COVID-2084.png", "COVID/COVID-2085.png"] in exact
    assert len(pairs) < 15 and not any(pair["conflict"] for pair in pairs)


def with_files(data, **columns):
    """As if from files, with these facts of each and the others alike."""
    plain = FileFacts(64, 64, "L", "PNG", ".png", 1000, "")
    rows = zip(*columns.values(), strict=True)
    return replace(data, files=[plain._replace(**dict(zip(columns, r, strict=True))) for r in rows])


@pytest.mark.parametrize("count", [24, 36, 48])
def test_chance_draws_no_warning(count):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        data = ImageSet.from_arrays(rng.integers(256, size=(count, 16, 16)), np.arange(count) % 2)
        tags = [
            {"Manufacturer": "AB"[at % 2], "KVP": str(at)} for at in rng.integers(99, size=count)
        ]
        found = str(audit_images(with_files(data, size=rng.integers(999, size=count), tags=tags)))
        assert "reach AUC" not in found and "DICOM tag" not in found


def test_a_size_in_bytes_is_not_called_another_source():
    by_bytes = str(audit_images(with_files(PHANTOMS, size=1000 + 99 * PHANTOMS.labels)))
    assert "size in bytes" in by_bytes and "Shortcut" not in by_bytes and "source" not in by_bytes
    assert "Shortcut" in str(audit_images(with_files(PHANTOMS, width=64 + PHANTOMS.labels)))


def test_a_scanner_that_goes_with_the_class_counts_by_patients_not_slices():
    tags = [{"Manufacturer": "AB"[label], "KVP": "120"} for label in PHANTOMS.labels]
    data = with_files(PHANTOMS, tags=tags)
    assert list(audit_images(data).tags_by_class) == ["Manufacturer"]
    few = [f"{label}-{at // 40}" for at, label in enumerate(data.labels)]
    assert not audit_images(replace(data, patients=few)).tags_by_class


def test_a_marker_in_the_border_and_blank_pictures():
    images = PHANTOMS.thumbnails.copy()
    images[PHANTOMS.labels == 1, :3, 20:28] = 200
    images[0], images[1] = 7, 255 * (images[1] > 99)
    audit = audit_images(ImageSet.from_arrays(images, PHANTOMS.labels, PHANTOMS.patients))
    assert audit.borders_auc > 0.95 and "borders of the images" in str(audit)
    assert "1 images are nearly blank (1 of 0)" in str(audit) and "1 images have only two" in str(
        audit
    )
