"""Turns any network into a row of stages, each of which takes and gives maps of (N, C, H, W).

Tokens travel as a map one cell wide, and the last stage lays them out as the image's grid.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from ctbade_tune.vision.models.pretrained.chain import (
    Call,
    calls_of,
    chain_to,
    first_of,
    longest_chain,
)

_AS_IT_IS, _CHANNELS_LAST, _TOKENS, _GRID = range(4)


class Stage(nn.Module):
    """Gives maps of (N, C, H, W) to and from a body that has another layout of its own."""

    def __init__(self, body: nn.Module, takes: int, gives: int) -> None:
        super().__init__()
        self.body, self._takes, self._gives = body, takes, gives
        # As a buffer, the layouts count in the backbone's digest.
        self.register_buffer("layouts", torch.tensor([takes, gives]))

    def keep_tokens(self) -> None:
        """Make this stage give its tokens as a map one cell wide, and not as the image's grid."""
        self._gives = _TOKENS if self._gives == _GRID else self._gives

    def forward(self, maps: Tensor) -> Tensor:
        if self._takes != _AS_IT_IS:
            maps = maps.permute(0, 2, 3, 1).contiguous()
        takes_tokens = self._takes in (_TOKENS, _GRID)
        output: Tensor = self.body(maps.flatten(1, 2) if takes_tokens else maps)
        if self._gives == _AS_IT_IS:
            return output
        if self._gives == _GRID:
            output = _as_grid(output)
        return (output.unsqueeze(2) if output.ndim == 3 else output).permute(0, 3, 1, 2)


def _as_grid(tokens: Tensor) -> Tensor:
    """Return the tokens as a grid of patches, with the class token appended to every cell.

    Pooling the grid then gives the class token beside the mean of the patches.
    """
    side = math.isqrt(tokens.shape[1])
    patches = tokens[:, -(side**2) :]
    if tokens.shape[1] > side**2:
        patches = torch.cat([patches, tokens[:, :1].expand_as(patches)], 2)
    return torch.unflatten(patches, 1, (side, side))


class _Link(nn.Module):
    """Calls a module with the other arguments that it had in the network, such as a grid's size."""

    def __init__(self, call: Call) -> None:
        super().__init__()
        self.module, self._named = call.module, not call.args
        first, *others = [*call.kwargs] if self._named else [None, *call.kwargs]
        self._first, self._args = first, self._held(call.args[1:])
        self._kwargs = {name: self._held(call.kwargs[str(name)]) for name in others}

    def _held(self, value: Any) -> Any:
        """Return the value with its tensors as buffers, which save and move with the weights."""
        if isinstance(value, Tensor):
            self.register_buffer(name := f"given_{len(self._buffers)}", value.clone())
            return _Buffer(name)
        return tuple(map(self._held, value)) if isinstance(value, tuple | list) else value

    def _given(self, held: Any) -> Any:
        if isinstance(held, _Buffer):
            return getattr(self, held)
        return tuple(map(self._given, held)) if isinstance(held, tuple) else held

    def forward(self, features: Tensor) -> Any:
        kwargs = {str(name): self._given(value) for name, value in self._kwargs.items()}
        if self._named:
            return first_of(self.module(**{str(self._first): features}, **kwargs))
        return first_of(self.module(features, *self._given(self._args), **kwargs))


class _Buffer(str):
    pass


class _Reached(Exception):
    pass


class _OnTheWay(nn.Module):
    """Wraps a module that `_Reached` is raised through, and hides its call from torch's tracer."""

    def __init__(self, inner: nn.Module, is_end: bool) -> None:
        super().__init__()
        self.inner, self._is_end = inner, is_end

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._is_end:
            raise _Reached(next(iter([*args, *kwargs.values()])))
        return self.inner.forward(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        inner = vars(self).get("_modules", {}).get("inner")
        if inner is None or name.startswith("__"):  # It has no `inner` while it is copied.
            raise AttributeError(name)
        return inner if name == "inner" else getattr(inner, name)


class _Stem(nn.Module):
    """Runs a copy of the network up to the call `end`, and holds none of the later weights."""

    def __init__(self, calls: list[Call], end: Call, unused: Sequence[nn.Module] = ()) -> None:
        super().__init__()
        at = next(place for place, call in enumerate(calls) if call is end)
        earlier = {id(call.module) for call in calls[:at]}
        later = [call.module for call in calls[at:] if id(call.module) not in earlier]
        memo = dict.fromkeys(map(id, weights_of([*later, *unused])))  # These are copied as None.
        self.network = copy.deepcopy(calls[0].module, memo)
        on_the_way = {call.name for call in calls if f"{end.name}.".startswith(f"{call.name}.")}
        for name in sorted(on_the_way, key=len, reverse=True):
            parent, _, own = name.rpartition(".")
            wrapped = _OnTheWay(self.network.get_submodule(name), name == end.name)
            self.network.get_submodule(parent).register_module(own, wrapped)

    def forward(self, pixels: Tensor) -> Any:
        try:
            return self.network.forward(pixels)
        except _Reached as reached:
            return reached.args[0]


def weights_of(modules: Iterable[nn.Module]) -> list[Tensor]:
    return [tensor for module in modules for tensor in (*module.parameters(), *module.buffers())]


@torch.no_grad()
def stages_of(
    network: nn.Module, batch: Tensor, pooling: nn.Module | None = None
) -> list[nn.Module]:
    """Return as many stages as together give the network's output, and then one for `pooling`.

    `batch` has three different images or more.
    """
    calls = calls_of(network.eval(), batch[:1].clone())
    expected = network(batch[1:].clone())
    bodies = _checked_bodies(
        calls,
        longest_chain(calls[0]),
        batch[1:],
        lambda found: _agree(found, expected),
        [pooling] if pooling else [],
    )
    bodies = bodies or [network]
    if pooling is None:
        return with_maps(bodies, batch[:1], tokens=True)
    # Grad-CAM needs a grid, but a grid has no room for further tokens that the pooling reads.
    is_grid = expected.ndim == 3 and math.isqrt(expected.shape[1]) ** 2 == expected.shape[1]
    layouts = _layouts([*bodies, pooling], batch[:1], tokens=True)
    layouts[-2] = _GRID if is_grid else layouts[-2]
    return _wrapped([*bodies, pooling], layouts)


@torch.no_grad()
def stages_before(calls: list[Call], classifier: Call, batch: Tensor) -> list[nn.Module]:
    """Return stages that give what `classifier` gets, or the map or tokens it is pooled from.

    `calls` are of a run on one image, and `batch` has three different images or more.
    """
    whole = _Stem(calls, classifier).eval()
    seen, expected = classifier.input, whole(batch[1:].clone())
    earlier = calls[: next(at for at, call in enumerate(calls) if call is classifier)]
    outputs = [(call, call.output.tensor) for call in earlier if call.output]
    sources = [(call, out) for call, out in outputs if seen and _is_source(out, seen.tensor)]
    if not sources:
        return [whole]
    # The first is the outermost. A map or tokens go before a vector, since Grad-CAM needs them.
    end, _ = max(sources, key=lambda source: source[1].ndim > 2)
    chain = chain_to(calls[0], end)
    bodies = _checked_bodies(calls, chain, batch[1:], lambda found: _is_source(found, expected))
    if not bodies:
        return [whole]
    if not _pools_to(nn.Sequential(*bodies)(batch[1:].clone()), expected):
        bodies[-1] = nn.Sequential(bodies[-1], nn.ReLU())
    return with_maps(bodies, batch[:1], tokens=True)


def _agree(found: Tensor, expected: Tensor) -> bool:
    tolerance = 1e-4 * float(expected.abs().max())
    return found.shape == expected.shape and torch.allclose(found, expected, 1e-3, tolerance)


def _pools_to(output: Tensor, features: Tensor) -> bool:
    """Return whether the features are the output itself, its mean or its class token."""
    if output.ndim == 3:
        return _agree(output[:, 0], features) or _agree(output.mean(1), features)
    return _agree(output.mean((2, 3)) if output.ndim == 4 else output, features)


def _is_source(output: Tensor, features: Tensor) -> bool:
    """Return whether the output pools to the features, if need be after a ReLU.

    DenseNets call their last ReLU as a function, which no hook sees.
    """
    return _pools_to(output, features) or _pools_to(output.relu(), features)


def _checked_bodies(
    calls: list[Call],
    chain: list[Call],
    batch: Tensor,
    is_right: Callable[[Tensor], bool],
    unused: Sequence[nn.Module] = (),
) -> list[nn.Module]:
    """Return the finest split of the chain whose output on other images is right, if any is."""
    # A link's other arguments may depend on the image. Then the chain begins after that link.
    for start in [at for at, call in enumerate(chain) if at == 0 or _begins_stage(call)]:
        with suppress(Exception):
            bodies = _bodies(calls, chain[start:], unused)
            if is_right(nn.Sequential(*bodies)(batch.clone())):
                return bodies
    return []


def _begins_stage(call: Call) -> bool:
    """Return whether the call has filters, since norms and activations join the stage before."""
    has_filters = any(weight.ndim > 1 for weight in call.module.parameters())
    return has_filters and call.input is not None and call.input.tensor.ndim in (3, 4)


def _bodies(calls: list[Call], chain: list[Call], unused: Sequence[nn.Module]) -> list[nn.Module]:
    chain = chain[next(at for at, call in enumerate(chain) if _begins_stage(call)) :]
    from_pixels = calls[0].input is not None and calls[0].input.is_(chain[0].input)
    bodies: list[Any] = [] if from_pixels else [_Stem(calls, chain[0], unused)]
    for call in chain:
        if _begins_stage(call):
            bodies.append(nn.Sequential())
        bodies[-1].append(_Link(call))
    return [body.eval() for body in bodies]


def with_maps(bodies: Sequence[nn.Module], batch: Tensor, tokens: bool) -> list[nn.Module]:
    """Return the bodies, wrapped where channels come last or, with `tokens`, tokens pass."""
    layouts = _layouts(bodies, batch, tokens)
    if layouts[-1] == _TOKENS:
        layouts[-1] = _GRID
    return _wrapped(bodies, layouts)


def _layouts(bodies: Sequence[nn.Module], batch: Tensor, tokens: bool) -> list[int]:
    """Return the layout of the batch, and then that of each body's output."""
    layouts, output = [_AS_IT_IS], batch.clone()
    with torch.no_grad():
        for body in bodies:
            output = body(output)
            layouts.append(_layout(output, layouts[-1], tokens))
    return layouts


def _wrapped(bodies: Sequence[nn.Module], layouts: Sequence[int]) -> list[nn.Module]:
    return [
        Stage(body, takes, gives) if takes or gives else body
        for body, takes, gives in zip(bodies, layouts, layouts[1:], strict=False)
    ]


def _layout(output: object, before: int, tokens: bool) -> int:
    """Return the output's layout. Images are square, so a map's equal sides are its H and W."""
    if not isinstance(output, Tensor) or output.ndim not in (3, 4):
        return _AS_IT_IS
    if output.ndim == 3:
        return _TOKENS if tokens else _AS_IT_IS
    _, first, second, third = output.shape
    if first == second == third:
        return _CHANNELS_LAST if before == _CHANNELS_LAST else _AS_IT_IS
    return _CHANNELS_LAST if first == second else _AS_IT_IS
