"""`Kind` holds everything that differs between ways to train, so that nothing else has to ask."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from torch import nn

from ctbade_tune.core.parameters import Parameter, Params
from ctbade_tune.vision.models.members import Backbones, Member, Weights
from ctbade_tune.vision.models.networks import MemberNetwork, Shape
from ctbade_tune.vision.training.context import Folds, Report, Training, TrainingContext

Check = Callable[[str, Any], None]  # It raises ValueError for a parameter's senseless value.
Options = Mapping[str, list[Any]]  # These are values that span each parameter of a space.

SECONDS_TO_BUILD = 0.3
A_STORED_PIXEL = 100  # This is the work to fetch a pixel of a stack, and to resize it.


class Speed(NamedTuple):
    """These are multiply-adds a second, each on the device that does that work."""

    inference: float
    training: float
    solving: float


class Size(NamedTuple):
    """This is one network's cost, in the multiply-adds that a convolution does in that time.

    Attributes:
        parameters: without the last layer's, so that it is never too many.
        predicting: the work to predict one case.
        training: the work to train on one case.
        updating: the work to update the weights, once a step.
    """

    parameters: int
    predicting: float
    training: float = 0.0
    updating: float = 0.0


class Kind(ABC):
    """A kind is a way to train a model. It has no state, and is given complete `params`.

    Attributes:
        name: the value of the parameter "kind".
        uses_backbone: whether it needs a pretrained network, which "backbone" names.
        needs_volumes: whether each case must be one volume.
        ranges: its part of the space of `backbone="auto"`.
        gpu_ranges: what that part gains on a GPU.
        stack_ranges: what it gains where cases are stacks of slices.
        stack_defaults: the defaults that are added or changed there.
        defaults: a value for each of its parameters. Kinds that share a name share its default.
        implied: values that hold unless the user names them, and that may differ between kinds.
        checks: for its parameters. One without a check must be a number of at least 0.
        architecture: the parameters that decide a network's size and latency.
        shrinkable: the parameters to lower when an opening trial is beyond the limits.
        time_share: its weight in sharing out the opening's time. The largest goes first.
        is_cheap: whether a trial takes seconds and kilobytes once its features are cached. Such a
            kind opens on every backbone, and all of its trials keep their files.
    """

    name: ClassVar[str]
    uses_backbone: ClassVar[bool] = False
    needs_volumes: ClassVar[bool] = False
    ranges: ClassVar[Mapping[str, Parameter]]
    gpu_ranges: ClassVar[Mapping[str, Parameter]] = {}
    stack_ranges: ClassVar[Mapping[str, Parameter]] = {}
    stack_defaults: ClassVar[Params] = {}
    defaults: ClassVar[Params]
    implied: ClassVar[Params] = {}
    checks: ClassVar[Mapping[str, Check]] = {}
    architecture: ClassVar[tuple[str, ...]]
    shrinkable: ClassVar[tuple[str, ...]] = ()
    time_share: ClassVar[float]
    is_cheap: ClassVar[bool] = False

    @property
    def parameters(self) -> set[str]:
        return {*self.defaults, *self.stack_defaults, *self.implied}

    @abstractmethod
    def describe(self, params: Params) -> str:
        """Return a few words on this configuration, for the progress lines and the report."""

    # How it is fitted.

    def warm_up(self, context: TrainingContext, options: Options) -> None:
        """Compute what all trainings with these values of the parameters share."""
        return

    @abstractmethod
    def train(
        self, context: TrainingContext, params: Params, folds: Folds, report: Report | None
    ) -> Training:
        """Train on these folds. The random generators are already seeded."""

    # What it costs.

    @abstractmethod
    def size(self, context: TrainingContext, params: Params) -> Size:
        """Estimate one network's size without building it, since the search asks very often."""

    @abstractmethod
    def seconds(
        self, context: TrainingContext, params: Params, speed: Speed, is_cached: bool
    ) -> float:
        """Estimate the time for one network. `is_cached` says that its `features` are at hand."""

    def networks_in_trial(self, context: TrainingContext) -> int:
        return context.scored_folds

    def features(self, params: Params) -> frozenset[Hashable]:
        """Return keys for the features that a trial leaves in the cache for later ones."""
        return frozenset()

    def useful_steps(self, context: TrainingContext, params: Params) -> tuple[int, int]:
        """Return how many `steps` are enough to learn from, and how many are the most of use."""
        return 0, 0

    def follow_ups(self, params: Params) -> list[Params]:
        """Return changes to an opening trial that cost next to nothing once it has run."""
        return []

    # Its member of a model. The first three methods are described in `Architecture`.

    @abstractmethod
    def network(self, params: Params, backbones: Backbones, shape: Shape) -> MemberNetwork: ...

    def pretrained_weights(self, params: Params, backbones: Backbones) -> Weights:
        return {}

    def split(
        self, networks: Sequence[MemberNetwork], params: Params, backbones: Backbones
    ) -> tuple[nn.Module, list[nn.Module]]:
        return nn.Identity(), list(networks)

    def merge_key(self, params: Params) -> Hashable | None:
        """Return a key that is equal for members which `merge` can make into one network."""
        return None

    def merge(self, members: Sequence[Member]) -> Member:
        """Return one member whose output is the weighted sum of these members' outputs."""
        raise NotImplementedError


def slice_words(params: Params) -> str:
    """Return which slices a network sees, as words for `Kind.describe`."""
    axes = " along each axis" if params.get("axes", 1) > 1 else ""
    return f", on {params['slices']} slices{axes}" if "slices" in params else ""


def family(params: Params) -> tuple[str, str]:
    """Return the kind and the backbone. Trials of one family make much the same mistakes."""
    return params["kind"], params.get("backbone", "")
