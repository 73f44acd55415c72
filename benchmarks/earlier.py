"""Running a benchmark on the release before the curve model, taken from git's history."""

from __future__ import annotations

import io
import os
import subprocess
import sys
import zipfile

from benchmarks.common import CACHE, ROOT

COMMIT = "073df65"
IS_LOADED = "CTBADE_EARLIER" in os.environ


def run_on_earlier_release(module: str) -> None:
    """Run `module` with this process's arguments. There, `ctbade_tune` is that release."""
    folder = CACHE / COMMIT
    command = ["git", "archive", "--format=zip", COMMIT, "ctbade_tune"]
    archive = subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    environment = {**os.environ, "CTBADE_EARLIER": str(folder)}
    subprocess.run([sys.executable, "-m", module, *sys.argv[1:]], env=environment, check=True)
