"""The README's figures, from the tables of docs/results.md. Each benchmark ends with this."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

from benchmarks.harness.tables import publish, published

PAGE, README, OURS = "results.md", "../README.md", "screened CTbADE"
HEADER = ["lower is better", "ours", "the strongest peer"]


def _number(cell: str) -> float:
    return float(cell.split()[0])


def _line(words: str, cells: dict[str, str], ours: str, digits: int = 2) -> list[str]:
    peers = {name: _number(cell) for name, cell in cells.items() if name != ours and cell}
    best = min(peers, key=peers.__getitem__)
    return [words, f"**{_number(cells[ours]):.{digits}f}**", f"{peers[best]:.{digits}f}, {best}"]


def _column(table: str, column: str, *rows: str) -> dict[str, str]:
    return {n: row[column] for n, row in published(PAGE, table).items() if not rows or n in rows}


def _classifiers() -> dict[str, str]:
    """Return the errors of our default model and of the peers, without our other versions."""
    errors = _column("classifiers", "error").items()
    return {name: error for name, error in errors if not name.startswith(("ours, ", "version"))}


def headlines() -> Iterator[list[str]]:
    """Without those whose table is yet to be written."""
    with suppress(KeyError, ValueError):
        words = "Test error (1 - AUC) on seven medical image sets, in ten minutes"
        yield _line(words, _classifiers(), "ours", digits=3)
    words = "Regret on four held-out CNN tasks, after 5 to 20 trainings"
    yield _line(words, _column("epochs", "held out, mean"), OURS)
    with suppress(KeyError, ValueError):
        cells = dict(list(published(PAGE, "dense")["all"].items())[1:])
        yield _line("Regret with 10 to 60 parameters, and two trials for each", cells, OURS)
    with suppress(StopIteration, ValueError):
        cells = _column("transfer", "mean, 3 to 20")
        cells = {name: cell for name, cell in cells.items() if name.startswith(("`learn", "Syne"))}
        yield _line(
            "Regret in the first 20 trials, given related studies", cells, next(iter(cells))
        )
    words = "Regret under a limit on size or time, after 50 trials"
    yield _line(words, _column("limit", "50 trials"), OURS)


def publish_headlines() -> None:
    publish(README, "headlines", HEADER, headlines())
