"""Tables in the docs. A run writes the cells that it has measured, and the others stay."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np

from benchmarks.harness import paths

Row = Sequence[object]
KEEP = None  # in place of a cell that was not measured


def with_interval(values: np.ndarray, digits: int = 3) -> str:
    """The mean of values by task and seed, and half of its 95 % interval over the seeds."""
    tasks, seeds = values.shape
    if seeds == 1:
        return f"{values.mean():.{digits}f}"
    error = np.sqrt(values.var(axis=1, ddof=1).sum() / seeds) / tasks
    return f"{values.mean():.{digits}f} ± {1.96 * error:.{digits}f}"


def _parts(page: str, name: str) -> tuple[str, str, str]:
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, found, rest = (paths.DOCS / page).read_text().partition(start)
    if not found:
        raise ValueError(f"{page} has no place for {name!r}; add {start} and {end} to it")
    inside, _, after = rest.partition(end)
    return before + start, inside, end + after


def _identity(row: Row, keys: int) -> str:
    """Its first cells, without the number of seeds that may follow a label."""
    return ", ".join(re.sub(r" \(\d+\)$", "", str(cell)) for cell in row[:keys])


def published(page: str, name: str, keys: int = 1) -> dict[str, dict[str, str]]:
    """The table's cells, by row and column. Its first `keys` columns name a row."""
    lines = [line for line in _parts(page, name)[1].splitlines() if line.startswith("|")]
    rows = [[cell.strip() for cell in line[1:-1].split("|")] for line in lines]
    return {_identity(row, keys): dict(zip(rows[0], row, strict=True)) for row in rows[2:]}


def publish_text(page: str, name: str, text: str) -> None:
    """Print `text`, and put it between the `<!-- name -->` markers of a page in docs/."""
    print(f"\n{name}\n{text}")
    before, _, after = _parts(page, name)
    (paths.DOCS / page).write_text(f"{before}\n\n{text}\n\n{after}")


def publish(page: str, name: str, header: Row, rows: Iterable[Row], keys: int = 1) -> None:
    """Write these rows. Cells that are `KEEP`, or that a short row lacks, stay as they are."""
    if len(set(header)) < len(header):
        raise ValueError(f"the columns of {name!r} need different names, and are {header}")
    old, lines = published(page, name, keys), [header, ["---"] * len(header)]
    for row in rows:
        kept = old.get(_identity(row, keys), {})
        cells = [*row, *[KEEP] * (len(header) - len(row))]
        if all(cell is KEEP for cell in cells[keys:]):
            if not kept:
                continue
            cells = [KEEP] * len(header)  # the label too, with its number of seeds
        pairs = zip(header, cells, strict=True)
        lines.append([kept.get(column, "") if cell is KEEP else cell for column, cell in pairs])
    publish_text(page, name, "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines))
