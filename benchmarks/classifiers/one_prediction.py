"""This times each named run folder's model on one image. It runs on any release's code."""

from __future__ import annotations

import statistics
import sys
import timeit
from functools import partial
from pathlib import Path

import numpy as np

from ctbade_tune.vision import load_model

if __name__ == "__main__":
    for folder in map(Path, sys.argv[1:]):
        model = load_model(folder)
        shape = 1, model.size, model.size, model.channels
        image = np.random.default_rng(0).integers(256, size=shape, dtype=np.uint8)
        seconds = timeit.repeat(partial(model.predict_proba, image), number=1, repeat=24)[3:]
        folder.with_suffix(".ms").write_text(str(1000 * statistics.median(seconds)))
