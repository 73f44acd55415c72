"""Finds which of a network's modules simply pass one tensor on, by watching it run.

Neither timm nor transformers has separable stages for every family, and `torch.fx` traces only
some families.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn


class Seen(NamedTuple):
    """Records a tensor with its version, which a residual's `+=` raises in the same object."""

    tensor: Tensor
    version: int

    def is_(self, other: Seen | None) -> bool:
        return other is not None and self.tensor is other.tensor and self.version == other.version


@dataclass
class Call:
    """Records one call of a module, with the calls that it made in turn as `children`."""

    name: str
    module: nn.Module
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    input: Seen | None  # This is the first argument.
    output: Seen | None = None  # Of several outputs, this is the first.
    children: list[Call] = field(default_factory=list)


def first_of(output: Any) -> Any:
    return output if isinstance(output, Tensor) or not output else output[0]


def _seen(value: Any) -> Seen | None:
    return Seen(value, value._version) if isinstance(value, Tensor) else None


def calls_of(network: nn.Module, batch: Tensor) -> list[Call]:
    """Run the network, and return its modules' calls as they began, with its own call first."""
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
    """Return the longest row of calls that feed one another and end in the output of `call`."""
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
    """Return the chains that end in the call's output.

    The last chain goes back the furthest, and the others begin inside one of its members.
    """
    chains, chain, wanted = [], list[Call](), call.output
    for child in reversed(call.children):
        if not (child.input and child.output and child.output.is_(wanted)):
            continue
        *partway, inner = _chains(child)
        whole = bool(inner) and child.input.is_(inner[0].input)
        chains += [start + chain for start in ([*partway] if whole else [*partway, inner])]
        chain, wanted = (inner if whole else [child]) + chain, child.input
    return [*chains, chain]
