"""Image classification: reading images, auditing them, and a CNN to tune."""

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
    from ctbade_tune.vision.audit import audit_images
    from ctbade_tune.vision.imageset import ImageSet
    from ctbade_tune.vision.model import Classifier, load_model
    from ctbade_tune.vision.phantoms import draw_phantoms
    from ctbade_tune.vision.reading.loading import load_images
    from ctbade_tune.vision.trainer import ImageTrainer
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "audit": ["audit_images"],
            "imageset": ["ImageSet"],
            "model": ["Classifier", "load_model"],
            "phantoms": ["draw_phantoms"],
            "reading.loading": ["load_images"],
            "trainer": ["ImageTrainer"],
        },
    )
