import shutil
import zipfile
from pathlib import Path

import pytest

import ctbade_tune
from tests.helpers import ROOT, run_python, script


@pytest.mark.parametrize("package", [ctbade_tune, ctbade_tune.vision, ctbade_tune.search])
def test_every_public_name_loads(package):
    assert all(getattr(package, name) for name in package.__all__)


def test_the_wheel_holds_every_file_of_the_package_and_no_other():
    shutil.copytree(
        ROOT / "ctbade_tune", "ctbade_tune", ignore=shutil.ignore_patterns("__pycache__")
    )
    expected = {path.as_posix() for path in Path("ctbade_tune").rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, name)
    run_python("-m", "build", "--wheel", "--no-isolation")
    with zipfile.ZipFile(next(Path("dist").glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected


@pytest.mark.parametrize(
    ("absent", "use", "extra"),
    [
        ("optuna", "import ctbade_tune.integrations.optuna", "optuna"),
        ("lightning", "import ctbade_tune.integrations.lightning", "lightning"),
        ("distributed", "from tests.helpers import *; quiet_tune(n_trials=1, client=1)", "dask"),
    ],
)
def test_a_missing_extra_says_what_to_install(absent, use, extra):
    with script(f"import sys; sys.modules[{absent!r}] = None; {use}") as process:
        assert process.wait() == 1 and f"pip install '.[{extra}]'" in process.output()
