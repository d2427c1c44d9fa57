"""The JSON files of pyerrors."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any

from ..exceptions import ODEError
from ..extras import import_extra
from .request import Request, check_times, check_values


def read_pyerrors(text: str, request: Request) -> dict[str, Any]:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise ODEError(
            f"line {error.lineno}: the JSON is cut off or damaged ({error.msg}): write it again"
        ) from error
    if "obsdata" not in document:
        raise ODEError(
            "this JSON has no 'obsdata', so pyerrors did not write it: save plain arrays as "
            "text, .npz or HDF5"
        )
    request.forbid("pyerrors files", "layout", "fields", "axes")
    pyerrors = import_extra("pyerrors", "pyerrors")
    entries, description = document["obsdata"], document.get("description")
    saved = description.get("OBSDICT") if isinstance(description, dict) else None
    if saved is None and len(entries) > 1 and all(entry["type"] == "Obs" for entry in entries):
        # pyerrors writes a list at the top as one entry for each of its members.
        check_times(len(entries))
        check_values(sum(map(_count_values, entries)))
        return {request.stem: pyerrors.Corr([_load(pyerrors, entry) for entry in entries])}
    keys = _keys(saved, description, len(entries), request.stem)
    by_position = dict(zip(keys, _positional_keys(len(entries), request.stem)))
    chosen = {
        key: entry
        for key, entry in zip(keys, entries)
        if request.keys.wants(key) or request.keys.wants_instead(by_position[key], key)
    }
    check_values(sum(map(_count_values, chosen.values())))
    correlators = {}
    for key, entry in chosen.items():
        shape = [int(length) for length in entry.get("layout", "1").split(",") if length.strip()]
        if math.prod(shape) != len(entry["value"]):
            raise ODEError(f"the layout of {key!r} does not match its values: write it again")
        if entry["type"] != "Corr" and (len(shape) != 1 or shape[0] < 2):
            request.leave_out(key, "it is no Corr and no list of Obs")
            continue
        check_times(shape[0])
        # A list is stored like an array, and pyerrors prints nothing while it reads those.
        kind = "Corr" if entry["type"] == "Corr" else "Array"
        loaded = _load(pyerrors, entry | {"type": kind})
        correlators[key] = loaded if kind == "Corr" else pyerrors.Corr(list(loaded))
        if by_position[key] != key:
            request.also_known_as(by_position[key], {key: correlators[key]})
    return correlators


def _load(pyerrors: Any, entry: dict[str, Any]) -> Any:
    return pyerrors.input.json.import_json_string(json.dumps({"obsdata": [entry]}), verbose=False)


def _count_values(entry: dict[str, Any]) -> int:
    replicas = [replica for ensemble in entry.get("data", []) for replica in ensemble["replica"]]
    return len(entry["value"]) * sum(len(replica["deltas"]) for replica in replicas)


def _keys(saved: Any, description: Any, count: int, stem: str) -> list[str]:
    # The word that stands for an entry is the user's choice, and the file's preamble quotes it.
    word = re.search(r"(\w+)\[0-9\]\+", str(description.get("INFO"))) if saved else None
    named = dict(_names(saved, (), word[1] if word else "DICTOBS"))
    if len({named.get(index) for index in range(count)} - {None, ""}) == count:
        return [named[index] for index in range(count)]
    return _positional_keys(count, stem)


def _positional_keys(count: int, stem: str) -> list[str]:
    return [stem] if count == 1 else [f"{stem}/{index}" for index in range(count)]


def _names(node: Any, path: tuple[str, ...], word: str) -> Iterator[tuple[int, str]]:
    """The entries that a saved dictionary refers to, each with the path of keys to it."""
    if isinstance(node, dict | list):
        for name, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _names(child, (*path, str(name)), word)
    elif isinstance(node, str) and (match := re.fullmatch(f"{word}([0-9]+)", node)):
        yield int(match[1]), "/".join(path)
