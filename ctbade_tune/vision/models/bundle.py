"""The code that a saved model needs, as a zip that Python imports, and what that code requires.

The copy is a package of another name, made from its content. So it never stands in for an
installed `ctbade_tune`, and models of several releases can share a process.
"""

from __future__ import annotations

import hashlib
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

_PACKAGE = "ctbade_tune"
_LOADER = ("vision", "mlflow_model")
_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rf"^( *from ){_PACKAGE}([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)

_ALWAYS = ("torch", "numpy", "scipy", "pillow", "pandas", "tqdm", "threadpoolctl")
# For DICOM and NIfTI. A model that was trained on such files was trained where these are.
_WHERE_PRESENT = ("pydicom", "imagecodecs", "nibabel")


def write_code(path: Path) -> str:
    """Gives the name of the loader in it. The same code always gives the same bytes."""
    sources = _sources()
    name = f"ctbade_model_{hashlib.sha256(repr(sources).encode()).hexdigest()[:12]}"
    with zipfile.ZipFile(path, "w") as archive:
        for file, source in sources.items():
            renamed = _IMPORT.sub(rf"\1{name}\2 import \3", source)
            archive.writestr(zipfile.ZipInfo(f"{name}/{file}"), renamed, zipfile.ZIP_DEFLATED)
    return ".".join([name, *_LOADER])


@cache
def _sources() -> dict[str, str]:
    """The loader and all that it imports. The packages' own exports would import the rest."""
    sources: dict[str, str] = {}
    waiting = [Path(*_LOADER).with_suffix(".py")]
    while waiting:
        file = waiting.pop()
        if file.as_posix() not in sources and (_ROOT / file).is_file():
            source = sources[file.as_posix()] = (_ROOT / file).read_text(encoding="utf-8")
            sources |= {(folder / "__init__.py").as_posix(): "" for folder in file.parents}
            waiting += _imported_by(source)
    return dict(sorted(sources.items()))


def _imported_by(source: str) -> Iterator[Path]:
    """Files that may be meant, since an imported name can itself be a module."""
    for _, module, names in _IMPORT.findall(source):
        parts = module.split(".")
        yield Path(f"{Path(*parts)}.py")
        yield from (Path(*parts, f"{name}.py") for name in re.findall(r"\w+", names))


def requirements(with_torchvision: bool) -> list[str]:
    pins = [_pinned(name) for name in (*_ALWAYS, *["torchvision"] * with_torchvision)]
    for name in _WHERE_PRESENT:
        with suppress(PackageNotFoundError):
            pins.append(_pinned(name))
    return pins


def _pinned(name: str) -> str:
    """An index has neither "2.6.0+cu124" nor a container's "2.6.0a0+df5bbc0", but it has 2.6.0."""
    return f"{name}=={re.split(r'[.]?(?:[+]|a|b|rc|dev)', version(name))[0]}"
