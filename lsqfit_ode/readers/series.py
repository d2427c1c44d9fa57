"""One file for each configuration."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from tqdm import tqdm

from .. import limits
from ..data.correlator import split_times
from ..exceptions import ODEError
from .formats import read_file
from .imaginary import question_times
from .request import Request
from .stack import Stack

_PATIENCE = 2.0
"""Seconds before the progress bar appears."""


def read_series(groups: list[list[str]], request: Request, declared: bool) -> dict[str, Any]:
    """`groups` has the files of each configuration. Only one of them is held at a time."""
    stacks: dict[str, Stack] = {}
    for contents in _contents(groups, request):
        if not stacks:
            stacks = {key: Stack(key, len(groups), request) for key in contents[0][1]}
        for key, stack in stacks.items():
            stack.add([(file, found[key]) for file, found in contents])
    found = {}
    for key, stack in stacks.items():
        try:
            found[key] = stack.finished(declared)
        except ODEError as error:
            request.leave_out(key, error)
    if request.stem in found:  # one configuration alone shows too little for this
        question_times(request.stem, split_times(found[request.stem])[1], request)
    if not found:
        raise ODEError(f"{groups[0][0]}, …: no correlator was read: {request.warnings[-1]}")
    return found


def _contents(groups: list[list[str]], request: Request) -> Iterator[list[tuple[str, Any]]]:
    first, keys, told, count = groups[0][0], None, set(), 0
    # In a log file, a bar that is redrawn all the time would bury the messages.
    pause = 0.2 if sys.stderr and sys.stderr.isatty() else _PATIENCE
    total = sum(map(len, groups))
    with tqdm(total=total, unit="file", delay=_PATIENCE, mininterval=pause, leave=False) as bar:
        for done, group in enumerate(groups):
            contents = []
            for file in group:
                own = replace(request, one_configuration=True, warnings=[], other_keys={})
                found = read_file(file, own)
                request.warnings += [f"{file}: {note}" for note in own.warnings if note not in told]
                told.update(own.warnings)
                keys = keys or dict.fromkeys(found)
                for key in keys | found:
                    if key not in found or key not in keys:
                        raise _lacking(key, *((first, file) if key in found else (file, first)))
                contents.append((file, found))
                bar.update()
            size = sum(getattr(split_times(one)[1], "size", 0) for one in found.values())
            count += size
            # Files of one configuration are all of one size, so the first tells the total.
            to_come = 0 if "sample" in request.axes else size * (len(groups) - done - 1)
            if count + to_come > limits.MAX_VALUES:
                raise ODEError(
                    f"the {total:,} files exceed the limit of {limits.MAX_VALUES:,} numbers: "
                    "select fewer correlators with keys (--key)"
                )
            yield contents


def _lacking(key: str, file: str, other: str) -> ODEError:
    return ODEError(
        f"{file} lacks the key {key!r}, which {other} has: leave that file out, or select the "
        "keys that all files have with keys (--key)"
    )
