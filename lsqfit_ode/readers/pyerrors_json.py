"""The JSON files of pyerrors."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any

from ..exceptions import ODEError
from ..extras import import_extra
from .request import Request, check_values


def read_pyerrors(text: str, request: Request) -> dict[str, Any]:
    check_values(text.count(","))
    document = json.loads(text)
    if "obsdata" not in document:
        raise ODEError(
            "this JSON has no 'obsdata', so pyerrors did not write it: save plain arrays as "
            "text, .npz or HDF5"
        )
    request.forbid("pyerrors files", "layout", "fields", "axes")
    pyerrors = import_extra("pyerrors", "pyerrors")
    entries = document["obsdata"]
    description = document.get("description")
    saved = description.get("OBSDICT") if isinstance(description, dict) else None
    if saved is None and len(entries) > 1 and all(entry["type"] == "Obs" for entry in entries):
        # pyerrors writes a list at the top as one entry for each of its members.
        return {request.stem: pyerrors.Corr([_load(pyerrors, entry) for entry in entries])}
    by_position = [f"{request.stem}/{index}" for index in range(len(entries))]
    if len(entries) == 1:
        by_position = [request.stem]
    keys = _saved_keys(saved, description, len(entries)) or by_position
    correlators = {}
    for key, position, entry in zip(keys, by_position, entries):
        if not request.keys.wants(key, position):
            continue
        shape = list(map(int, re.findall("[0-9]+", entry.get("layout", "1"))))
        if math.prod(shape) != len(entry["value"]):
            raise ODEError(f"the layout of {key!r} does not match its values: write it again")
        if entry["type"] == "Corr":
            correlators[key] = _load(pyerrors, entry)
        elif len(shape) == 1 < shape[0]:
            # A list is stored like an array, and pyerrors prints nothing while it reads those.
            correlators[key] = pyerrors.Corr(list(_load(pyerrors, entry | {"type": "Array"})))
        else:
            request.leave_out(key, "it is no Corr and no list of Obs")
            continue
        request.also_known_as(position, key, correlators[key])
    return correlators


def _load(pyerrors: Any, entry: dict[str, Any]) -> Any:
    return pyerrors.input.json.import_json_string(json.dumps({"obsdata": [entry]}), verbose=False)


def _saved_keys(saved: Any, description: Any, count: int) -> list[str]:
    """A saved dictionary gives the keys, if it names every entry."""
    # The word that stands for an entry is the user's choice, and the file's preamble quotes it.
    word = re.search(r"(\w+)\[0-9\]\+", str(description.get("INFO"))) if saved else None
    named = dict(_names(saved, (), word[1] if word else "DICTOBS"))
    keys = [named.get(index, "") for index in range(count)]
    return keys if len({*keys, ""}) > count else []


def _names(node: Any, path: tuple[str, ...], word: str) -> Iterator[tuple[int, str]]:
    """Return the entries that a saved dictionary refers to, each with the path of keys to it."""
    if isinstance(node, dict | list):
        for name, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _names(child, (*path, str(name)), word)
    elif isinstance(node, str) and (match := re.fullmatch(f"{word}([0-9]+)", node)):
        yield int(match[1]), "/".join(path)
