"""A saved model carries the code that it needs, as a zip that Python imports.

The copy is a package of another name, made from its content. So it never stands in for an
installed `ctbade_tune`, and models of several releases can share a process.
"""

from __future__ import annotations

import hashlib
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

_PACKAGE = "ctbade_tune"
_LOADER = ("vision", "mlflow_model")
_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rf"^( *from ){_PACKAGE}([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)

_ALWAYS = ("torch", "numpy", "scipy", "pillow", "pandas", "tqdm", "threadpoolctl", "filelock")
# These read DICOM and volumes. A model that was trained on such files was made where they are.
_WHERE_PRESENT = ("pydicom", "imagecodecs", "nibabel", "SimpleITK")


def write_code(folder: Path) -> tuple[str, str]:
    """Write the zip, and return its name and its loader's. The same code gives the same bytes."""
    sources = _sources()
    name = f"ctbade_model_{hashlib.sha256(repr(sources).encode()).hexdigest()[:12]}"
    # Python remembers a zip's listing by its path, so other code must not come under this one.
    path = folder / f"{name}.zip"
    with zipfile.ZipFile(path, "w") as archive:
        for file, source in sources.items():
            renamed = _IMPORT.sub(rf"\1{name}\2 import \3", source)
            archive.writestr(zipfile.ZipInfo(f"{name}/{file}"), renamed, zipfile.ZIP_DEFLATED)
    return path.name, ".".join([name, *_LOADER])


@cache
def _sources() -> dict[str, str]:
    """Return the source of the loader and of everything that it imports, by file."""
    sources: dict[str, str] = {}
    waiting = list(_files_of(_LOADER))
    while waiting:
        if (file := waiting.pop()) not in sources:
            source = (_ROOT / file).read_text(encoding="utf-8")
            # A package's lazy exports name all the rest of it.
            sources[file] = "" if "__getattr__ = lazy_exports(" in source else source
            for _, module, names in _IMPORT.findall(sources[file]):
                for name in re.findall(r"\w+", names):  # A name can itself be a module.
                    waiting += _files_of([*module.split("."), name])
    return dict(sorted(sources.items()))


def _files_of(dotted: Sequence[str]) -> Iterator[str]:
    """Yield the files that an import of this name runs."""
    for end in range(len(dotted) + 1):
        stem = Path(*dotted[:end])
        for file in (stem / "__init__.py", Path(f"{stem}.py")):
            if (_ROOT / file).is_file():
                yield file.as_posix()


def requirements(*libraries: str) -> list[str]:
    pins = [_pinned(name) for name in dict.fromkeys([*_ALWAYS, *libraries])]
    for name in _WHERE_PRESENT:
        with suppress(PackageNotFoundError):
            pins.append(_pinned(name))
    return pins


def _pinned(name: str) -> str:
    """Pin the release alone, since an index has neither "2.6.0+cu124" nor "2.6.0a0+df5bbc0"."""
    return f"{name}=={re.split(r'[.]?(?:[+]|a|b|rc|dev)', version(name))[0]}"
