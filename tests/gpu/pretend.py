"""A pretend CUDA device, on which whole jobs run without a GPU.

Tensors stay on the CPU. The storage of those that are sent to `cuda` or made there is marked, so
views, parameters and saved tensors share the mark. A dispatch mode sees every operator, those of
the backward pass too: it spreads the marks and refuses what CUDA refuses. A function mode answers
for `.device`, `.to`, `.numpy` and the like.

It does not show CUDA's own kernels (their rounding, order of addition, workspaces and speed),
races between the host and the device, streams, or a second GPU. Other threads and processes do not
see it.
"""

import sys
import weakref
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest import mock

import torch
import torch._dynamo  # It keeps what torch.cuda says when it is first imported.
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tests.gpu.usage import KIND_OF, Usage, tensors_in

CUDA = torch.device("cuda", 0)
ARCH_LIST = ("sm_70", "sm_75", "sm_80", "sm_86", "sm_90", "sm_100", "sm_120", "compute_120")

_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_", "_unsafe_index"}
_ACROSS_DEVICES = {"copy_", "set_", "_has_compatible_shallow_copy_type", "is_same_size"}
_WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "bincount"}
_FROM_DATA = (torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor)
_ANSWERS = {
    Tensor.device.__get__: CUDA,
    Tensor.is_cuda.__get__: True,
    Tensor.is_cpu.__get__: False,
    Tensor.get_device: 0,
}


@contextmanager
def pretend_cuda(**properties):
    """Give this thread a `PretendGpu` with these properties as cuda:0, until the block ends."""
    gpu = PretendGpu(**properties)
    with ExitStack() as stack:
        for owner, replacements in _replacements(gpu).items():
            for name, replacement in replacements.items():
                stack.enter_context(_replaced(owner, name, replacement))
        places = [(0, gpu.tag_of, gpu.restored), *torch.serialization._package_registry]
        stack.enter_context(mock.patch.object(torch.serialization, "_package_registry", places))
        _clear_cached_answers()
        stack.callback(_clear_cached_answers)
        with gpu, _Calls(gpu):
            yield gpu


class PretendGpu(Usage):
    """This is the device's state, and the dispatch mode that applies CUDA's rules to operators.

    Attributes:
        allocated: the bytes that its tensors take now.
        cap: the bytes beyond which it raises `torch.OutOfMemoryError`.
        waits: how often the host has waited for it, as in `.item()` and `.cpu()`.
    """

    def __init__(self, name="Pretend GPU", capability=(9, 0), memory_gb=80, arch_list=ARCH_LIST):
        super().__init__()
        self.name, self.capability, self.arch_list = name, capability, list(arch_list)
        self.memory = self.cap = int(memory_gb * 2**30)
        self.allocated = self.peak = self.waits = self.shortages = 0
        self.generator = torch.Generator().manual_seed(0)
        self.in_call = False  # whether the running torch function was given a device tensor
        self.destination = None  # True or False while that function has a device= to obey
        self._marked, self._failures = set(), []

    def run_out_of_memory(self, at="convolution", times=1):
        """Make the next operators of that kind raise `torch.OutOfMemoryError`, so many times."""
        self._failures += [at] * times

    def holds(self, tensor):
        with torch._C.DisableTorchFunction():
            return torch._C._has_storage(tensor) and tensor.untyped_storage()._cdata in self._marked

    def mark(self, storage):
        if (key := storage._cdata) in self._marked:
            return
        if self.allocated + (size := storage.nbytes()) > self.cap:
            self._fail(f"Tried to allocate {size} bytes, with {self.allocated} of {self.cap} used")
        self._marked.add(key)
        self.allocated += size
        self.peak = max(self.peak, self.allocated)
        weakref.finalize(storage, self._free, key, size)

    def _free(self, key, size):
        self._marked.remove(key)
        self.allocated -= size

    def _fail(self, reason):
        self.shortages += 1
        raise torch.OutOfMemoryError(f"CUDA out of memory. {reason}.")

    def tag_of(self, storage):
        """Return the place that `torch.save` records for a storage on this device."""
        return str(CUDA) if storage._cdata in self._marked else None

    def restored(self, storage, place):
        """Return a storage that `torch.load` has read, if its place is this device."""
        if not place.startswith("cuda"):
            return None
        self.mark(storage)
        return storage

    @contextmanager
    def making_on(self, destination):
        before, self.destination = self.destination, destination
        try:
            yield
        finally:
            self.destination = before

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, operator.__name__.partition(".")[0]
        with torch._C.DisableTorchFunction():
            inputs = tensors_in([*args, *kwargs.values()])
            held = [tensor for tensor in inputs if self.holds(tensor)]
        self._count(operator, held)
        # The backward pass makes tensors of its own in C++, whose device only their use reveals.
        in_backward = torch._C._current_graph_task_id() != -1
        on_device = bool(held)
        if self.destination is not None:
            on_device = self.destination
        elif (not inputs or name == "lift_fresh") and not in_backward:
            on_device = self.in_call
        if held:
            self._admit(operator, name, args, kwargs, in_backward)
        if not on_device:
            return operator(*args, **kwargs)
        output = self._run(operator, args, kwargs)
        if in_backward or name not in _ACROSS_DEVICES:
            for tensor in tensors_in([output]):
                self.mark(tensor.untyped_storage())
        return output

    def _admit(self, operator, name, args, kwargs, in_backward):
        """Raise what CUDA would for an operator that has an input on the device."""
        if (kind := KIND_OF.get(name, name)) in self._failures:
            self._failures.remove(kind)
            self._fail(f"The {kind} was told to fail")
        if kind == "matrix product" and not (args[0].is_floating_point() or args[0].is_complex()):
            raise RuntimeError(f"\"{name}_cuda\" not implemented for '{args[0].dtype}'")
        if name in _INDEXING:
            if not self.holds(args[0]) and not in_backward:
                raise RuntimeError(
                    "indices should be either on cpu or on the same device as the indexed tensor "
                    "(cpu)"
                )
            masks = [index for index in tensors_in(args[1]) if index.dtype == torch.bool]
            self.waits += any(map(self.holds, masks))
            args = (args[0], *args[2:])
        self.waits += name in _WAITING or (name == "copy_" and not self.holds(args[0]))
        if in_backward or name in _ACROSS_DEVICES:
            return
        written = tensors_in([args[0] if name.endswith("_") else None, kwargs.get("out")])
        read = [value for value in (*args, *kwargs.values()) if not _is_scalar(value)]
        if not all(map(self.holds, written + tensors_in(read))):
            raise RuntimeError(
                "Expected all tensors to be on the same device, but found at least two devices, "
                f"cuda:0 and cpu! (in {operator})"
            )

    def _run(self, operator, args, kwargs):
        """Run an operator on the device, which has a stream of random numbers of its own."""
        if torch.Tag.nondeterministic_seeded not in operator.tags:
            return operator(*args, **kwargs)
        if kwargs.get("generator") is not None:
            raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
        hosts = torch.get_rng_state()
        torch.set_rng_state(self.generator.get_state())
        try:
            return operator(*args, **kwargs)
        finally:
            self.generator.set_state(torch.get_rng_state())
            torch.set_rng_state(hosts)


class _Calls(TorchFunctionMode):
    """This function mode answers the calls that name a device or ask for one."""

    def __init__(self, gpu):
        super().__init__()
        self._gpu = gpu

    def __torch_function__(self, function, types, args=(), kwargs=None):
        gpu, kwargs, name = self._gpu, kwargs or {}, getattr(function, "__name__", "")
        if name == "__get__" and function not in _ANSWERS:
            return function(*args)
        if not set(types) <= {Tensor, torch.nn.Parameter}:  # A tracer's tensors are not ours.
            return function(*args, **kwargs)
        held = any(map(gpu.holds, tensors_in([*args, *kwargs.values()])))
        if held and function in _ANSWERS:
            return _ANSWERS[function]
        if function in (Tensor.to, Tensor.cuda, Tensor.cpu, Tensor.type_as):
            return self._to(function, args[0], args[1:], kwargs)
        if function is Tensor.pin_memory:
            if held:
                raise RuntimeError("cannot pin a cuda tensor: only dense CPU tensors can be pinned")
            return args[0].clone()
        if held and name in ("numpy", "__array__"):
            raise TypeError(
                "can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() to copy the "
                "tensor to host memory first."
            )
        if kwargs.get("pin_memory"):
            kwargs = kwargs | {"pin_memory": False}
        if function in _FROM_DATA:
            return self._from_data(function, args, kwargs)
        if kwargs.get("device") is not None and name != "_parse_to":
            if to_device := _is_cuda(kwargs["device"]):
                kwargs = kwargs | {"device": "cpu"}
            with gpu.making_on(to_device):
                return function(*args, **kwargs)
        return self._on_device(function, args, kwargs) if held else function(*args, **kwargs)

    def _on_device(self, function, args, kwargs):
        """Call a function on device tensors, with the CPU's autocast standing in for CUDA's."""
        gpu = self._gpu
        gpu.waits += function is Tensor.tolist
        before = gpu.in_call, torch.is_autocast_enabled("cpu"), torch.get_autocast_dtype("cpu")
        gpu.in_call = True
        torch.set_autocast_enabled("cpu", torch.is_autocast_enabled("cuda"))
        torch.set_autocast_dtype("cpu", torch.get_autocast_dtype("cuda"))
        try:
            if function is not Tensor.__deepcopy__:
                return function(*args, **kwargs)
            waits, copy = gpu.waits, function(*args, **kwargs)  # It copies the bare storage.
            for tensor in tensors_in([copy, copy.grad]):
                gpu.mark(tensor.untyped_storage())
            gpu.waits = waits
            return copy
        finally:
            gpu.in_call = before[0]
            torch.set_autocast_enabled("cpu", before[1])
            torch.set_autocast_dtype("cpu", before[2])

    def _to(self, function, tensor, args, kwargs):
        options = {key: kwargs[key] for key in ("copy", "memory_format") if key in kwargs}
        if function in (Tensor.cuda, Tensor.cpu):
            to_device, dtype = function is Tensor.cuda, None
        elif args and isinstance(args[0], Tensor):
            to_device, dtype = self._gpu.holds(args[0]), args[0].dtype
        else:
            known = {key: value for key, value in kwargs.items() if key not in options}
            device, dtype, *_ = torch._C._nn._parse_to(*args, **known)
            if device is not None and device.type == "meta":
                return function(tensor, *args, **kwargs)
            to_device = self._gpu.holds(tensor) if device is None else _is_cuda(device)
        return self._moved(tensor.to(dtype=dtype or tensor.dtype, **options), to_device)

    def _from_data(self, function, args, kwargs):
        device = kwargs.get("device")
        if device is None:
            to_device = isinstance(args[0], Tensor) and self._gpu.holds(args[0])
        elif to_device := _is_cuda(device):
            kwargs = kwargs | {"device": "cpu"}
        made = function(*args, **kwargs)
        if made.is_leaf and made.requires_grad and made is not args[0]:
            return self._moved(made.detach(), to_device).requires_grad_()
        return self._moved(made, to_device)

    def _moved(self, tensor, to_device):
        if self._gpu.holds(tensor) == to_device:
            return tensor
        return _Transfer.apply(tensor, self._gpu, to_device)


class _Transfer(torch.autograd.Function):
    """This copies a tensor between the host and the device, and its gradient the other way."""

    @staticmethod
    def forward(context, tensor, gpu, to_device):
        context.way_back = gpu, not to_device
        gpu.waits += not to_device
        with gpu.making_on(to_device):
            return tensor.clone()

    @staticmethod
    def backward(context, gradient):
        return _Transfer.apply(gradient, *context.way_back), None, None


def _is_scalar(value):
    """CUDA takes a CPU tensor without dimensions as a plain number."""
    return isinstance(value, Tensor) and value.ndim == 0


def _is_cuda(device):
    device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
    if device.type == "cuda" and device.index:
        raise RuntimeError("CUDA error: invalid device ordinal")
    return device.type == "cuda"


def _replacements(gpu):
    """Return, for each module of torch, the functions that answer for the pretend device."""

    def constant(value):
        return lambda *_, **__: value

    def synchronize(device=None):
        gpu.waits += 1

    def set_fraction(fraction, device=None):
        gpu.cap = int(fraction * gpu.memory)

    def reset_peak(device=None):
        gpu.peak = gpu.allocated

    group = torch._C._group_tensors_by_device_and_dtype

    def grouped(lists, *more):
        return {
            (CUDA if gpu.holds(found[0][0][0]) else device, dtype): found
            for (device, dtype), found in group(lists, *more).items()
        }

    major, minor = gpu.capability
    properties = SimpleNamespace(
        name=gpu.name, major=major, minor=minor, total_memory=gpu.memory, multi_processor_count=100
    )
    cuda = {
        "is_available": constant(True),
        "init": constant(None),
        "device_count": constant(1),
        "current_device": constant(0),
        "_exchange_device": constant(0),
        "_maybe_exchange_device": constant(0),
        "get_device_properties": constant(properties),
        "get_device_name": constant(gpu.name),
        "get_device_capability": constant(gpu.capability),
        "get_arch_list": constant(gpu.arch_list),
        "is_current_stream_capturing": constant(False),
        "synchronize": synchronize,
        "empty_cache": constant(None),
        "set_per_process_memory_fraction": set_fraction,
        "mem_get_info": lambda device=None: (gpu.memory - gpu.allocated, gpu.memory),
        "memory_allocated": lambda device=None: gpu.allocated,
        "memory_reserved": lambda device=None: gpu.allocated,
        "max_memory_allocated": lambda device=None: gpu.peak,
        "reset_peak_memory_stats": reset_peak,
        "memory_stats": lambda device=None: {"num_ooms": gpu.shortages},
        "manual_seed": gpu.generator.manual_seed,
        "manual_seed_all": gpu.generator.manual_seed,
        "get_rng_state": lambda device=None: gpu.generator.get_state(),
        "set_rng_state": lambda state, device=None: gpu.generator.set_state(state),
    }
    stream = SimpleNamespace(is_capturing=constant(False))
    return {
        torch.cuda: cuda,
        torch.accelerator: {"current_stream": constant(stream), "synchronize": synchronize},
        torch.backends.cuda: {"is_built": constant(True)},
        torch._C: {"_group_tensors_by_device_and_dtype": grouped},
    }


@contextmanager
def _replaced(owner, name, replacement):
    """Replace a function for the block, even for a module that imports it by name meanwhile."""
    original = current = getattr(owner, name)
    try:
        current = replacement
        setattr(owner, name, lambda *args, **kwargs: current(*args, **kwargs))
        yield
    finally:
        current = original
        setattr(owner, name, original)


def _clear_cached_answers():
    """transformers remembers whether there is a GPU."""
    for name, function in vars(sys.modules.get("transformers.utils.import_utils", sys)).items():
        if ("cuda" in name or "gpu" in name) and hasattr(function, "cache_clear"):
            function.cache_clear()
