"""A trial's command line. No shell sees it, and no value is searched for further macros."""

from __future__ import annotations

import json
import os
import re
import shutil
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ctbade_tune.core.checks import check_among

DEFAULT_COMMAND = ("${env}", "${interpreter}", "${program}", "${args}")

_FORMS: dict[str, Callable[[str, Any], list[str]]] = {
    "args": lambda name, value: [f"--{name}={_spelled(value)}"],
    "args_no_equals": lambda name, value: [f"--{name}", _spelled(value)],
    "args_no_hyphens": lambda name, value: [f"{name}={_spelled(value)}"],
    "args_append_hydra": lambda name, value: [f"+{name}={_spelled(value)}"],
    "args_override_hydra": lambda name, value: [f"++{name}={_spelled(value)}"],
    "args_no_boolean_flags": lambda name, value: (
        [f"--{name}"] * value if isinstance(value, bool) else _FORMS["args"](name, value)
    ),
}
_AS_JSON = ("args_json", "args_json_file")
_OF_TRIAL = ("trial.directory", "trial.number", "trial.seed")
# Other ${...} and {...} are the script's own, as in Hydra.
_FIELD = re.compile(r"\$\{([^{}]*)\}|\{([^{}]+)\}")


class Place(NamedTuple):
    """What a command may be told of its trial."""

    directory: str
    number: int
    seed: int


def _spelled(value: Any) -> str:
    return str(_with_lists(value))


def _with_lists(value: Any) -> Any:
    return [_with_lists(each) for each in value] if isinstance(value, tuple) else value


def check_command(words: Sequence[str], names: Collection[str], program: str | None) -> bool:
    """Gives whether it says where some parameter goes."""
    fields = [(word, *found.groups("")) for word in words for found in _FIELD.finditer(word)]
    for word, macro, name in fields:
        if macro.startswith("args"):
            check_among("macro", macro, [*_FORMS, *_AS_JSON])
            if macro in _FORMS and word != f"${{{macro}}}":
                raise ValueError(f"${{{macro}}} is several arguments; make it a word of its own")
        if macro == "program" and program is None:
            raise ValueError("${program} needs `program: train.py` in the sweep file")
        if macro.startswith("envvar:") and macro[7:] not in os.environ:
            raise ValueError(f"${{{macro}}} is not in the environment; set it")
        if name.startswith("trial.") and name not in names:
            check_among("placeholder", name, _OF_TRIAL)
    return any(macro.startswith("args") or name in names for _, macro, name in fields)


@dataclass(frozen=True)
class Command:
    words: Sequence[str]
    program: str | None = None
    nested: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def filled(self, names: Collection[str], params: Mapping[str, Any], place: Place) -> list[str]:
        """`names` are the space's, of which `params` lacks the inactive."""
        fields = [found.groups("") for word in self.words for found in _FIELD.finditer(word)]
        placed = {name for _, name in fields}
        rest = {name: value for name, value in params.items() if name not in placed}
        macros = {
            "interpreter": "python" if shutil.which("python") else sys.executable,
            "program": self.program or "",
            "args_json": self.as_json(params),
            "args_json_file": self.json_file(place),
        }
        known = dict(zip(_OF_TRIAL, place, strict=True)) | dict(params)

        def fill(found: re.Match[str]) -> str:
            macro, name = found.groups("")
            if macro.startswith("envvar:"):
                return os.environ.get(macro[7:], "")
            return _spelled(known[name]) if name in known else macros.get(macro, found[0])

        has_macro = any(macro.startswith("args") for macro, _ in fields)
        line: list[str] = []
        for word in [*self.words, *["${args}"] * (not has_macro)]:
            inactive = [f[2] for f in _FIELD.finditer(word) if f[2] in names and f[2] not in params]
            if word[:2] == "${" and (form := _FORMS.get(word[2:-1])):
                line += [part for item in rest.items() for part in form(*item)]
            elif inactive:  # it goes, and in `--momentum {momentum}` so does its flag
                if word == f"{{{inactive[0]}}}" and line[-1][:1] == "-" and "=" not in line[-1]:
                    line.pop()
            elif word != "${env}":  # a program is looked for on the PATH in any case
                line.append(_FIELD.sub(fill, word))
        # W&B's ${env} also takes NAME=value before the program.
        return ["env", *line] if "${env}" in self.words and "=" in line[0] else line

    def json_file(self, place: Place) -> str:
        return os.path.join(place.directory, "params.json")

    @property
    def needs_json_file(self) -> bool:
        return any("${args_json_file}" in word for word in self.words)

    def as_json(self, params: Mapping[str, Any]) -> str:
        tree: dict[str, Any] = {}
        for name, value in params.items():
            *above, key = self.nested.get(name, [name])
            branch = tree
            for each in above:
                branch = branch.setdefault(each, {})
            branch[key] = value
            if isinstance(value, str) and value[:1] in ("{", "["):  # a dict is stored as text
                with suppress(ValueError):
                    branch[key] = json.loads(value)
        return json.dumps(tree)
