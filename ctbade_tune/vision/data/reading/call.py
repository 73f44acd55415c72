"""A `Call` holds a source and the options that say which files it has, and what they are."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from ctbade_tune.core.checks import check_among, check_whole
from ctbade_tune.typed import option, option_name
from ctbade_tune.vision.data.reading.cures import Cure
from ctbade_tune.vision.data.reading.decoding.formats.dicom_header import check_attribute
from ctbade_tune.vision.data.reading.finding.tables.columns import SITE, USUAL_NAMES
from ctbade_tune.vision.data.reading.finding.tables.options import Where
from ctbade_tune.vision.data.reading.finding.tables.templates import Named, each_named
from ctbade_tune.vision.data.reading.samples import SPLITS
from ctbade_tune.vision.targets import CLASS

File = str | os.PathLike[str]
Join = File | Sequence[File] | Mapping[Any, str | None]

PATH_ROLES = "label", "patient", "split", SITE


@dataclass(frozen=True)
class Call:
    """The fields are named as the keywords of `load_images`, and so as those of a cure."""

    source: Any
    target: str = CLASS
    columns: Named = field(default_factory=dict)
    where: Where = field(default_factory=dict)
    merge: Mapping[str, str] = field(default_factory=dict)
    join: Mapping[str, str] = field(default_factory=dict)
    as_split: Mapping[str, str] = field(default_factory=dict)
    from_path: Mapping[str, str] = field(default_factory=dict)
    dicom_key: str | None = None
    image_root: File | None = None
    encoding: str | None = None
    class_level: int | None = None
    patient: str | bool | None = None
    skip_unreadable: bool = False

    @classmethod
    def of(cls, source: Any, *, join: Join | None = None, **keywords: Any) -> Call:
        """Return the call after checking its options. None stands for an option's default."""
        given = {name: value for name, value in keywords.items() if value is not None}
        for name in "columns", "where", "merge", "as_split", "from_path":
            if not (given.get(name) or isinstance(given.get(name), Mapping)):
                given.pop(name, None)
            elif not hasattr(given[name], "items"):
                raise ValueError(f"{name}={given[name]!r} must be a dict")
        call = cls(source, join=_keys_by_file(join), **given)
        call._check()
        return call

    def _check(self) -> None:
        check_whole("class_level", self.class_level)
        for role in self.columns:
            check_among("key of columns", role, [*USUAL_NAMES, SITE])
            count = sum(own == role for own, _ in each_named(self.columns))
            if count != 1 and (role != "label" or not count):
                raise ValueError(
                    f"columns has {self.columns[role]!r} for {role!r}; name one column, since only "
                    "the label can have several"
                )
        for value, split in self.as_split.items():
            if split not in (*SPLITS, ""):
                raise ValueError(
                    f"{option(as_split={value: split})} must give train, val or test, or nothing "
                    "for rows whose split is to be drawn"
                )
        for name, pattern in self.from_path.items():
            self._check_pattern(name, pattern)
        if self.dicom_key is not None:
            check_attribute(self.dicom_key)

    def _check_pattern(self, name: str, pattern: str) -> None:
        typed = option(from_path={name: pattern})
        try:
            re.compile(pattern)
        except (re.error, TypeError) as error:
            raise ValueError(f"{typed} must be a regular expression ({error})") from None
        close = get_close_matches(str(name).lower(), PATH_ROLES, 1, 0.75)
        if name not in PATH_ROLES and (close or name in ("", "path", "class")):
            raise ValueError(f"{typed} names no role; give one of {', '.join(PATH_ROLES)}")
        rivals = {
            "columns": name in self.columns and name != SITE,
            "class_level": name == "label" and self.class_level,
            "patient": name == "patient" and self.patient is not None,
        }
        for rival in filter(rivals.__getitem__, rivals):
            raise ValueError(f"{typed} and {option_name(rival)} both give the {name}; keep one")

    @property
    def root(self) -> Path | None:
        return Path(self.image_root).expanduser().absolute() if self.image_root else None

    @property
    def base(self) -> Path:
        """This is the source's folder, in which further tables are sought."""
        source = self.source if isinstance(self.source, Path) else Path.cwd()
        return source if source.is_dir() else source.parent

    def gives(self, role: str) -> bool:
        """Return whether the user has said where this role comes from."""
        is_patient = role == "patient" and self.patient is not None
        return role in self.columns or role in self.from_path or is_patient

    def cured(self, cure: Cure) -> Call:
        """Return the call that the user would make after typing the cure."""
        whole = Cure(vars(self)).then(cure).keywords
        changed = {name: whole[name] for name in cure.keywords}
        return replace(self, source=cure.source or self.source, **changed)


def _keys_by_file(join: Join | None) -> dict[str, str]:
    """Return each file to join with its key, which is "" if it is to be found."""
    if isinstance(join, str | os.PathLike):
        join = [join]
    if not isinstance(join, Mapping | list | tuple | None):
        raise ValueError(f"join is a {type(join).__name__}; give a table's file, or a list of them")
    keys = join if isinstance(join, Mapping) else dict.fromkeys(join or [], "")
    for file, key in keys.items():
        if not isinstance(file, str | os.PathLike) or not isinstance(key, str | None):
            raise ValueError(
                f"join={join!r:.200} must be a file, a list of them, or a dict of files and keys"
            )
    return {os.fspath(file): key or "" for file, key in keys.items()}
