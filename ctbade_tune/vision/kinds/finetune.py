"""This kind trains the later stages of a pretrained backbone."""

from __future__ import annotations

import copy
import itertools
from functools import partial

from torch import Tensor, nn

from ctbade_tune.core.parameters import Choice, Float, Params
from ctbade_tune.vision.kinds import descent
from ctbade_tune.vision.kinds.base import Options, Size
from ctbade_tune.vision.kinds.descent import A_PIXEL, A_WEIGHT, GradientDescent, of_a_case
from ctbade_tune.vision.kinds.pretrained import backbone_of, backbone_words, stage_costs
from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.members import Backbones
from ctbade_tune.vision.models.networks import Network, Shape, pooled, shared_stages
from ctbade_tune.vision.models.slicing import Slicing
from ctbade_tune.vision.training.augment import augment, crop_and_shade
from ctbade_tune.vision.training.cache import Extraction, Views
from ctbade_tune.vision.training.context import TrainingContext
from ctbade_tune.vision.training.feeds import CachedFeed, Feed

# With a "transfer", the frozen stages run once on these views of each image, and not at each step.
# Stacks have too many slices for that.
_VIEWS = {"general": Views(6, partial(augment, strength=0.7)), "scans": Views(10, crop_and_shade)}
_LARGEST_HALF = 65504


class FineTuning(GradientDescent):
    """`frozen` is the share of the first stages that stay, and `dropped` of the last that go."""

    name = "finetune"
    uses_backbone = True
    ranges = {
        "frozen": Float(0.0, 0.7, step=0.1),
        "dropped": Choice([0.0, 0.22, 0.45], ordered=True),
        **descent.RANGES,
    }
    defaults = {"frozen": 0.3, "dropped": 0.22, **descent.DEFAULTS}
    implied = {"optimizer": "adamw"}
    checks = {**descent.CHECKS, **dict.fromkeys(("frozen", "dropped"), descent.check_share)}
    architecture = "dropped", "mirror", "both_ways"
    time_share, most_epochs, enough_steps = 0.19, 12, 120

    def describe(self, params: Params) -> str:
        return "{} fine-tuned{}".format(*backbone_words(params))

    def resolution(self, params: Params, backbones: Backbones, shape: Shape) -> int:
        return backbone_of(params, backbones).size

    def network(self, params: Params, backbones: Backbones, shape: Shape) -> Network:
        backbone = backbone_of(params, backbones)
        slicing = Slicing.of(params, shape.depth)
        return backbone.network(shape.outputs, params).taking(shape.size, backbone.size, slicing)

    def common_stages(self, networks: list[Network], params: Params, backbones: Backbones) -> int:
        return backbone_of(params, backbones).cut_within(shared_stages(networks))

    def trainable(self, context: TrainingContext, params: Params) -> Network:
        network = super().trainable(context, params)
        network.stages.requires_grad_(False)
        network.stages[_cut(backbone_of(params, context.backbones), params) :].requires_grad_()
        if params.get("transfer") == "scans":
            # On a CPU the gradients of depthwise filters take half of a step, and gain nothing.
            for layer in network.modules():
                if isinstance(layer, nn.Conv2d) and 1 < layer.groups == layer.in_channels:
                    layer.requires_grad_(False)
        return network

    def warm_up(self, context: TrainingContext, options: Options) -> None:
        shares = itertools.product(set(options["frozen"]), set(options.get("dropped", [0])))
        choices = [{"frozen": frozen, "dropped": dropped} for frozen, dropped in shares]
        for transfer in [] if context.data.depth else options.get("transfer", []):
            for name in dict.fromkeys(options["backbone"]):
                cuts = sorted({_cut(context.backbones[name], choice) for choice in choices})
                context.cache.get(_extraction(context, name, transfer), cuts, context.device)

    def feed(self, context: TrainingContext, params: Params) -> Feed:
        if "transfer" not in params or context.data.depth:
            return super().feed(context, params)
        extraction = _extraction(context, params["backbone"], params["transfer"])
        cut = _cut(context.backbones[params["backbone"]], params)
        return CachedFeed(context.cache, extraction, cut, params, context.device)

    def size(self, context: TrainingContext, params: Params) -> Size:
        backbone = context.backbones[params["backbone"]]
        side, cut = params.get("resolution", backbone.size), _cut(backbone, params)
        works, parameters = stage_costs(backbone, side, backbone.kept(params.get("dropped", 0)))
        step = 3 * sum(works[cut:])
        if "transfer" not in params or context.data.depth:
            step += sum(works[:cut]) + A_PIXEL * context.data.channels * side**2
        size = Size(parameters, sum(works) * (1 + params["mirror"]), step, A_WEIGHT * parameters)
        return of_a_case(size, context, params)


def _cut(backbone: Backbone, params: Params) -> int:
    """Return how many of the first stages are frozen."""
    return min(backbone.cut_at(params["frozen"]), backbone.kept(params.get("dropped", 0)))


def _extraction(context: TrainingContext, name: str, transfer: str) -> Extraction:
    backbone = context.backbones[name]

    def stages(count: int) -> nn.Sequential:
        return nn.Sequential(*copy.deepcopy(list(backbone.stages)[:count]))

    def storable(output: Tensor, cut: int) -> Tensor:
        output = pooled(output) if cut == len(backbone.stages) else output
        output = output.permute(0, 2, 3, 1) if output.ndim == 4 else output
        return output.float().clamp(-_LARGEST_HALF, _LARGEST_HALF).half()

    room = context.cache.most_bytes / len(context.backbones)
    return Extraction(f"{transfer} {name}", backbone.size, stages, storable, _VIEWS[transfer], room)
