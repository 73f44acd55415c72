"""These hooks pass on what a script logs to W&B, to its own MLflow store, or in Lightning.

W&B's files are no way to that: they are flushed late, and lost when a trial is stopped.
"""

from __future__ import annotations

import os
import time

from .channel import post

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

MLFLOW_INBOX, WANDB_CONFIG = "CTBADE_TRIAL_MLFLOW", "WANDB_SWEEP_PARAM_PATH"
_DEEPEST, _LONGEST_TEXT = 8, 20


def _plain(record: Any, depth: int = 0) -> dict[str, Any]:
    """Return the record's numbers and short texts, without its tables, images and the like."""
    plain: dict[str, Any] = {}
    for key, value in record.items() if hasattr(record, "items") else ():
        if isinstance(value, dict) and depth < _DEEPEST:
            plain[str(key)] = _plain(value, depth + 1)
        elif isinstance(value, str):
            plain[str(key)] = value if len(value) <= _LONGEST_TEXT else None
        elif not isinstance(value, bool):
            try:
                plain[str(key)] = float(value.item() if hasattr(value, "item") else value)
            except Exception:  # Each library has its own error for what is no scalar.
                continue
    return plain


def _observe(owner: Any, name: str, observer: Callable[..., None]) -> None:
    """Make the owner's function call `observer` with its arguments, after its own work."""
    from functools import wraps

    original = getattr(owner, name)

    @wraps(original)
    def observed(*args: Any, **kwargs: Any) -> Any:
        answer = original(*args, **kwargs)
        observer(*args, **kwargs)
        return answer

    setattr(owner, name, observed)


def patch_wandb(wandb: Any) -> None:
    def on_log(run: Any, data: Any = None, step: Any = None, *_: Any, **__: Any) -> None:
        post("record", source="wandb", record=_plain({"step": step, **(data or {})}))

    def on_summary(summary: Any, d: Any = None, *_: Any, **__: Any) -> None:
        if isinstance(summary, wandb.sdk.wandb_summary.Summary):
            post("record", source="wandb", record=_plain(d), is_summary=True)

    def on_define(run: Any, name: str, *_: Any, summary: Any = None, **__: Any) -> None:
        post("define", name=name, summary=str(summary))

    def on_start(
        run: Any, *_: Any, config: Any = None, sweep_config: Any = None, **__: Any
    ) -> None:
        own, ours = config or {}, sweep_config or {}
        post("wandb", overridden=[name for name in ours if own.get(name, ours[name]) != ours[name]])

    def follow_disabled(run: Any, defaults: Any) -> None:
        """A disabled run has methods of its own, and a summary that is little more than a dict."""
        if run.settings.mode != "disabled":
            return
        _fill_config(run, defaults)

        def log(data: Any = None, step: Any = None, *_: Any, **__: Any) -> None:
            dict.update(run.summary, data or {})
            on_log(run, data, step)

        def on_set(summary: Any, key: str, value: Any) -> None:
            post("record", source="wandb", record=_plain({key: value}), is_summary=True)

        if isinstance(run.summary, dict):
            _observe(type(run.summary), "__setitem__", on_set)
            run.log = wandb.log = log
        _observe(run, "define_metric", lambda *args, **kwargs: on_define(run, *args, **kwargs))
        wandb.define_metric = run.define_metric

    _observe(wandb.sdk.wandb_summary.SummaryDict, "update", on_summary)
    for name, observer in ("__init__", on_start), ("log", on_log), ("define_metric", on_define):
        _observe(wandb.sdk.wandb_run.Run, name, observer)
    _work_without_account(wandb, follow_disabled)


def _fill_config(run: Any, defaults: Any) -> None:
    """Merge the trial's parameters with nested defaults, which W&B does not in a disabled run."""
    import yaml

    def merged(own: Any, ours: Any) -> Any:
        if not (isinstance(own, dict) and isinstance(ours, dict)):
            return ours
        return {**own, **{key: merged(own.get(key), value) for key, value in ours.items()}}

    if os.path.exists(path := os.environ.get(WANDB_CONFIG, "")):
        with open(path) as file:
            entries = yaml.safe_load(file)
        own = defaults if isinstance(defaults, dict) else getattr(defaults, "__dict__", {})
        del entries["wandb_version"]
        config = {key: merged(own.get(key), entry["value"]) for key, entry in entries.items()}
        # The lock keeps the script's own defaults from overwriting them, as in any other run.
        run.config.update_locked(config, user="sweep", _allow_val_change=True)


def _work_without_account(wandb: Any, on_run: Callable[[Any, Any], None]) -> None:
    """Go offline where W&B would fail for want of an API key. All other settings stay as given."""
    from functools import wraps

    init, login = wandb.init, wandb.login

    def raise_unless_keyless(error: Exception) -> None:
        text = str(error).lower().replace("_", " ")
        if "api key" not in text or "configured" not in text:
            raise error

    @wraps(init)
    def init_or_go_offline(*args: Any, **kwargs: Any) -> Any:
        try:
            run = init(*args, **kwargs)
        except wandb.errors.UsageError as error:
            raise_unless_keyless(error)
            run = init(*args, **{**kwargs, "mode": "offline"})
        on_run(run, kwargs.get("config"))
        return run

    @wraps(login)
    def login_if_possible(*args: Any, **kwargs: Any) -> Any:
        try:
            return login(*args, **kwargs)
        except wandb.errors.UsageError as error:
            raise_unless_keyless(error)
            return False

    wandb.init, wandb.login = init_or_go_offline, login_if_possible


def patch_mlflow(module: Any) -> None:
    latest: dict[str, int] = {}

    def send(client: Any, points: list[tuple[str, Any, Any]]) -> None:
        if client.tracking_uri == os.environ.get(MLFLOW_INBOX):  # The trial hears those anyway.
            return
        for step in dict.fromkeys(point[2] for point in points):
            record = {key: value for key, value, own in points if own == step}
            post("record", source="mlflow", record=_plain({"step": step, **record}))

    def on_metric(
        client: Any, run_id: str, key: str, value: Any, *rest: Any, step: Any = None, **_: Any
    ) -> None:
        latest[key] = int(time.time() * 1000)
        send(client, [(key, value, rest[1] if len(rest) > 1 else step)])

    def on_batch(client: Any, run_id: str, metrics: Any = (), *_: Any, **__: Any) -> None:
        # Logging a model repeats the run's earlier metrics, with their times.
        points = [point for point in metrics if point.timestamp >= latest.get(point.key, 0)]
        latest.update((point.key, point.timestamp) for point in points)
        send(client, [(point.key, point.value, point.step) for point in points])

    _observe(module.TrackingServiceClient, "log_metric", on_metric)
    _observe(module.TrackingServiceClient, "log_batch", on_batch)


def patch_lightning(module: Any) -> None:
    """Send the metrics of `self.log`, which Rich's progress bar shows only at the very end."""
    sent: dict[str, Any] = {}

    def on_hook(trainer: Any, hook_name: str, *_: Any, **kwargs: Any) -> None:
        is_validation = hook_name == "on_validation_end" and not trainer.sanity_checking
        is_end = hook_name in ("on_train_epoch_end", "on_test_end")
        if not (is_validation or is_end) or kwargs.get("monitoring_callbacks") is False:
            return
        metrics = _plain(trainer.callback_metrics)  # Every rank must ask, as this synchronises.
        new = {key: new for key, new in metrics.items() if is_validation or sent.get(key) != new}
        sent.update(metrics)
        if trainer.is_global_zero:
            is_fit = trainer.state.fn == "fit"
            record = {"epoch": trainer.current_epoch, **new} if is_fit else new
            post("record", source="lightning", record=record, is_summary=not is_fit)

    _observe(module, "_call_callback_hooks", on_hook)
