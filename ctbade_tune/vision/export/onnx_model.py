"""A classifier is exported as one ONNX file, which maps bytes to calibrated predictions."""

from __future__ import annotations

import json
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from ctbade_tune.core.checks import missing_extra
from ctbade_tune.core.parameters import Floats
from ctbade_tune.files import replacing
from ctbade_tune.vision.data.greys import Pixels, Reading
from ctbade_tune.vision.export.tracing import (
    first_line,
    probe_images,
    quietly,
    takes_one_image,
    trace,
)
from ctbade_tune.vision.models.description import DESCRIPTION, NOTICE, WEIGHTS
from ctbade_tune.vision.models.networks import Shape
from ctbade_tune.vision.models.randomness import seeded
from ctbade_tune.vision.targets.base import Rule, Target

_INPUT, _BATCH = "images", "batch"
_OPSET = 18
_MOST_WEIGHTS = 2.1e9  # This is protobuf's limit in bytes, less room for the graph.
_TOLERANCE = 1e-3
_DRAWS = 3


class Exportable(Protocol):
    """The export needs this much of a `Classifier`, which must be on the CPU."""

    @property
    def labelling(self) -> Target: ...
    @property
    def shape(self) -> Shape: ...
    @property
    def unit(self) -> str: ...
    @property
    def synthetic(self) -> bool: ...
    @property
    def reading(self) -> Reading: ...
    @property
    def decision(self) -> Rule: ...
    @property
    def ensemble(self) -> nn.Module: ...
    def calibrated(self, images: Pixels) -> Floats: ...


class _Calibrated(nn.Module):
    def __init__(self, model: Exportable) -> None:
        super().__init__()
        self.ensemble, self._rule = model.ensemble, model.decision

    def forward(self, images: Tensor) -> Tensor:
        predictions: Tensor = self._rule.calibrated_tensor(self.ensemble(images))
        return predictions


def _output_of(model: Exportable) -> str:
    return "probabilities" if model.labelling.has_probabilities else "values"


def write_onnx(model: Exportable, path: Path) -> Path:
    if not all(map(find_spec, ("onnx", "onnxruntime", "onnxscript"))):
        raise missing_extra("onnx", "an export to ONNX")
    if path.is_dir() or path.name in (DESCRIPTION, WEIGHTS):
        raise ValueError(f"{path} is a folder or a model's own file; name a file like model.onnx")
    with replacing(path) as partial:
        partial.touch()  # An unwritable place is found before the work.
        _refuse_random_answers(model)
        graph = _convert(model)
        for key, value in _metadata(model).items():
            graph.metadata_props.add(key=key, value=json.dumps(value))
        graph.doc_string = NOTICE
        partial.write_bytes(graph.SerializeToString())
        _check(partial, model)
    return path


def _refuse_random_answers(model: Exportable) -> None:
    """Refuse a model that draws random numbers. onnxruntime has no seed, so `_check` may not."""
    images, answers = torch.from_numpy(probe_images(model.shape)), []
    for seed in range(_DRAWS):
        with seeded(seed), torch.no_grad():
            answers.append(model.ensemble(images))
    if not all(torch.allclose(other, answers[0], _TOLERANCE, _TOLERANCE) for other in answers[1:]):
        raise ValueError(
            "the model answers the same image differently each time, so no file is written; "
            "a backbone must not draw random numbers when it predicts"
        )


def _convert(model: Exportable) -> Any:
    module = _Calibrated(model).eval()
    try:
        with quietly():
            program = trace(module, torch.from_numpy(probe_images(model.shape)))
            names: dict[str, Any] = {"input_names": [_INPUT], "output_names": [_output_of(model)]}
            converted: Any = torch.onnx.export(
                program, (), **names, opset_version=_OPSET, dynamo=True, verbose=False
            )
    except Exception as error:
        while isinstance(error.__cause__, Exception):  # The outer ones only name the failed step.
            error = error.__cause__
        raise ValueError(
            f"the model cannot be written as ONNX ({first_line(error)}); its backbone must not "
            "branch on the pixels, and must keep to operators that ONNX has; newer versions of "
            "torch and onnxscript know more of them"
        ) from error
    size = sum(value.const_value.nbytes for value in converted.model.graph.initializers.values())
    if size > _MOST_WEIGHTS:
        raise ValueError(
            f"the weights take {size / 1e9:.1f} GB, and an ONNX file holds 2; keep fewer "
            "networks, with finalists= or ensemble=False (--single)"
        )
    onnx_model = converted.model_proto
    graph = onnx_model.graph
    for node in graph.node:
        del node.metadata_props[:]  # These are tracebacks, with this machine's paths.
    if takes_one_image(program):
        _loop_over_images(graph, _output_of(model))
    for end in (*graph.input, *graph.output):
        end.type.tensor_type.shape.dim[0].dim_param = _BATCH
    return onnx_model


def _loop_over_images(graph: Any, output: str) -> None:
    """Make a graph for one image take any number: Scan runs it on each, as a batch of one."""
    from onnx import helper

    for node in graph.node:
        for names in (node.input, node.output):
            names[:] = [f"one_{name}" if name in (_INPUT, output) else name for name in names]
    inputs, outputs = [
        [helper.make_value_info(f"one_{end.name}", end.type)]
        for end in (*graph.input, *graph.output)
    ]
    body = helper.make_graph(graph.node, "one_image", inputs, outputs)
    nodes = [
        helper.make_node("Constant", [], ["second_axis"], value_ints=[1]),
        helper.make_node("Unsqueeze", [_INPUT, "second_axis"], ["batches_of_one"]),
        helper.make_node("Scan", ["batches_of_one"], ["answers"], body=body, num_scan_inputs=1),
        helper.make_node("Squeeze", ["answers", "second_axis"], [output]),
    ]
    del graph.node[:], graph.value_info[:]
    graph.node.extend(nodes)


def _metadata(model: Exportable) -> dict[str, Any]:
    classes = list(model.labelling.classes)
    return {
        "target": model.labelling.name,
        "unit": model.unit,
        "classes": classes,
        **model.decision.facts(classes),
        "reading": asdict(model.reading),
        "synthetic": model.synthetic,
    }


def _check(path: Path, model: Exportable) -> None:
    import onnxruntime

    images, options = probe_images(model.shape), onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
    try:
        session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
        parts = [session.run(None, {_INPUT: part})[0] for part in (images[:1], images[1:])]
    except Exception as error:
        raise ValueError(
            f"onnxruntime cannot run the file, so it is not kept ({first_line(error)}); upgrade "
            "the packages of the 'onnx' extra"
        ) from error
    found, expected = np.concatenate(parts), model.calibrated(images)
    if not model.decision.agree(found, expected, _TOLERANCE):
        raise ValueError(
            f"under onnxruntime the {_output_of(model)} differ by "
            f"{np.abs(found - expected).max():.2g}, so the file is not kept; a backbone must "
            "compute the same while it is exported, and must not draw random numbers when it "
            "predicts"
        )
