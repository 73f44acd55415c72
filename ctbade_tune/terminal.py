"""Where progress is shown."""

import sys


def can_draw_bar() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules
