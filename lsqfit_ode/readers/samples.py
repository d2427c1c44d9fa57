"""From measurements to the array that is returned: sources averaged, configurations stacked."""

from collections.abc import Hashable, Sequence
from typing import Any

import gvar
import numpy as np

from ..data.axes import arrange, average, first_repeats, indexed_key
from ..data.axis_guess import (
    Axes,
    fitted_axes,
    paired_bound,
    refuse_transposed,
)
from ..data.correlator import split_times
from ..data.screening import SourceTimes
from ..exceptions import ODEError
from .request import Request, check_times, option


def with_times(times: np.ndarray | None, values: np.ndarray) -> Any:
    """A correlator as `read` returns it: without a lone sample axis, a zero imaginary part, or
    times that are just 0, 1, 2, …."""
    check_times(values.shape[-1])
    if values.ndim == 2 and len(values) == 1:
        values = values[0]
    if np.iscomplexobj(values) and not values.imag.any():
        values = values.real
    values = np.ascontiguousarray(values)
    if times is None or np.array_equal(times, np.arange(len(times))):
        return values
    return times, values


OTHER_CORRELATOR = 0.5
"""Relative difference of two means, significant too, beyond which they are not of one correlator.
Approximate solves differ from exact ones by far less."""

ROUNDING = 1e-6
"""Relative difference of two means that single precision may cause, whatever their errors."""


class SourceCheck:
    """Running sums over configurations, which show sources that are not of one correlator."""

    def __init__(self) -> None:
        self._count = 0
        self._times = SourceTimes()
        self._sums: np.ndarray | float = 0.0

    def add(self, repeats: np.ndarray) -> None:
        """`repeats` is source × sample × … × time. Of a matrix, one element is enough."""
        if len(repeats) < 2:
            return
        try:
            values = repeats.reshape(*repeats.shape[:2], -1, repeats.shape[-1])[:, :, 0]
            with np.errstate(all="ignore"):
                self._add(values.astype(complex))
        except (TypeError, ValueError) as error:
            raise ODEError("the sources hold something other than numbers: mend it") from error

    def _add(self, values: np.ndarray) -> None:
        self._times.add(values.swapaxes(0, 1))
        self._count += values.shape[1]
        gap, size = values[0] - values[-1], np.maximum(abs(values[0]), abs(values[-1]))
        self._sums = self._sums + np.array([gap, abs(gap) ** 2, size]).sum(axis=1)

    def require_one_correlator(self, key: str, request: Request, declared: bool = False) -> None:
        """Refuse, or warn of, sources that are unshifted or whose means differ (a paired t test).

        `declared` is whether the user has said that these are sources.
        """
        if self._times.differ:
            raise ODEError(
                "the sources on one configuration peak at different times, so they cannot be "
                "averaged as they are: shift each to t = 0, or give the fit the array of all "
                "sources and their times as tsrc (--tsrc). Hadrons, for one, stores lattice time"
            )
        if self._count < 3:
            return
        gap, square, size = abs(np.asarray(self._sums)) / self._count
        with np.errstate(all="ignore"):
            error = np.sqrt(np.maximum(square - gap**2, 0) / (self._count - 1))
            differ = gap > paired_bound(self._count, len(gap)) * error + ROUNDING * size
        if not declared and (gap > OTHER_CORRELATOR * size)[differ].any():
            raise ODEError(
                "what repeats on each configuration differs too much to be sources of one "
                "correlator: read the correlators separately, or give each a key"
            )
        if differ.any():
            request.warnings.append(
                f"the sources of {key!r} are averaged, but their means differ beyond the noise: "
                "check that they are the same correlator"
            )


def by_configuration(
    rows: np.ndarray, configurations: Sequence[Hashable], key: str, request: Request
) -> np.ndarray:
    """The mean of the rows of each configuration, in the order in which they first appear."""
    groups: dict[Hashable, list[int]] = {}
    for index, configuration in enumerate(configurations):
        groups.setdefault(configuration, []).append(index)
    if len(groups) == len(rows):
        return rows
    check = SourceCheck()
    for group in groups.values():
        check.add(rows[group, None])
    check.require_one_correlator(key, request, "repeat" in request.fields + request.axes)
    return np.array([average(rows[group], 0) for group in groups.values()])


def split_by_axes(
    key: str, times: np.ndarray | None, values: np.ndarray, axes: Axes, request: Request
) -> dict[str, Any]:
    """The correlators in an array whose axes are known, with its repeats averaged."""
    if "repeat" in axes:
        check = SourceCheck()
        check.add(first_repeats(values, axes).swapaxes(0, 1))
        check.require_one_correlator(key, request, declared=True)
    correlators = {}
    for index, block in arrange(values, axes).items():
        # The fit would refuse it too, but could not know which axes were given here.
        if fitted_axes(request.axes, values.shape):
            refuse_transposed(block, "it", request.axes)
        correlators[str(indexed_key(key, index))] = with_times(times, block)
    return correlators


class Stack:
    """One correlator, gathered configuration by configuration into the array that is returned."""

    def __init__(self, key: str, count: int, request: Request) -> None:
        self._key, self._count, self._request = key, count, request
        self._check = SourceCheck()
        self._first: tuple[str, Any, tuple[int, ...]] | None = None
        self._samples = np.empty(0)
        self._filled = 0
        self._parts: list[np.ndarray] = []
        """With a `sample` axis each entry has many configurations, and their total is unknown."""

    def add(self, sources: Sequence[tuple[str, Any]]) -> None:
        """The correlators of the next configuration, each after the name of its file or dataset."""
        blocks = [self._block(place, correlator) for place, correlator in sources]
        for (place, _), block in zip(sources, blocks):
            if len(block) != len(blocks[0]):
                raise ODEError(
                    f"{place} has {len(block)} samples of {self._key!r}, but {sources[0][0]} has "
                    f"{len(blocks[0])}: sources are averaged, so give both the same configurations"
                )
        block = blocks[0]
        if len(blocks) > 1:
            self._check.add(repeats := np.array(blocks))
            block = average(repeats, 0)
        if "sample" in self._request.axes:
            self._parts.append(block)
            return
        if not self._filled:
            self._samples = np.empty((self._count, *block.shape[1:]), block.dtype)
        elif block.dtype != self._samples.dtype:
            self._samples = self._samples.astype(np.result_type(self._samples, block), copy=False)
        self._samples[self._filled] = block[0]
        self._filled += 1

    def finished(self, declared: bool) -> Any:
        """`declared` is whether the user has said which entries share a configuration."""
        assert self._first is not None
        self._check.require_one_correlator(self._key, self._request, declared)
        samples = np.concatenate(self._parts) if self._parts else self._samples
        self._parts = []
        return with_times(self._first[1], samples)

    def _block(self, place: str, correlator: Any) -> np.ndarray:
        times, values = split_times(correlator)
        if not isinstance(values, np.ndarray) or isinstance(values.flat[0], gvar.GVar):
            raise ODEError(
                f"{place} holds {self._key!r} with errors, so it is not one configuration: "
                "read it on its own"
            )
        block = np.atleast_2d(values)
        if len(block) > 1 and "sample" not in self._request.axes:
            raise ODEError(
                f"{place} has {len(block)} rows of {self._key!r}, where one configuration is "
                f"expected: what are they? Give {option('axes', 'repeat,time')} to average "
                f"sources, or {option('axes', 'sample,time')} to join configurations of one "
                "ensemble; read different correlators separately"
            )
        if self._first is None:
            self._first = place, times, block.shape[1:]
        first, first_times, shape = self._first
        if block.shape[1:] != shape or not np.array_equal(times, first_times):
            raise ODEError(
                f"{place} has {self._key!r} with {_extent(times, block.shape[1:])}, but {first} "
                f"has {_extent(first_times, shape)}: complete the wrong one, or leave it out"
            )
        return block


def _extent(times: Any, shape: tuple[int, ...]) -> str:
    first, last = (0, shape[-1] - 1) if times is None else (times[0], times[-1])
    return f"the shape {shape} and t = {first:g}…{last:g}"
