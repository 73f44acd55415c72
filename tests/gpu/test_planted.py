"""The pretend GPU catches each of these planted mistakes, though none of them shows on a CPU."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from torch import Tensor, nn

from ctbade_tune import tune
from ctbade_tune.vision import ImageTrainer, load_model
from ctbade_tune.vision.models.device import Device
from tests.gpu.pretend import pretend_cuda
from tests.gpu.test_jobs import DATA, IMAGES, OPTIONS, assert_needs_no_gpu, own_backbone

MIXED, NUMPY = "same device", "can't convert cuda:0"


def train(device=None, **options):
    params = {} if "backbone" in options else {"width": 4, "depth": 2}
    return ImageTrainer(DATA, max_epochs=1, device=device, **options)(params)


def unsent(is_forgotten):
    """Return a planter after which `Device.send` leaves the values that match on the host."""

    def plant(monkeypatch):
        send = Device.send

        def forgetful(device, values):
            tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
            return tensor if is_forgotten(tensor) else send(device, values)

        monkeypatch.setattr(Device, "send", forgetful)

    return plant


def batch_on_the_host(monkeypatch):
    batch = Device.batch
    monkeypatch.setattr(Device, "batch", lambda *given: batch(*given).cpu())


def network_not_placed(monkeypatch):
    monkeypatch.setattr(Device, "place", lambda _, network: network)


def buffers_not_moved(monkeypatch):
    def place(device, network):
        for weight in network.parameters():
            weight.data = weight.data.to(device.where)
        return network

    monkeypatch.setattr(Device, "place", place)


def numpy_without_cpu(monkeypatch):
    monkeypatch.setattr(Tensor, "cpu", lambda tensor: tensor)


def optimiser_state_on_the_host(monkeypatch):
    monkeypatch.setattr(torch, "zeros_like", lambda like, **_: torch.zeros(like.shape))


IN_THE_LIBRARY = {
    "a batch left on the host": (batch_on_the_host, MIXED),
    "labels left on the host": (
        unsent(lambda tensor: tensor.dtype == torch.int64 and tensor.max() <= 1),
        MIXED,
    ),
    "class weights left on the host": (
        unsent(lambda tensor: tensor.is_floating_point() and tensor.ndim == 1),
        MIXED,
    ),
    "augmentation's random numbers left on the host": (
        unsent(lambda tensor: tensor.shape[1:] == (1, 1, 1)),
        MIXED,
    ),
    "a network not placed": (network_not_placed, MIXED),
    "buffers not moved": (buffers_not_moved, MIXED),
    "the optimiser's state on the host": (optimiser_state_on_the_host, MIXED),
    ".numpy() without .cpu()": (numpy_without_cpu, NUMPY),
}


class Layer(nn.Module):
    def __init__(self, step):
        super().__init__()
        self.step = step

    def forward(self, features):
        return self.step(features)


UNREGISTERED = [nn.Conv2d(6, 6, 1)]
IN_A_BACKBONE = {
    "a tensor that is no buffer": (lambda maps: maps * torch.ones(6, 1, 1), MIXED),
    "noise made on the host": (lambda maps: maps + torch.randn(maps.shape) / 100, MIXED),
    "a layer in a plain list": (lambda maps: UNREGISTERED[0](maps), MIXED),
    "a detour through NumPy": (lambda maps: maps - float(np.median(maps.detach())), NUMPY),
}


def test_without_a_mistake_all_is_well(pretend):
    assert 0 <= train() <= 1 and 0 <= train(backbone=own_backbone(Layer(torch.relu))) <= 1


@pytest.mark.parametrize("mistake", IN_THE_LIBRARY)
def test_a_mistake_in_the_library_fails_a_training(monkeypatch, mistake):
    plant, message = IN_THE_LIBRARY[mistake]
    plant(monkeypatch)
    assert 0 <= train("cpu") <= 1
    with pretend_cuda(), pytest.raises((RuntimeError, TypeError), match=message):
        train()


@pytest.mark.parametrize("mistake", IN_A_BACKBONE)
def test_a_mistake_in_a_backbone_fails_a_training(mistake):
    step, message = IN_A_BACKBONE[mistake]
    options = {"backbone": own_backbone(Layer(step)), "mixed_precision": False}
    assert 0 <= train("cpu", **options) <= 1
    with pretend_cuda(), pytest.raises((RuntimeError, TypeError), match=message):
        train(**options)


def tiny_study(run_dir):
    trainer = ImageTrainer(DATA, max_epochs=1)
    tune(trainer, n_trials=1, initial=[{"width": 12}], run_dir=run_dir, **OPTIONS)


def test_images_left_on_the_host_fail_a_prediction(pretend, monkeypatch):
    tiny_study("run")
    unsent(lambda tensor: tensor.dtype == torch.uint8)(monkeypatch)
    with pytest.raises(RuntimeError, match=MIXED):
        load_model("run").predict_proba(IMAGES)


def test_weights_stored_from_the_device_are_found(pretend):
    tiny_study("run")
    torch.save(nn.Linear(2, 2).cuda().state_dict(), "run/planted.pt")
    with pytest.raises(AssertionError, match="cuda:0"):
        assert_needs_no_gpu(pretend, "run")


@pytest.mark.parametrize("is_planted", [False, True])
def test_a_device_that_is_not_seeded_changes_the_model(pretend, monkeypatch, is_planted):
    if is_planted:
        monkeypatch.setattr(torch.cuda, "manual_seed", lambda seed: None)
    found = []
    for run_dir in ("one", "two"):
        torch.rand(3, device="cuda")
        tiny_study(run_dir)
        found.append(load_model(run_dir).predict_proba(IMAGES))
    assert np.array_equal(*found) != is_planted


@pytest.mark.parametrize("is_planted", [False, True])
def test_a_wait_in_every_step_is_counted(pretend, monkeypatch, is_planted):
    def waits(batch_size):
        before = pretend.waits
        ImageTrainer(DATA, max_epochs=1)({"width": 4, "batch_size": batch_size})
        return pretend.waits - before

    if is_planted:
        backward = Tensor.backward
        monkeypatch.setattr(Tensor, "backward", lambda loss, **_: (loss.item(), backward(loss)))
    assert (waits(4) > waits(32)) == is_planted


def test_forgotten_autocast_shows_in_the_precision(pretend, monkeypatch):
    monkeypatch.setattr(Device, "autocast", lambda _: nullcontext())
    train()
    assert pretend.precisions["convolution gradient"] == {torch.float32}
