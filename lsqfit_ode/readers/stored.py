"""An array in a binary file, described before it is loaded."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..exceptions import ODEError
from .cells import DECIMAL


@dataclass(frozen=True, slots=True)
class Loaded:
    values: np.ndarray
    labels: tuple[str, ...] = ()
    """The file's names of the axes."""
    fill: Any = 0
    """What stands where nothing was written."""
    absent: np.ndarray | None = None
    """The entries for which the file has no storage."""


@dataclass(frozen=True, slots=True)
class Stored:
    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], Loaded]
    chunk: int = 0
    """The entries that are unpacked at once, which may be more than the array has."""
    path: str | None = None
    """Of a contraction of Hadrons: where it is stored, which may not be its key."""
    contraction: str | None = None
    """Of a contraction of Hadrons: its gamma matrices."""

    @property
    def size(self) -> int:
        return abs(math.prod(self.shape))

    @property
    def rank(self) -> int:
        return sum(length > 1 for length in self.shape)


def as_numbers(array: np.ndarray) -> np.ndarray:
    """In the file's own precision, from which the analysis knows the rounding errors."""
    parts = array.dtype.names or ()
    if [part.lower()[:1] for part in parts] == ["r", "i"] and all(
        array.dtype[part].kind == "f" for part in parts
    ):
        values = array[parts[0]].astype(np.result_type(array.dtype[0], np.complex64))
        values.imag = array[parts[1]]
        return values
    if array.dtype.kind in "iufc":
        kind = array.dtype.newbyteorder("=") if array.dtype.kind in "fc" else float
        return array.astype(kind, copy=False)
    if array.dtype.kind in "SUO":
        cells = [as_text(cell).strip() for cell in array.flat]
        if all(map(DECIMAL.fullmatch, cells)):
            return np.array(cells, dtype=object).reshape(array.shape)
    raise ODEError(f"its entries ({array.dtype}) are not numbers: save floats or decimal strings")


def as_text(value: Any) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)
