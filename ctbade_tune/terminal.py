"""What a terminal can show."""

import sys


def can_draw_bar() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules


def printable(text: str) -> str:
    """Users' text may hold line breaks and terminal codes."""
    return text if text.isprintable() else repr(text)[1:-1]
