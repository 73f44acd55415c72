"""The `cuda` fixture is a pretend GPU, or the real one where CTBADE_TEST_GPU is set."""

import gc
import os

import pytest
import torch

from ctbade_tune.vision.models.device import Device
from tests.gpu.pretend import pretend_cuda
from tests.gpu.usage import Usage
from tests.vision.libraries import saved, serve_as_hub

RESNET, DINOV2 = "timm/resnet18.a1_in1k", "facebook/dinov2-small"
LARGER = "timm/resnet50.a1_in1k", "facebook/dinov2-base"
IS_REAL = bool(os.environ.get("CTBADE_TEST_GPU"))


def pytest_configure():
    if IS_REAL:
        try:
            Device.choose("cuda")
        except ValueError as error:
            cause = str(error).partition(", or run on the CPU")[0]
            raise pytest.UsageError(f"these tests need a real GPU, and {cause}") from None


def pytest_report_header():
    return f"GPU: {Device.choose('cuda').description if IS_REAL else 'pretend'}"


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    """Make it an error if transformers, seeing a GPU, asks the hub for compiled kernels."""
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)


@pytest.fixture
def pretend():
    """Give the test a `PretendGpu` as cuda:0, whatever the machine has."""
    with pretend_cuda() as gpu:
        yield gpu


@pytest.fixture
def cuda(request):
    """Give the test a GPU as the default device, and yield the `Usage` that watches it."""
    if not IS_REAL:
        yield request.getfixturevalue("pretend")
        return
    with Usage() as usage:
        yield usage
    torch.cuda.set_per_process_memory_fraction(1.0)
    gc.collect()
    torch.cuda.empty_cache()


@pytest.fixture(scope="session")
def tiny_networks(tmp_path_factory):
    folders = {name: tmp_path_factory.mktemp("network") for name in (RESNET, DINOV2, *LARGER)}
    saved("resnet", folders[RESNET])
    saved("dinov2_with_registers", folders[DINOV2], patch_size=14, image_size=28)
    saved("resnet", folders[LARGER[0]], hidden_sizes=[8, 16])
    saved("dinov2_with_registers", folders[LARGER[1]], patch_size=14, image_size=28, hidden_size=12)
    return folders


@pytest.fixture
def tiny_hub(tiny_networks, monkeypatch):
    """Serve tiny networks as the two smaller backbones, and return the dict of what is served."""
    return serve_as_hub({name: tiny_networks[name] for name in (RESNET, DINOV2)}, monkeypatch)


@pytest.fixture
def full_hub(tiny_hub, tiny_networks):
    """Also serve tiny networks as the backbones that only a GPU gets."""
    tiny_hub.update(tiny_networks)
