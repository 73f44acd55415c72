"""The cache that makes benchmarks resumable, and the options that say what to run."""

from __future__ import annotations

import argparse
import hashlib
import json
import os
import re
import sys
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from typing import Any

from benchmarks.harness.paths import CACHE, ROOT


@dataclass(frozen=True)
class Selection:
    """The parts of a benchmark to run. The others come from the cache, or keep their rows."""

    processes: int
    only: list[str]

    @classmethod
    def from_command_line(cls, description: str, processes: int = 2) -> Selection:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("only", nargs="*", help="run just the parts with this in their name")
        parser.add_argument("--processes", type=int, default=processes, help="0 runs nothing")
        return cls(**vars(parser.parse_args()))

    def processes_for(self, name: str) -> int:
        wanted = not self.only or any(each in name for each in self.only)
        return self.processes if wanted else 0


def source_digest(*patterns: str) -> str:
    """A cache key for runs too costly to probe: it changes whenever these files do."""
    return digest([path.read_text() for each in patterns for path in sorted(ROOT.glob(each))])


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
