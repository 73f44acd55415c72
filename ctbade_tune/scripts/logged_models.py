"""This module answers a script's calls about MLflow's logged models, for the inbox."""

from __future__ import annotations

import json
import uuid
from pathlib import Path
from typing import Any

from ctbade_tune.study.tracking.capture import RunTarget

Json = dict[str, Any]


class LoggedModels:
    """These are made in the real store, so that a registered version has something to point at.

    While the trial has no run there, a model's files become artifacts of its run instead.
    """

    def __init__(self, target: RunTarget | None, artifacts: Path) -> None:
        self._target, self._artifacts = target if target and target.exists else None, artifacts
        self._stand_ins: dict[str, Json] = {}

    def real_among(self, entries: list[Json]) -> dict[str, int]:
        """Return the step of each model that these entries name, if the real store has it."""
        steps = {entry.get("model_id", ""): int(entry.get("step", 0)) for entry in entries}
        return {id_: step for id_, step in steps.items() if id_ and id_ not in self._stand_ins}

    def answer(self, call: list[str], body: Json) -> Json | None:
        """Return the reply to a call below `logged-models`, or None if it is unsupported."""
        if self._target:
            return self._forward(self._target, call, body)
        if not call:
            return self._stand_in(str(body.get("name") or "model"))
        return {} if call == ["search"] else self._stand_ins.get(call[0])

    def _forward(self, target: RunTarget, call: list[str], body: Json) -> Json | None:
        from mlflow import MlflowClient

        client = MlflowClient(target.uri)
        tags, params = (
            {pair["key"]: pair.get("value", "") for pair in body.get(kind, [])}
            for kind in ("tags", "params")
        )
        match call:
            case []:
                name, kind = body.get("name"), body.get("model_type")
                model = client.create_logged_model(
                    target.experiment_id, name, target.run_id, tags, params, kind
                )
            case ["search"]:
                found = client.search_logged_models([target.experiment_id], body.get("filter"))
                return {"models": [_as_json(model, target.uri) for model in found]}
            case [model_id] if "status" in body:
                is_ready = body["status"] in ("LOGGED_MODEL_READY", 2)
                model = client.finalize_logged_model(model_id, "READY" if is_ready else "FAILED")
            case [model_id]:
                model = client.get_logged_model(model_id)
            case [model_id, "tags"]:
                client.set_logged_model_tags(model_id, tags)
                return {}
            case [model_id, "params"]:
                client.log_model_params(model_id, params)
                return {}
            case _:
                return None
        return {"model": _as_json(model, target.uri)}

    def _stand_in(self, name: str) -> Json:
        identity = f"m-{uuid.uuid4().hex}"
        folder = self._artifacts / (name if name.isidentifier() else identity)
        info = {"model_id": identity, "name": name, "experiment_id": "0"}
        info |= {"artifact_uri": folder.as_uri(), "status": "LOGGED_MODEL_READY"}
        return self._stand_ins.setdefault(identity, {"model": {"info": info, "data": {}}})


def _as_json(model: Any, store: str) -> Json:
    """Return the model as a server would send it, with an address for its files that avoids us."""
    from mlflow.store.artifact.mlflow_artifacts_repo import MlflowArtifactsRepository
    from mlflow.utils.proto_json_utils import message_to_json

    described: Json = json.loads(message_to_json(model.to_proto()))
    if (place := described["info"].get("artifact_uri", "")).startswith("mlflow-artifacts:"):
        described["info"]["artifact_uri"] = MlflowArtifactsRepository.resolve_uri(place, store)
    return described
