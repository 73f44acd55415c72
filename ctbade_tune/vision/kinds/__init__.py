"""A trial trains one kind of model. Each kind has one file, and an entry in `KINDS`."""

from ctbade_tune.vision.kinds.base import Kind
from ctbade_tune.vision.kinds.finetune import FineTuning
from ctbade_tune.vision.kinds.head import Head
from ctbade_tune.vision.kinds.scratch import Scratch
from ctbade_tune.vision.kinds.scratch3d import Scratch3D

# The names are stored in studies and models. The first kind that can be used is the default.
KINDS: dict[str, Kind] = {
    kind.name: kind for kind in (Head(), FineTuning(), Scratch(), Scratch3D())
}
