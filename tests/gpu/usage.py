"""A record of what ran on a GPU and what on the host, for real and pretend GPUs alike."""

from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode

_KINDS = {
    "convolution": "convolution",
    "convolution gradient": "convolution_backward",
    "matrix product": "mm addmm addmm_ bmm baddbmm mv addmv dot",
    "factorisation": "linalg_cholesky_ex _linalg_solve_ex _linalg_eigh _linalg_svd linalg_qr",
}
KIND_OF = {name: kind for kind, names in _KINDS.items() for name in names.split()}


def tensors_in(values):
    """Return the plain tensors among `values` and their lists, but none of a tracer's."""
    found = []
    for value in values:
        if type(value) in (torch.Tensor, torch.nn.Parameter):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += tensors_in(value)
    return found


class Usage(TorchDispatchMode):
    """While it is entered, this counts operators by where they ran.

    Attributes:
        on_device: how often each kind of operator ran on the GPU, such as "convolution",
            "convolution gradient", "matrix product" or "factorisation". Others go by their name.
        on_host: the same for the CPU.
        precisions: for each of those four kinds, the types of number it ran in on the GPU.
    """

    def __init__(self):
        super().__init__()
        self.on_device, self.on_host = Counter(), Counter()
        self.precisions = {kind: set() for kind in _KINDS}

    def holds(self, tensor):
        return tensor.is_cuda

    def forget(self):
        """Start counting afresh."""
        for record in (self.on_device, self.on_host, *self.precisions.values()):
            record.clear()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self._count(operator, [tensor for tensor in tensors_in(args) if self.holds(tensor)])
        return operator(*args, **kwargs or {})

    def _count(self, operator, held):
        name = operator.__name__.partition(".")[0]
        kind = KIND_OF.get(name, name)
        (self.on_device if held else self.on_host)[kind] += 1
        if held and name in KIND_OF:
            self.precisions[kind].add(held[0].dtype)
