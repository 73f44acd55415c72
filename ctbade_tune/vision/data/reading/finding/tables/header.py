"""A table with no header, or none with usual names, is recognised here by its cells."""

from __future__ import annotations

import re
from collections import Counter, defaultdict

from ctbade_tune.text_files import HEADER_WITHIN, Rows
from ctbade_tune.vision.data.reading.finding.tables.locating import Finder, has_image_suffix
from ctbade_tune.vision.data.reading.finding.tables.table import Table, spaced

_PROBED = 500  # rows


def table_by_evidence(readings: list[Rows], finder: Finder, may_be_spaced: bool) -> Table:
    """Return the table under the most regular way of splitting its rows into cells.

    If no row looks like a header, the columns are numbered from 1.
    """
    readings = [[row for row in rows if not _is_comment(row[1])] for rows in readings]
    rows = max(readings, key=_evenness, default=[])
    if may_be_spaced and _evenness(rows) < (0.5, 0):
        parted = spaced(readings[0])
        rows = _realigned(parted, finder) if _evenness(parted)[1] > 1 else readings[0]
    top = []
    for row in rows[:HEADER_WITHIN]:
        if not _could_be_header(row[1], rows, finder):
            break
        top.append(row)
    if not top:
        width = max((len(cells) for _, cells in rows), default=0)
        return Table([str(number + 1) for number in range(width)], rows, has_header=False)
    # A comment may hold commas, and so more cells than the header.
    width = _evenness(rows[len(top) :])[1]
    line, header = max(
        top, key=lambda row: (row[1][0][:1] != "#" and len(row[1]) == width, sum(map(bool, row[1])))
    )
    return Table(header, [row for row in rows if row[0] > line and row[1] != header])


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not any(cells[1:])


def _evenness(rows: Rows) -> tuple[float, int]:
    """Return the share of rows that have several cells, and their usual number of cells."""
    widths = Counter(len(cells) for _, cells in rows[:_PROBED] if len(cells) > 1)
    if not widths:
        return 0, 0
    return round(widths.total() / len(rows[:_PROBED]), 1), widths.most_common(1)[0][0]


def _could_be_header(cells: list[str], rows: Rows, finder: Finder) -> bool:
    """Return whether a row could be the header.

    Names of columns are not numbers or files, and do not recur in their columns.
    """
    named = [cell for cell in cells if cell]
    if any(map(has_image_suffix, named)) or all(
        cell.lstrip("-").replace(".", "").isdigit() for cell in named
    ):
        return False
    others = [other for _, other in rows[:_PROBED] if other != cells]
    if any(
        name and name == cell for other in others for name, cell in zip(cells, other, strict=False)
    ):
        return _heads_numbered_classes(cells, others, finder)
    return not any(
        any(character.isdigit() for character in cell) and finder.lookup_for([cell])[1]
        for cell in named
    )


def _heads_numbered_classes(cells: list[str], others: list[list[str]], finder: Finder) -> bool:
    """Tell if a row is a header like `image,0,1,2`: a word above files, then rising numbers."""
    numbers = [int(cell) for cell in cells[1:] if cell.isdecimal()]
    if len(numbers) < 2 or numbers != list(range(numbers[0], numbers[0] + len(cells) - 1)):
        return False
    names_files = finder.lookup_for([other[0] for other in others])[1] > 0
    return names_files and not re.search(r"\d", cells[0]) and not finder.lookup_for(cells[:1])[1]


def _realigned(rows: Rows, finder: Finder) -> Rows:
    """Return the rows with cells rejoined where a space split an id, a file's name or a label."""
    places = [
        next((index for index, cell in enumerate(cells) if has_image_suffix(cell)), None)
        for _, cells in rows
    ]
    if not (known := [place for place in places if place is not None]):
        known = [0]
    column = min(known)
    # If all names have spaces, the file starts further left than any extension shows.
    probe = [(cells, index) for (_, cells), index in zip(rows, places, strict=True) if index][:50]
    if column and not finder.lookup_for([cells[index] for cells, index in probe])[1]:
        starts = range(column)
        found = [
            finder.lookup_for([" ".join(cells[start : index + 1]) for cells, index in probe])[1]
            for start in starts
        ]
        column = found.index(max(found)) if max(found) else column
    aligned = []
    for (line, cells), place in zip(rows, places, strict=True):
        if place is not None and place > column:
            name = " ".join(cells[column : place + 1])
            if not column or finder.lookup_for([name])[1]:
                cells = [*cells[:column], name, *cells[place + 1 :]]
            else:
                extra = place - column + 1
                cells = [" ".join(cells[:extra]), *cells[extra:]]
        aligned.append((line, cells))
    last = min(len(cells) for _, cells in aligned) - 1
    # `Viral Pneumonia` is one label if `Viral` is always followed by the same words.
    endings = defaultdict(set)
    for _, cells in aligned:
        endings[cells[last]].add(len(cells))
    worded = not any(cell.isdigit() for _, cells in aligned for cell in cells[last + 1 :])
    if last > column and worded and all(len(lengths) == 1 for lengths in endings.values()):
        return [(line, [*cells[:last], " ".join(cells[last:])]) for line, cells in aligned]
    return aligned
