"""Modules that have moved, under the names by which released dumps look for their classes."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

_MOVED = {
    "choice.points": "intake.points",
    "choice.principal": None,
    "core.eigenvectors": None,
    "core.roots": "method.roots",
}


def register() -> None:
    """Each stand-in imports its successor only when a class is asked of it."""
    sys.modules[f"{__package__}.choice"] = package = ModuleType(f"{__package__}.choice")
    package.__path__ = []
    for former, present in _MOVED.items():
        stand_in = ModuleType(f"{__package__}.{former}")
        vars(stand_in)["__getattr__"] = partial(_class_of, present)
        sys.modules[stand_in.__name__] = stand_in


class _Record:
    """In place of a class that is gone. It only holds the attributes that were dumped."""


def _class_of(module: str | None, name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    if module is None:
        return _Record
    return getattr(import_module(f".{module}", __package__), name)
