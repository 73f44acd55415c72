"""This module proposes cures for a label file whose columns or files were not found."""

from __future__ import annotations

import os
import re
from collections import Counter
from contextlib import suppress
from difflib import get_close_matches
from itertools import islice
from pathlib import Path

from ctbade_tune.errors import DataError
from ctbade_tune.typed import option_name
from ctbade_tune.vision.data.reading.cures import Advice, Cure, NoFiles, Refusal, column_cure
from ctbade_tune.vision.data.reading.decoding.formats.opened import spread
from ctbade_tune.vision.data.reading.finding.labels import number_form
from ctbade_tune.vision.data.reading.finding.tables.dicom_keys import keys_in
from ctbade_tune.vision.data.reading.finding.tables.locating import Finder, has_image_suffix
from ctbade_tune.vision.data.reading.finding.tables.table import Table, column_key
from ctbade_tune.vision.data.reading.finding.tables.templates import with_templates

_ROWS, _FILES = 3, 3000  # from which templates are drawn
_TRIED = 100  # rows, on which each is checked
_FOLDERS = 200


def no_column(table: Table, name: str) -> str:
    """Return the sentence on a missing column, which lists the columns that the table has."""
    header = f"{[cell for cell in table.header if cell]!r:.600}"
    header += "" if table.has_header else ", since it has no header"
    return f"has no column {name!r}; it has {header}."


def nearest_columns(table: Table, name: str) -> list[str]:
    return get_close_matches(name, [cell for cell in table.header if cell], n=1)


def files_not_found(problem: str, table: Table, finder: Finder, *first: Cure) -> Refusal:
    """Return the refusal of a table whose files were not found, with the ways to find them."""
    cures = list(first)
    if template := _working_template(table, finder):
        cures.append(column_cure("path", template))
    for key, name in keys_in(table, finder):
        columns = {} if column_key(name) == column_key(key) else {"columns": {"path": name}}
        cures.append(Cure({"dicom_key": key, **columns}, "the files' headers hold these ids"))
    cures += [Cure({"image_root": str(folder)}) for folder in _folders_beside(table, finder)]
    otherwise = (
        f"Give the images' folder with {option_name('image_root')}, or make their paths from the "
        f"columns with a template in {option_name('columns')}."
    )
    return NoFiles(Advice(problem, cures, otherwise))


def _folders_beside(table: Table, finder: Finder) -> list[Path]:
    """Return the folders beside the root, or above it, in which the first row names a file."""
    names = [cell for _, cells in table.rows[:1] for cell in cells if has_image_suffix(cell)]
    with suppress(OSError):
        folders = [finder.root.parent, *sorted(islice(finder.root.parent.iterdir(), _FOLDERS))]
        return [own for own in folders if any(os.path.isfile(own / name) for name in names)]
    return []


def _working_template(table: Table, finder: Finder) -> str | None:
    """Return the template that finds the most files and nine rows in ten, or else None."""
    paths = finder.relative_paths()
    paths = [paths[index] for index in spread(len(paths), _FILES)]
    rows = [table.rows[index] for index in spread(len(table.rows), _ROWS)]
    votes = Counter(_template_of(path, table.header, cells) for _, cells in rows for path in paths)
    some = Table(table.header, [table.rows[index] for index in spread(len(table.rows), _TRIED)])
    best, most = None, 1
    for template in sorted(
        (candidate for candidate in votes if candidate),
        key=lambda candidate: (-candidate.count("{"), -votes[candidate]),
    )[:50]:
        try:
            cells = with_templates(some, {"path": template}).column(len(table.header))
        except DataError:
            continue
        existing = [cell for cell in cells if cell and Path(finder.root, cell).is_file()]
        if len(existing) >= 0.9 * len(cells) and len(set(existing)) > most:
            best, most = template, len(set(existing))
    return best


def _template_of(path: str, header: list[str], cells: list[str]) -> str | None:
    """Return the path as a template, with this row's cells replaced by their columns' names.

    It is None if no cell occurs in the path.
    """
    text, used = path, False
    if "{" in path or "}" in path:
        return None
    for name, cell in sorted(zip(header, cells, strict=False), key=lambda pair: -len(pair[1])):
        if not name or re.search("[{}:!]", name) or not cell:
            continue
        pieces = re.split(r"(\{[^}]*\})", text)
        is_number = number_form(cell).isdecimal()
        pattern = rf"(?<!\d)0*{number_form(cell)}(?!\d)" if is_number else re.escape(cell)
        for index in range(0, len(pieces), 2):
            if found := re.search(pattern, pieces[index]):
                spec = f":0{len(found[0])}" if is_number and found[0] != cell else ""
                before, after = pieces[index][: found.start()], pieces[index][found.end() :]
                pieces[index] = f"{before}{{{name}{spec}}}{after}"
                text, used = "".join(pieces), True
                break
    return text if used else None
