"""From measurements to the array that is returned: sources averaged, configurations stacked."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import gvar
import numpy as np

from ..data.axes import arrange, average, first_repeats, indexed_key
from ..data.axis_guess import (
    INSPECTED,
    Axes,
    fitted_axes,
    refuse_transposed,
    significant_gaps,
)
from ..data.correlator import split_times
from ..data.measurements import tidy
from ..data.screening import SourceTimes
from ..exceptions import ODEError
from .numbering import Configuration, grouped
from .request import Request, check_times


def as_correlator(times: np.ndarray | None, values: np.ndarray) -> Any:
    """Return a correlator as `read` returns it: without a lone sample axis, a zero imaginary part,
    or times that are just 0, 1, 2, …."""
    check_times(values.shape[-1])
    if values.shape[:-1] == (1,):
        values = values[0]
    if np.iscomplexobj(values) and not values.imag.any():
        values = values.real
    values = np.ascontiguousarray(values)
    if times is None or np.array_equal(times, np.arange(len(times))):
        return values
    return times, values


OTHER_CORRELATOR = 0.5
"""Means that differ significantly by more than this share are not of one correlator.
Approximate solves differ from exact ones by far less."""

ROUNDING = 1e-6
"""Single precision may make two means differ by this share, whatever their errors."""


class _Stack:
    """It averages the sources of one correlator, configuration by configuration, and gathers what
    would show them to be of different correlators."""

    def __init__(self) -> None:
        self._samples = np.empty(0, bool)
        """It grows, and takes the widest type of what is added."""
        self._filled = 0
        self._times = SourceTimes()
        self._pairs: list[np.ndarray] = []
        """Each sample leaves its first and its last source here."""

    def add(self, repeats: np.ndarray, expected: int) -> None:
        """`repeats` is sample × source × … × time. At least `expected` samples come in all."""
        means = average(repeats, 1)
        end = self._filled + len(means)
        self._samples = self._samples.astype(np.result_type(self._samples, means), copy=False)
        if end > len(self._samples):
            room = max(expected, self._filled + end)
            self._samples = np.resize(self._samples, (room, *means.shape[1:]))
        self._samples[self._filled : end] = means
        self._filled = end
        self.inspect(repeats)

    def inspect(self, repeats: np.ndarray) -> None:
        """Of a matrix, one element is enough."""
        samples, sources, *_, times = repeats.shape
        if sources > 1 and len(self._pairs) < INSPECTED:
            values = repeats.reshape(samples, sources, -1, times)[:, :, 0].astype(complex)
            self._times.add(values)
            self._pairs += list(values[:, [0, -1]])

    @np.errstate(all="ignore")
    def finished(self, key: str, request: Request, declared: bool) -> np.ndarray:
        """Return the samples. Refuse, or warn of, sources that are unshifted or whose means differ.

        `declared` is whether the user has said that these are sources.
        """
        if self._times.differ:
            raise ODEError(
                "the sources on one configuration peak at different times, so they cannot be "
                "averaged as they are: shift each to t = 0, or give the fit the array of all "
                "sources and their times as tsrc (--tsrc). Hadrons, for one, stores lattice time"
            )
        if len(self._pairs) > 2:
            first, last = np.swapaxes(self._pairs, 0, 1)
            gaps = significant_gaps(first, last) / np.maximum(abs(first), abs(last)).mean(axis=0)
            if not declared and (gaps > OTHER_CORRELATOR).any():
                raise ODEError(
                    "what repeats on each configuration differs too much to be sources of one "
                    "correlator: read the correlators separately, or give each a key"
                )
            if (gaps > ROUNDING).any():
                request.warnings.append(
                    f"the sources of {key!r} are averaged, but their means differ beyond the "
                    "noise: check that they are the same correlator"
                )
        return self._samples[: self._filled]


def by_configuration(
    rows: Iterable[np.ndarray], configurations: Sequence[Hashable], key: str, request: Request
) -> np.ndarray:
    """Return the mean of the rows of each configuration, in the order in which they first appear.

    Configurations that are given as tuples are those that the file names, and are remembered.
    """
    groups = grouped(rows, configurations)
    if isinstance(configurations[0], tuple):
        request.configurations[key] = list(groups)
    stack = _Stack()
    for group in groups.values():
        stack.add(np.array([group]), len(groups))
    return stack.finished(key, request, "repeat" in request.fields + request.axes)


def samples_of(key: str, rows: Sequence[np.ndarray], configurations: Any, request: Request) -> Any:
    """Return the correlator that a lattice code has measured row by row. `axes` overrules its
    labels."""
    if len(set(map(len, rows))) > 1:
        raise ODEError(
            f"{key!r} comes with different numbers of time slices: keep each ensemble in a file "
            "of its own"
        )
    labels = range(len(rows)) if request.axes else configurations
    return as_correlator(None, by_configuration(rows, labels, key, request))


def as_labels(numbers: np.ndarray) -> list[Configuration]:
    """The numbers of configurations become labels, with integers where they are whole."""
    return [(tidy(number),) for number in numbers.tolist()]


def split_by_axes(
    key: str, times: np.ndarray | None, values: np.ndarray, axes: Axes, request: Request
) -> dict[str, Any]:
    """Return the correlators in an array whose axes are known, with its repeats averaged."""
    if "repeat" in axes:
        stack = _Stack()
        stack.inspect(first_repeats(values, axes))
        stack.finished(key, request, declared=True)
    correlators = {}
    for index, block in arrange(values, axes).items():
        # The fit would refuse it too, but could not know which axes were given here.
        if fitted_axes(request.axes, values.shape):
            refuse_transposed(block, "it", request.axes)
        correlators[str(indexed_key(key, index))] = as_correlator(times, block)
    return correlators


def stacked(
    contents: Iterable[list[tuple[str, dict[str, Any]]]],
    configurations: list[Configuration],
    request: Request,
    declared: bool,
) -> dict[str, Any]:
    """Return the samples of each key. Only one configuration is held at a time, beside the result.

    For each configuration, `contents` has the name and the correlators of each file or dataset.
    `declared` is whether the user has said which of these share a configuration.
    """
    stacks: dict[str, _Stack] = defaultdict(_Stack)
    extents: dict[str, str] = {}
    for sources in contents:
        if not stacks:
            first_place, first = sources[0]
        blocks = defaultdict(list)
        for place, content in sources:
            if odd := content.keys() ^ first:
                lacks, has = (first_place, place) if min(odd) in content else (place, first_place)
                raise ODEError(
                    f"{lacks} lacks the key {min(odd)!r}, which {has} has: leave it out, or select "
                    "the keys that all have with keys (--key)"
                )
            for key in first:
                rows, extent = _rows_and_extent(place, key, content[key], request)
                if extent != extents.setdefault(key, extent):
                    raise ODEError(
                        f"{place} has {key!r} with {extent}, but {first_place} has "
                        f"{extents[key]}: complete the wrong one, or leave it out"
                    )
                blocks[key].append(rows)
                if len(rows) != (expected := len(blocks[key][0])):
                    raise ODEError(
                        f"{place} has {len(rows)} samples of {key!r}, but {sources[0][0]} has "
                        f"{expected}: sources are averaged, so give both the same configurations"
                    )
        for key in first:
            stacks[key].add(np.stack(blocks[key], axis=1), len(configurations))
    correlators = {}
    for key, stack in stacks.items():
        with request.leaving_out(key):
            times, _ = split_times(first[key])
            correlators[key] = as_correlator(times, stack.finished(key, request, declared))
            if "sample" not in request.axes:
                request.configurations[key] = configurations
    return correlators


def _rows_and_extent(
    place: str, key: str, correlator: Any, request: Request
) -> tuple[np.ndarray, str]:
    """Return what one file or dataset adds to a key, and what all others must share with it."""
    times, values = split_times(correlator)
    if not isinstance(values, np.ndarray) or isinstance(values.flat[0], gvar.GVar):
        raise ODEError(
            f"{place} holds {key!r} with errors, so it is not one configuration: read it on its own"
        )
    rows = np.atleast_2d(values)
    if len(rows) > 1 and "sample" not in request.axes:
        raise ODEError(
            f"{place} has {len(rows)} rows of {key!r}, where one configuration is "
            "expected: what are they? Give axes='repeat,time' to average sources, or "
            "axes='sample,time' to join configurations of one ensemble; for different "
            "correlators, put {key} in a pattern where their files are named"
        )
    span = "" if times is None else f" and t = {times[0]:g}…{times[-1]:g}"
    return rows, f"the shape {rows.shape[1:]}{span}"
