"""The pretend GPU allows what CUDA allows, and refuses what it refuses.

The tests that take `cuda` also run under `make test-gpu`, which holds them to a real GPU.
"""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.randomness import seeded
from tests.gpu.pretend import pretend_cuda
from tests.gpu.usage import Usage

ALLOWED = {
    "a number": lambda gpu, host: gpu * host[0, 0],
    "a number first": lambda gpu, host: host[0, 0] + gpu,
    "host indices": lambda gpu, host: gpu[torch.tensor([1, 0])],
    "a host mask": lambda gpu, host: gpu[host > 0],
    "a list and an array": lambda gpu, host: gpu[[0, 1], np.array([1, 0])],
    "a copy": lambda gpu, host: gpu.copy_(host),
    "a view": lambda gpu, host: gpu.T[0].detach().data,
    "a cast": lambda gpu, host: gpu.to(torch.float64).half(),
    "like": lambda gpu, host: torch.zeros_like(gpu) + gpu.new_ones(2) + gpu.new_tensor([1, 2]),
    "like, elsewhere": lambda gpu, host: torch.zeros_like(host, device=gpu.device),
    "as another": lambda gpu, host: host.to(gpu) + host.type_as(gpu),
    "from data": lambda gpu, host: torch.as_tensor(host.numpy(), device="cuda"),
    "pinned": lambda gpu, host: host.pin_memory().to("cuda", non_blocking=True),
    "made inside torch": lambda gpu, host: functional.one_hot(gpu.long(), 3),
    "a deep copy": lambda gpu, host: copy.deepcopy(gpu),
    "a pickle": lambda gpu, host: pickle.loads(pickle.dumps(gpu)),
}
REFUSED = {
    "a sum": lambda gpu, host: gpu + host,
    "one element": lambda gpu, host: gpu + host[0, :1],
    "a product": lambda gpu, host: gpu @ host,
    "a stack of numbers": lambda gpu, host: torch.stack([gpu.sum(), host.sum()]),
    "a host total": lambda gpu, host: host.sum().add_(gpu.sum()),
    "device indices": lambda gpu, host: host[gpu.long()],
    "host values": lambda gpu, host: gpu.index_put_((torch.tensor([0, 1]),), host),
    "index_select": lambda gpu, host: gpu.index_select(0, torch.tensor([0])),
    "host labels": lambda gpu, host: functional.cross_entropy(gpu, torch.tensor([0, 1])),
    "a host layer": lambda gpu, host: nn.Conv1d(2, 2, 1)(gpu),
    "a host generator": lambda gpu, host: gpu.normal_(generator=torch.Generator()),
    "whole numbers": lambda gpu, host: gpu.long() @ gpu.long(),
    "pinning": lambda gpu, host: gpu.pin_memory(),
    "numpy": lambda gpu, host: gpu.numpy(),
    "asarray": lambda gpu, host: np.asarray(gpu),
}


@pytest.mark.parametrize("case", ALLOWED)
def test_what_cuda_allows_gives_a_device_tensor(cuda, case):
    host = torch.ones(2, 2)
    result = ALLOWED[case](host.cuda(), host)
    assert result.device == torch.device("cuda:0") and result.is_cuda and not result.is_cpu
    assert host.is_cpu and result.cpu().numpy().size


@pytest.mark.parametrize("case", REFUSED)
def test_what_cuda_refuses_raises(cuda, case):
    with pytest.raises((RuntimeError, TypeError), match=r"(?i)cuda|device"):
        REFUSED[case](torch.ones(2, 2, device="cuda"), torch.ones(2, 2))


@pytest.mark.parametrize("fused", [True, False])
def test_weights_gradients_and_the_optimisers_state_are_on_the_device(cuda, fused):
    network = nn.Sequential(nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2)).to("cuda")
    optimizer = torch.optim.AdamW(network.parameters(), fused=fused)
    network(torch.rand(2, 1, 5, 5).cuda())[:, :, [0, 1]].sum().backward()
    optimizer.step()
    found = [*copy.deepcopy(network).state_dict().values()]
    for weight in network.parameters():
        found += [weight.grad, optimizer.state[weight]["exp_avg"]]
    assert all(tensor.is_cuda for tensor in found)
    assert cuda.on_device["convolution"] == cuda.on_device["convolution gradient"] == 1
    assert not cuda.on_host["convolution"]
    assert all(tensor.is_cpu for tensor in network.cpu().state_dict().values())


def test_a_gradient_returns_to_where_its_tensor_is(cuda):
    host, gpu = torch.ones(2, requires_grad=True), torch.ones(2, device="cuda", requires_grad=True)
    (host.cuda() * gpu).cpu().sum().backward()
    assert host.grad.is_cpu and gpu.grad.is_cuda


def test_a_file_remembers_the_device(cuda):
    torch.save([torch.ones(2).cuda(), torch.ones(2)], file := io.BytesIO())
    for place, expected in ((None, [True, False]), ("cpu", [False] * 2), ("cuda", [True] * 2)):
        loaded = torch.load(io.BytesIO(file.getvalue()), map_location=place, weights_only=True)
        assert [tensor.is_cuda for tensor in loaded] == expected


def test_autocast_lowers_the_precision_on_its_own_device_only(cuda):
    host = torch.full((1, 1), 1.0001)
    with torch.autocast("cuda", torch.float16):
        assert (host.cuda() @ host.cuda()).item() == 1 < (host @ host).item()
    with torch.autocast("cpu", torch.bfloat16):
        assert (host @ host).item() == 1 < (host.cuda() @ host.cuda()).item()
    assert cuda.precisions["matrix product"] == {torch.float16, torch.float32}


def test_the_device_draws_from_its_own_stream(cuda):
    def drawn(device):
        with seeded(0, device):
            return torch.rand(4, device="cuda").tolist()

    assert drawn(None) != drawn(None)
    assert drawn(torch.device("cuda")) == drawn(torch.device("cuda"))


def test_memory_is_counted_capped_and_freed(pretend):
    torch.cuda.set_per_process_memory_fraction(1000 / pretend.memory)
    first = torch.zeros(200, device="cuda")
    assert first[:5].is_cuda and torch.cuda.memory_allocated() == 800
    with pytest.raises(torch.OutOfMemoryError):
        first.clone()
    del first
    assert torch.cuda.memory_allocated() == 0
    pretend.run_out_of_memory(at="matrix product")
    square = torch.ones(2, 2).cuda()
    with pytest.raises(torch.OutOfMemoryError):
        square @ square
    assert (square @ square).sum() == 8


def test_waits_are_counted(pretend):
    values = torch.ones(3).cuda() * 2
    assert pretend.waits == 0
    waiting = values.sum().item, values.cpu, values.tolist, values.nonzero, values.any().__bool__
    for count, wait in enumerate([*waiting, Device.choose(None).synchronize], 1):
        wait()
        assert pretend.waits == count


def test_the_device_describes_itself():
    with pretend_cuda(name="NVIDIA L4", capability=(8, 9), memory_gb=22.25):
        device = Device.choose(None)
        assert device.description == "cuda:0 (NVIDIA L4, 22 GB)"
        assert device.is_accelerator and device.memory_gb == 22.25


def test_nothing_stays_patched_even_after_an_error():
    def state():
        owners = torch.cuda, torch.accelerator, torch.backends.cuda, torch.serialization, torch._C
        modes = torch._C._len_torch_function_stack(), torch._C._len_torch_dispatch_stack()
        return [dict(vars(owner)) for owner in owners], modes, torch.is_autocast_enabled("cpu")

    before = state()
    with pytest.raises(RuntimeError), pretend_cuda(), torch.autocast("cuda"):
        imported_meanwhile, tensor = torch.cuda.device_count, torch.ones(2).cuda()
        tensor + torch.ones(2)
    assert state() == before and tensor.is_cpu
    assert imported_meanwhile() == torch.cuda.device_count()


def test_the_watcher_of_a_real_gpu_counts_the_hosts_work_too():
    with Usage() as usage:
        torch.ones(2, 2) @ torch.ones(2, 2)
    assert usage.on_host["matrix product"] == 1 and not usage.on_device
