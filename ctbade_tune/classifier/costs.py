"""`CostModel` estimates how long a configuration takes: its arithmetic, over a measured speed."""

from __future__ import annotations

import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Hashable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ctbade_tune.core.parameters import Params
from ctbade_tune.core.records import TrialRecord
from ctbade_tune.files import TemporaryFolder
from ctbade_tune.study.executors.batch import run_all
from ctbade_tune.study.executors.choose import Workers
from ctbade_tune.study.trainer.adapter import as_trainer
from ctbade_tune.study.trial import Trial, TrialRequest
from ctbade_tune.vision.kinds.base import SECONDS_TO_BUILD, Speed, family
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.randomness import seeded
from ctbade_tune.vision.runner import Runner
from ctbade_tune.vision.training.pace import STEPS_DONE
from ctbade_tune.vision.training.ridge import solver_of

_NOMINAL_CPU, _NOMINAL_GPU = 6e10, 2e12
_TELLING_SECONDS = 1.0  # The time of a shorter trial is mostly overhead.


class CostModel:
    """This estimates seconds, and each finished trial corrects it. `params` must be complete."""

    def __init__(self, runner: Runner, speed: Speed) -> None:
        self._runner, self._speed = runner, speed
        self._ratios: dict[tuple[str, str], list[float]] = defaultdict(list)
        self._cached: set[Hashable] = set()

    def is_cached(self, params: Params) -> bool:
        """Return whether an earlier trial has left the features that this one needs."""
        features = self._runner.kind_of(params).features(params)
        return bool(features) and features <= self._cached

    def network(self, params: Params, is_cached: bool | None = None) -> float:
        """Return the seconds to train one network."""
        return self._uncorrected(params, is_cached) * self._correction(params)

    def trial(self, params: Params, is_cached: bool | None = None) -> float:
        return self._networks(params) * self.network(params, is_cached)

    def testing(self, params: Params) -> float:
        """Return the seconds for one network to predict the test split."""
        runner = self._runner
        work = runner.kind_of(params).size(runner, params).predicting * len(runner.splits.test)
        return (SECONDS_TO_BUILD + work / self._speed.inference) * self._correction(params)

    def trial_and_testing(self, params: Params) -> float:
        """Return what a trial adds to a job. Networks on the same features are tested together."""
        testing = 0.0 if self.is_cached(params) else self._networks(params) * self.testing(params)
        return self.trial(params) + testing

    def learn(self, trial: TrialRecord, by_the_clock: bool) -> None:
        """Take note of a trial's features, and `by_the_clock` also of the time that it took."""
        params = self._runner.completed(trial.params)
        # A hurried training is not a fast one.
        params |= {"steps": trial.metrics[STEPS_DONE]} if STEPS_DONE in trial.metrics else {}
        expected = self._networks(params) * self._uncorrected(params, None)
        if by_the_clock and max(expected, trial.duration / 3) > _TELLING_SECONDS:
            self._ratios[family(params)].append(trial.duration / expected)
        self._cached |= self._runner.kind_of(params).features(params)

    def _networks(self, params: Params) -> int:
        return self._runner.kind_of(params).networks_in_trial(self._runner)

    def _uncorrected(self, params: Params, is_cached: bool | None) -> float:
        is_cached = self.is_cached(params) if is_cached is None else is_cached
        return self._runner.kind_of(params).seconds(self._runner, params, self._speed, is_cached)

    def _correction(self, params: Params) -> float:
        """Return its family's ratio of real to estimated time, or else that of the others."""
        others = [ratio for own in self._ratios.values() for ratio in own]
        ratios = self._ratios.get(family(params)) or others
        return statistics.median(ratios[-5:]) if ratios else 1.0


def nominal_speed(device: Device) -> Speed:
    """Return a fixed speed, for a job whose trials should not depend on the clock."""
    usual = _NOMINAL_GPU if device.is_accelerator else _NOMINAL_CPU
    solving = usual if solver_of(device).is_accelerator else _NOMINAL_CPU
    return Speed(usual, 2.5 * usual if device.is_accelerator else usual, solving)


def measured_speed(runner: Runner, workers: Workers) -> Speed:
    """Measure the speed where the trials will run, which on a cluster is one of its workers."""
    if workers.client is None:
        return _speed_of(runner.device, workers.n_workers or 1)
    folder = TemporaryFolder()
    measure = as_trainer(partial(_log_speed, runner.device_name, runner.mixed_precision))
    with closing(workers.executor(measure)) as executor:
        [outcome] = run_all(executor, [TrialRequest(0, {}, 0, folder.path / "0", 1, None, [])])
    # If that failed, so will the trials, and they report why.
    return Speed(**outcome.metrics) if outcome.metrics else nominal_speed(runner.device)


def _log_speed(device: str | None, mixed_precision: bool, params: Any, trial: Trial) -> float:
    trial.log(_speed_of(Device.choose(device, mixed_precision), 1)._asdict())
    return 0.0


def _speed_of(device: Device, workers: int) -> Speed:
    def shared(speed: Callable[[Device], float], where: Device) -> float:
        """Return one worker's part of the speed. On a CPU they divide the cores."""
        return speed(where) / (1 if where.is_accelerator else min(workers, torch.get_num_threads()))

    with seeded(0), torch.no_grad():
        inference = shared(_convolution_speed, replace(device, half=None))
        training = shared(_convolution_speed, device) if device.half else inference
        return Speed(inference, training, shared(_product_speed, solver_of(device)))


def _convolution_speed(device: Device) -> float:
    count, channels, side = 512 if device.is_accelerator else 16, 128, 14
    layer = device.place(nn.Conv2d(channels, channels, 3, padding=1))
    batch = device.batch(device.send(torch.rand(count, side, side, channels)))
    with device.autocast():
        return count * side**2 * channels**2 * 9 / _seconds_of(partial(layer, batch), 0.3)


def _product_speed(device: Device) -> float:
    matrix = device.send(torch.rand(side := 2048 if device.is_accelerator else 512, side))
    return side**3 / _seconds_of(partial(torch.matmul, matrix, matrix), 0.05)


def _seconds_of(work: Callable[[], Tensor], enough: float) -> float:
    """Return the mean time of the work, without a first run that chooses the kernels."""
    seconds: list[float] = []
    while len(seconds) < 3 or sum(seconds[1:]) < enough:
        started = time.perf_counter()
        work().sum().item()
        seconds.append(time.perf_counter() - started)
    return statistics.mean(seconds[1:])
