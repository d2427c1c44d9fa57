"""The JSON files of pyerrors."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any

from ..exceptions import ODEError
from ..extras import import_extra
from .request import Request
from .sizes import check_times, check_values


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
    if request.layout or request.fields:
        raise ODEError("layout (--layout) and fields (--fields) do not apply to pyerrors files")
    pyerrors = import_extra("pyerrors", "pyerrors")
    entries = document["obsdata"]
    check_values(sum(map(_count_values, entries)))
    found = {}
    for key, entry in zip(_keys(document, request.stem), entries):
        shape = [int(length) for length in entry.get("layout", "1").split(",") if length.strip()]
        if math.prod(shape) != len(entry["value"]):
            raise ODEError(f"the layout of {key!r} does not match its values: write it again")
        if entry["type"] != "Corr" and (len(shape) != 1 or shape[0] < 2):
            request.warnings.append(f"{key!r} is left out: it is no Corr and no list of Obs")
            continue
        check_times(shape[0])
        # A list is stored like an array, and pyerrors prints nothing while it reads those.
        kind = "Corr" if entry["type"] == "Corr" else "Array"
        alone = json.dumps({"obsdata": [entry | {"type": kind}]})
        loaded = pyerrors.input.json.import_json_string(alone, verbose=False)
        found[key] = loaded if kind == "Corr" else pyerrors.Corr(list(loaded))
    return found


def _count_values(entry: dict[str, Any]) -> int:
    replicas = [replica for ensemble in entry.get("data", []) for replica in ensemble["replica"]]
    return len(entry["value"]) * sum(len(replica["deltas"]) for replica in replicas)


def _keys(document: dict[str, Any], stem: str) -> list[str]:
    count = len(document["obsdata"])
    description = document.get("description")
    named = dict(_names(description.get("OBSDICT"), ())) if isinstance(description, dict) else {}
    if len({named.get(index) for index in range(count)} - {None, ""}) == count:
        return [named[index] for index in range(count)]
    return [stem] if count == 1 else [f"{stem}/{index}" for index in range(count)]


def _names(node: Any, path: tuple[str, ...]) -> Iterator[tuple[int, str]]:
    """The entries that a saved dictionary refers to, each with the path of keys to it."""
    if isinstance(node, dict | list):
        for name, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _names(child, (*path, str(name)))
    elif isinstance(node, str) and (match := re.fullmatch("DICTOBS([0-9]+)", node)):
        yield int(match[1]), "/".join(path)
