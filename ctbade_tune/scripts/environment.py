"""This module sets up the environment variables of a trial's script."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from ctbade_tune.scripts.startup._ctbade_hooks import arguments, channel, trackers
from ctbade_tune.study.executors.devices import as_own_job
from ctbade_tune.study.trial import Trial

WANDB_VARIABLE = trackers.WANDB_CONFIG
_STARTUP = str(Path(__file__).with_name("startup"))
_LONGEST_VARIABLE = 100_000  # Linux starts no program with one of over 128 kB.


def trial_environment(trial: Trial, listener: str) -> dict[str, str]:
    """Return this process's environment, with the trial's own variables and our hooks."""
    # Rich wraps its output at 80 columns where it has no terminal, and so parts name and number.
    defaults = {"PYTHONUNBUFFERED": "1", "PYTHONIOENCODING": "utf-8", "COLUMNS": "250"}
    env = defaults | as_own_job(os.environ)
    ours = {"DIRECTORY": trial.directory, "NUMBER": trial.number, "SEED": trial.seed}
    env |= {f"CTBADE_TRIAL_{name}": str(value) for name, value in ours.items()}
    params = json.dumps(trial.params)
    return env | {
        "PYTHONPATH": os.pathsep.join(filter(None, [_STARTUP, env.get("PYTHONPATH")])),
        channel.ADDRESS: listener,
        arguments.PARAMETERS: params if len(params) < _LONGEST_VARIABLE else "{}",
    }


def keeping_hooks(line: list[str]) -> list[str]:
    """Return the command, changed so that `env PYTHONPATH=...` does not displace our hooks."""
    line, prefix = list(line), "PYTHONPATH="
    for place in range(1, len(line) if os.path.basename(line[0]) == "env" else 0):
        if "=" not in line[place]:
            break
        if line[place].startswith(prefix):
            line[place] = f"{prefix}{_STARTUP}{os.pathsep}{line[place].removeprefix(prefix)}"
    return line


def write_wandb_config(folder: Path, config: Mapping[str, Any]) -> Path:
    """Write the file from which W&B fills `wandb.config`, as its agent does, and return it."""
    content = {"wandb_version": 1} | {key: {"value": value} for key, value in config.items()}
    folder.mkdir(parents=True, exist_ok=True)
    (path := folder / "wandb-config.yaml").write_text(yaml.safe_dump(content, sort_keys=False))
    return path


def with_mlflow_inbox(env: dict[str, str], inbox: str, store: str | None) -> dict[str, str]:
    """Return `env`, changed so that MLflow logs to the inbox and bypasses any proxy."""
    env = {name: value for name, value in env.items() if name != "MLFLOW_RUN_ID"}
    direct = ",".join(filter(None, [env.get("no_proxy") or env.get("NO_PROXY"), "127.0.0.1"]))
    ours = {"MLFLOW_TRACKING_URI": inbox, trackers.MLFLOW_INBOX: inbox}
    ours |= {
        "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
        "no_proxy": direct,
        "NO_PROXY": direct,
    }
    return (_of_real_store(store) if store else {}) | env | ours


def _of_real_store(store: str) -> dict[str, str]:
    """Return the variables by which a script reaches the model registry and the artifacts."""
    import mlflow
    from mlflow.utils.databricks_utils import get_databricks_env_vars

    variables = {"MLFLOW_REGISTRY_URI": mlflow.get_registry_uri() or store}
    # In a Databricks notebook, only this process has the credentials.
    with suppress(Exception):
        variables |= get_databricks_env_vars(store)
    return variables
