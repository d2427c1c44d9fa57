"""From the named arrays of a binary file to correlators."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..exceptions import ODEError
from ..intake.axis_guess import time_axis
from ..intake.names import role_of_name
from .assembly import assemble, with_times
from .cells import DECIMAL
from .patterns import are_integers, is_index
from .request import Request, option
from .roles import ORIENTATIONS
from .stacking import even_times
from .table import Table


def from_arrays(arrays: Mapping[str, np.ndarray], request: Request) -> dict[str, Any]:
    """Convert each array. One that is no correlator is left out, so that the others survive."""
    labels = {
        key: role
        for key, array in arrays.items()
        if len(arrays) > 1 and array.ndim == 1 and array.dtype.kind in "iuf"
        if (role := role_of_name(key.rpartition("/")[2])) in ("t", "config") and is_index(array)
    }
    times = {key.rpartition("/")[0]: arrays[key] for key in labels if labels[key] == "t"}
    found: dict[str, Any] = {}
    for key, array in arrays.items():
        if key in labels or array.ndim == 0:
            continue
        try:
            shared = times.get(key.rpartition("/")[0], times.get(""))
            found |= _convert(key, array, shared, request)
        except ODEError as error:
            request.warnings.append(f"{key!r} is left out: {error}")
    return found


def _convert(
    key: str, array: np.ndarray, times: np.ndarray | None, request: Request
) -> dict[str, Any]:
    values = np.atleast_1d(np.squeeze(_as_numbers(array)))
    if values.ndim > 2 or values.size < 2:
        raise ODEError(
            f"its shape is {array.shape}: save each correlator as an array sample × time"
        )
    if values.ndim == 2 and values.dtype.kind != "c":
        numbers = values.astype(float, copy=False)
        indexed = is_index(numbers[:, 0]) and not are_integers(numbers)
        if request.fields or (indexed and request.layout in ("rows", "columns", "stacked")):
            if not np.isfinite(numbers).all():
                raise ODEError("the table holds NaN or infinity: remove those rows")
            rows = np.arange(1, len(values) + 1)
            return assemble(Table(numbers, values, rows, unit="row"), key, request)
        if indexed and request.layout is None:
            raise ODEError(
                f"is its first column the time, or the configuration? {ORIENTATIONS}; "
                f"{option('layout', 'stacked')} if times repeat"
            )
    elif request.fields:
        raise ODEError("fields (--fields) applies to tables of real numbers only: leave it out")

    if request.layout == "columns":
        values = values.T
    elif request.layout is None and values.ndim == 2 and _seems_transposed(values):
        request.warnings.append(
            f"is {key!r} transposed? It is read as sample × time, but its values change more "
            f"down the columns than along the rows. {ORIENTATIONS}"
        )
    if times is not None and len(times) != values.shape[-1]:
        request.warnings.append(
            f"{key!r} has {values.shape[-1]} time slices, but the file lists {len(times)} times, "
            "so it is read with times 0, 1, 2, …: set tdata (--tdata) if that is wrong"
        )
        times = None
    if times is not None:
        times = even_times(times.astype(float), ["the array of times"] * len(times))
    return {key: with_times(times, values)}


def _seems_transposed(values: np.ndarray) -> bool:
    return time_axis(values.astype(float) if values.dtype == object else values) == 0


def _as_numbers(array: np.ndarray) -> np.ndarray:
    parts = array.dtype.names or ()
    if [part.lower()[:1] for part in parts] == ["r", "i"] and all(
        array.dtype[part].kind == "f" for part in parts
    ):
        values = array[parts[0]].astype(complex)
        values.imag = array[parts[1]]
        return values
    if array.dtype.kind in "iufc":
        # Whatever is not finite as a double is judged when the data are fitted.
        with np.errstate(invalid="ignore", over="ignore"):
            return array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    if array.dtype.kind in "SUO":
        cells = [
            (cell.decode("latin-1") if isinstance(cell, bytes) else str(cell)).strip()
            for cell in array.flat
        ]
        if all(map(DECIMAL.fullmatch, cells)):
            return np.array(cells, dtype=object).reshape(array.shape)
    raise ODEError(f"its entries ({array.dtype}) are not numbers: save floats or decimal strings")
