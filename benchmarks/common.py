"""Where the benchmarks read and write, and the cache that makes them resumable."""

from __future__ import annotations

import hashlib
import json
import os
import re
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
SHARED = Path(os.environ.get("CTBADE_SHARED", ROOT.parent / "shared")).absolute()
CACHE = ROOT / "benchmarks" / ".cache"
DOCS = ROOT / "docs"


def digest(probe: object) -> str:
    """A cache key from the outcome of a short run: it changes when the behaviour does."""
    return hashlib.sha256(repr(probe).encode()).hexdigest()[:10]


def cached(jobs: Mapping[str, Callable[[], Any]], processes: int = 1) -> dict[str, Any]:
    """Run the jobs that have no stored result, and return all results by key.

    With `processes=0` nothing runs, and only the stored results come back.
    """
    paths = {key: CACHE / (re.sub(r"[^\w/.=-]+", "_", key) + ".json") for key in jobs}
    missing = [key for key in jobs if not paths[key].exists()]

    def store(key: str, result: Any) -> None:
        paths[key].parent.mkdir(parents=True, exist_ok=True)
        unfinished = paths[key].with_suffix(f".{os.getpid()}")
        unfinished.write_text(json.dumps(result))
        unfinished.replace(paths[key])
        print("ran", key, file=sys.stderr, flush=True)

    if processes == 1:
        for key in missing:
            if not paths[key].exists():
                store(key, jobs[key]())
    elif processes:
        with ProcessPoolExecutor(processes) as pool:
            futures = {pool.submit(jobs[key]): key for key in missing}
            for future in as_completed(futures):
                store(futures[future], future.result())
    return {key: json.loads(path.read_text()) for key, path in paths.items() if path.exists()}


@dataclass(frozen=True)
class Tuner:
    label: str
    key: str  # its folder in the cache, which changes when the tuner does
    run: Callable[[str, int], Any]  # on a task, with a seed
    seeds: int

    def results(self, tasks: Sequence[str], processes: int) -> dict[str, list[Any]]:
        """By task, one for each seed that has run on them all."""
        keys = {(t, s): f"{self.key}/{t}/{s}" for s in range(self.seeds) for t in tasks}
        done = cached({key: partial(self.run, *run) for run, key in keys.items()}, processes)
        seeds = [s for s in range(self.seeds) if all(keys[task, s] in done for task in tasks)]
        return {task: [done[keys[task, seed]] for seed in seeds] for task in tasks}


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page: str, name: str, text: str) -> None:
    """Print `text`, and put it between the `<!-- name -->` markers of a page in docs/."""
    print(f"\n{name}\n{text}")
    path = DOCS / page
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    content = path.read_text() if path.exists() else ""
    if start in content:
        before, after = content.split(start)[0], content.split(end)[1]
        path.write_text(f"{before}{start}\n{text}\n{end}{after}")
