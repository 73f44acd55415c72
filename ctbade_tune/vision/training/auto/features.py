"""Frozen features of the development images, computed once on each machine."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path

import filelock
import numpy as np
import torch
from numpy.lib.format import open_memmap

from ctbade_tune.core.parameters import Ints
from ctbade_tune.errors import TrialStopped
from ctbade_tune.files import TemporaryFolder, check_room, replacing, write_text
from ctbade_tune.vision.data.greys import Pixels
from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.probe import DEPTHS, Block, PooledFeatures
from ctbade_tune.vision.training.pace import Pace


class FeatureStore:
    """Files in a temporary folder, so that no study or model keeps an image's features."""

    def __init__(self, images: Pixels, rows: Ints) -> None:
        self._images, self._rows, self.folder = images, rows, TemporaryFolder()

    def get(
        self, backbone: Backbone, depths: int, device: Device, pace: Pace
    ) -> tuple[np.ndarray, list[Block]]:
        """A row for each of `rows`, and what its columns are. It may have more depths."""
        key = hashlib.sha256(f"{backbone.name} {backbone.size}".encode()).hexdigest()[:16]
        folder = self.folder.on_this_machine()
        paths = [folder / f"{key}-{each}.npy" for each in range(depths, DEPTHS + 1)]
        with filelock.FileLock(folder / f"{key}.lock"):
            if not (path := next(filter(Path.exists, paths), None)):
                network = PooledFeatures(backbone, self._images.shape[1], depths)
                self._compute(network, backbone.size, device, pace, path := paths[0])
        blocks = json.loads(path.with_suffix(".json").read_text())
        return np.load(path, mmap_mode="r"), [Block(*each) for each in blocks]

    def _compute(
        self, network: PooledFeatures, resolution: int, device: Device, pace: Pace, path: Path
    ) -> None:
        network = device.place(network).eval()
        shape = len(self._rows), sum(block.width for block in network.blocks)
        cure = "set TMPDIR to a larger disk"
        check_room(path.parent, 4 * shape[0] * shape[1], "a backbone's features", cure)
        write_text(path.with_suffix(".json"), json.dumps(network.blocks))
        with replacing(path) as partial, torch.no_grad():
            features = open_memmap(partial, "w+", np.float32, shape)

            def fill(part: slice) -> None:
                if pace.share_spent > 1:
                    raise TrialStopped("the time ran out before all features were computed")
                batch = device.batch(self._images[self._rows[part]])
                features[part] = network(batch).cpu().numpy()

            device.in_parts(fill, len(self._rows), device.inference_batch(resolution))
            features.flush()
