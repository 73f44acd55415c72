"""Trainings on kinds of GPU, and with faults, that only a pretend device can give at will."""

import pytest
import torch

from ctbade_tune import tune
from ctbade_tune.cli import main
from ctbade_tune.vision import ImageTrainer
from tests.gpu.pretend import pretend_cuda
from tests.gpu.test_jobs import DATA, KINDS, OPTIONS, auto_trainer, states


@pytest.mark.parametrize("optimizer", ["adamw", "sgd", "muon"])
def test_an_older_gpu_trains_in_float16_with_scaled_gradients(optimizer):
    with pretend_cuda(name="Tesla T4", capability=(7, 5), memory_gb=15) as gpu:
        assert 0 <= ImageTrainer(DATA, max_epochs=1)({"width": 4, "optimizer": optimizer}) <= 1
    assert gpu.precisions["convolution gradient"] == {torch.float16}
    assert gpu.on_device["_amp_update_scale_"]


def test_a_gpu_without_kernels_is_refused_before_any_work():
    with pretend_cuda(name="Tesla P100", capability=(6, 0)) as gpu:
        with pytest.raises(ValueError, match=r"Tesla P100 has compute capability 6\.0"):
            ImageTrainer(DATA)
        assert 0 <= ImageTrainer(DATA, max_epochs=1, device="cpu")({"width": 4}) <= 1
    assert not gpu.on_device


@pytest.mark.parametrize("at", ["convolution", "convolution gradient", "matrix product"])
def test_one_shortage_of_memory_costs_one_trial_at_most(pretend, at):
    trainer = ImageTrainer(DATA, max_epochs=1)
    pretend.run_out_of_memory(at)
    result = tune(trainer, n_trials=2, initial=[{"width": 12}], run_dir="run", **OPTIONS)
    assert pretend.shortages == 1 and states(result)[1] == "complete"


def test_a_ridge_without_room_on_the_device_is_solved_on_the_cpu(pretend, tiny_hub):
    trainer, params = auto_trainer(), KINDS["head on a CNN"] | {"resolution": 56}
    expected = trainer(params)
    pretend.run_out_of_memory("factorisation")
    assert trainer(params) == pytest.approx(expected) and pretend.on_host["factorisation"]


def test_a_small_gpu_keeps_the_cpus_space(tiny_hub):
    with pretend_cuda(memory_gb=4):
        assert auto_trainer().space == auto_trainer(device="cpu").space


def test_the_command_refuses_a_gpu_without_kernels_in_one_message(two_classes, capsys):
    with pretend_cuda(capability=(6, 1)):
        assert main(["images", str(two_classes), "--out", "run", "--no-tracking"]) != 0
    said = capsys.readouterr().err
    assert "--device cpu" in said and "Traceback" not in said
