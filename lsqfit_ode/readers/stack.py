"""One correlator, gathered configuration by configuration into the array that is returned."""

from collections.abc import Sequence
from typing import Any

import gvar
import numpy as np

from ..data.axes import average
from ..data.correlator import split_times
from ..exceptions import ODEError
from .correlators import with_times
from .request import Request, option
from .sources import SourceCheck


class Stack:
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
        self._check.judge(self._key, self._request, declared)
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
                f"{place} has {self._key!r} with {_form(times, block.shape[1:])}, but {first} has "
                f"{_form(first_times, shape)}: complete the one that is wrong, or leave it out"
            )
        return block


def _form(times: Any, shape: tuple[int, ...]) -> str:
    first, last = (0, shape[-1] - 1) if times is None else (times[0], times[-1])
    return f"the shape {shape} and t = {first:g}…{last:g}"
