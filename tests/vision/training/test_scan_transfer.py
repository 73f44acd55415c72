import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from ctbade_tune import Choice, Float, StudyError, tune_classifier
from ctbade_tune.vision import ImageTrainer, draw_phantoms, load_images, load_model
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.randomness import seeded
from ctbade_tune.vision.training.augment import crop_and_shade
from tests.helpers import FIXTURES, QUIET, quiet_tune
from tests.vision.images import texture


@pytest.fixture(scope="module")
def data(two_classes):
    return load_images(two_classes, 32)


def small_backbone():
    """Stored fixtures are built on it. One stage works in place, and one is depthwise."""
    with seeded(0):
        return nn.Sequential(
            nn.Conv2d(3, 4, 3, 2),
            nn.LeakyReLU(0.3, inplace=True),
            nn.Sequential(nn.Conv2d(4, 4, 3, groups=4), nn.Conv2d(4, 6, 1), nn.ReLU()),
            nn.Conv2d(6, 8, 1),
        )


def scan_trainer(data, **options):
    return ImageTrainer(data, backbone=small_backbone(), transfer="scans", max_epochs=2, **options)


def test_the_last_stages_are_left_out_and_depthwise_filters_stay(data):
    [member] = scan_trainer(data).runner.train({"frozen": 0.5, "dropped": 0.25}, 0).members
    block = small_backbone()[2]
    assert member.weights["head.1.weight"].shape == (2, 6)
    assert not any(name.startswith("stages.4") for name in member.weights)
    assert torch.equal(member.weights["stages.3.0.weight"], block[0].weight)
    assert not torch.equal(member.weights["stages.3.1.weight"], block[1].weight)


@pytest.mark.parametrize("frozen", [0, 0.5, 1])
@pytest.mark.parametrize("dropped", [0, 0.5, 1])
def test_any_two_shares_give_a_model_that_predicts_what_was_scored(data, frozen, dropped):
    trainer = scan_trainer(data)
    trained = trainer.runner.train({"frozen": frozen, "dropped": dropped}, 0)
    predicted = trainer.runner.classifier(trained.members).logits(
        data.images[trainer.splits.validation]
    )
    assert predicted == pytest.approx(trained.outputs, abs=2e-3)


def test_an_ensemble_runs_its_common_stages_once_and_answers_as_its_members_do(data):
    trainer = scan_trainer(data)
    shares = [{"frozen": 0.25, "dropped": 0}, {"frozen": 0.5, "dropped": 0.75}] * 2
    members = [trainer.runner.train(params, seed).members[0] for seed, params in enumerate(shares)]
    model, runs = trainer.runner.classifier(members), []
    batch = Device.choose("cpu").batch(data.images[:5])
    alone = [(network(batch) + network(batch.flip(3))) / 2 for network in model.networks]
    alone = [logits.detach().numpy() for logits in alone]
    for network in model.networks:
        network.stages[1].register_forward_hook(lambda *_: runs.append(1))
    assert model.logits(data.images[:5]) == pytest.approx(np.mean(alone, axis=0), abs=1e-5)
    assert len(runs) == 2  # the images, and their mirror images


def test_a_job_of_the_first_release_keeps_its_model_and_goes_on_with_its_recipe(no_page):
    with zipfile.ZipFile(FIXTURES / "first-scans.zip") as archive:
        archive.extractall()
    trainer = scan_trainer(draw_phantoms(40, 16))
    first = tune_classifier(trainer, "first-scans", n_trials=1, seed=0, **QUIET)
    expected = np.array(json.loads(Path("first-scans/expected.json").read_text()))
    assert first.model.predict_proba(trainer.data.images[:3]) == pytest.approx(expected, abs=1e-5)
    more = tune_classifier(trainer, "first-scans", n_trials=2, seed=0, **QUIET)
    assert more.study.space["lr"] == Float(5e-4, 8e-3, log=True)
    assert not any(network.flip_tta for network in more.model.networks)
    new = tune_classifier(trainer, "new", n_trials=1, ensemble=False, **QUIET)
    assert new.study.space == trainer.space and new.model.networks[0].flip_tta


def test_a_program_may_name_values_of_the_first_releases_ranges(data):
    study = quiet_tune(scan_trainer(data), None, n_trials=1, initial={"augmentation": 0.9})
    assert study.trials[0].params["augmentation"] == pytest.approx(0.9)


def test_the_whole_job_with_torchvision_reloads(data, no_page):
    from torchvision.models import mobilenet_v3_small

    torch.save(mobilenet_v3_small().state_dict(), "weights.pth")
    options = {"backbone": "mobilenet_v3_small", "weights": "weights.pth", "max_epochs": 1}
    trainer = ImageTrainer(data, transfer="scans", **options)
    outcome = tune_classifier(trainer, "run", n_trials=1, **QUIET)
    assert outcome.metrics["best_params"]["dropped"] == trainer.defaults["dropped"]
    assert (load_model("run").logits(data.images) == outcome.model.logits(data.images)).all()


def test_a_study_does_not_resume_with_the_other_transfer(data):
    options = {"space": {"batch_size": Choice([8, 16])}, "n_trials": 1, "run_dir": "run"}
    quiet_tune(ImageTrainer(data, backbone=small_backbone(), max_epochs=2), **options)
    with pytest.raises(StudyError, match="the transfer is new"):
        quiet_tune(scan_trainer(data), **options)


def test_a_wrong_transfer_is_refused_before_any_file_is_read():
    with pytest.raises(ValueError, match="did you mean 'scans'"):
        ImageTrainer("absent", backbone="resnet18", transfer="scan")
    with pytest.raises(ValueError, match="needs backbone="):
        ImageTrainer("absent", transfer="scans")


def test_crops_keep_the_range_and_differ_from_image_to_image():
    with seeded(0):
        batch = torch.rand(1, 3, 16, 16).expand(50, -1, -1, -1)
        crops = crop_and_shade(batch, Device.choose("cpu"))
    assert crops.shape == batch.shape and 0 <= crops.min() < crops.max() <= 1
    assert len(crops.flatten(1).unique(dim=0)) == 50


@pytest.mark.parametrize("name", ["transfer-format-1", "transfer-format-2"])
def test_a_stored_model_gives_the_same_probabilities(name):
    expected = json.loads((FIXTURES / f"{name}.json").read_text())
    model = load_model(FIXTURES / name, backbone=small_backbone())
    images = np.stack([texture(seed, 70) for seed in range(3)])
    assert model.predict_proba(images) == pytest.approx(np.array(expected), abs=1e-5)
