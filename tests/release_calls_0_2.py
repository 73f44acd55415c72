"""The calls that made `release-0.2.0.zip`, each in a folder of its name. They must not change.

The archive holds two tiny networks in `hub/`, which stand in for the default backbones.
"""

from pathlib import Path

from ctbade_tune import Choice, Float, Int, tune_classifier
from ctbade_tune.vision import ImageTrainer, draw_phantoms

OPTIONS = {"seed": 0, "tracking": False, "progress": False}
PROBES = draw_phantoms(20, 16, 1).images[:6]


def folder_of(name, *more):
    return Path("hub", name.partition("/")[0])


def auto(trials, **more):
    """It has enough images for a trial to be scored on one of the two folds."""
    trainer = ImageTrainer(draw_phantoms(750, 16), backbone="auto", max_epochs=2, folds=2)
    trainer.space["resolution"] = Choice([56])
    trainer.space["width"] = Choice([4], when={"kind": ["scratch"]})
    return tune_classifier(trainer, "auto", n_trials=trials, **OPTIONS | more)


def scratch(trials, **more):
    space = {"lr": Float(1e-3, 1e-2), "depth": Int(1, 2)}
    trainer = ImageTrainer(draw_phantoms(60, 16), space=space, max_epochs=2)
    trainer.defaults |= {"depth": 1, "width": 2}
    options = OPTIONS | {"positive": trainer.data.classes[0]} | more
    return tune_classifier(trainer, "scratch", n_trials=trials, **options)


def transfer(trials, **more):
    trainer = ImageTrainer(draw_phantoms(60, 16), backbone="timm/resnet18.a1_in1k", max_epochs=1)
    return tune_classifier(trainer, "transfer", n_trials=trials, **OPTIONS | more)


CALLS = {"auto": auto, "scratch": scratch, "transfer": transfer}
