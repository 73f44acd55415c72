import json
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from ctbade_tune import Choice, Float, Int, Study, StudyError
from ctbade_tune.vision import ImageTrainer, load_images, load_model
from ctbade_tune.vision.metrics import auc
from ctbade_tune.vision.models.backbones import Backbone
from tests.helpers import FIXTURES, quiet_tune
from tests.vision.images import texture, write_classes

SMALL = {"depth": 2, "width": 8, "batch_size": 8, "lr": 0.01, "augmentation": 0.1}


@pytest.fixture(scope="module")
def data(two_classes):
    return load_images(two_classes, 32)


def validation_auc(model, trainer):
    rows = trainer.splits.validation
    return auc(trainer.data.labels[rows], model.predict_proba(trainer.data.images[rows]))


@pytest.mark.parametrize("optimizer", ["adamw", "sgd"])
def test_learns_three_unequal_classes(tmp_path, optimizer):
    data = load_images(write_classes(tmp_path, {"a": 70, "b": 14, "c": 14}), 32)
    trainer = ImageTrainer(data, max_epochs=6, metric="balanced_accuracy")
    assert trainer(SMALL | {"optimizer": optimizer, "mirror": False}) == 1


@pytest.mark.parametrize("workers", [None, 1])
def test_a_study_keeps_the_last_epochs_weights_and_leaves_torchs_seed_alone(data, workers):
    shuffled = replace(data, labels=np.random.default_rng(0).permutation(data.labels))
    trainer, before = ImageTrainer(shuffled, max_epochs=4), torch.get_rng_state()
    result = quiet_tune(trainer, None, n_trials=3, run_dir="run", n_workers=workers)
    assert result.direction == "maximize" and len(result.best_trial.curve) == 4
    assert result.best_value == result.best_trial.curve[-1][1]
    assert validation_auc(load_model("run"), trainer) == pytest.approx(result.best_value)
    assert torch.equal(torch.get_rng_state(), before)


def test_the_test_images_play_no_part_and_the_seed_governs(data):
    trainer = ImageTrainer(data, max_epochs=2)
    first = trainer.runner.train(SMALL, 0).outputs
    blanked = data.images.copy()
    blanked[trainer.splits.test] = 0
    trainer.data = replace(data, images=blanked)
    assert (trainer.runner.train(SMALL, 0).outputs == first).all()
    assert (trainer.runner.train(SMALL, 1).outputs != first).all()


def test_a_subclass_keeps_its_state_and_a_forwarding_wrapper_is_called(data):
    class Counting(ImageTrainer):
        calls = 0

        def __call__(self, params, trial):
            self.calls += 1
            return super().__call__(params, trial)

    class Negating:
        def __getattr__(self, name):
            return getattr(trainer, name)

        def __call__(self, params, trial):
            return -trainer(params, trial)

    trainer = Counting(data, max_epochs=1, space={"width": Choice([2, 4])})
    assert quiet_tune(trainer, None, n_trials=1).best_value > 0 and trainer.calls == 1
    assert quiet_tune(Negating(), None, n_trials=1).best_value < 0 and trainer.calls == 2


def test_a_study_of_your_own_loop_gets_the_small_ranges_too(data):
    space = ImageTrainer(data).space
    with Study(space, limits={"parameters": (None, 500)}, tracking=False) as study:
        assert 2 in study.result.space["width"].values and 2 not in space["width"].values


def test_any_depth_fits_any_size_and_any_batch(two_classes):
    trainer = ImageTrainer(load_images(two_classes, 8), max_epochs=1)
    for batch_size in (1, 44, 1000):
        assert 0 <= trainer({"depth": 7, "width": 2, "batch_size": batch_size}) <= 1


def test_folds_score_every_development_image_once(data):
    trainer = ImageTrainer(data, max_epochs=3, folds=3)
    trained = trainer.runner.train(SMALL, 0)
    assert len(trained.members) == 3 and trainer.runner.score(trained.outputs) > 0.9
    assert len(trained.outputs) == len(data) - len(trainer.splits.test)


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ({"learning_rate": Float(0.1, 1)}, "'learning_rate'"),
        ({"dropout": Float(0, 2)}, "dropout="),
        ({"depth": Int(0, 3)}, "depth=0"),
        ({"optimizer": Choice(["lion"])}, "'lion'"),
    ],
)
def test_a_space_that_the_trainer_cannot_serve_is_refused_before_training(data, space, message):
    with pytest.raises(ValueError, match=message):
        quiet_tune(ImageTrainer(data), space, n_trials=1)


def test_the_trainer_and_the_study_must_agree_on_a_whole_training(data):
    with pytest.raises(ValueError, match="max_epochs=5 differs from the trainer's own 20"):
        quiet_tune(ImageTrainer(data), None, n_trials=1, max_epochs=5)


def test_a_changed_data_set_is_refused_but_a_moved_one_resumes(two_classes, tmp_path):
    def run():
        trainer = ImageTrainer(load_images("moved", 16), max_epochs=1)
        return quiet_tune(trainer, None, n_trials=1, run_dir="run")

    quiet_tune(
        ImageTrainer(load_images(two_classes, 16), max_epochs=1), None, n_trials=1, run_dir="run"
    )
    shutil.copytree(two_classes, "moved")
    run()
    Path("moved/sick/0.png").unlink()
    with pytest.raises(StudyError, match=r"the data set was .*70 images.* now .*69 images"):
        run()


class TestTransfer:
    def test_torchvision_from_a_weights_file(self, data):
        from torchvision.models import mobilenet_v3_small

        source = mobilenet_v3_small(num_classes=7).state_dict()
        torch.save(source, "weights.pth")
        trainer = ImageTrainer(
            data, backbone="mobilenet_v3_small", weights="weights.pth", max_epochs=2
        )
        result = quiet_tune(trainer, {"frozen": Choice([0.2, 1.0])}, n_trials=2, run_dir="run")
        assert {trial.state for trial in result.trials} <= {"complete", "stopped"}
        Path("weights.pth").unlink()
        [member] = load_model("run").members
        assert torch.equal(member.weights["stages.1.0.weight"], source["features.0.0.weight"])
        assert load_model("run").predict_proba(data.images[:3]).shape == (3, 2)

    @pytest.mark.parametrize("name", ["resnet18", "regnet_x_400mf", "densenet121", "mobilenet_v2"])
    def test_the_stages_compute_what_the_network_does(self, name):
        from torchvision.models import get_model

        model = get_model(name).eval()
        torch.save(model.state_dict(), "weights.pth")
        model.fc = model.classifier = nn.Identity()
        stages, images = Backbone(name, 32, "weights.pth").stages, torch.rand(1, 3, 32, 32)
        assert torch.allclose(stages(images).mean((2, 3)), model(stages[0](images)), atol=1e-5)

    def test_ones_own_module_is_run_once_a_study_and_must_be_given_again(self, data):
        seen = []

        def saving():  # the saved model's graph is traced and checked
            return Path("run/.model").exists()

        class Counting(nn.Module):
            def forward(self, images):
                if not saving():
                    seen.append(len(images))
                return images

        own = nn.Sequential(
            Counting(), nn.Conv2d(3, 8, 3), nn.ReLU(), nn.Conv2d(8, 8, 3), nn.ReLU()
        )
        trainer = ImageTrainer(data, backbone=own, max_epochs=3)
        seen.clear()
        result = quiet_tune(trainer, None, n_trials=5, run_dir="run")
        batches = [count for count in seen if count > 1]  # the latency is timed on one image
        assert sum(batches) == 6 * len(trainer.splits.development)
        with pytest.raises(ValueError, match="give it again"):
            load_model("run")
        restored = load_model("run", backbone=own)
        assert validation_auc(restored, trainer) == pytest.approx(result.best_value, abs=0.05)

    def test_wrong_weights_and_names_are_explained(self, data):
        torch.save(nn.Linear(1, 1).state_dict(), "other.pth")
        torch.save(nn.Linear(1, 1), "pickled.pth")
        for weights, message in (("other.pth", "another network"), ("pickled.pth", "state_dict")):
            with pytest.raises(ValueError, match=message):
                ImageTrainer(data, backbone="resnet18", weights=weights)
        with pytest.raises(ValueError, match="did you mean 'resnet18'"):
            ImageTrainer(data, backbone="resnet-18")


class TestSavedModel:
    @pytest.fixture
    def folder(self):
        return Path(shutil.copytree(FIXTURES / "model-format-1", "model"))

    def test_format_1_gives_the_same_probabilities(self, folder):
        expected = json.loads((FIXTURES / "model-format-1.json").read_text())
        model = load_model(folder)
        images = np.stack([texture(seed, 70) for seed in range(3)])
        assert model.classes == ["clear", "sick"] and model.decision.threshold == 0.4
        assert model.predict_proba(images) == pytest.approx(np.array(expected), abs=1e-3)

    def test_a_newer_format_is_refused(self, folder):
        (folder / "model.json").write_text('{"format": 7}')
        with pytest.raises(ValueError, match="upgrade"):
            load_model(folder)

    def test_stored_files_run_no_code(self, folder):
        class Touches:
            def __reduce__(self):
                return open, ("touched", "w")

        stored = json.loads((folder / "model.json").read_text())
        Path("own.py").write_text("open('touched', 'w')")
        named = stored | {"backbone": {"name": "own.py:make", "own": False}}
        (folder / "model.json").write_text(json.dumps(named))
        with pytest.raises(ValueError, match="give it again"):
            load_model(folder)
        (folder / "weights.pt").write_bytes(pickle.dumps(Touches(), 2))
        with pytest.raises(ValueError, match="damaged"):
            load_model(folder)
        assert not Path("touched").exists()
