"""These functions decide what can be shown on a terminal."""

import sys


def can_draw_bar() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules


def printable(text: str) -> str:
    """Return the text with any line breaks and terminal codes escaped."""
    return text if text.isprintable() else repr(text)[1:-1]
