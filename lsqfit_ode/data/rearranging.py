"""Labelled tables, and data whose source is not at t = 0, as plain arrays with their times."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..exceptions import ODEError
from ..ode.tolerances import TIME_TOLERANCE
from ..options import Options, Path, mapped, member_at
from .axes import STANDARD_ORDER, parse_axes, transposed
from .axis_guess import Axes, axes_from_labels, fitted_axes, name_axes
from .configurations import labels_of, numbered
from .correlator import (
    as_array,
    checked_times,
    elements_of,
    is_corr_matrix,
    is_from,
    split_times,
    with_times,
)
from .measurements import describe, path_of
from .names import role_of_name, times_in_names


def rearranged(
    members: Mapping[Hashable, Any], times: Any, options: Options
) -> tuple[dict[Hashable, Any], Options]:
    """Return each member with its own times, and the options that are left to apply.

    Their `axes` are the user's, or else what the names of the dimensions say.
    """
    given_axes = parse_axes(options.axes)
    labelled_axes = set()
    plain = {}
    for key, member in members.items():
        path = path_of(key)
        axes = given_axes
        labels = None
        own_times, values = split_times(member)
        if is_from(values, "pandas", "NDFrame"):
            labels, values = _from_pandas(values, axes)
        elif is_from(values, "xarray", "DataArray"):
            labels, values, axes = _from_xarray(values, axes)
            if axes != given_axes:
                labelled_axes.add(",".join(axes))
        sources = own_times, member_at(times, (key,)), options.for_member("tdata", path), labels
        own_times = next((given for given in sources if given is not None), None)
        plain[key] = with_times(own_times, values)
        if options.tsrc is not None:
            plain[key] = _shifted(values, own_times, path, axes, options)
    if len(labelled_axes) > 1:
        raise ODEError(
            f"the labels of the arrays give different axes, {' and '.join(sorted(labelled_axes))}: "
            "select or average the further axes first, so that each is sample × time"
        )
    tdata = options.tdata if options.tsrc is None else None
    return plain, replace(
        options, axes=min(labelled_axes, default=options.axes), tsrc=None, tdata=tdata
    )


def _from_pandas(table: Any, axes: Axes) -> tuple[np.ndarray | None, np.ndarray]:
    """Return the times and the values of a table."""
    if table.ndim == 1 or axes:
        return _times(table.axes[0 if "time" in axes[:1] else -1]), table.to_numpy()
    roles = list(map(role_of_name, table.columns))
    if "t" in roles and "config" in roles:
        raise ODEError(
            "the table has a row for each time of each configuration: pivot it first, as in "
            "table.pivot(index='cfg', columns='t', values='value')"
        )
    if "t" in roles:
        table = table.set_index(table.columns[roles.index("t")])
    elif "config" in roles:
        kept = [role not in ("config", "repeat") for role in roles]
        table = table.loc[:, kept].set_axis(table.iloc[:, roles.index("config")])
    if role_of_name(table.index.name) == "t":
        if "error" in roles or "imag" in roles:
            raise ODEError(
                "the columns of the table are not configurations: make GVars or complex numbers of "
                "them, or read the file with lsqfit_ode.read"
            )
        table = table.T
    configurations = None
    if role_of_name(table.index.name) == "config":
        table = table if table.index.is_unique else _by_configuration(table)
        configurations = list(zip(table.index))
    return _times(table.columns), numbered(table.to_numpy(), configurations)


def _by_configuration(table: Any) -> Any:
    """Rows that share a configuration are sources on it, which are not independent."""
    groups = table.groupby(level=0, sort=False, dropna=False)
    try:
        # pandas would skip a NaN, which must be reported instead.
        return groups.mean().where(groups.count().eq(groups.size(), axis=0))
    except TypeError:
        raise ODEError("the table holds something other than numbers: remove that column") from None


def _from_xarray(array: Any, given: Axes) -> tuple[np.ndarray | None, np.ndarray, Axes]:
    """Return the times, the values, and their axes: those `given`, or those that the labels add."""
    if given:
        axes = fitted_axes(given, array.shape)
    else:
        axes = axes_from_labels(array.dims, array.shape, literal=True)
    time = array.dims[axes.index("time") if axes else -1]
    times = _times(array.coords[time].values) if time in array.coords else None
    if given or not axes:
        return times, array.values, given
    # Arrays with the same dimensions in another order then share their axes.
    ordered = tuple(sorted(axes, key=STANDARD_ORDER.index)) if array.ndim > 2 else ()
    return times, transposed(array.values, axes), ordered


def _times(labels: Any) -> np.ndarray | None:
    """Return the labels as times, or None if they are none."""
    try:
        return np.fromiter(map(float, labels), float)
    except (TypeError, ValueError):
        return times_in_names(list(map(str, labels)))


def _shifted(values: Any, tdata: Any, path: Path, axes: Axes, options: Options) -> Any:
    """Return (t, C) with C(t) = ±C(t + tsrc). A slice that wraps round takes the period's sign."""
    if is_corr_matrix(values):
        return mapped(lambda one: _shifted(one, tdata, path, (), options), elements_of(values))
    name = describe(path)
    array = as_array(values, name, any_axes=True)
    matrix = bool(options.given_among(["srcs", "snks"]))
    axes = name_axes(array, name, axes, matrix=matrix, unshifted=True)
    along = axes.index("time")
    length = array.shape[along]
    times = checked_times(tdata, length, name)
    step = times[1] - times[0] if length > 1 else 1.0
    first = _first_slices(options.tsrc, times, step, array.shape, axes)
    period = options.for_member("tp", path)
    wraps = period == "auto" or (period and np.isclose(abs(period), length * step))
    offsets = np.arange(length if wraps else length - first.max())
    index = first + offsets.reshape([-1 if axis == "time" else 1 for axis in axes])
    rolled = np.take_along_axis(array, index % length, along)
    if wraps and period != "auto" and period < 0:
        if rolled.dtype.kind in "SU":
            # An array of texts has no room for a further sign.
            rolled = rolled.astype(str).astype(object)
        flipped = np.broadcast_to(index >= length, rolled.shape)
        rolled[flipped] = [_negated(value) for value in rolled[flipped]]
    return step * offsets, numbered(rolled, labels_of(values))


def _negated(value: Any) -> Any:
    if isinstance(value, str):
        return value[1:] if value.startswith("-") else "-" + value.lstrip("+")
    return value if value is None else -value


def _first_slices(
    tsrc: Any, times: np.ndarray, step: float, shape: tuple[int, ...], axes: Axes
) -> np.ndarray:
    """Return the index of the source, with an axis for each of the array's."""
    try:
        place = (np.array(tsrc, dtype=float) - times[0]) / step
    except (TypeError, ValueError):
        raise ODEError(
            f"tsrc={tsrc!r:.60} is not valid: give a time, or one for each sample"
        ) from None
    index = np.rint(place)
    if not (
        np.isin(index, range(len(times))).all() and np.all(abs(place - index) < TIME_TOLERANCE)
    ):
        raise ODEError(
            f"tsrc holds a time that the data does not have: choose among t = {times[0]:g}…"
            f"{times[-1]:g} in steps of {step:g}"
        )
    sampled = [
        axis for kind in ("sample", "repeat") for axis, name in enumerate(axes) if name == kind
    ]
    lengths = tuple(shape[axis] for axis in sampled)
    if index.ndim == 1 and index.shape != lengths[:1] and index.shape == lengths[1:]:
        # One time for each repeat, the same in all samples.
        sampled = sampled[1:]
        lengths = lengths[1:]
    if index.shape != lengths[: index.ndim]:
        raise ODEError(
            f"tsrc has the shape {index.shape}, but the samples (and repeats) have {lengths}: give "
            "one time, or one for each"
        )
    lined_up = np.array(index, int, ndmin=len(axes))
    return np.moveaxis(lined_up, range(-index.ndim, 0), sampled[: index.ndim])
