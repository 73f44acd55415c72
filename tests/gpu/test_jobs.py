"""Whole jobs on a GPU: the pretend one, or the real one under `make test-gpu`."""

import gc
import json
from pathlib import Path

import mlflow
import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn

from ctbade_tune import evaluate_classifier, tune, tune_classifier
from ctbade_tune.cli import main
from ctbade_tune.vision import ImageTrainer, draw_phantoms, load_model
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.randomness import seeded
from tests.gpu.conftest import DINOV2, IS_REAL, RESNET
from tests.helpers import QUIET

DATA = draw_phantoms(60, 28)
IMAGES = DATA.images[:6]
OPTIONS = {"seed": 0, **QUIET}
# A real GPU's convolutions round to TF32, which has ten bits.
CLOSE = 2e-2 if IS_REAL else 1e-4
MEGABYTE = 2**20

KINDS = {
    "head on a CNN": {"kind": "head", "backbone": RESNET},
    "head on a transformer": {"kind": "head", "backbone": DINOV2},
    "fine-tuned CNN": {"kind": "finetune", "backbone": RESNET},
    "from scratch": {"kind": "scratch", "width": 4},
}


def own_backbone(*more):
    with seeded(0):
        first = nn.Sequential(nn.Conv2d(3, 4, 3, 2), nn.BatchNorm2d(4), nn.ReLU())
        return nn.Sequential(first, nn.Conv2d(4, 6, 3), nn.Conv2d(6, 6, 1), nn.ReLU(), *more)


def auto_trainer():
    return ImageTrainer(DATA, backbone="auto", max_epochs=1, folds=2)


def states(result):
    return [trial.state for trial in result.trials]


def assert_trained_on_the_device(usage):
    assert usage.on_device["convolution"] and usage.on_device["convolution gradient"]
    assert not usage.on_host["convolution gradient"]


def assert_needs_no_gpu(usage, run_dir, **options):
    """Check that the stored weights are the CPU's, and that there they predict as on the GPU."""
    places, files = set(), [*Path(run_dir).rglob("*.pt")]
    for path in files:
        torch.load(path, lambda storage, place: places.add(place) or storage, weights_only=True)
    assert places == {"cpu"}
    usage.forget()
    on_the_cpu = load_model(run_dir, device="cpu", **options).predict_proba(IMAGES)
    assert not usage.on_device
    on_the_gpu = load_model(run_dir, **options).predict_proba(IMAGES)
    assert usage.on_device["convolution"]
    assert on_the_cpu == pytest.approx(on_the_gpu, abs=CLOSE)
    return on_the_gpu


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_auto_trains_on_the_device(cuda, tiny_hub, kind):
    params = KINDS[kind] | {"resolution": 56}
    result = tune(auto_trainer(), n_trials=1, initial=[params], run_dir="run", **OPTIONS)
    assert states(result) == ["complete"] and params.items() <= result.best_params.items()
    if params["kind"] != "head":
        assert_trained_on_the_device(cuda)
    assert_needs_no_gpu(cuda, "run")


def test_an_auto_job_gives_a_report_and_a_model_for_any_machine(cuda, tiny_hub):
    initial = [params | {"resolution": 56} for params in KINDS.values()]
    outcome = tune_classifier(
        auto_trainer(), "run", n_trials=len(KINDS), initial=initial, **OPTIONS
    )
    assert states(outcome.study) == ["complete"] * len(KINDS)
    assert "Grad-CAM" in outcome.report.read_text()
    expected = assert_needs_no_gpu(cuda, "run")
    assert outcome.model.predict_proba(IMAGES) == pytest.approx(expected, abs=CLOSE)

    cuda.forget()
    served = mlflow.pyfunc.load_model("run/model").predict(IMAGES)
    assert served.to_numpy() == pytest.approx(expected, abs=CLOSE) and cuda.on_device["convolution"]


def test_a_job_from_scratch_exports_onnx_and_is_evaluated_on_the_device(cuda):
    trainer = ImageTrainer(DATA, max_epochs=1)
    initial = [
        {"optimizer": "muon", "mixup": 0.4, "erasing": 0.6, "width": 12},
        {"optimizer": "adamw", "width": 12},
    ]
    outcome = tune_classifier(trainer, "run", n_trials=2, initial=initial, **OPTIONS)
    assert states(outcome.study) == ["complete"] * 2
    assert_trained_on_the_device(cuda)
    expected = assert_needs_no_gpu(cuda, "run")

    session = onnxruntime.InferenceSession(outcome.model.export_onnx("model.onnx"))
    assert session.run(None, {"images": IMAGES})[0] == pytest.approx(expected, abs=CLOSE)

    cuda.forget()
    evaluate_classifier("run", draw_phantoms(20, 28, seed=1))
    assert cuda.on_device["convolution"]


@pytest.mark.parametrize("transfer", ["general", "scans"])
def test_a_job_on_a_module_of_ones_own_is_served_without_that_module(cuda, transfer):
    trainer = ImageTrainer(
        DATA, backbone=(module := own_backbone()), transfer=transfer, max_epochs=1
    )
    outcome = tune_classifier(trainer, "run", n_trials=1, ensemble=False, **OPTIONS)
    assert states(outcome.study) == ["complete"]
    assert_trained_on_the_device(cuda)
    assert all(weight.is_cpu for weight in module.parameters())
    expected = assert_needs_no_gpu(cuda, "run", backbone=module)
    served = mlflow.pyfunc.load_model("run/model").predict(IMAGES)
    assert served.to_numpy() == pytest.approx(expected, abs=CLOSE)


def test_a_backbone_may_be_on_the_device_already(cuda):
    module = own_backbone().cuda()
    assert 0 <= ImageTrainer(DATA, backbone=module, max_epochs=1)({}) <= 1
    assert all(weight.is_cuda for weight in module.parameters())


@pytest.mark.parametrize("mixed_precision", [True, False])
def test_training_is_in_half_precision_only_if_allowed(cuda, mixed_precision):
    ImageTrainer(DATA, max_epochs=1, mixed_precision=mixed_precision)({"width": 4})
    half = Device.choose("cuda", mixed_precision).half
    assert cuda.precisions["convolution gradient"] == {half or torch.float32}


def test_the_cpu_can_be_chosen_beside_a_gpu(cuda, tiny_hub):
    trainer = ImageTrainer(DATA, backbone="auto", max_epochs=1, folds=2, device="cpu")
    initial = [KINDS[kind] | {"resolution": 56} for kind in ("head on a CNN", "from scratch")]
    tune_classifier(trainer, "run", n_trials=2, initial=initial, **OPTIONS)
    assert cuda.on_host["convolution gradient"] and not cuda.on_device


def test_a_resumed_study_ends_as_an_unbroken_one(cuda):
    def weights(run_dir, *budgets):
        initial = [{"dropout": 0.3, "width": 12}, {"dropout": 0.4, "width": 12}]
        for n_trials in budgets:
            torch.rand(3, device="cuda")  # The host's use of the GPU's random numbers is no matter.
            trainer = ImageTrainer(DATA, max_epochs=1)
            result = tune(trainer, n_trials=n_trials, initial=initial, run_dir=run_dir, **OPTIONS)
        assert states(result) == ["complete"] * 2
        return [trial.value for trial in result.trials], load_model(run_dir).predict_proba(IMAGES)

    (values, probabilities), (resumed_values, resumed) = weights("one", 2), weights("two", 1, 2)
    assert values == resumed_values and np.array_equal(probabilities, resumed)


class Hungry(nn.Module):
    """On a GPU, this layer needs 32 MB for each image."""

    def forward(self, features):
        if features.is_cuda:
            torch.empty(len(features) * 32 * MEGABYTE, dtype=torch.uint8, device=features.device)
            torch.cuda.empty_cache()  # A cached block would escape a later cap on the memory.
        return features


def leave_free(megabytes):
    gc.collect()
    torch.cuda.empty_cache()
    total = torch.cuda.get_device_properties(0).total_memory
    allowed = torch.cuda.memory_reserved() + megabytes * MEGABYTE
    torch.cuda.set_per_process_memory_fraction(min(allowed / total, 1.0))


def shortages():
    return torch.cuda.memory_stats().get("num_ooms", 0)


def test_batches_that_do_not_fit_cost_no_trial(cuda):
    trainer, before = ImageTrainer(DATA, backbone=own_backbone(Hungry()), max_epochs=1), shortages()
    leave_free(400)
    outcome = tune_classifier(trainer, "run", n_trials=1, ensemble=False, **OPTIONS)
    assert states(outcome.study) == ["complete"] and shortages() > before
    assert outcome.model.predict_proba(DATA.images).shape == (60, 2)


def test_a_spell_without_any_memory_costs_one_trial(cuda):
    def squeeze_the_second(result):
        leave_free(0 if len(result.trials) == 1 else 4000)

    trainer = ImageTrainer(DATA, backbone=own_backbone(Hungry()), max_epochs=1)
    result = tune(trainer, n_trials=3, run_dir="run", callback=squeeze_the_second, **OPTIONS)
    assert states(result) == ["complete", "failed", "complete"]
    assert "out of memory" in result.trials[1].error


def test_the_commands_train_and_predict_on_the_device(cuda, two_classes):
    flags = ["--trials", "1", "--epochs", "1", "--single", "--no-tracking", "--backbone", "none"]
    assert main(["images", str(two_classes), "--out", "run", "--size", "32", *flags]) == 0
    assert_trained_on_the_device(cuda)
    assert json.loads(Path("run/metrics.json").read_text())["test"]["images"]
    cuda.forget()
    assert main(["predict", "run", str(two_classes / "sick" / "0.png")]) == 0
    assert cuda.on_device["convolution"]
