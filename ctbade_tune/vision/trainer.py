"""The Trainer adapter turns the search's real vector into a trained CNN and its score.

    vector in the unit cube --decode--> hyperparameters --a kind's training--> validation score

The search knows only vectors and scores, and a kind knows only hyperparameters and images.
`ImageTrainer` stands between them. The kinds are in `kinds/`, and the labels' own loss and score
in `targets/`.
"""

from __future__ import annotations

import math
import os
import time
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from ctbade_tune.core.checks import check_between, check_flag, check_whole
from ctbade_tune.core.parameters import Params
from ctbade_tune.core.space import Space
from ctbade_tune.results.result import Result
from ctbade_tune.study.trainer.options import Parameters
from ctbade_tune.study.trainer.protocol import Attachment, Train
from ctbade_tune.study.trial import Trial
from ctbade_tune.vision.best_model import model_of_best_trial, warn_of_failing_kinds
from ctbade_tune.vision.models.backbones import BackboneSource
from ctbade_tune.vision.models.cost import COSTS
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.runner import Runner
from ctbade_tune.vision.setup.inputs import TrainingInputs
from ctbade_tune.vision.setup.joining import as_it_began, upgrade_trials
from ctbade_tune.vision.setup.settings import TrainerSettings
from ctbade_tune.vision.setup.split_images import SplitImages
from ctbade_tune.vision.targets.base import direction_of
from ctbade_tune.vision.training.pace import STEPS_DONE
from ctbade_tune.vision.wanted import Wanted

_File: TypeAlias = str | os.PathLike[str] | None


class ImageTrainer(TrainerSettings):
    """This is a training function for `tune`, with its own space. It never reads the test split.

    Args:
        data: an `ImageSet`, which has the target and the unit; or a source for `load_images`.
        space: replaces `self.space`. What a space leaves out is taken from `self.defaults`.
        max_epochs: by default 20 from scratch, which `tune_classifier` raises for a small set;
            with a backbone 4, or 8 for "scans"; with "auto" at most 60.
        metric: the validation score, by default the first of its target's. Classes have "auc",
            "accuracy" and "balanced_accuracy"; findings "auc"; grades "kappa" and "mae"; and values
            "mae" and "rmse".
        backbone: "auto" lets the search choose among heads on pretrained networks, fine-tuning
            and training from scratch; ["auto", name] adds a network to choose from. Or a timm or
            transformers model by its hub name or folder, a torchvision name, a module, or
            "file.py:function" that returns one. Among a list of them the search chooses.
        weights: a local file for the backbone, in place of torchvision's download; or a list.
        transfer: how the backbone is trained. "general" keeps it whole; "scans", for CT and X-ray
            images, leaves out its last stages and trains longer on larger images.
        cache_gb: the most disk that the frozen stages' output may take, for `transfer`.
        folds: score by grouped k-fold validation over the training and validation images.
        split_seed: for the splits that the data does not give.
        device: "cpu", "cuda", "cuda:1" or "mps". By default each process takes the best it has.
        mixed_precision: train in half precision where the hardware has it.

    Attributes:
        space (dict): the parameters that are searched. Edit it, or replace it.
        defaults (dict): the untuned configuration.
        data (ImageSet): the images.
    """

    def __init__(
        self,
        data: Any,
        *,
        space: Parameters | None = None,
        max_epochs: int | None = None,
        metric: str | None = None,
        backbone: BackboneSource | Sequence[BackboneSource] | None = None,
        weights: _File | Sequence[_File] = None,
        transfer: str = "general",
        cache_gb: float = 4.0,
        folds: int | None = None,
        split_seed: int = 0,
        device: str | None = None,
        mixed_precision: bool = True,
    ) -> None:
        check_whole("max_epochs", max_epochs)
        check_between("cache_gb", cache_gb, 0, math.inf)
        check_flag("mixed_precision", mixed_precision)
        started = time.monotonic()
        wanted, chosen_device = Wanted.of(backbone, weights, transfer), Device.choose(device)
        images = SplitImages.of(data, wanted, folds, split_seed)
        inputs = TrainingInputs.of(images, wanted, chosen_device, cache_gb)
        super().__init__(inputs, space, max_epochs, metric, device, mixed_precision)
        self.seconds_to_make = time.monotonic() - started  # They count toward a job's time limit.
        self.typed: Any = None  # The command sets its words, so that a job can advise the next one.

    def decode(self, vector: ArrayLike) -> Params:
        """Return the hyperparameters for a real vector, as `tune` does for each trial.

        The vector has a coordinate from 0 to 1 for each parameter of `space`. Parameters that do
        not apply to the chosen kind are left out.
        """
        return Space(self.space).decode(vector)

    def __call__(self, params: Mapping[str, Any], trial: Trial | None = None) -> Any:
        """Train these hyperparameters, and return the validation score after the last epoch.

        With a `trial` it also logs the network's size and latency, reports the learning curve,
        and saves the model in `trial.directory`. If `direction` has several objectives, the score
        comes in a dict.
        """
        if trial is None:
            return self.runner.score(self.runner.train(params, seed=0).outputs)
        runner = self._runner_for(trial)
        trial.log(runner.cost(params))
        trial.check_limits()  # A network that is too large or too slow ends here, untrained.
        training = runner.train(params, trial.seed, trial.report)
        runner.save(training, trial.directory)
        if steps := [m.params["steps"] for m in training.members if "steps" in m.params]:
            trial.log({STEPS_DONE: sum(steps) / len(steps)})
        score = runner.score(training.outputs)
        return score if isinstance(self.direction, str) else {self.metric: score}

    def _runner_for(self, trial: Trial) -> Runner:
        runner = self.runner
        if not self._setup:  # It is behind a user's function, so only the trial knows its study.
            runner = as_it_began(getattr(trial, "_run_dir", None), runner)
        if trial.number == 0:  # A job must end with a model, however late.
            runner = runner.without_deadline()
        return runner

    # `tune` calls the following, once each.

    def prepare(self, space: Parameters) -> None:
        """Refuse a space or a direction that this trainer cannot serve."""
        self.runner.options_of(space)
        first = self.metric, direction_of(self.metric)
        if isinstance(self.direction, Mapping) and next(iter(self.direction.items())) != first:
            raise ValueError(
                f"direction={self.direction!r} must begin with {first[0]!r}: {first[1]!r}, which "
                f"the epochs report; the others may be {list(COSTS)}"
            )

    def compute_shared_inputs(self) -> None:
        """Fill the feature cache, on each machine that trains."""
        self.runner.warm_up((self._setup or self).space)

    def conclude(self, result: Result) -> Attachment:
        """Make the best trial's networks the study's model."""
        runner = self.runner
        upgrade_trials(result.run_dir, runner)
        warn_of_failing_kinds(runner, result)
        runner.export(model_of_best_trial(runner, result), result.run_dir / "model")
        return {"model": "model"}, {}

    @property
    def training_function(self) -> Train:
        return self

    @property
    def is_built_in(self) -> bool:
        return type(self).__call__ is ImageTrainer.__call__
