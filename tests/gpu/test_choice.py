"""Each wrong or unsupported device is refused with its cause and a cure."""

import pytest
import torch

from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.randomness import seeded

CUDA_13 = ["sm_75", "sm_80", "sm_86", "sm_90", "sm_100", "sm_120", "compute_120"]
CUDA_12_6 = ["sm_50", "sm_60", "sm_70", "sm_75", "sm_80", "sm_86", "sm_90"]


def answer(monkeypatch, owner, **answers):
    for name, value in answers.items():
        monkeypatch.setattr(owner, name, lambda *_, value=value, **__: value)


def one_gpu(monkeypatch, capability, arch_list):
    answer(monkeypatch, torch.cuda, is_available=True, current_device=0, device_count=1)
    answer(monkeypatch, torch.cuda, get_device_capability=capability, get_arch_list=arch_list)
    answer(monkeypatch, torch.cuda, get_device_name="Some GPU")


def refusal(wanted):
    with pytest.raises(ValueError) as caught:
        Device.choose(wanted)
    return str(caught.value)


def test_a_cpu_describes_itself():
    device = Device.choose("cpu")
    device.synchronize()
    assert (device.description, device.is_accelerator, device.memory_gb) == ("cpu", False, 0.0)


@pytest.mark.parametrize("name", ["gpu", "CUDA", "cuda:x", "cuda:-1", "", 1.5])
def test_a_misspelt_name_gets_the_right_ones(name):
    assert repr(name) in refusal(name) and "write 'cuda'" in refusal(name)


def test_a_cpu_build_is_named(monkeypatch):
    answer(monkeypatch, torch.cuda, is_available=False)
    answer(monkeypatch, torch.backends.cuda, is_built=False)
    assert "built without CUDA; install a CUDA build" in refusal("cuda")


def test_a_missing_driver_and_hidden_gpus_are_told_apart(monkeypatch):
    def init():
        raise RuntimeError("Found no NVIDIA driver on your system. Please check that you have one")

    answer(monkeypatch, torch.cuda, is_available=False)
    answer(monkeypatch, torch.backends.cuda, is_built=True)
    monkeypatch.setattr(torch.cuda, "init", init)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    assert "(Found no NVIDIA driver on your system); check that nvidia-smi" in refusal("cuda")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert "CUDA_VISIBLE_DEVICES=''; unset that variable" in refusal("cuda:0")


def test_an_index_beyond_the_count_gets_those_that_exist(monkeypatch):
    one_gpu(monkeypatch, (9, 0), CUDA_13)
    assert "sees one GPU, cuda:0" in refusal("cuda:1")
    answer(monkeypatch, torch.cuda, device_count=2)
    assert "sees 2 GPUs, cuda:0 to cuda:1" in refusal("cuda:2")
    assert Device.choose("cuda:1").where == torch.device("cuda:1")


def test_absent_mps_and_other_backends_name_the_cpu(monkeypatch):
    answer(monkeypatch, torch.backends.mps, is_available=False)
    assert "needs an Apple GPU" in refusal("mps")
    assert all("--device cpu" in refusal(name) for name in ("mps", "xla", "hpu", "vulkan"))


@pytest.mark.parametrize("wanted", [None, "cuda"])
@pytest.mark.parametrize(
    ("capability", "arch_list", "build"),
    [
        ((6, 1), CUDA_13, "CUDA 12.6"),
        ((7, 0), CUDA_13, "CUDA 12.6"),
        ((12, 0), CUDA_12_6, "CUDA 12.8 or later"),
    ],
)
def test_a_gpu_without_kernels_gets_a_build_that_has_them(
    monkeypatch, wanted, capability, arch_list, build
):
    one_gpu(monkeypatch, capability, arch_list)
    message = refusal(wanted)
    assert "Some GPU has compute capability {}.{}".format(*capability) in message
    assert build in message and "--device cpu" in message
    assert Device.choose("cpu").description == "cpu"


@pytest.mark.parametrize(
    ("capability", "arch_list"),
    [
        ((8, 9), CUDA_13),
        ((13, 0), CUDA_13),
        ((9, 0), ["sm_90a"]),
        ((9, 4), ["gfx942"]),
        ((9, 0), []),
    ],
)
def test_a_gpu_that_older_kernels_serve_is_taken(monkeypatch, capability, arch_list):
    one_gpu(monkeypatch, capability, arch_list)
    assert Device.choose(None).where == torch.device("cuda:0")


def test_cudnn_is_deterministic_only_inside_a_block_seeded_for_cuda(monkeypatch):
    cudnn = torch.backends.cudnn
    answer(monkeypatch, torch.cuda, get_rng_state=None, set_rng_state=None, manual_seed=None)
    answer(monkeypatch, torch.cuda, _exchange_device=0, _maybe_exchange_device=0)
    monkeypatch.setattr(cudnn, "benchmark", True)
    with seeded(0):
        assert (cudnn.deterministic, cudnn.benchmark) == (False, True)
    with pytest.raises(KeyError), seeded(0, torch.device("cuda:0")):
        assert (cudnn.deterministic, cudnn.benchmark) == (True, False)
        raise KeyError
    assert (cudnn.deterministic, cudnn.benchmark) == (False, True)
