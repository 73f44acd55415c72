"""There is no GPU here. Meta tensors have no values, so on them any wait for the device raises."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from ctbade_tune.vision import ImageTrainer, draw_phantoms
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.randomness import seeded
from ctbade_tune.vision.runner import Runner
from ctbade_tune.vision.training.feeds import PixelFeed
from ctbade_tune.vision.training.fitting import Fit
from ctbade_tune.vision.training.muon import Muon
from ctbade_tune.vision.training.pace import Pace
from tests.helpers import quiet_tune
from tests.vision.training.test_scan_transfer import small_backbone

CPU, META = torch.device("cpu"), torch.device("meta")
SMALL = {"batch_size": 16}


@pytest.fixture(scope="module")
def data():
    return draw_phantoms(60, 16)


def fit_on(device, trainer, params):
    on_it = type("OnIt", (Runner,), {"device": device})
    runner = on_it(**vars(trainer.runner) | {"max_epochs": 1})
    full, kind, rows = runner.completed(params), runner.kind_of(params), runner.splits.folds[0][0]
    return Fit(runner, kind.trainable(runner, full), kind.feed(runner, full), full, rows, Pace())


def pretend(monkeypatch, owner, **answers):
    for name, answer in answers.items():
        monkeypatch.setattr(owner, name, lambda *_, answer=answer, **__: answer, raising=False)


class Uploads(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.sizes = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        output = operator(*args, **kwargs or {})
        if operator is torch.ops.aten._to_copy.default and args[0].is_cpu and output.is_meta:
            self.sizes.append(args[0].numel())
        return output


@pytest.mark.parametrize("room", [True, False])
@pytest.mark.parametrize(
    "kind", ["muon", "adamw", "sgd", "stored outputs", "outputs with no room on the disk"]
)
def test_no_step_waits_and_only_data_that_does_not_fit_travels(data, monkeypatch, kind, room):
    if "outputs" in kind:
        options = {"backbone": small_backbone(), "cache_gb": 0 if "room" in kind else 1}
        trainer, params = ImageTrainer(data, transfer="scans", **options), SMALL
        trainer.compute_shared_inputs()
    else:
        trainer = ImageTrainer(data)
        params = SMALL | {"optimizer": kind, "mixup": 0.4, "erasing": 0.5, "depth": 2}
    pretend(monkeypatch, Device, has_room_for=room)
    fit = fit_on(Device(META), trainer, params)
    with Uploads() as uploads:
        fit.train_epoch()
    assert all(weight.is_meta for weight in fit.network.parameters())
    images_travel = max(uploads.sizes) >= 16 * 7 * 7 * 4
    assert images_travel == (not room or "room" in kind)
    with pytest.raises(NotImplementedError):  # as any wait would have
        fit.outputs(trainer.splits.validation)


def test_cuda_copies_are_pinned_and_do_not_block_and_those_to_mps_do(monkeypatch):
    calls = []
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda self: calls.append("pinned") or self)
    monkeypatch.setattr(torch.Tensor, "to", lambda self, where, **how: calls.append(how))
    Device(torch.device("cuda")).send(np.zeros(2))
    Device(torch.device("mps")).send(np.zeros(2))
    assert calls == ["pinned", {"non_blocking": True}, {}]


@pytest.mark.parametrize("kind", ["cpu", "cuda", "mps"])
def test_only_mps_is_contiguous_and_all_the_way(data, monkeypatch, kind):
    layout = Device(torch.device(kind)).layout
    assert (layout == torch.contiguous_format) == (kind == "mps")
    monkeypatch.setattr(Device, "layout", layout)
    colour = replace(data, images=np.repeat(data.images, 3, axis=3))
    for trainer in (ImageTrainer(colour), ImageTrainer(data, backbone=small_backbone())):
        fit, seen = fit_on(Device(CPU), trainer, SMALL), []
        for layer in fit.network.modules():
            if isinstance(layer, nn.Conv2d):
                layer.register_forward_hook(lambda _, __, output, seen=seen: seen.append(output))
        fit.train_epoch()
        assert seen and all(output.is_contiguous(memory_format=layout) for output in seen)


@pytest.mark.parametrize(
    ("generation", "half"), [(6, None), (7, torch.float16), (8, torch.bfloat16)]
)
def test_half_precision_follows_the_gpus_generation(monkeypatch, generation, half):
    pretend(monkeypatch, torch.cuda, is_available=True, get_device_capability=(generation, 0))
    pretend(monkeypatch, torch.cuda, current_device=0, get_arch_list=["sm_60", "sm_70", "sm_80"])
    device = Device.choose(None, mixed_precision=True)
    assert (device.where.type, device.half) == ("cuda", half)
    assert device.scaler().is_enabled() == (half == torch.float16)
    assert Device.choose(None).half is None


@pytest.mark.parametrize("native", [True, False])
def test_a_cpu_trains_in_bfloat16_only_if_native_and_scores_in_float32(data, monkeypatch, native):
    pretend(monkeypatch, torch.cpu, _is_avx512_bf16_supported=native)
    trainer, kinds = ImageTrainer(data), []
    fit = fit_on(Device.choose("cpu", mixed_precision=True), trainer, {"batch_size": 99})
    fit.network.stages[1].register_forward_hook(lambda _, __, out: kinds.append(out.dtype))
    fit.train_epoch()
    fit.outputs(trainer.splits.validation)
    assert kinds == [torch.bfloat16 if native else torch.float32, torch.float32, torch.float32]


def test_scaled_gradients_train_as_plain_ones_do(data, monkeypatch):
    def trained():
        with seeded(0):
            (fit := fit_on(Device(CPU), ImageTrainer(data), SMALL)).train_epoch()
        return fit.outputs(np.arange(10))

    plain = trained()
    monkeypatch.setattr(Device, "scaler", lambda _: torch.amp.GradScaler("cpu"))
    assert trained() == pytest.approx(plain, abs=1e-3)


def test_muon_evens_out_a_gradient_and_outlives_an_overflow():
    weight = nn.Parameter(torch.zeros(4, 4, 1, 1))
    muon = Muon([weight], 0, Device(CPU))
    weight.grad = torch.diag(torch.tensor([1.0, 0.3, 0.1, torch.inf])).view(4, 4, 1, 1)
    muon.step(rate=1)
    steps = -weight.detach().view(4, 4).diag()
    assert steps[3] == 0 and steps[:3].min() > 0.5 * steps.max() > 0


def test_data_stays_where_it_takes_a_quarter_of_the_free_memory(monkeypatch):
    pretend(
        monkeypatch, torch.cuda, mem_get_info=(300, 999), memory_reserved=150, memory_allocated=50
    )
    device = Device(torch.device("cuda"))
    assert device.has_room_for(100) and not device.has_room_for(101)
    assert not Device(CPU).has_room_for(1)


def with_memory_for(fit, most, error):
    sizes = []

    def spend(_, inputs):
        if len(inputs[0]) > most:
            raise error
        sizes.append(len(inputs[0]))

    fit.network.register_forward_pre_hook(spend)
    return sizes


@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError("CUDA"), RuntimeError("MPS backend out of memory")]
)
def test_without_memory_the_data_leaves_and_batches_split_to_the_same_step(
    data, monkeypatch, caplog, error
):
    pretend(monkeypatch, Device, has_room_for=True)
    trainer = ImageTrainer(data, backbone=small_backbone())  # which has no batch norm
    params = SMALL | {"augmentation": 0, "mirror": False, "dropout": 0, "optimizer": "sgd"}
    answers = []
    for most in (99, 5):
        with seeded(0):
            fit = fit_on(Device(CPU), trainer, params | {"batch_size": 99})
            sizes = with_memory_for(fit, most, error)
            fit.train_epoch()
        assert sum(sizes) == len(trainer.splits.folds[0][0])
        answers.append(fit.outputs(trainer.splits.validation))
        assert fit._feed.evict() == (most == 99)
    assert answers[1] == pytest.approx(answers[0], abs=1e-5) and "8 parts" in caplog.text


@pytest.mark.parametrize("optimizer", ["adamw", "sgd", "muon"])
@pytest.mark.parametrize("short", [(Device, "place"), (torch, "zeros_like")])
def test_the_data_makes_room_for_the_weights_and_the_optimisers_state(
    data, monkeypatch, optimizer, short
):
    pretend(monkeypatch, Device, has_room_for=True)
    trainer, params = ImageTrainer(data), SMALL | {"optimizer": optimizer}
    expected = trainer.runner.train(params, 0).outputs
    allocate, evict, evicted = getattr(*short), PixelFeed.evict, []

    def once_there_is_room(*args, **kwargs):
        if not evicted:
            raise torch.OutOfMemoryError()
        return allocate(*args, **kwargs)

    monkeypatch.setattr(*short, once_there_is_room)
    monkeypatch.setattr(PixelFeed, "evict", lambda feed: evicted.append(1) or evict(feed))
    assert np.array_equal(trainer.runner.train(params, 0).outputs, expected) and evicted


def test_what_never_fits_names_a_cure_and_other_errors_pass(data):
    for error, expected, message in (
        (torch.OutOfMemoryError(), MemoryError, "smaller network"),
        (RuntimeError("a bug"), RuntimeError, "a bug"),
    ):
        with_memory_for(fit := fit_on(Device(CPU), ImageTrainer(data), SMALL), 1, error)
        with pytest.raises(expected, match=message):
            fit.train_epoch()


def test_a_backbone_that_refuses_mixed_types_trains_in_float32(data, monkeypatch):
    class Blend(nn.Conv2d):
        def forward(self, images):
            return torch.lerp(images, super().forward(images), 0.5)

    pretend(monkeypatch, torch.cpu, _is_avx512_bf16_supported=True)
    assert (
        0
        <= ImageTrainer(data, backbone=nn.Sequential(Blend(3, 3, 1)), max_epochs=1)({"frozen": 0})
        <= 1
    )


def test_sgd_has_its_momentum_before_a_step_that_may_overflow(data):
    optimizer = fit_on(Device(CPU), ImageTrainer(data), {"optimizer": "sgd"})._optimizer
    weights = optimizer.param_groups[0]["params"]
    assert not any(optimizer.state[weight]["momentum_buffer"].any() for weight in weights)


def test_cudnn_9s_words_for_a_lack_of_memory_are_known():
    def work():
        raise RuntimeError("cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED")

    with pytest.raises(MemoryError):
        Device.choose("cpu").persist(work, lambda: False)


def test_a_numbered_gpu_is_refused_with_several_workers():
    trainer = ImageTrainer(draw_phantoms(40, 8))
    trainer._device = "cuda:1"
    with pytest.raises(ValueError, match="CUDA_VISIBLE_DEVICES=1"):
        quiet_tune(trainer, None, n_trials=1, n_workers=2)
