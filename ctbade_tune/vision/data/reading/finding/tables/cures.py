"""This module words the options that a refusal offers, with the label file's own columns."""

from __future__ import annotations

import re
import shlex
from collections import Counter
from pathlib import Path

from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.reading.decoding.formats.opened import spread
from ctbade_tune.vision.data.reading.finding.labels import number_form
from ctbade_tune.vision.data.reading.finding.tables.locating import Finder
from ctbade_tune.vision.data.reading.finding.tables.table import Table
from ctbade_tune.vision.data.reading.finding.tables.templates import with_templates

_ROWS, _FILES = 3, 3000  # from which templates are drawn
_TRIED = 100  # rows, on which each is checked


def column_option(role: str, name: str) -> str:
    """Return a choice of column as the user would type it, both as a keyword and as a flag."""
    return f"columns={ {role: name}!r} (--column {shlex.quote(f'{role}={name}')})"


def no_column(table: Table, name: str, cure: str) -> DataError:
    """Return the error for a missing column, which lists the columns that the table has."""
    header = f"{[cell for cell in table.header if cell]!r:.600}"
    header += "" if table.has_header else ", since it has no header"
    return DataError(f"has no column {name!r}; it has {header}. {cure}")


def template_cure(table: Table, finder: Finder) -> str:
    """Return advice to build the paths with a template.

    It gives one that finds the files if their paths suggest one, and otherwise an example.
    """
    if found := _working_template(table, finder):
        return f"make the paths from its columns, as with {column_option('path', found)}"
    names = [name for name in table.header if name and not re.search("[{}:!]", name)][:2] or ["id"]
    form = "/".join(f"{{{name}}}" for name in names)
    return f"make the paths from its columns with a template such as --column path='{form}.png'"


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
