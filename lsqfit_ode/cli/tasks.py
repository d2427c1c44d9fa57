"""Which correlators are fitted together, and with which options."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

from ..exceptions import ODEError
from ..intake.correlator import is_whole_matrix
from ..intake.matrix import forms_matrix
from ..options import PER_CORRELATOR


@dataclass(frozen=True)
class Task:
    name: str
    data: Any
    options: dict[str, Any]
    matrix: bool = False


def select(data: Mapping[str, Any], wanted: Sequence[str] | None) -> dict[str, Any]:
    """A key is taken literally if it can be, and otherwise as a list of patterns."""
    if not wanted:
        return dict(data)
    chosen: dict[str, Any] = {}
    for pattern in (
        part for text in wanted for part in ([text] if text in data else text.split(","))
    ):
        matches = [pattern] if pattern in data else [k for k in data if fnmatchcase(k, pattern)]
        if not matches:
            raise ODEError(f"there is no key {pattern!r}: {_suggestion(pattern, list(data))}")
        chosen |= {key: data[key] for key in matches}
    return chosen


def separate_tasks(data: Mapping[str, Any], options: dict[str, Any]) -> list[Task]:
    _check_named_keys(data, options)
    tasks = []
    for key, correlator in data.items():
        own = {
            name: value[key] if isinstance(value, dict) else value
            for name, value in options.items()
            if not isinstance(value, dict) or key in value
        }
        tasks.append(Task(key, correlator, own, is_whole_matrix(correlator)))
    return tasks


def joint_task(data: Mapping[str, Any], options: dict[str, Any], matrix: bool) -> Task:
    _check_named_keys(data, options)
    if matrix and "srcs" not in options and not forms_matrix(data):
        raise ODEError(
            f"the keys {_some(list(data))} do not say how they form a matrix: give --srcs and "
            "--keyfmt, as in --srcs l,g --keyfmt '1s0.{s1}{s2}'"
        )
    return Task("matrix" if matrix else "joint", dict(data), options, matrix)


def _check_named_keys(data: Mapping[str, Any], options: dict[str, Any]) -> None:
    for name in PER_CORRELATOR:
        for key in options[name] if isinstance(options.get(name), dict) else ():
            if key not in data:
                raise ODEError(
                    f"--{name} names {key!r}, which is not fitted: {_suggestion(key, list(data))}"
                )


def _suggestion(wrong: str, keys: list[str]) -> str:
    close = difflib.get_close_matches(wrong, keys, n=1) if len(keys) > 8 else []
    return f"did you mean {close[0]!r}?" if close else f"choose from {_some(keys)}"


def _some(keys: list[str]) -> str:
    return ", ".join(keys[:8]) + f" and {len(keys) - 8} more (--list)" * (len(keys) > 8)
