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
from ctbade_tune.vision import ImageSet, ImageTrainer, draw_phantoms, load_model
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.randomness import seeded
from tests.gpu.conftest import DINOV2, IS_REAL, LARGER, RESNET
from tests.helpers import QUIET

DATA = draw_phantoms(60, 28)
IMAGES = DATA.images[:6]
OPTIONS = {"seed": 0, **QUIET}
# A real GPU's convolutions round to TF32, which has ten bits.
CLOSE = 1e-2 if IS_REAL else 1e-4
MEGABYTE = 2**20

KINDS = {
    "head on a CNN": {"kind": "head", "backbone": RESNET},
    "head on a transformer": {"kind": "head", "backbone": DINOV2},
    "fine-tuned CNN": {"kind": "finetune", "backbone": RESNET, "frozen": 0.3},
    "fine-tuned transformer": {"kind": "finetune", "backbone": DINOV2, "frozen": 0.0},
    "from scratch": {"kind": "scratch", "width": 4},
}


def own_backbone(*more):
    with seeded(0):
        first = nn.Sequential(nn.Conv2d(3, 4, 3, 2), nn.BatchNorm2d(4), nn.ReLU())
        return nn.Sequential(first, nn.Conv2d(4, 6, 3), nn.Conv2d(6, 6, 1), nn.ReLU(), *more)


def auto_trainer(**options):
    return ImageTrainer(DATA, backbone="auto", max_epochs=1, folds=2, **options)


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
    if params["kind"] == "head":
        assert cuda.on_device["factorisation"] and not cuda.on_host["factorisation"]
    else:
        assert_trained_on_the_device(cuda)
    assert_needs_no_gpu(cuda, "run")


@pytest.mark.parametrize("pooling", ["mean", "quadrants"])  # Fewer features than images, and more.
def test_the_ridge_runs_on_the_device_and_agrees_with_the_cpus(cuda, tiny_hub, pooling):
    params = KINDS["head on a CNN"] | {"resolution": 56, "depths": 2, "pooling": pooling}
    trainer = auto_trainer()
    trainer(params)
    cuda.forget()
    trainer(params | {"ridge": 1.0})  # Its features are cached, so only the ridge is left to run.
    assert not cuda.on_device["convolution"] and not cuda.on_host["factorisation"]
    assert cuda.on_device["matrix product"] > cuda.on_host["matrix product"]
    assert cuda.precisions["matrix product"] == {torch.float32}
    found = []
    for device in ("cuda", "cpu"):
        tune(auto_trainer(device=device), n_trials=1, initial=[params], run_dir=device, **OPTIONS)
        found.append(load_model(device, device=device).predict_proba(IMAGES))
    assert found[0] == pytest.approx(found[1], abs=2 * CLOSE)


def values(trainer, name):
    return trainer.space[name].describe()["values"]


def test_a_gpu_does_without_the_larger_backbones_if_the_hub_lacks_them(cuda, tiny_hub, caplog):
    assert values(auto_trainer(), "backbone") == [RESNET, DINOV2]
    assert all(name in caplog.text for name in LARGER)


def test_the_space_grows_on_a_gpu_and_its_far_corner_trains(cuda, full_hub):
    on_the_gpu, on_the_cpu = auto_trainer(), auto_trainer(device="cpu")
    assert values(on_the_gpu, "backbone") == [*values(on_the_cpu, "backbone"), *LARGER]
    most = {name: values(on_the_gpu, name)[-1] for name in ("backbone", "resolution", "batch_size")}
    assert most["resolution"] > max(values(on_the_cpu, "resolution")) and most["batch_size"] > 32
    assert 0 <= on_the_gpu(most | {"kind": "finetune"}) <= 1


@pytest.mark.usefixtures("no_page")
def test_a_timed_job_measures_its_speed_on_the_device(cuda):
    def note(result):
        on_host.append(cuda.on_host["convolution"] + cuda.on_host["matrix product"])

    on_host, trainer = [], ImageTrainer(DATA, max_epochs=1)
    options = {"n_trials": 1, "ensemble": False, "callback": note, **OPTIONS}
    outcome = tune_classifier(trainer, "run", time_limit=300, **options)
    assert on_host == [0] and states(outcome.study) == ["complete"]


def test_an_auto_job_gives_a_report_and_a_model_for_any_machine(cuda, tiny_hub):
    initial = [params | {"resolution": 56} for params in KINDS.values()]
    outcome = tune_classifier(
        auto_trainer(), "run", n_trials=len(KINDS), initial=initial, **OPTIONS
    )
    assert states(outcome.study) == ["complete"] * len(KINDS)
    assert "Grad-CAM" in outcome.report.read_text()
    expected = assert_needs_no_gpu(cuda, "run")
    assert outcome.model.predict_proba(IMAGES) == pytest.approx(expected, abs=CLOSE)
    tensor = torch.tensor(IMAGES, device="cuda")
    for images in (tensor, tensor.permute(0, 3, 1, 2).float().requires_grad_()):
        assert outcome.model.predict_proba(images) == pytest.approx(expected, abs=CLOSE)
    assert outcome.metrics["device"] == Device.choose("cuda").description

    cuda.forget()
    served = mlflow.pyfunc.load_model("run/model").predict(IMAGES)
    assert served.to_numpy() == pytest.approx(expected, abs=CLOSE) and cuda.on_device["convolution"]


@pytest.mark.usefixtures("no_page")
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
@pytest.mark.usefixtures("no_page")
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


@pytest.mark.parametrize("devices", [("cuda", "cpu"), ("cpu", "cuda")])
@pytest.mark.usefixtures("no_page")
def test_a_job_resumes_on_another_device_with_the_space_it_began_with(cuda, full_hub, devices):
    initial = [KINDS[kind] | {"resolution": 56} for kind in ("head on a CNN", "from scratch")]
    for n_trials, device in enumerate(devices, 1):
        cuda.forget()
        trainer = auto_trainer(device=device)
        study = tune_classifier(trainer, "run", n_trials=n_trials, initial=initial, **OPTIONS).study
        assert bool(cuda.on_device) == (device == "cuda")
    assert states(study) == ["complete"] * 2
    assert ("batch_size" in study.space) == (devices[0] == "cuda")


def test_a_resumed_study_ends_as_an_unbroken_one(cuda):
    def ending(run_dir, *budgets):
        initial = [{"dropout": 0.3, "width": 12}, {"dropout": 0.4, "width": 12}]
        for n_trials in budgets:
            torch.rand(3, device="cuda")  # The host's use of the GPU's random numbers is no matter.
            trainer = ImageTrainer(DATA, max_epochs=1)
            result = tune(trainer, n_trials=n_trials, initial=initial, run_dir=run_dir, **OPTIONS)
        assert states(result) == ["complete"] * 2
        return [trial.value for trial in result.trials], load_model(run_dir).predict_proba(IMAGES)

    (scores, probabilities), (resumed_scores, resumed) = ending("one", 2), ending("two", 1, 2)
    assert scores == resumed_scores and np.array_equal(probabilities, resumed)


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


@pytest.mark.usefixtures("no_page")
def test_batches_that_do_not_fit_cost_no_trial(cuda):
    trainer, before = ImageTrainer(DATA, backbone=own_backbone(Hungry()), max_epochs=1), shortages()
    leave_free(200)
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


@pytest.mark.parametrize("device", [None, "cpu"])
@pytest.mark.usefixtures("no_page")
def test_the_commands_take_a_device_and_name_it(cuda, two_classes, capsys, device):
    def run(*words):
        cuda.forget()
        assert main([*map(str, words), *(["--device", device] if device else [])]) == 0
        assert bool(cuda.on_device["convolution"]) == (device is None)
        return capsys.readouterr().out

    description = Device.choose(device or "cuda").description
    flags = ["--trials", "1", "--epochs", "1", "--single", "--no-tracking", "--backbone", "none"]
    assert description in run("images", two_classes, "--out", "run", "--size", "32", *flags)
    run("predict", "run", two_classes / "sick" / "0.png")
    run("evaluate", "run", two_classes, "--out", "check")
    for folder in ("run", "check"):
        assert json.loads(Path(folder, "metrics.json").read_text())["device"] == description


@pytest.mark.parametrize("kind", ["head", "finetune", "scratch", "scratch3d"])
def test_each_kind_trains_on_volumes_with_findings(cuda, tiny_hub, kind):
    scans = DATA.images.reshape(30, 2, 28, 28).repeat(3, axis=1)
    flags = np.column_stack([np.arange(30) % 2, np.arange(30) % 3 - 1])
    data = ImageSet.from_arrays(scans, flags, target="findings")
    trainer = ImageTrainer(data, backbone="auto", max_epochs=1, folds=2)
    params = {"kind": kind, "resolution": 28} | (
        {"axes": 3} if kind == "head" else {"rotation": True}
    )
    assert states(tune(trainer, n_trials=1, initial=[params], run_dir="run", **OPTIONS)) == [
        "complete"
    ]
    on_the_gpu, on_the_cpu = load_model("run"), load_model("run", device="cpu")
    assert on_the_gpu.predict_proba(scans[:3]) == pytest.approx(
        on_the_cpu.predict_proba(scans[:3]), abs=CLOSE
    )
    assert len(on_the_gpu.deciding_slices(scans[:3])) == 3 and cuda.on_device["convolution"]
