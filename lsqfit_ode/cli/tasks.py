"""From the flags to the correlators, and to which of them are fitted together."""

import argparse
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..data.axes import parse_axes
from ..data.correlator import is_whole_matrix, split_times, with_times
from ..data.ensemble import Ensemble
from ..data.layout import forms_matrix
from ..exceptions import ODEError
from ..options import NAMES
from ..readers import read
from ..readers.selection import some, suggestion
from ..results.tables import key_text
from .arguments import OF_THE_GEVP, UsageError, given

_APPLIED_TO_THE_SAMPLES = {"tdata": None, "tsrc": None, "axes": None}
"""An ensemble has used these options up, so the fit of a member gets their defaults."""

_OF_THE_ENSEMBLE = {"resampled", "binsize", "nconf", "tp", *_APPLIED_TO_THE_SAMPLES}


@dataclass
class Task:
    name: str
    data: Any
    options: dict[str, Any]
    matrix: bool = False
    ensemble: Ensemble | None = None
    """Keys with equally many samples share an ensemble, so that their masses can be subtracted."""

    def loaded(self) -> tuple[Any, dict[str, Any]]:
        """Return the data to fit, with its options. A key that is refused says why when it is
        fitted."""
        if self.ensemble:
            with suppress(ODEError):
                return self.ensemble[self.name], self.options | _APPLIED_TO_THE_SAMPLES
        return self.data, self.options


def read_input(arguments: argparse.Namespace) -> tuple[dict[Any, Any], dict[str, Any]]:
    """Return the correlators, and the options of the fits without those that reading has used
    up."""
    options = given(arguments, NAMES)
    axes = options.pop("axes", None)
    names = parse_axes(axes)
    reader = partial(
        read, arguments.files, keys=arguments.key, **given(arguments, ("layout", "fields"))
    )
    if "repeat" not in names or not isinstance(options.get("tsrc"), list):
        return reader(axes=axes), options
    if names.count("repeat") > 1 or "src" in names or "snk" in names:
        raise ODEError(
            "--tsrc with a time for each source takes one repeat axis and no matrix: pass "
            "the array to initial_fit in Python"
        )
    # The fit shifts the sources before it averages them, so they travel as a matrix's column.
    data = reader(axes=axes.replace("repeat", "src"))
    options["axes"] = "sample,repeat,time"
    return {key: _column(data[key]) for key in data}, options


def _column(correlator: Any) -> Any:
    """A matrix with one sink becomes sample × source × time."""
    times, values = split_times(correlator)
    values = values[:, :, 0] if values.ndim == 4 else np.atleast_2d(values)[:, None]
    return with_times(times, values)


def make_tasks(
    data: dict[Any, Any], options: dict[str, Any], arguments: argparse.Namespace
) -> list[Task]:
    for name, value in vars(arguments).items():
        if isinstance(value, dict) and (unknown := value.keys() - data):
            advice = suggestion(min(unknown), list(map(key_text, data)))
            raise ODEError(f"--{name} names {min(unknown)!r}, which is not fitted: {advice}")
    tasks = _grouped(data, options, arguments)
    if given(arguments, OF_THE_GEVP) and not any(task.matrix for task in tasks):
        raise UsageError(
            "--t0, --ts and --shift belong to the GEVP, which needs --matrix or --srcs"
        )
    if arguments.like not in (None, *(names := [task.name for task in tasks])):
        raise ODEError(f"--like names no key that is fitted: {suggestion(arguments.like, names)}")
    return tasks


def _grouped(
    data: dict[Any, Any], options: dict[str, Any], arguments: argparse.Namespace
) -> list[Task]:
    """Return one task for all keys if they belong together, and otherwise one for each."""
    if not all(map(_is_matrix, data.values())):
        if arguments.joint:
            return [Task("joint", dict(data), options)]
        has_pairs = len(data) > 1 and all(isinstance(key, tuple) for key in data)
        if has_pairs or "srcs" in options or (arguments.matrix and forms_matrix(data)):
            return [Task("matrix", dict(data), options, matrix=True)]
        if arguments.matrix:
            raise ODEError(
                f"the keys {some(list(data))} do not say how they form a matrix: give --srcs and "
                "--keyfmt, as in --srcs l,g --keyfmt '1s0.{s1}{s2}'"
            )
    if arguments.joint and len(data) > 1:
        raise ODEError("several matrices cannot be fitted jointly: leave --joint out")
    tasks = [
        Task(key_text(key), one, of_key(options, key), _is_matrix(one)) for key, one in data.items()
    ]
    _share_ensembles(tasks, options)
    return tasks


def _is_matrix(correlator: Any) -> bool:
    return isinstance(correlator, Mapping) or is_whole_matrix(correlator)


def of_key(options: dict[str, Any], key: Any) -> dict[str, Any]:
    """Return the options, with those that are given by key reduced to this one's."""
    return {
        name: value[key] if isinstance(value, dict) else value
        for name, value in options.items()
        if not isinstance(value, dict) or key in value
    }


def _share_ensembles(tasks: list[Task], options: dict[str, Any]) -> None:
    by_count = defaultdict(list)
    for task in tasks:
        _, values = split_times(task.data)
        if isinstance(values, np.ndarray) and values.ndim > 1 and values.dtype != object:
            by_count[len(values)].append(task)

    def joined(group: list[Task]) -> Ensemble | None:
        samples = {task.name: task.data for task in group}
        settings: dict[str, Any] = {
            name: {key: value[key] for key in value if key in samples}
            if isinstance(value, dict)
            else value
            for name, value in options.items()
            if name in _OF_THE_ENSEMBLE
        }
        with suppress(ODEError):
            return Ensemble(samples, **settings)
        return None

    for group in by_count.values():
        if len(group) > 1:
            if not (ensemble := joined(group)):
                # A key that is refused stays apart.
                group = [task for task in group if joined([task])]
                ensemble = joined(group)
            for task in group:
                task.ensemble = ensemble
