"""The calls that made two archives, each in a folder of its name. They must not change.

`volumes-0.2.0.zip` has those of `BY_SLICE`, and `model-6-metrics-5.zip` those of `BY_VOLUME`.
"""

from functools import partial

import numpy as np

from ctbade_tune import Float, tune_classifier
from ctbade_tune.vision import ImageSet, ImageTrainer, draw_phantoms

OPTIONS = {"seed": 0, "tracking": False, "progress": False}
VOLUMES = draw_phantoms(180, 16).images.reshape(30, 6, 16, 16)
LEVELS = np.arange(30) % 3


def job(data, name, trials):
    trainer = ImageTrainer(data, space={"lr": Float(1e-3, 1e-2)}, max_epochs=2)
    trainer.defaults |= {"depth": 1, "width": 2}
    return tune_classifier(trainer, name, n_trials=trials, ensemble=False, **OPTIONS)


def volumes(trials):
    return job(ImageSet.from_arrays(VOLUMES, LEVELS), "volumes", trials)


def blanks(trials):
    """Its blank images were duplicates, which tied their patients to one split."""
    images = VOLUMES.reshape(180, 16, 16).copy()
    images[::45] = 0
    return job(
        ImageSet.from_arrays(images, np.arange(180) % 2, np.arange(180) // 3), "blanks", trials
    )


def of_target(target, trials):
    labels = [["a", "b"][:level] for level in LEVELS] if target == "findings" else LEVELS
    return job(ImageSet.from_arrays(VOLUMES, labels, target=target), target, trials)


BY_SLICE = {"volumes": volumes, "blanks": blanks}
BY_VOLUME = {name: partial(of_target, name) for name in ("class", "findings", "grade", "value")}
