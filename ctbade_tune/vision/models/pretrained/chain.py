"""Which of a network's modules simply pass one tensor on, found by watching it run.

Neither library has stages that run apart for all of its families, and `torch.fx` traces only some.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn


class Seen(NamedTuple):
    """A tensor at one moment. A residual's `+=` keeps the object, and raises its version."""

    tensor: Tensor
    version: int

    def is_(self, other: Seen | None) -> bool:
        return other is not None and self.tensor is other.tensor and self.version == other.version


@dataclass
class Call:
    name: str
    module: nn.Module
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    input: Seen | None  # the first argument
    output: Seen | None = None  # or the first of several
    children: list[Call] = field(default_factory=list)


def first_of(output: Any) -> Any:
    return output if isinstance(output, Tensor) or not output else output[0]


def _seen(value: Any) -> Seen | None:
    return Seen(value, value._version) if isinstance(value, Tensor) else None


def calls_of(network: nn.Module, batch: Tensor) -> list[Call]:
    """In the order in which they began, so the first is the network's own."""
    calls: list[Call] = []
    stack: list[Call] = []

    def begin(name: str, module: nn.Module, args: Any, kwargs: Any) -> None:
        first = next(iter([*args, *kwargs.values()]), None)
        calls.append(call := Call(name, module, args, kwargs, _seen(first)))
        if stack:
            stack[-1].children.append(call)
        stack.append(call)

    def end(module: nn.Module, args: Any, output: Any) -> None:
        several = isinstance(output, tuple | list) or hasattr(output, "to_tuple")
        stack.pop().output = _seen(first_of(output) if several else output)

    hooks = []
    try:
        for name, module in network.named_modules():
            hooks.append(module.register_forward_pre_hook(partial(begin, name), with_kwargs=True))
            hooks.append(module.register_forward_hook(end))
        with torch.no_grad():
            network(batch)
    finally:
        for hook in hooks:
            hook.remove()
    return calls


def longest_chain(call: Call) -> list[Call]:
    """Calls that each take the output of the one before, and end in that of `call`."""
    return max(_chains(call), key=len)


def chain_to(call: Call, end: Call) -> list[Call]:
    """Return the longest chain that ends in `end`, which is a call at any depth inside `call`."""
    return longest_chain(replace(call, children=_leading_to(call, end), output=end.output))


def _leading_to(call: Call, end: Call) -> list[Call]:
    """Return the calls up to `end`, with any that encloses it replaced by its own children."""
    for at, child in enumerate(call.children):
        if inner := [child] if child is end else _leading_to(child, end):
            return call.children[:at] + inner
    return []


def _chains(call: Call) -> list[list[Call]]:
    """The last goes back the furthest. The others stop inside one of its members."""
    chains, chain, wanted = [], list[Call](), call.output
    for child in reversed(call.children):
        if not (child.input and child.output and child.output.is_(wanted)):
            continue
        *partway, inner = _chains(child)
        whole = bool(inner) and child.input.is_(inner[0].input)
        chains += [each + chain for each in ([*partway] if whole else [*partway, inner])]
        chain, wanted = (inner if whole else [child]) + chain, child.input
    return [*chains, chain]
