"""A Griffe extension that makes the API reference show each parameter's true default."""

import re
from importlib import import_module
from typing import Any

import griffe

_CHOICES = re.compile(r"^([\w, ]+ : )\{(.+)\}", re.M)
_PARAMETERS = re.compile(r"^Parameters\n-+\n(?:.+\n?)+", re.M)
_ENTRY = re.compile(r"^(?P<names>\w+(?:, \w+)+)(?P<rest>.*(?:\n +.+)*)", re.M)


def _without_braces(docstring: str) -> str:
    """Write the choices {"a", "b"} as "a" or "b". Griffe would take the first in braces for the default."""
    return _CHOICES.sub(lambda match: match[1] + match[2].replace('", "', '" or "'), docstring)


def _one_to_an_entry(docstring: str) -> str:
    """Split an entry for several parameters. Griffe would give them all the default of the first."""

    def split(entry: re.Match[str]) -> str:
        return "\n".join(name + entry["rest"] for name in entry["names"].split(", "))

    return _PARAMETERS.sub(lambda section: _ENTRY.sub(split, section[0]), docstring)


class TrueDefaults(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            obj.docstring.value = _one_to_an_entry(_without_braces(obj.docstring.value))

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        """Show the value of a default that the source gives by name, such as TOLERANCE."""
        for parameter in func.parameters:
            if isinstance(parameter.default, griffe.ExprName) and parameter.default.name.isupper():
                value = getattr(import_module(func.module.path), parameter.default.name, None)
                if isinstance(value, int | float | str):
                    parameter.default = repr(value)
