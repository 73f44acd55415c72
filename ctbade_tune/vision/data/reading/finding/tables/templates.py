"""A template makes a column from others, as in `columns={"path": "p{subject}/s{study:03}.png"}`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from string import Formatter

from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.reading.finding.labels import number_form
from ctbade_tune.vision.data.reading.finding.tables.table import Table

_LONGEST_FIELD = 1000  # characters

Named = Mapping[str, str | Sequence[str]]  # This is `columns=`, in which a label may have several.


def each_named(named: Named) -> list[tuple[str, str]]:
    """Return each role with each column's name or template that is given for it."""
    return [
        (role, str(name))
        for role, names in named.items()
        for name in ([names] if isinstance(names, str) or not hasattr(names, "__iter__") else names)
    ]


def fields_of(name: str) -> list[str]:
    """Return the columns that a template uses. A plain name has none."""
    try:
        return [field for _, field, _, _ in Formatter().parse(name) if field is not None]
    except ValueError:
        return []


def with_templates(table: Table, named: Named) -> Table:
    """Return the table with a new last column for each template, named by the template's text."""
    for template in dict.fromkeys(name for _, name in each_named(named)):
        if "{" in template and template not in table.header:
            width, cells = len(table.header), _filled(table, template)
            rows = [
                (line, [*own[:width], *[""] * (width - len(own)), cell])
                for (line, own), cell in zip(table.rows, cells, strict=True)
            ]
            table = replace(table, header=[*table.header, template], rows=rows)
    return table


def _filled(table: Table, template: str) -> list[str]:
    """Return the template filled in for each row, or "" where one of its cells is blank.

    It avoids `str.format`, for which a dot or a bracket in a column's name is code.
    """
    try:
        pieces = list(Formatter().parse(template))
    except ValueError as error:
        raise DataError(
            f"cannot use the template {template!r} ({error}); pair its braces"
        ) from None
    texts, blank = [""] * len(table.rows), set()
    for literal, field, spec, _ in pieces:
        cells = [""] * len(texts)
        if field is not None:
            if (index := table.find(field)) is None:
                raise DataError(
                    f"has no column {field!r} for the template {template!r}; it has "
                    f"{table.header!r:.600}"
                )
            lines = (line for line, _ in table.rows)
            cells = [
                _formatted(*pair, field, spec)
                for pair in zip(lines, table.column(index), strict=True)
            ]
            blank |= {row for row, cell in enumerate(cells) if not cell}
        texts = [text + literal + cell for text, cell in zip(texts, cells, strict=True)]
    return ["" if row in blank else text for row, text in enumerate(texts)]


def _formatted(line: int, cell: str, field: str, spec: str | None) -> str:
    """Return a cell under a format such as `03`, as a number where the format calls for one."""
    if not (spec and cell):
        return cell
    whole = number_form(cell)
    # Text would be padded on its right, which is never what `{id:03}` means.
    wants_number = spec[0] == "0" and spec.isdigit()
    try:
        if any(
            len(digits) > 3
            for digits in "".join(
                character if character.isdigit() else " " for character in spec
            ).split()
        ):
            raise ValueError(f"wider than {_LONGEST_FIELD}")
        if spec[-1] in "efg":
            return format(float(cell), spec)
        is_number = spec[-1] != "s" and whole.lstrip("-").isdecimal()
        return format(int(whole) if is_number or wants_number else cell, spec)
    except ValueError:
        raise DataError(
            f"line {line}: {cell!r} does not fit {{{field}:{spec}}}; mend the cell, or write "
            f"{{{field}}} in the template"
        ) from None
