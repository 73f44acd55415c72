"""`ReportCallback` reports a Lightning fit's progress to a trial."""

from __future__ import annotations

import sys
from functools import cache
from typing import Any

from ctbade_tune import Trial, TrialStopped
from ctbade_tune.core.checks import missing_extra

try:
    from lightning.pytorch import Callback, LightningModule, Trainer
except ImportError as error:
    raise missing_extra("lightning", "ReportCallback") from error

__all__ = ["ReportCallback"]


class ReportCallback(Callback):
    """This callback reports the metric `monitor` each epoch, and ends the fit if the trial stops.

    Epochs count from 1. The sanity check is left out, and so is an epoch without validation; of
    several validations in an epoch, the last counts. `fit` returns as usual after a stop, and the
    trial is recorded as stopped whatever the training function goes on to return.
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> ReportCallback:
        # Lightning is also published as pytorch_lightning, which accepts only its own Callback.
        if cls is ReportCallback and (other := sys.modules.get("pytorch_lightning")):
            return super().__new__(_subclass_with(other.Callback))
        return super().__new__(cls)

    def __init__(self, trial: Trial, monitor: str) -> None:
        if not isinstance(trial, Trial) or not isinstance(monitor, str):
            raise TypeError(
                f"ReportCallback({trial!r}, {monitor!r}) needs the trial and the name of a logged "
                "metric, as in ReportCallback(trial, 'val_loss')"
            )
        self.trial, self.monitor = trial, monitor
        self._unreported_epoch: int | None = None  # the epoch whose value is not yet reported
        self._logged_late = False

    def __reduce_ex__(self, protocol: Any) -> Any:
        if type(self).__module__ != __name__:  # the user's subclass
            return super().__reduce_ex__(protocol)
        return ReportCallback, (self.trial, self.monitor)

    def on_train_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        if not trainer.enable_validation:
            self._unreported_epoch = trainer.current_epoch + 1

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._unreported_epoch = trainer.current_epoch + 1

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # What the module logs in its own hook of this name comes after ours.
        if self._unreported_epoch and self.monitor not in trainer.callback_metrics:
            self._logged_late = True
        if not self._logged_late:
            self._report(trainer)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._report(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._report(trainer)

    def _report(self, trainer: Trainer) -> None:
        epoch, self._unreported_epoch = self._unreported_epoch, None
        if epoch is None:
            return
        metrics, stopped = trainer.callback_metrics, False
        if trainer.is_global_zero:
            if self.monitor not in metrics:
                raise self.trial._misuse(
                    f"monitor={self.monitor!r} is not logged; the module logs {sorted(metrics)}. "
                    f"Name one of those, or call self.log({self.monitor!r}, value)"
                )
            try:
                self.trial.report(metrics[self.monitor], epoch)
            except TrialStopped:
                stopped = True
        if trainer.strategy.broadcast(stopped):
            trainer.should_stop = True
            trainer.fit_loop.min_epochs = trainer.fit_loop.epoch_loop.min_steps = 0


@cache
def _subclass_with(other: type) -> type[ReportCallback]:
    """Return a subclass of `ReportCallback` that also inherits from `other`."""
    return type("ReportCallback", (ReportCallback, other), {"__module__": __name__})
