"""The hub's files, from a mock of it on loopback and from its cache."""

import hashlib
import json
import re
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote

import huggingface_hub
import pytest
import timm
import torch
import transformers
from huggingface_hub import constants
from safetensors.torch import save

from ctbade_tune.vision import ImageTrainer, draw_phantoms, load_model
from ctbade_tune.vision.compat.backbone_rules import as_it_began
from ctbade_tune.vision.models.backbones import Backbone, is_own
from ctbade_tune.vision.models.pretrained import hub
from tests.helpers import quiet_tune
from tests.vision.libraries import SIZE, saved, saved_as_open_clip

NAME = "lab/net"
FIRST, SECOND = "a" * 40, "b" * 40
IMAGES = torch.rand(2, 3, SIZE, SIZE, generator=torch.Generator().manual_seed(0))


class MockHub(ThreadingHTTPServer):
    """It serves `commits` of one repository, after it has given the answers in `refusals`."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Answer)
        self.repository, self.commits, self.refs = NAME, {}, {}
        self.refusals, self.requests = [], []

    def publish(self, folder, commit=FIRST, ref="main"):
        self.commits[commit] = {path.name: path.read_bytes() for path in Path(folder).iterdir()}
        self.refs[ref] = commit

    def answer(self, path):
        if not (parts := re.fullmatch(r"/(.+)/resolve/([^/]+)/([^/]+)", path)):
            return 404, {}, b""
        self.requests.append(parts[3])
        if self.refusals:
            return *self.refusals.pop(0), b""
        commit = self.refs.get(unquote(parts[2]), parts[2])
        if parts[1] != self.repository:
            return 401, {"X-Error-Code": "RepoNotFound"}, b""
        if commit not in self.commits:
            return 404, {"X-Error-Code": "RevisionNotFound"}, b""
        if (content := self.commits[commit].get(parts[3])) is None:
            return 404, {"X-Error-Code": "EntryNotFound", "X-Repo-Commit": commit}, b""
        return 200, {"X-Repo-Commit": commit, "ETag": hashlib.sha256(content).hexdigest()}, content


class Answer(BaseHTTPRequestHandler):
    def do_GET(self):
        status, headers, content = self.server.answer(self.path)
        self.send_response(status)
        for name, value in {**headers, "Content-Length": len(content)}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(content if self.command == "GET" else b"")

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def mock(monkeypatch, tmp_path):
    with MockHub() as server:
        address = f"http://127.0.0.1:{server.server_port}"
        settings = {
            "ENDPOINT": address,
            "HUGGINGFACE_CO_URL_TEMPLATE": address + "/{repo_id}/resolve/{revision}/{filename}",
            "HF_HUB_CACHE": str(tmp_path / "cache"),
            "HF_HUB_OFFLINE": False,
            "HF_HUB_DISABLE_IMPLICIT_TOKEN": True,
        }
        for name, value in settings.items():
            monkeypatch.setattr(constants, name, value)
        monkeypatch.setattr(hub, "_PAUSES", (0.01,) * len(hub._PAUSES))
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def go_offline(monkeypatch):
    return lambda: monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)


def publish(mock, name="test_resnet", commit=FIRST, ref="main", **more):
    """Return the digest of the backbone that it publishes."""
    saved(name, folder := f"./{commit}", **more)
    mock.publish(folder, commit, ref)
    return Backbone(folder, SIZE).digest()


@pytest.mark.parametrize("status", [429, 503])
def test_a_busy_hub_is_asked_again_but_not_for_ever(mock, status):
    digest = publish(mock)
    mock.refusals = [(status, {})] * 6
    with pytest.raises(hub.HubUnavailable, match=f"cannot download .* busy, and answers {status}"):
        hub.folder_of(NAME)
    assert len(mock.requests) == 4
    assert Backbone(NAME, SIZE).digest() == digest


def test_a_short_wait_is_honoured_and_a_long_one_is_not_begun(mock):
    publish(mock)
    mock.refusals = [(429, {"Retry-After": 300})]
    with pytest.raises(hub.HubUnavailable, match="busy"):
        hub.folder_of(NAME)
    assert len(mock.requests) == 1
    mock.refusals, began = [(429, {"Retry-After": 1})], time.monotonic()
    assert hub.folder_of(NAME).name == FIRST and time.monotonic() - began >= 1


@pytest.mark.parametrize(
    ("name", "refusals", "cure"),
    [
        ("lab/other", [], "no such model for you; check its spelling"),
        (NAME, [(403, {"X-Error-Code": "GatedRepo"})], "accept its terms and set HF_TOKEN"),
        (f"{NAME}@v9", [], "no revision 'v9' of lab/net"),
        (NAME, [(404, {})] * 4, "check its spelling"),  # as a mirror answers
    ],
)
def test_a_model_that_is_not_found_has_an_error_of_its_own(mock, name, refusals, cure):
    publish(mock)
    mock.refusals = list(refusals)
    with pytest.raises(hub.ModelNotFound, match=cure) as caught:
        Backbone(name, SIZE)
    assert isinstance(caught.value, hub.HubUnavailable) and isinstance(caught.value, ValueError)


@pytest.mark.parametrize("name", ["test_resnet", "resnet"])
def test_what_is_cached_costs_no_request(mock, name):
    digest = publish(mock, name)
    assert not hub.is_cached(NAME)
    hub.folder_of(NAME)
    mock.requests.clear()
    assert hub.is_cached(NAME) and Backbone(NAME, SIZE).digest() == digest and not mock.requests


@pytest.mark.parametrize("name", [f"{NAME}@{FIRST}", f"{NAME}@refs/pr/1", f"hf-hub:{NAME}@v1.0"])
def test_a_revision_is_taken_and_its_commit_recorded(mock, go_offline, name):
    old, new = publish(mock, ref="refs/pr/1"), publish(mock, "test_convnext", SECOND)
    mock.refs["v1.0"] = FIRST
    latest = Backbone(NAME, SIZE)
    assert (latest.digest(), latest.blueprint["revision"]) == (new, SECOND)
    assert not is_own(name) and not hub.is_cached(f"{NAME}@v2")
    Backbone(name, SIZE)
    go_offline()
    pinned = Backbone(name, SIZE)
    assert (pinned.digest(), pinned.blueprint["revision"]) == (old, FIRST) and hub.is_cached(name)


def test_the_commit_is_stored_with_the_model(mock):
    publish(mock, ref="v1")
    trainer = ImageTrainer(draw_phantoms(40, SIZE), backbone=f"{NAME}@v1", max_epochs=1)
    quiet_tune(trainer, None, n_trials=1, run_dir="run")
    assert f'"revision": "{FIRST}"' in Path("run/model/model.json").read_text()
    mock.requests.clear()
    assert load_model("run").classes and not mock.requests


@pytest.mark.parametrize("cached", [hub.CONFIG, hub.WEIGHTS])
def test_config_and_weights_are_of_one_commit_whichever_was_cached(mock, cached):
    old = publish(mock)
    huggingface_hub.hf_hub_download(NAME, cached)
    new = publish(mock, "test_convnext", SECOND)
    backbone = Backbone(NAME, SIZE)
    expected = (old, FIRST) if cached == hub.WEIGHTS else (new, SECOND)
    assert (backbone.digest(), backbone.blueprint["revision"]) == expected


def test_weights_that_timm_cached_are_used_offline(mock, go_offline):
    architecture = "test_resnet.r160_in1k"
    mock.repository, mock.refs = f"timm/{architecture}", {"main": FIRST}
    mock.commits[FIRST] = {hub.WEIGHTS: save(timm.create_model(architecture).state_dict())}
    original = timm.create_model(architecture, pretrained=True, num_classes=0).eval()
    go_offline()
    backbone = Backbone(mock.repository, SIZE)
    assert torch.allclose(backbone.stages(IMAGES).mean((2, 3)), original(IMAGES * 2 - 1), atol=1e-5)
    stored = json.loads(json.dumps(backbone.blueprint))
    assert Backbone(mock.repository, SIZE, blueprint=stored).widths == backbone.widths


def test_cached_weights_that_timm_does_not_know_need_the_hub(mock, go_offline):
    publish(mock)
    huggingface_hub.hf_hub_download(NAME, hub.WEIGHTS)
    go_offline()
    with pytest.raises(hub.HubUnavailable, match="HF_HUB_OFFLINE is set"):
        Backbone(NAME, SIZE)


def test_processor_config_is_read_except_for_a_study_that_began_without_it(mock, go_offline):
    without = publish(mock, "resnet")
    processor = transformers.ViTImageProcessor(image_mean=[0.1, 0.2, 0.3], image_std=[1, 2, 3])
    nested = {"image_processor": json.loads(processor.to_json_string())}
    Path(FIRST, hub.PROCESSOR).write_text(json.dumps(nested))
    mock.publish(FIRST)
    Backbone(NAME, SIZE)
    go_offline()
    for name in NAME, f"./{FIRST}":
        mean = Backbone(name, SIZE).stages[0].mean.ravel()
        assert mean.tolist() == pytest.approx([0.1, 0.2, 0.3], abs=1e-5)
    resumed = as_it_began(Backbone(NAME, SIZE), [without])
    assert (resumed.digest(), resumed.rules) == (without, 3)


def test_an_open_clip_model_comes_by_its_name(mock, go_offline):
    saved_as_open_clip("clip")
    mock.publish("clip")
    Backbone(f"hf-hub:{NAME}", SIZE)
    go_offline()
    assert Backbone(NAME, SIZE).digest() == Backbone("clip", SIZE).digest()


def test_a_pickle_on_the_hub_is_not_downloaded(mock):
    saved_as_open_clip("clip", pickled=True)
    mock.publish("clip")
    with pytest.raises(ValueError, match=r"give a copy of its \S+\.bin as weights="):
        Backbone(NAME, SIZE)
    assert Backbone(NAME, SIZE, "clip/open_clip_pytorch_model.bin").library == "timm"
    assert not any(file.endswith(".bin") for file in mock.requests)
