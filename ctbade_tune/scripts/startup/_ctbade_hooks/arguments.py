"""This hook passes each parameter in the form that the script's own argparse option expects.

Only the parser knows whether a list is several words, or whether a flag takes a value.
"""

from __future__ import annotations

import os

from .channel import post

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

PARAMETERS = "CTBADE_TRIAL_PARAMETERS"


def words_for(option: dict[str, Any], value: Any) -> list[str] | None:
    """Return the words that give this option the value, or None if `--name=value` does.

    Raises:
        ValueError: no words can give it that value.
    """
    flag, kind = option["flag"], option["kind"]
    if value is None:
        return [] if option["default"] is None else [f"{flag}=null"] if kind == "yaml" else None
    if kind == "switch" and value in (True, False):
        if value == option["const"] or value == bool(option["default"]):
            return [flag] if value == option["const"] else []
        if not option["opposite"]:
            raise ValueError(f"{flag} cannot be set to {value}; take that value out of the sweep")
        return [option["opposite"]]
    if kind == "bool" and value is False:  # Any other text is true, even "False".
        return [f"{flag}="]
    if isinstance(value, (list, tuple)) and kind in ("words", "repeated"):
        return [flag, *map(str, value)] if kind == "words" else [f"{flag}={part}" for part in value]
    return None


def rewritten(words: list[str], params: dict[str, Any], options: dict[str, Any]) -> list[str]:
    """Return the command's words, with each parameter in the form that its option expects."""
    for name in params.keys() & options.keys():
        value, flag = params[name], options[name]["flag"]
        text = str(list(value) if isinstance(value, tuple) else value)
        for given in [f"--{name}={text}"], [f"--{name}", text]:
            starts = [at for at in range(len(words)) if words[at : at + len(given)] == given]
            if starts:
                new = words_for(options[name], value)
                if new is None:
                    new = [flag + given[0][len(name) + 2 :], *given[1:]]
                words = [*words[: starts[-1]], *new, *words[starts[-1] + len(given) :]]
    return words


def _describe(parser: Any, name: str) -> dict[str, Any] | None:
    """Return what `words_for` needs to know of the parser's option, or None if it has none."""
    actions = parser._option_string_actions
    spellings = name, name.replace("_", "-"), name.replace("-", "_")
    flag = next((f"--{word}" for word in spellings if f"--{word}" in actions), None)
    if flag is None:
        return None
    action, kind = actions[flag], "one"
    const = action.const if isinstance(action.const, bool) else True
    # For `--no-x` with `store_false`, true means that the flag is given, as in W&B.
    is_negation = action.dest != flag[2:].replace("-", "_") and const is False
    opposites = [
        other
        for other, rival in actions.items()
        if other != flag and rival.dest == action.dest and rival.nargs == 0
        if (other.startswith("--no-") if rival is action else rival.const != action.const)
    ]
    if action.nargs == 0:
        kind = "switch"
    elif action.type is bool:
        kind = "bool"
    elif action.nargs in ("+", "*") or isinstance(action.nargs, int):
        kind = "words"
    elif type(action).__name__ == "_AppendAction":
        kind = "repeated"
    elif type(action).__module__.startswith("jsonargparse"):
        kind = "yaml"
    default = None if action.default is None else action.default is True and not is_negation
    return {
        "flag": flag,
        "kind": kind,
        "const": const or is_negation,
        "default": default,
        "opposite": opposites[0] if opposites else None,
    }


def patch_argparse(argparse: Any) -> None:
    parse = argparse.ArgumentParser._parse_known_args

    def parse_rewritten(parser: Any, words: list[str], *args: Any, **kwargs: Any) -> Any:
        import json

        params = json.loads(os.environ.get(PARAMETERS, "{}"))
        flags = {str(word).partition("=")[0] for word in words}
        described = {name: _describe(parser, name) for name in params if f"--{name}" in flags}
        if options := {name: option for name, option in described.items() if option}:
            post("options", options=options)
            try:
                words = rewritten(list(words), params, options)
            except ValueError as error:
                parser.error(str(error))
        return parse(parser, words, *args, **kwargs)

    argparse.ArgumentParser._parse_known_args = parse_rewritten
