"""Where the benchmarks read and write."""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SHARED = Path(os.environ.get("CTBADE_SHARED", ROOT.parent / "shared")).absolute()
CACHE = ROOT / "benchmarks" / ".cache"
DOCS = ROOT / "docs"
