"""Version 0.2 kept the trials of "auto" in a format of their own, which this converts."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import torch

from ctbade_tune.vision.compat.formats import without_resize_stage
from ctbade_tune.vision.kinds import KINDS
from ctbade_tune.vision.models.description import blaming_damage
from ctbade_tune.vision.models.members import Member
from ctbade_tune.vision.runner import DEVICE, Runner
from ctbade_tune.vision.training.context import Training

_NETWORKS, _OUTPUTS = "networks.pt", "out-of-fold.npy"


def convert_trial_folders(run_dir: Path, runner: Runner) -> None:
    """Rewrite each such folder. The old files go last, so a kill loses nothing."""
    for networks in sorted((run_dir / "trials").rglob(_NETWORKS)):
        folder = networks.parent
        if not (folder / _OUTPUTS).exists():
            continue
        with blaming_damage(folder):
            members = [
                Member(KINDS[params["kind"]], params, without_resize_stage(weights))
                for params, weights in torch.load(networks, "cpu", weights_only=True)
            ]
            outputs = np.load(folder / _OUTPUTS)
        refits = 1 if members[0].params["kind"] == "head" else 0
        runner.save(Training(members[refits:], outputs, members[:refits]), folder)
        for name in DEVICE, _NETWORKS, _OUTPUTS:  # The device that trained it is not known.
            (folder / name).unlink()
