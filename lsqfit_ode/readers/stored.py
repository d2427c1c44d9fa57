"""An array in a binary file: its description before it is loaded, and its unwritten parts."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.axis_guess import Axes
from ..exceptions import ODEError
from .cells import DECIMAL


@dataclass(frozen=True, slots=True)
class Loaded:
    values: np.ndarray
    labels: tuple[str, ...] = ()
    """The file names the axes so."""
    fill: Any = 0
    """It stands where nothing was written."""
    absent: np.ndarray | None = None
    """The file has no storage for these entries."""


@dataclass(frozen=True, slots=True)
class Stored:
    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], Loaded]
    chunk: int = 0
    """So many entries are unpacked at once, which may be more than the array has."""
    other_keys: tuple[str, ...] = ()
    """A contraction of Hadrons also goes by its path, and by the lists that hold it."""
    contraction: str | None = None
    """A contraction of Hadrons has these gamma matrices."""

    @property
    def size(self) -> int:
        return abs(math.prod(self.shape))

    @property
    def rank(self) -> int:
        return sum(length > 1 for length in self.shape)


def in_memory(values: np.ndarray) -> Stored:
    return Stored(values.shape, values.dtype, lambda: Loaded(values))


def as_numbers(array: np.ndarray) -> np.ndarray:
    """Numbers keep the file's precision, from which the analysis knows the rounding errors."""
    parts = array.dtype.names or ()
    if [(part.lower()[:1], array.dtype[part].kind) for part in parts] == [("r", "f"), ("i", "f")]:
        values = array[parts[0]].astype(np.result_type(array.dtype[0], np.complex64))
        values.imag = array[parts[1]]
        return values
    if array.dtype.kind in "iu":
        return array.astype(float)
    if array.dtype.kind in "fc":
        return array.astype(array.dtype.type, copy=False)  # in this machine's order of bytes
    if array.dtype.kind in "SUO":
        cells = [as_text(cell).strip() for cell in array.flat]
        if all(map(DECIMAL.fullmatch, cells)):
            return np.array(cells, dtype=object).reshape(array.shape)
    raise ODEError(f"its entries ({array.dtype}) are not numbers: save floats or decimal strings")


def as_text(value: Any) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def unwritten_samples(values: np.ndarray, loaded: Loaded, axes: Axes) -> np.ndarray:
    """Tell whether each sample lacks something: a whole correlator holds only the fill value."""
    time = axes.index("time")
    filled = values != values if np.isnan(loaded.fill) else values == loaded.fill
    empty = filled.all(time, keepdims=True) & (values.shape[time] > 1)
    # What is zero in every sample and source, such as an element of a matrix, is meant to be.
    sample_axes = tuple(i for i, name in enumerate(axes) if name in ("sample", "repeat"))
    empty &= ~empty.all(sample_axes, keepdims=True)
    if loaded.absent is not None:
        absent = loaded.absent.reshape(values.shape)
        empty |= (absent & ~absent.all((*sample_axes, time), keepdims=True)).any(
            time, keepdims=True
        )
    gaps = np.atleast_1d(empty.any(tuple(i for i, name in enumerate(axes) if name != "sample")))
    if gaps.all():
        raise ODEError(
            "a part of every configuration was never written: complete it, or save what is whole"
        )
    return gaps
