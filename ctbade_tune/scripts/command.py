"""This module builds a trial's command line.

No shell sees the line, and substituted values are not searched for further macros.
"""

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

# Each of these macros expands one parameter to its arguments.
_ARGUMENT_FORMS: dict[str, Callable[[str, Any], list[str]]] = {
    "args": lambda name, value: [f"--{name}={_as_text(value)}"],
    "args_no_equals": lambda name, value: [f"--{name}", _as_text(value)],
    "args_no_hyphens": lambda name, value: [f"{name}={_for_hydra(value)}"],
    "args_append_hydra": lambda name, value: [f"+{name}={_for_hydra(value)}"],
    "args_override_hydra": lambda name, value: [f"++{name}={_for_hydra(value)}"],
    "args_no_boolean_flags": lambda name, value: (
        ([f"--{name}"] if value else [])
        if isinstance(value, bool)
        else _ARGUMENT_FORMS["args"](name, value)
    ),
}
_AS_JSON = ("args_json", "args_json_file")
_TRIAL_PLACEHOLDERS = ("trial.directory", "trial.number", "trial.seed")
# A ${...} or {...} that we do not know is left for the script, since Hydra uses them too.
_FIELD = re.compile(r"\$\{([^{}]*)\}|\{([^{}]+)\}")
_REFUSED_BY_HYDRA = re.compile(r"""(?!['"\[{]|.*\$\{).*?(?:[,=()\[\]{}#&;!<>~^']|[^\x00-\x7f])""")


class TrialFields(NamedTuple):
    """These are the values of a command's `{trial.*}` placeholders."""

    directory: str
    number: int
    seed: int


def _as_text(value: Any) -> str:
    return str(_with_lists(value))


def _with_lists(value: Any) -> Any:
    """Return the value with its tuples, at any depth, turned into lists."""
    return [_with_lists(item) for item in value] if isinstance(value, tuple) else value


def _restored(value: Any) -> Any:
    """Return a parameter's value with lists for tuples, and with a dict that was stored as text."""
    if isinstance(value, str) and value[:1] in ("{", "["):
        with suppress(ValueError):
            return json.loads(value)
    return _with_lists(value)


def _for_hydra(value: Any, is_inside: bool = False) -> str:
    """Return the value in the grammar of Hydra's overrides.

    A text is quoted only if Hydra would refuse it bare, since it may be written in that grammar.
    """
    value = value if is_inside else _restored(value)
    if isinstance(value, list):
        return f"[{', '.join(_for_hydra(item, True) for item in value)}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{key}: {_for_hydra(own, True)}' for key, own in value.items())}}}"
    if isinstance(value, str) and (is_inside or _REFUSED_BY_HYDRA.match(value)):
        return "'" + value.replace("'", "\\'") + "'"
    return "null" if value is None else str(value)


def check_command(words: Sequence[str], names: Collection[str], program: str | None) -> bool:
    """Refuse bad macros and placeholders, and return whether the command places any parameter."""
    fields = [(word, *found.groups("")) for word in words for found in _FIELD.finditer(word)]
    for word, macro, name in fields:
        if macro.startswith("args"):
            check_among("macro", macro, [*_ARGUMENT_FORMS, *_AS_JSON])
            if macro in _ARGUMENT_FORMS and word != f"${{{macro}}}":
                raise ValueError(f"${{{macro}}} is several arguments; make it a word of its own")
        if macro == "program" and program is None:
            raise ValueError("${program} needs `program: train.py` in the sweep file")
        if macro.startswith("envvar:") and macro[7:] not in os.environ:
            raise ValueError(f"${{{macro}}} is not in the environment; set it")
        if name.startswith("trial.") and name not in names:
            check_among("placeholder", name, _TRIAL_PLACEHOLDERS)
    return any(macro.startswith("args") or name in names for _, macro, name in fields)


@dataclass(frozen=True)
class Command:
    """A command is a template that each trial's parameters are filled into.

    `nested` maps a parameter's name to the keys that lead to it in the JSON form. Without
    `appends`, it passes only the parameters that it places itself.
    """

    words: Sequence[str]
    program: str | None = None
    nested: Mapping[str, Sequence[str]] = field(default_factory=dict)
    appends: bool = True

    def filled(
        self, names: Collection[str], params: Mapping[str, Any], trial: TrialFields
    ) -> list[str]:
        """Return the command's words for one trial.

        `names` are all parameters of the space. Those missing from `params` are inactive, and a
        word that mentions one is dropped.
        """
        fields = [found.groups("") for word in self.words for found in _FIELD.finditer(word)]
        placed = {name for _, name in fields}
        rest = {name: value for name, value in params.items() if name not in placed}
        macros = {
            "interpreter": "python" if shutil.which("python") else sys.executable,
            "program": self.program or "",
            "args_json": json.dumps(self.nested_values(params)),
            "args_json_file": self.json_file(trial),
        }
        known = dict(zip(_TRIAL_PLACEHOLDERS, trial, strict=True)) | dict(params)

        def fill(found: re.Match[str]) -> str:
            macro, name = found.groups("")
            if macro.startswith("envvar:"):
                return os.environ.get(macro[7:], "")
            return _as_text(known[name]) if name in known else macros.get(macro, found[0])

        has_macro = any(macro.startswith("args") for macro, _ in fields)
        line: list[str] = []
        for word in self.words if has_macro or not self.appends else [*self.words, "${args}"]:
            inactive = [f[2] for f in _FIELD.finditer(word) if f[2] in names and f[2] not in params]
            if word[:2] == "${" and (form := _ARGUMENT_FORMS.get(word[2:-1])):
                line += [part for item in rest.items() for part in form(*item)]
            elif inactive:  # drop the word, and in `--momentum {momentum}` its flag too
                if word == f"{{{inactive[0]}}}" and line[-1][:1] == "-" and "=" not in line[-1]:
                    line.pop()
            elif word != "${env}":  # a program is looked for on the PATH in any case
                line.append(_FIELD.sub(fill, word))
        # W&B's ${env} also takes NAME=value before the program.
        return ["env", *line] if "${env}" in self.words and "=" in line[0] else line

    def json_file(self, trial: TrialFields) -> str:
        return os.path.join(trial.directory, "params.json")

    @property
    def needs_json_file(self) -> bool:
        return any("${args_json_file}" in word for word in self.words)

    def nested_values(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Return the parameters, nested as in the sweep file."""
        tree: dict[str, Any] = {}
        for name, value in params.items():
            *parents, key = self.nested.get(name, [name])
            branch = tree
            for parent in parents:
                branch = branch.setdefault(parent, {})
            branch[key] = _restored(value)
        return tree
