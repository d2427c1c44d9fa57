"""One correlator in any accepted form, checked and split into real series."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from ..limits import MAX_TIMES, MAX_VALUES
from .measurements import DOUBLE_ROUNDING, Path, describe
from .numbers import real_parts


@dataclass(frozen=True)
class Series:
    path: Path
    kind: str
    """"GVars", "samples", "exact numbers" or "pyerrors Obs"."""
    times: np.ndarray
    values: np.ndarray
    """Time runs along the last axis."""
    precise: np.ndarray | None = None
    rounding: float = DOUBLE_ROUNDING
    padding: tuple[int, int] = (0, 0)
    complex_part: bool = False


def is_from_pyerrors(value: Any, class_name: str) -> bool:
    """Told by name, so that pyerrors is imported only by those who use it."""
    return any(
        base.__name__ == class_name and base.__module__.startswith("pyerrors")
        for base in type(value).__mro__
    )


def is_corr_matrix(value: Any) -> bool:
    return is_from_pyerrors(value, "Corr") and value.N > 1


def split_times(correlator: Any) -> tuple[Any, Any]:
    """Take lsqfit's tuple (t, G) apart; the times are None for anything else."""
    if isinstance(correlator, tuple) and len(correlator) == 2:
        first = correlator[0]
        if hasattr(first, "__len__") and not isinstance(first, str):
            return correlator
    return None, correlator


def read_series(correlator: Any, path: Path, tdata: Any) -> Iterator[Series]:
    own_times, correlator = split_times(correlator)
    name = describe(path)
    array = _as_array(correlator, name)
    times = _checked_times(tdata if own_times is None else own_times, array.shape[-1], name)
    twice = own_times is not None and tdata is not None
    if twice and not np.array_equal(times, _checked_times(tdata, len(times), name)):
        raise ODEError(f"{name} comes with times that differ from tdata: give only one of them")
    kind = _kind_of_objects(array, name) if array.dtype == object else None
    if kind:
        whole = Series(path, kind, times, array)
        for series in [whole] if kind == "GVars" else _real_observables(whole):
            yield _trimmed(series, *_missing_objects(series.values, kind))
        return
    parts = real_parts(array, name)
    kind = "samples" if array.ndim == 2 and len(array) > 1 else "exact numbers"
    for part, label in zip(parts, ("real", "imag")):
        values = np.atleast_2d(part.doubles)
        series = Series(
            (*path, label) if len(parts) == 2 else path,
            kind,
            times,
            values,
            None if part.precise is None else np.atleast_2d(part.precise),
            part.rounding,
            complex_part=len(parts) == 2,
        )
        absent = np.isnan(np.atleast_2d(parts[0].doubles)).all(axis=0)
        yield _trimmed(series, absent, ~np.isfinite(values))


def _as_array(correlator: Any, name: str) -> np.ndarray:
    if is_from_pyerrors(correlator, "Corr"):
        if correlator.N != 1:
            raise ODEError(f"{name} is a matrix Corr inside a mapping: pass it on its own")
        correlator = [None if entry is None else entry[0] for entry in correlator.content]
    if isinstance(correlator, str | bytes) or hasattr(correlator, "__fspath__"):
        raise ODEError(f"{name} is text, not numbers: for a file, pass lsqfit_ode.read(path)")
    # An HDF5 dataset knows its size before it is loaded.
    size = getattr(correlator, "size", None)
    if isinstance(size, int | np.integer) and size > MAX_VALUES:
        raise ODEError(f"{name} has more than the limit of {MAX_VALUES} values: bin it first")
    if isinstance(correlator, np.ma.MaskedArray):
        correlator = np.where(np.ma.getmaskarray(correlator), np.nan, correlator.data)
    try:
        array = np.asarray(correlator)
    except (ValueError, TypeError):
        raise ODEError(
            f"the rows of {name} differ in length: give every sample the same time slices"
        ) from None
    if array.ndim not in (1, 2):
        shape = f"has the shape {array.shape}" if array.ndim else f"is {correlator!r:.40}"
        raise ODEError(
            f"{name} {shape}: give GVars by time, an array of samples × time, or a mapping of these"
        )
    if array.size == 0:
        raise ODEError(f"{name} is empty: give a value for each time slice")
    if array.shape[-1] > MAX_TIMES:
        raise ODEError(
            f"{name} has {array.shape[-1]} time slices, more than the limit of {MAX_TIMES}: "
            "rows must be samples and columns times; transpose it, or thin it out"
        )
    return array


def _checked_times(tdata: Any, length: int, name: str) -> np.ndarray:
    if tdata is None:
        return np.arange(length, dtype=float)
    try:
        times = np.array(tdata, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise ODEError(f"the times of {name} are not numbers: give one for each slice") from None
    if times.shape != (length,):
        raise ODEError(
            f"{name} has {length} time slices but {times.size} times: give one time for each slice"
        )
    steps = np.diff(times) if np.isfinite(times).all() else np.zeros(1)
    if length > 1 and not (steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-6, atol=0)):
        raise ODEError(f"the times of {name} do not rise in even steps: give an evenly spaced part")
    return times


def _kind_of_objects(array: np.ndarray, name: str) -> str | None:
    first = next((item for item in array.flat if item is not None), None)
    if any(isinstance(item, gv.GVar) for item in array.flat):
        kind = "GVars"
    elif any(is_from_pyerrors(first, class_name) for class_name in ("Obs", "CObs")):
        kind = "pyerrors Obs"
    else:
        return None
    if array.ndim != 1:
        raise ODEError(f"{name} is a 2-d array of {kind}: give a mapping of 1-d correlators")
    return kind


def _real_observables(series: Series) -> list[Series]:
    """Without the gaps that `Corr.thin` leaves, and with each `CObs` taken apart."""
    present = np.flatnonzero([item is not None for item in series.values])
    strides = np.unique(np.diff(present))
    if len(strides) == 1 and len(present) > 2:
        kept = slice(present[0] % strides[0], None, strides[0])
        series = replace(series, times=series.times[kept], values=series.values[kept])
    parts = []
    for label in ("real", "imag"):
        values = np.empty(len(series.values), object)
        for i, item in enumerate(series.values):
            if is_from_pyerrors(item, "CObs"):
                values[i] = getattr(item, label)
            elif item is not None:
                values[i] = item if label == "real" else 0.0
        parts.append(replace(series, path=(*series.path, label), values=values, complex_part=True))
    if all(item is None or item == 0 for item in parts[1].values):
        return [replace(series, values=parts[0].values)]
    return parts


def _missing_objects(array: np.ndarray, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Which slices are absent, and which are absent or unusable."""
    centres = np.full(len(array), np.nan)
    for i, item in enumerate(array):
        if isinstance(item, gv.GVar):
            centres[i] = item.mean if kind == "GVars" else np.inf
        elif is_from_pyerrors(item, "Obs"):
            centres[i] = item.value if kind != "GVars" else np.inf
        elif isinstance(item, int | float | np.integer | np.floating):
            centres[i] = item if kind == "GVars" or np.isnan(item) else np.inf
        elif item is not None:
            centres[i] = np.inf
    return np.isnan(centres), ~np.isfinite(centres)


def _trimmed(series: Series, absent: np.ndarray, unusable: np.ndarray) -> Series:
    """Drop the slices that are missing at the ends, and refuse any other gap."""
    name = describe(series.path)
    present = np.flatnonzero(~absent)
    if len(present) < 2:
        raise ODEError(
            f"{name} has {len(present)} time slices that are not NaN or missing: give at least "
            "two, with samples as rows and times as columns"
        )
    kept = slice(present[0], present[-1] + 1)
    gaps = np.argwhere(unusable[..., kept])
    if len(gaps):
        sample = f" in sample {gaps[0, 0]}" if series.kind == "samples" else ""
        raise ODEError(
            f"{name} is NaN, infinite or not a number at t = {series.times[kept][gaps[0, -1]]:g}"
            f"{sample}: mend or remove that entry (whole slices may be missing at the ends only)"
        )
    return replace(
        series,
        times=series.times[kept],
        values=series.values[..., kept],
        precise=None if series.precise is None else series.precise[..., kept],
        padding=(int(present[0]), int(len(absent) - 1 - present[-1])),
    )
