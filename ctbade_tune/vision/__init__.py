"""This package reads and audits images, and trains and saves classifiers for them."""

from typing import TYPE_CHECKING

from ctbade_tune.lazy import lazy_exports

__all__ = [
    "Classifier",
    "ImageSet",
    "ImageTrainer",
    "audit_images",
    "draw_phantoms",
    "load_images",
    "load_model",
]

if TYPE_CHECKING:
    from ctbade_tune.vision.data.audit import audit_images
    from ctbade_tune.vision.data.imageset import ImageSet
    from ctbade_tune.vision.data.loading import load_images
    from ctbade_tune.vision.data.phantoms import draw_phantoms
    from ctbade_tune.vision.loading import load_model
    from ctbade_tune.vision.models.model import Classifier
    from ctbade_tune.vision.trainer import ImageTrainer
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "data.audit": ["audit_images"],
            "data.imageset": ["ImageSet"],
            "loading": ["load_model"],
            "models.model": ["Classifier"],
            "data.phantoms": ["draw_phantoms"],
            "data.loading": ["load_images"],
            "trainer": ["ImageTrainer"],
        },
    )
