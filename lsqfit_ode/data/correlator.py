"""One correlator in any accepted form, checked and split into real series without their gaps."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction
from numbers import Real
from os import PathLike
from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import ODEError, WarningText
from ..limits import MAX_DIGITS, MAX_TIMES, MAX_VALUES
from ..ode.linalg import all_finite
from ..ode.tolerances import TIME_TOLERANCE
from ..options import Path, is_integer
from ..undocumented import binary_parts
from .axis_guess import refuse_transposed
from .configurations import Labels, labels_of
from .measurements import DOUBLE_ROUNDING, Channel, describe
from .screening import refuse_index_column, refuse_moving_source

MATRIX_AXES = 4
"""An array with so many axes is sample × source × sink × time."""

ODD = 0.3
"""Mirror pairs of an odd signal have a lower median of |a + b| / (|a| + |b|). Noise has 0.9."""

_RATIONAL_DIGITS = 60
"""A fraction is exact, and is credited with this many digits."""

_LEAST_ROUNDING = 1e-140
"""This keeps the square of a rounding error within the range of doubles."""


@dataclass
class Series:
    """A series is one real correlator, on the slices that hold data."""

    channel: Channel
    kind: str
    """The kind is "GVars", "samples", "exact numbers" or "pyerrors Obs"."""
    given: np.ndarray
    """These are GVars or `Obs` by time, or sample × time with all the digits that they came in."""
    rows: np.ndarray
    """These are the numbers as doubles, or the means of the objects, as sample × time."""
    labels: Labels | None
    """Each sample was measured on this configuration."""


def is_from(value: Any, package: str, *class_names: str) -> bool:
    """The class is told by its name, so that only those who use a package import it."""
    return any(
        base.__name__ in class_names and base.__module__.startswith(package)
        for base in type(value).__mro__
    )


def is_from_pyerrors(value: Any, *class_names: str) -> bool:
    return is_from(value, "pyerrors", *class_names)


def is_corr_matrix(value: Any) -> bool:
    return is_from_pyerrors(value, "Corr") and value.N > 1


def is_whole_matrix(value: Any) -> bool:
    """Return whether the value, with or without times, is a matrix `Corr` or has four axes."""
    value = split_times(value)[1]
    return is_corr_matrix(value) or getattr(value, "ndim", 0) == MATRIX_AXES


def elements_of(matrix: Any) -> dict[Any, Any]:
    """Return the correlators of a whole matrix by (row, column)."""
    if is_corr_matrix(matrix):
        return {pair: _slices_of(matrix, pair) for pair in np.ndindex(matrix.N, matrix.N)}
    return {pair: matrix[:, *pair] for pair in np.ndindex(matrix.shape[1:3])}


def _slices_of(corr: Any, element: Any) -> list[Any]:
    return [None if entry is None else entry[element] for entry in corr.content]


def with_times(times: Any, correlator: Any) -> Any:
    """This undoes `split_times`. A correlator may have the same times already."""
    is_needless = times is None or np.array_equal(times, split_times(correlator)[0])
    return correlator if is_needless else (times, correlator)


def split_times(correlator: Any) -> tuple[Any, Any]:
    """Take lsqfit's tuple (t, G) apart; the times are None for anything else."""
    match correlator:
        case tuple((times, _)) if hasattr(times, "__len__") and not isinstance(times, str):
            return correlator
    return None, correlator


def read_series(
    correlator: Any, path: Path, tdata: Any, screened: bool, even: bool
) -> list[Series]:
    """Return the correlator, or its real and imaginary parts, on the slices that hold data.

    If `screened`, samples that are plainly laid out in another way are refused. Unless the times
    must be `even`, they are the insertions of a current: any rising ones, or just one.
    """
    attached_times, correlator = split_times(correlator)
    name = describe(path)
    array = as_array(correlator, name)
    length = array.shape[-1]
    times = checked_times(tdata if attached_times is None else attached_times, length, name, even)
    if tdata is not None and not np.array_equal(times, checked_times(tdata, length, name, even)):
        raise ODEError(f"{name} comes with times that differ from tdata: give only one of them")

    if kind := _kind_of_objects(array):
        if array.ndim != 1:
            raise ODEError(f"{name} is a 2-d array of {kind}: give a mapping of 1-d correlators")
        parts = [array]
        if kind != "GVars":
            real, imag = parts_of_objects(array)
            parts = [real] if _vanish(imag).all() else [real, imag]
        doubles = [np.array([[_centre(item, kind) for item in part]]) for part in parts]
        zero = _vanish(parts).all(axis=0)
        samples = _samples_of(parts)
    else:
        parts = real_parts(np.atleast_2d(array), name)
        samples = doubles = [part.astype(float, copy=False) for part in parts]
        real = doubles[0]
        kind = "samples" if len(real) > 1 else "exact numbers"
        zero = kind == "samples" and ~np.any(doubles, axis=(0, 1))
        if screened and all_finite(real):
            refuse_index_column(real, name)
            refuse_transposed(real, name)
    if screened and samples:
        # The larger part carries the signal.
        refuse_moving_source(max(samples, key=lambda rows: np.nan_to_num(abs(rows[0])).max()), name)

    kept, channel = _usable_slices(path, times, doubles, zero, even)
    series = []
    for given, rows, part in zip(parts, doubles, ("real", "imag")):
        if len(parts) == 2:
            channel = replace(channel, path=(*path, part), complex_part=True)
        for sample, index in np.argwhere(~np.isfinite(rows[:, kept])):
            raise ODEError(
                f"{describe(channel.path)} is NaN, infinite or not a number at t = "
                f"{channel.times[index]:g}{f' in sample {sample}' if kind == 'samples' else ''}: "
                "mend or remove that entry (whole slices may be missing at the ends, or in the "
                "middle of the lattice)"
            )
        series.append(Series(channel, kind, given[..., kept], rows[:, kept], labels_of(correlator)))
    return series


def as_array(correlator: Any, name: str, any_axes: bool = False) -> np.ndarray:
    if is_from_pyerrors(correlator, "Corr"):
        if correlator.N != 1:
            raise ODEError(f"{name} is a matrix Corr inside a mapping: pass it on its own")
        correlator = _slices_of(correlator, 0)
    if isinstance(correlator, str | bytes | PathLike):
        raise ODEError(f"{name} is text, not numbers: for a file, pass lsqfit_ode.read(path)")
    # An HDF5 dataset knows its size before it is loaded.
    size = getattr(correlator, "size", 0)
    if is_integer(size) and size > MAX_VALUES:
        raise ODEError(f"{name} has more than the limit of {MAX_VALUES} values: bin it first")
    if isinstance(correlator, np.ma.MaskedArray):
        correlator = np.where(correlator.mask, np.nan, correlator.data)
    try:
        array = np.asarray(correlator)
    except (ValueError, TypeError):
        raise ODEError(
            f"the rows of {name} differ in length: give every sample the same time slices"
        ) from None
    if not array.ndim or (array.ndim > 2 and not any_axes):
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


def checked_times(tdata: Any, length: int, name: str, even: bool = True) -> np.ndarray:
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
    steps = np.diff(times) if all_finite(times) else np.zeros(1)
    rises = (steps > 0).all()
    if even and not (rises and np.allclose(steps, steps[:1], rtol=TIME_TOLERANCE, atol=0)):
        raise ODEError(f"the times of {name} do not rise in even steps: give an evenly spaced part")
    if not rises:
        raise ODEError(
            f"{name} has the times {tdata!r:.60}: give one time for each, in rising order"
        )
    return times


def _kind_of_objects(array: np.ndarray) -> str | None:
    """Return "GVars" or "pyerrors Obs" if the array holds such objects."""
    items = array.ravel() if array.dtype == object else ()
    if any(isinstance(item, gv.GVar) for item in items):
        return "GVars"
    return "pyerrors Obs" if holds_observables(items) else None


def holds_observables(items: Any) -> bool:
    first = next((item for item in items if item is not None), None)
    return is_from_pyerrors(first, "Obs", "CObs")


def _samples_of(parts: list[np.ndarray]) -> list[np.ndarray]:
    """Return sample × time of each part whose slices are all pyerrors `Obs` on one chain."""
    samples = []
    for slices in parts:
        with suppress(AttributeError, KeyError, ValueError):
            chain, *_ = slices[0].deltas
            samples.append(np.column_stack([o.r_values[chain] + o.deltas[chain] for o in slices]))
    return samples


@np.vectorize(otypes=[bool])
def _vanish(item: Any) -> bool:
    """Return which items are exactly zero, without an error. pyerrors' `==` has a tolerance."""
    if isinstance(item, gv.GVar):
        return item.mean == 0 == item.sdev
    if is_from_pyerrors(item, "Obs"):
        return item.value == 0 and not item.covobs and not any(map(np.any, item.deltas.values()))
    return isinstance(item, int | float) and item == 0


def _centre(item: Any, kind: str) -> float:
    """Return an entry's mean: NaN if it is absent, and infinite if it is of the wrong kind."""
    if isinstance(item, gv.GVar):
        return item.mean
    if isinstance(item, Real) and (kind == "GVars" or math.isnan(item)):
        return float(item)
    if kind != "GVars" and is_from_pyerrors(item, "Obs"):
        return item.value
    return math.nan if item is None else math.inf


def _usable_slices(
    path: Path, times: np.ndarray, parts: list[np.ndarray], zero: Any, even: bool
) -> tuple[slice, Channel]:
    """Leave out the slices that are NaN, `zero` in every sample, or before the source.

    `parts` holds sample × time for the real part, and for the imaginary one if there is any.
    """
    name = describe(path)
    length = len(times)
    absent = np.isnan(parts[0]).all(axis=0)
    with np.errstate(all="ignore"):
        mean = from_parts(parts).mean(axis=0)
        absent |= even and _before_source(times, abs(mean))
        # Data that is zero throughout has a refusal of its own.
        zero = zero & ~absent & ~(zero | absent).all()
        for middle in np.flatnonzero(zero):
            zero[middle] = not _is_node(mean, middle)
    present = np.flatnonzero(~absent & ~zero)
    steps = np.diff(present)
    notes: tuple[str, ...] = ()
    gap = np.count_nonzero(present <= length / 2)
    if 1 < gap < len(present) and steps[gap - 1] > steps.min() and absent[length // 2]:
        # Slices in the middle of the lattice were not measured.
        present = present[:gap]
        steps = steps[: gap - 1]
        notes = (f"{name} is used up to t = {times[present[-1]]:g}, where a gap begins",)
    stride = steps[0] if len(steps) > 1 and len(set(steps)) == 1 else 1
    if stride == 1:
        # Stop at the first zero slice. It marks a boundary, beyond which the data does not go on.
        zeros_passed = np.cumsum(zero)[present]
        present = present[zeros_passed == zeros_passed[:1]]
    if len(present) < (2 if even else 1):
        raise ODEError(
            f"{name} has {len(present)} time slices that are not NaN, zero or missing: give at "
            "least two in a row, with samples as rows and times as columns"
        )
    first, last = present[[0, -1]]
    kept = slice(first, last + 1, stride)
    beyond = length - 1 - last
    warnings: tuple[str, ...] = ()
    if zero[:-1].any():
        text = (
            f"missing data: {name} is exactly zero in every sample at t = {times[zero][0]:g}"
            f"{', …' if zero.sum() > 1 else ''}, so only t = {times[first]:g}…{times[last]:g} is "
            "used; cut it to those slices to confirm that"
        )
        warnings = (WarningText(text, "missing"),)
    return kept, Channel(
        path,
        times[kept],
        padding=(first // stride, beyond // stride),
        extent=float(length * times[1]) if stride > 1 and times[0] == 0 else None,
        ends_in_zero=beyond == 1 and zero[-1],
        warnings=warnings,
        notes=notes,
    )


def _before_source(times: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Negative times are before the source if the signal rises towards t = 0 in them."""
    negative = times < -TIME_TOLERANCE * np.ptp(times) / len(times)
    return negative & (size[0] < size[~negative].max(initial=0))


def _is_node(mean: np.ndarray, middle: np.intp) -> bool:
    """The middle of a sinh vanishes by its symmetry: the signal is odd about it."""
    mirror_pairs = zip(reversed(mean[:middle]), mean[middle + 1 :])
    even_shares = [abs(a + b) / (abs(a) + abs(b)) for a, b in mirror_pairs]
    return len(even_shares) > 1 and np.median(even_shares) < ODD


def real_parts(array: np.ndarray, name: str) -> list[np.ndarray]:
    """Return one part for real numbers, and two for complex ones, with all their digits."""
    if array.dtype.kind in "iufc":
        real, imag = array.real, array.imag
    elif array.dtype.kind in "OUS":
        real, imag = parts_of_objects(array if array.dtype == object else array.astype(str))
    else:
        raise ODEError(f"{name} holds {array.dtype} values: give numbers or GVars")
    parts = [real, imag] if imag.astype(float).any() else [real]
    return [_checked_numbers(part, name) if part.dtype == object else part for part in parts]


def from_parts(parts: list[np.ndarray]) -> Any:
    """This undoes `real_parts`, in doubles."""
    return sum(unit * part.astype(float) for unit, part in zip((1, 1j), parts))


@np.vectorize(otypes=[object, object])
def parts_of_objects(item: Any) -> tuple[Any, Any]:
    """Return the real and the imaginary parts of an array of objects."""
    if isinstance(item, complex | np.complexfloating) or type(item).__name__ in ("mpc", "CObs"):
        return item.real, item.imag
    return item, 0.0


def _checked_numbers(items: np.ndarray, name: str) -> np.ndarray:
    """The items stay objects, unless all are doubles. None stands for NaN."""
    for where, item in np.ndenumerate(items):
        try:
            float(0 if item is None else item)
        except (TypeError, ValueError, OverflowError):
            raise ODEError(
                f"{name} holds {item!r:.40} at {list(where)}, which is not a number: give "
                "numbers throughout, or a 1-d array of GVars"
            ) from None
    are_doubles = all(isinstance(item, float | None) for item in items.flat)
    return items.astype(float) if are_doubles else items


def rounding_of(numbers: np.ndarray) -> float:
    """Return the relative rounding error of the numbers as they came."""
    if numbers.dtype != object:
        return float(np.finfo(np.result_type(numbers, 1.0)).eps) / 2
    digits = max(map(_digits, numbers.flat))
    if digits > MAX_DIGITS:
        raise ODEError(f"a number has more than the limit of {MAX_DIGITS} digits: round the data")
    return min(max(10.0**-digits, _LEAST_ROUNDING), DOUBLE_ROUNDING)


def _digits(item: Any) -> float:
    """Return the decimal digits after the leading one. A round number shows fewer than it has."""
    if (parts := binary_parts(item)) is not None:
        return parts[-1] * math.log10(2)
    if isinstance(item, str | Decimal):
        return len(Decimal(item).as_tuple().digits) - 1
    return _RATIONAL_DIGITS if isinstance(item, Fraction) else 0
