"""For the short-lived processes of the tests, where collecting garbage slows every import."""

import atexit
import gc

gc.set_threshold(100_000)
atexit.register(gc.freeze)
