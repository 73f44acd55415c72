"""Data that is already in memory."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader, Subset, TensorDataset
from torchvision.datasets import ImageFolder

from ctbade_tune.vision import ImageSet, ImageTrainer, load_images
from ctbade_tune.vision.models.members import Member
from tests.vision.images import counts, patients, refusal, sides, texture

IMAGES = np.stack([texture(seed, 16) for seed in range(24)])
LABELS = np.arange(24) % 12


@pytest.mark.parametrize(
    "images",
    [
        IMAGES, IMAGES[..., None], IMAGES[:, None], np.stack([IMAGES] * 3, -1), IMAGES.astype(int),
        IMAGES / 255, IMAGES * 1.0, IMAGES.astype("u2") * 257, torch.tensor(IMAGES)[:, None] / 255,
        list(map(Image.fromarray, IMAGES)), IMAGES.tolist(),
    ],
)  # fmt: skip
def test_every_form_of_the_images(images):
    data = ImageSet.from_arrays(images, LABELS)
    assert (data.images == IMAGES[..., None]).all() and (data.labels == LABELS).all()


@pytest.mark.parametrize(
    "labels",
    [
        LABELS[:, None],
        LABELS * 1.0,
        np.eye(12)[LABELS],
        torch.tensor(LABELS),
        pd.Series(LABELS, LABELS),
    ],
)
def test_every_form_of_the_labels(labels):
    data = ImageSet.from_arrays(IMAGES, labels)
    assert (data.labels == LABELS).all() and data.classes == list(map(str, range(12)))


def test_patients_splits_and_sizes():
    ids = [float("nan"), *(np.arange(1, 24) // 2)]
    splits = ["train"] * 16 + ["Validation"] * 4 + [None] * 4
    data = ImageSet.from_arrays([IMAGES[0, :9], *IMAGES[1:]], ["a", "b"] * 12, ids, splits, size=8)
    assert (data.size, patients(data), sides(data)) == (8, 12, {"train": 16, "val": 4, "": 4})
    assert data.patients[:3] == ["", "0", "1"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((IMAGES, LABELS[1:]), "24 images have 23 labels"),
        ((IMAGES, np.ones((24, 3))), "not one-hot"),
        ((IMAGES, [None, *LABELS[1:]]), "image 0 has no label"),
        ((IMAGES, LABELS, None, ["fold1"] * 24), "'fold1'"),
        ((IMAGES.reshape(24, -1), LABELS), r"shape \(256,\)"),
        ((["a.png"] * 24, LABELS), "DataFrame"),
        (([], []), "list of pictures"),
    ],
)
def test_mistakes_are_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        ImageSet.from_arrays(*arguments)


@pytest.mark.parametrize("source", [IMAGES, (IMAGES, LABELS), None, ["a.png"]])
def test_other_objects_are_pointed_to_from_arrays(source):
    with pytest.raises(TypeError, match="from_arrays"):
        ImageTrainer(source)


def test_dataframes_of_paths_and_of_pictures(two_classes):
    expected = load_images(two_classes, 16)
    frame = pd.DataFrame(
        {"scan": expected.paths, "label": expected.labels, "pid": np.arange(70) // 2}
    )
    for each in (frame, frame.set_index("scan"), frame.assign(scan=list(expected.images))):
        data = load_images(each, 16, where={"pid": ["1*", "2*"]})
        kept = [at for at in range(70) if str(at // 2)[0] in "12"]
        assert (data.images == expected.images[kept]).all() and patients(data) == 22
        assert (data.labels == expected.labels[kept]).all()


def test_datasets(two_classes):
    folder = ImageFolder(two_classes)
    assert counts(ImageTrainer(folder).data) == {"clear": 40, "sick": 30}
    assert counts(load_images(Subset(folder, range(35, 45)))) == {"clear": 5, "sick": 5}
    pairs = TensorDataset(torch.tensor(IMAGES)[:, None] / 255, torch.tensor(LABELS))
    records = [{"image": image, "label": label} for image, label in pairs]
    for source in (pairs, DataLoader(pairs, 5), records):
        data = load_images(source, 16)
        assert (data.images[..., 0] == IMAGES).all() and (data.labels == LABELS).all()


def test_a_model_of_standardised_arrays_reads_them_as_it_was_trained():
    values = (IMAGES - 120.0) / 50
    trainer = ImageTrainer(ImageSet.from_arrays(values, LABELS % 2), max_epochs=1)
    model = trainer.runner.classifier([Member(None, {}, {})])
    assert np.ptp(trainer.data.images) == 255
    assert (model.preprocess(values) == trainer.data.images).all()
    assert (model.preprocess(torch.tensor(values[:1, None])) == trainer.data.images[:1]).all()


def test_npz_files():
    np.savez(
        "keras.npz",
        x_train=IMAGES[:16],
        y_train=LABELS[:16],
        x_test=IMAGES[16:],
        y_test=LABELS[16:],
    )
    data = load_images("keras.npz", 16)
    assert sides(data) == {"train": 16, "test": 8} and (data.labels == LABELS).all()
    np.savez("volumes.npz", images=IMAGES.reshape(4, 6, 16, 16), labels=["a", "b"] * 2)
    data = load_images("volumes.npz", 16, slices=3)
    assert (counts(data), patients(data)) == ({"a": 6, "b": 6}, 4)
    np.savez("unnamed.npz", IMAGES, LABELS)
    assert "name its arrays" in refusal("unnamed.npz")


def test_a_pickle_in_an_npz_file_is_never_run():
    class Touches:
        def __reduce__(self):
            return open, ("touched", "w")

    np.savez("set.npz", images=IMAGES, labels=np.array([Touches()] * 24))
    assert "pickled" in refusal("set.npz") and not Path("touched").exists()


def test_breastmnist(real_data):
    path = real_data / "medmnist" / "breastmnist.npz"
    data = load_images(path, 28)
    assert sides(data) == {"train": 546, "val": 78, "test": 156}
    with np.load(path) as file:
        assert (data.images[:546, ..., 0] == file["train_images"]).all()
        assert (data.labels[:546] == file["train_labels"][:, 0]).all()


def test_the_summary_of_arrays_names_each_source_and_a_class_may_be_absent():
    count = len(LABELS)
    data = ImageSet.from_arrays(IMAGES, LABELS, np.arange(count) // 2, ["train"] * count)
    lines = {line.split(":")[0].strip(): line for line in data.summary().splitlines()}
    for fact, source in ("classes", "labels"), ("patients", "ids"), ("splits", "splits"):
        assert f"from the {source} given" in lines[fact]
    assert "0 absent" in repr(replace(data, classes=[*data.classes, "absent"]))
