"""These functions classify a trial's error from the text of its traceback."""

from __future__ import annotations

import re

_DEVICE_WORDS = re.compile(
    r"(?i)(?<![a-z])(cuda|cudnn|cublas|cufft|cusolver|nccl|hip|rocm|mps|xla|xpu|tpu|gpu|ecc|"
    r"(?<!left on )device|accelerator|out of memory)(?![a-z])|OutOfMemory|AcceleratorError"
)
_MACHINE_FAULTS = re.compile(
    r"(OS|FileNotFound|Permission|Connection\w*)Error|\S+: CUDA error: (?!out of|invalid conf)"
)


def _messages(error: str) -> list[str]:
    """Return the lines of a traceback that are messages, leaving out the stack frames."""
    return [line for line in error.splitlines() if line and not line.startswith((" ", "Traceback"))]


def kind_of(error: str) -> str:
    """Return the last exception's type and first words, as a key for grouping errors.

    Numbers, paths and quoted names are left out, since they vary between trials.
    """
    lines = _messages(error.rpartition("Traceback (most recent call last):")[2])
    bare = re.sub(r"'[^']*'|\S*[\d/\\]\S*", "", lines[0] if lines else "")
    return " ".join(bare.split()[:5])


def blames_device(error: str) -> bool:
    """Return whether the error mentions a GPU or other device, or running out of memory.

    Anything that a script printed before its traceback is ignored.
    """
    before, _, after = error.partition("Traceback (most recent call last):")
    return any(_DEVICE_WORDS.search(line) for line in _messages(after or before))


def blames_machine(kind: str) -> bool:
    """Return whether this kind of error points to a lost disk, connection or GPU."""
    return bool(_MACHINE_FAULTS.match(kind))
