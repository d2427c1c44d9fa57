"""One correlator in any accepted form, checked and split into real series without their gaps."""

import math
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction
from numbers import Real
from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import ODEError, WarningText
from ..limits import MAX_DIGITS, MAX_TIMES, MAX_VALUES
from ..ode.tolerances import TIME_TOLERANCE
from ..options import Path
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

Numbers = tuple[np.ndarray, np.ndarray | None, float]
"""These are the doubles, the numbers as they came if they hold more, and their rounding error."""


@dataclass(frozen=True)
class Series:
    """One real correlator, as it came."""

    channel: Channel
    kind: str
    """It is "GVars", "samples", "exact numbers" or "pyerrors Obs"."""
    values: np.ndarray
    """Time runs along the last axis."""
    precise: np.ndarray | None = None
    rounding: float = DOUBLE_ROUNDING
    labels: Labels | None = None
    notes: tuple[str, ...] = ()


def is_from(value: Any, package: str, class_name: str) -> bool:
    """The class is told by its name, so that only those who use a package import it."""
    return any(
        base.__name__ == class_name and base.__module__.startswith(package)
        for base in type(value).__mro__
    )


def is_from_pyerrors(value: Any, class_name: str) -> bool:
    return is_from(value, "pyerrors", class_name)


def is_corr_matrix(value: Any) -> bool:
    return is_from_pyerrors(value, "Corr") and value.N > 1


def is_whole_matrix(value: Any) -> bool:
    """Return whether it is a matrix `Corr` or an array of four axes, with or without times."""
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
    """This undoes `split_times`."""
    return correlator if times is None else (times, correlator)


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
    kind, parts = _kind_and_parts(array, name)
    centres = samples = [values for values, _, _ in parts]
    zero = ~np.any([rows.any(axis=0) for rows in samples], axis=0) if kind == "samples" else False
    if samples[0].dtype == object:
        centres = [np.array([[_centre(item, kind) for item in values]]) for values in samples]
        zero = np.all([list(map(_vanishes, values)) for values in samples], axis=0)
        samples = [rows for values in samples if (rows := _samples_of(values)) is not None]
    if screened and kind == "samples" and length > 1 and np.isfinite(samples[0]).all():
        refuse_index_column(samples[0], name)
        refuse_transposed(samples[0], name)
    if screened and samples and kind != "exact numbers":
        # The larger part carries the signal.
        refuse_moving_source(max(samples, key=lambda rows: np.nan_to_num(abs(rows[0])).max()), name)
    kept, channel, notes = _usable_slices(Channel(path, times), centres, zero, even)
    series = []
    for (values, precise, rounding), rows, part in zip(parts, centres, ("real", "imag")):
        if len(parts) == 2:
            channel = replace(channel, path=(*path, part), complex_part=True)
        if not np.isfinite(rows[:, kept]).all():
            sample, index = np.argwhere(~np.isfinite(rows[:, kept]))[0]
            raise ODEError(
                f"{describe(channel.path)} is NaN, infinite or not a number at t = "
                f"{channel.times[index]:g}{f' in sample {sample}' if kind == 'samples' else ''}: "
                "mend or remove that entry (whole slices may be missing at the ends, or in the "
                "middle of the lattice)"
            )
        precise = None if precise is None else precise[:, kept]
        labels = labels_of(correlator)
        series.append(Series(channel, kind, values[..., kept], precise, rounding, labels, notes))
    return series


def as_array(correlator: Any, name: str, any_axes: bool = False) -> np.ndarray:
    if is_from_pyerrors(correlator, "Corr"):
        if correlator.N != 1:
            raise ODEError(f"{name} is a matrix Corr inside a mapping: pass it on its own")
        correlator = _slices_of(correlator, 0)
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
    steps = np.diff(times) if np.isfinite(times).all() else np.zeros(1)
    rises = (steps > 0).all()
    if even and not (rises and np.allclose(steps, steps[:1], rtol=TIME_TOLERANCE, atol=0)):
        raise ODEError(f"the times of {name} do not rise in even steps: give an evenly spaced part")
    if not rises:
        raise ODEError(
            f"{name} has the times {tdata!r:.60}: give one time for each, in rising order"
        )
    return times


def _kind_and_parts(array: np.ndarray, name: str) -> tuple[str, list[Numbers]]:
    """GVars and `Obs` stay objects by time, and numbers become sample × time."""
    items = array.ravel() if array.dtype == object else ()
    if any(isinstance(item, gv.GVar) for item in items):
        kind, parts = "GVars", [array]
    elif holds_observables(items):
        kind, parts = "pyerrors Obs", _parts_of_objects(array)
        parts = parts[:1] if all(map(_vanishes, parts[-1].flat)) else parts
    else:
        array = np.atleast_2d(array)
        return "samples" if len(array) > 1 else "exact numbers", real_parts(array, name)
    if array.ndim != 1:
        raise ODEError(f"{name} is a 2-d array of {kind}: give a mapping of 1-d correlators")
    return kind, [(part, None, DOUBLE_ROUNDING) for part in parts]


def holds_observables(items: Any) -> bool:
    first = next((item for item in items if item is not None), None)
    return is_from_pyerrors(first, "Obs") or is_from_pyerrors(first, "CObs")


def _samples_of(items: np.ndarray) -> np.ndarray | None:
    """Return sample × time on one chain, if every slice is a pyerrors `Obs` on that chain."""
    if not all(getattr(item, "deltas", None) for item in items):
        return None
    chain = next(iter(items[0].deltas))
    if len({len(item.deltas.get(chain, ())) for item in items}) > 1:
        return None
    return np.column_stack([item.r_values[chain] + item.deltas[chain] for item in items])


def _vanishes(item: Any) -> bool:
    """Return whether it is exactly zero, without an error. pyerrors' `==` has a tolerance."""
    if isinstance(item, gv.GVar):
        return item.mean == 0 == item.sdev
    if is_from_pyerrors(item, "Obs"):
        return item.value == 0 and not item.covobs and not any(map(np.any, item.deltas.values()))
    return item is None or (isinstance(item, int | float) and item == 0)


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
    whole: Channel, parts: list[np.ndarray], zero: Any, even: bool
) -> tuple[slice, Channel, tuple[str, ...]]:
    """Leave out the slices that are NaN, `zero` in every sample, or before the source.

    `parts` holds sample × time for the real part, and for the imaginary one if there is any.
    """
    times, name = whole.times, describe(whole.path)
    absent = np.isnan(parts[0]).all(axis=0)
    with np.errstate(all="ignore"):
        mean = sum(unit * rows.mean(axis=0) for unit, rows in zip((1, 1j), parts))
        absent |= even and _before_source(times, np.abs(mean))
        # Data that is zero throughout has a refusal of its own.
        zero = zero & ~absent & ~(zero | absent).all()
        zero &= ~_node(mean, zero)
    present, notes = np.flatnonzero(~absent & ~zero), []
    steps = np.diff(present)
    gap = int(np.searchsorted(present, len(times) / 2, "right"))
    if 1 < gap < len(present) and steps[gap - 1] > steps.min() and absent[len(times) // 2]:
        # Slices in the middle of the lattice were not measured.
        present, steps = present[:gap], steps[: gap - 1]
        notes.append(f"{name} is used up to t = {times[present[-1]]:g}, where a gap begins")
    stride = int(steps[0]) if len(steps) > 1 and (steps == steps[0]).all() else 1
    if stride == 1 and len(present):
        # Stop at the first zero slice. It marks a boundary, beyond which the data does not go on.
        present = present[np.cumsum(zero)[present] == zero[: present[0]].sum()]
    if len(present) < (2 if even else 1):
        raise ODEError(
            f"{name} has {len(present)} time slices that are not NaN, zero or missing: give at "
            "least two in a row, with samples as rows and times as columns"
        )
    first, last = int(present[0]), int(present[-1])
    kept, warnings = slice(first, last + 1, stride), []
    if zero[:-1].any():
        text = (
            f"missing data: {name} is exactly zero in every sample at t = {times[zero][0]:g}"
            f"{', …' if zero.sum() > 1 else ''}, so only t = {times[first]:g}…{times[last]:g} is "
            "used; cut it to those slices to confirm that"
        )
        warnings.append(WarningText(text, "missing"))
    channel = replace(
        whole,
        times=times[kept],
        padding=(first // stride, (len(times) - 1 - last) // stride),
        extent=float(len(times) * times[1]) if stride > 1 and times[0] == 0 else None,
        ends_in_zero=bool(zero[-1]) and last == len(times) - 2,
        warnings=tuple(warnings),
    )
    return kept, channel, tuple(notes)


def _before_source(times: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Negative times are before the source if the signal rises towards t = 0 in them."""
    negative = times < -TIME_TOLERANCE * np.ptp(times) / len(times)
    return negative & (size[0] < size[~negative].max(initial=0))


def _node(mean: Any, zero: np.ndarray) -> np.ndarray:
    """The middle of a sinh vanishes by its symmetry: the signal is odd about it."""
    node = np.zeros(len(mean), bool)
    for middle in np.flatnonzero(zero):
        reach = min(middle, len(mean) - 1 - middle)
        before, after = (mean[middle + side * np.arange(1, reach + 1)] for side in (-1, 1))
        even_share = np.abs(before + after) / (np.abs(before) + np.abs(after))
        node[middle] = reach > 1 and np.median(even_share) < ODD
    return node


def real_parts(array: np.ndarray, name: str) -> list[Numbers]:
    """Return one part for real numbers, and two for complex ones. Missing ones are NaN."""
    if array.dtype.kind in "iufc":
        parts = [array.real, array.imag] if array.dtype.kind == "c" else [array]
        rounding = float(np.finfo(array.dtype if array.dtype.kind in "fc" else float).eps) / 2
        is_long = rounding < DOUBLE_ROUNDING
        numbers: list[Numbers] = [
            (part.astype(float, copy=False), part.astype(object) if is_long else None, rounding)
            for part in parts
        ]
    elif array.dtype.kind in "OUS":
        items = (array.astype(str) if array.dtype.kind == "S" else array).astype(object)
        numbers = [_from_objects(part, name) for part in _parts_of_objects(items)]
    else:
        raise ODEError(f"{name} holds {array.dtype} values: give numbers or GVars")
    return numbers if len(numbers) == 1 or numbers[1][0].any() else numbers[:1]


def _parts_of_objects(items: np.ndarray) -> list[np.ndarray]:
    """Return the real parts, and the imaginary ones if any item is complex."""

    def split(item: Any) -> tuple[Any, Any]:
        return (item.real, item.imag) if _is_complex(item) else (item, 0.0)

    return np.frompyfunc(split, 1, 2)(items) if any(map(_is_complex, items.flat)) else [items]


def _is_complex(item: Any) -> bool:
    return isinstance(item, complex | np.complexfloating) or type(item).__name__ in ("mpc", "CObs")


def _from_objects(items: np.ndarray, name: str) -> Numbers:
    doubles = np.empty(items.shape)
    for where, item in np.ndenumerate(items):
        try:
            doubles[where] = math.nan if item is None else float(item)
        except (TypeError, ValueError, OverflowError):
            raise ODEError(
                f"{name} holds {item!r:.40} at {list(where)}, which is not a number: give "
                "numbers throughout, or a 1-d array of GVars"
            ) from None
    if all(item is None or isinstance(item, float) for item in items.flat):
        return doubles, None, DOUBLE_ROUNDING
    digits = max(map(_digits, items.flat))
    if digits > MAX_DIGITS:
        raise ODEError(f"a number has more than the limit of {MAX_DIGITS} digits: round the data")
    rounding = min(max(10.0**-digits, _LEAST_ROUNDING), DOUBLE_ROUNDING)
    return doubles, items, rounding


def _digits(item: Any) -> float:
    """Return the decimal digits after the leading one. A round number shows fewer than it has."""
    if (parts := binary_parts(item)) is not None:
        return parts[-1] * math.log10(2)
    if isinstance(item, str | Decimal):
        return len(Decimal(item).as_tuple().digits) - 1
    return _RATIONAL_DIGITS if isinstance(item, Fraction) else 0
