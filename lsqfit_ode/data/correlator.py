"""One correlator in any accepted form, checked and split into real series."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from ..limits import MAX_TIMES, MAX_VALUES
from ..ode.tolerances import TIME_TOLERANCE
from .axis_guess import refuse_transposed
from .measurements import DOUBLE_ROUNDING, Path, describe
from .missing import Slices, usable_slices
from .numbers import real_parts
from .screening import refuse_index_column, refuse_moving_source


@dataclass(frozen=True)
class Series:
    """One real correlator, as it came."""

    path: Path
    kind: str
    """"GVars", "samples", "exact numbers" or "pyerrors Obs"."""
    times: np.ndarray
    values: np.ndarray
    """Time runs along the last axis."""
    precise: np.ndarray | None = None
    """The values themselves, if they hold more digits than doubles."""
    rounding: float = DOUBLE_ROUNDING
    padding: tuple[int, int] = (0, 0)
    """Missing slices before and after `times`."""
    complex_part: bool = False
    extent: float | None = None
    """The time that the correlator spanned before it was thinned."""
    warnings: tuple[str, ...] = ()
    ends_in_zero: bool = False


def is_from(value: Any, package: str, class_name: str) -> bool:
    """Told by name, so that a package is imported only by those who use it."""
    return any(
        base.__name__ == class_name and base.__module__.startswith(package)
        for base in type(value).__mro__
    )


def is_from_pyerrors(value: Any, class_name: str) -> bool:
    return is_from(value, "pyerrors", class_name)


def is_corr_matrix(value: Any) -> bool:
    return is_from_pyerrors(value, "Corr") and value.N > 1


def is_whole_matrix(value: Any) -> bool:
    """A matrix `Corr`, or an array sample × source × sink × time, with or without times."""
    value = split_times(value)[1]
    return is_corr_matrix(value) or getattr(value, "ndim", 0) == 4


def split_times(correlator: Any) -> tuple[Any, Any]:
    """Take lsqfit's tuple (t, G) apart; the times are None for anything else."""
    if isinstance(correlator, tuple) and len(correlator) == 2:
        first = correlator[0]
        if hasattr(first, "__len__") and not isinstance(first, str):
            return correlator
    return None, correlator


def read_series(correlator: Any, path: Path, tdata: Any, screened: bool = True) -> Iterator[Series]:
    """The correlator, or its real and imaginary parts, on the slices that hold data.

    If `screened`, samples that are plainly laid out in another way are refused.
    """
    attached_times, correlator = split_times(correlator)
    name = describe(path)
    array = as_array(correlator, name)
    length = array.shape[-1]
    times = checked_times(tdata if attached_times is None else attached_times, length, name)
    if tdata is not None and not np.array_equal(times, checked_times(tdata, length, name)):
        raise ODEError(f"{name} comes with times that differ from tdata: give only one of them")
    kind = _kind_of_objects(array, name) if array.dtype == object else None
    if kind:
        whole = Series(path, kind, times, array)
        parts = [whole] if kind == "GVars" else _real_observables(whole)
        centres = [_centres(part.values, kind)[None] for part in parts]
        zero = np.all([list(map(_vanishes, part.values)) for part in parts], axis=0)
        samples = [_samples_of_observables(part.values) for part in parts]
    else:
        parts = _real_numbers(array, path, times)
        centres = [part.values for part in parts]
        zero, samples = np.zeros(length, bool), [None]
        if parts[0].kind == "samples":
            zero, samples = ~np.any(centres, axis=(0, 1)), list(centres)
            if screened and length > 1 and np.isfinite(centres[0]).all():
                refuse_index_column(centres[0], name)
                refuse_transposed(centres[0], name)
    # The larger part carries the signal.
    known = [rows for rows in samples if rows is not None]
    if screened and known:
        refuse_moving_source(max(known, key=lambda rows: np.nan_to_num(abs(rows[0])).max()), name)
    slices = usable_slices(times, centres, zero, name)
    for part, part_centres in zip(parts, centres):
        yield _taken(part, slices, part_centres)


def _real_numbers(array: np.ndarray, path: Path, times: np.ndarray) -> list[Series]:
    """Samples or exact numbers, with complex ones taken apart."""
    parts = real_parts(array, describe(path))
    is_complex = len(parts) == 2
    kind = "samples" if array.ndim == 2 and len(array) > 1 else "exact numbers"
    return [
        Series(
            (*path, label) if is_complex else path,
            kind,
            times,
            np.atleast_2d(part.doubles),
            None if part.precise is None else np.atleast_2d(part.precise),
            part.rounding,
            complex_part=is_complex,
        )
        for part, label in zip(parts, ("real", "imag"))
    ]


def _samples_of_observables(items: np.ndarray) -> np.ndarray | None:
    """Sample × time on one chain, if every slice is a pyerrors `Obs` on that chain."""
    if not all(is_from_pyerrors(item, "Obs") and item.deltas for item in items):
        return None
    chain = next(iter(items[0].deltas))
    if len({len(item.deltas.get(chain, ())) for item in items}) > 1:
        return None
    return np.column_stack([item.r_values[chain] + item.deltas[chain] for item in items])


def as_array(correlator: Any, name: str, any_axes: bool = False) -> np.ndarray:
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
    if array.ndim not in (1, 2) and not (any_axes and array.ndim):
        shape = f"has the shape {array.shape}" if array.ndim else f"is {correlator!r:.40}"
        raise ODEError(
            f"{name} {shape}: give GVars by time, an array of samples × time, or a mapping of these"
        )
    if array.size == 0:
        raise ODEError(f"{name} is empty: give a value for each time slice")
    if array.shape[-1] > MAX_TIMES and not any_axes:
        raise ODEError(
            f"{name} has {array.shape[-1]} time slices, more than the limit of {MAX_TIMES}: "
            "rows must be samples and columns times; transpose it, or thin it out"
        )
    return array


def checked_times(tdata: Any, length: int, name: str) -> np.ndarray:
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
    if length > 1 and not (
        steps[0] > 0 and np.allclose(steps, steps[0], rtol=TIME_TOLERANCE, atol=0)
    ):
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
    """With each `CObs` taken apart."""
    parts = []
    for label in ("real", "imag"):
        values = np.empty(len(series.values), object)
        for i, item in enumerate(series.values):
            if is_from_pyerrors(item, "CObs"):
                values[i] = getattr(item, label)
            elif item is not None:
                values[i] = item if label == "real" else 0.0
        parts.append(replace(series, path=(*series.path, label), values=values, complex_part=True))
    if all(map(_vanishes, parts[1].values)):
        return [replace(series, values=parts[0].values)]
    return parts


def _vanishes(item: Any) -> bool:
    """Exactly, and without an error. pyerrors' own comparison has an absolute tolerance."""
    if is_from_pyerrors(item, "Obs"):
        return item.value == 0 and not item.covobs and not any(map(np.any, item.deltas.values()))
    if isinstance(item, gv.GVar):
        return item.mean == 0 == item.sdev
    return item is None or (isinstance(item, int | float) and item == 0)


def _centres(array: np.ndarray, kind: str) -> np.ndarray:
    """NaN for what is absent, and infinite for what is unusable."""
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
    return centres


def _taken(series: Series, slices: Slices, centres: np.ndarray) -> Series:
    kept = slices.kept
    gaps = np.argwhere(~np.isfinite(centres[:, kept]))
    if len(gaps):
        sample = f" in sample {gaps[0, 0]}" if series.kind == "samples" else ""
        raise ODEError(
            f"{describe(series.path)} is NaN, infinite or not a number at t = "
            f"{series.times[kept][gaps[0, -1]]:g}{sample}: mend or remove that entry (whole slices "
            "may be missing at the ends only)"
        )
    return replace(
        series,
        times=series.times[kept],
        values=series.values[..., kept],
        precise=None if series.precise is None else series.precise[..., kept],
        padding=slices.padding,
        extent=slices.extent,
        warnings=slices.warnings,
        ends_in_zero=slices.ends_in_zero,
    )
