import os

# Before NumPy, torch or MLflow load. Tests run side by side, so each gets one thread.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ["MLFLOW_MODEL_CATALOG_URI"] = ""
os.environ["WANDB_MODE"], os.environ["WANDB_ERROR_REPORTING"] = "offline", "false"
os.environ["GLOO_SOCKET_IFNAME"] = "lo" if os.uname().sysname == "Linux" else "lo0"  # DDP's ranks

import gc
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from tests.helpers import ROOT

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
gc.set_threshold(100_000)


def pytest_collection_finish():
    # If autograd first runs after an export, it starts device threads and then refuses a fork.
    if torch := sys.modules.get("torch"):
        torch.ones(1, requires_grad=True).sum().backward()
    # Without this, each collection of garbage would walk through all of torch and MLflow.
    gc.freeze()


@pytest.fixture(autouse=True)
def own_folder(tmp_path, tmp_path_factory, monkeypatch):
    """No test touches the checkout, the user's cache or the user's MLflow."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CTBADE_CACHE", str(tmp_path_factory.mktemp("cache")))
    monkeypatch.setenv("PYTHONPATH", f"{ROOT}{os.pathsep}{ROOT / 'tests' / 'startup'}")
    for name in ("TRACKING_URI", "EXPERIMENT_ID", "EXPERIMENT_NAME", "RUN_ID"):
        monkeypatch.delenv(f"MLFLOW_{name}", raising=False)
    yield
    if mlflow := sys.modules.get("mlflow"):
        mlflow.set_tracking_uri(None)
        mlflow.tracking.fluent._active_experiment_id = None


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("CTBADE_SHARED", ROOT.parent / "shared")).absolute() / "data"
    if not folder.is_dir():
        pytest.skip(f"the real images are not in {folder}; set CTBADE_SHARED")
    return folder


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    """Creating an MLflow database takes seconds; copying one does not."""
    from mlflow import MlflowClient

    path = tmp_path_factory.mktemp("store") / "mlflow.db"
    MlflowClient(f"sqlite:///{path}").search_experiments()
    return path.read_bytes()


@pytest.fixture
def store(empty_store, tmp_path):
    """A client on MLflow's default store, in the test's working directory."""
    from mlflow import MlflowClient

    (tmp_path / "mlflow.db").write_bytes(empty_store)
    return MlflowClient(f"sqlite:///{tmp_path / 'mlflow.db'}")


@pytest.fixture
def no_page(monkeypatch):
    """For a test that reads no report, which takes longer to draw than the rest of a small job.

    The file is written, as a finished job has one. A test that wants its content finds none.
    """

    def write_empty(*given):
        given[-1].write_text("")
        return given[-1]

    monkeypatch.setattr("ctbade_tune.classifier.job_trainer.write_classifier_page", write_empty)


@pytest.fixture(scope="session")
def two_classes(tmp_path_factory):
    from tests.vision.images import write_classes

    return write_classes(tmp_path_factory.mktemp("images"), {"clear": 40, "sick": 30})
