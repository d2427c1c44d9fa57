"""Labelled tables, and data whose source is not at t = 0, as plain arrays with their times."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..exceptions import ODEError
from ..ode.tolerances import TIME_TOLERANCE
from ..options import Options, Path
from .axes import STANDARD_ORDER, parse_axes
from .axis_guess import Axes, axes_from_labels, fitted_axes, name_axes
from .configurations import labels_of, numbered
from .correlator import as_array, checked_times, is_corr_matrix, is_from, split_times, with_times
from .measurements import describe
from .names import role_of_name, times_in_names


def rearranged(data: Any, options: Options) -> tuple[Any, str | None]:
    """Return the data, and `axes`: the user's, or else what the names of the dimensions say."""
    times, inner = split_times(data)
    members = inner if isinstance(inner, Mapping) else {None: inner}
    given_axes, labelled_axes, plain = parse_axes(options.axes), set(), {}
    for key, member in members.items():
        path = () if key is None else (key,)
        own_times, values = split_times(member)
        labels, axes = None, given_axes
        if is_from(values, "pandas", "NDFrame"):
            labels, values = _from_pandas(values, axes)
        elif is_from(values, "xarray", "DataArray"):
            labels, values, axes = _from_xarray(values, axes)
            labelled_axes |= {",".join(axes)} if axes else set()
        shared_times = times.get(key) if isinstance(times, Mapping) else times
        sources = own_times, shared_times, options.for_member("tdata", path), labels
        own_times = next((given for given in sources if given is not None), None)
        if options.tsrc is not None:
            own_times, values = _shifted(values, own_times, path, axes or given_axes, options)
        plain[key] = with_times(own_times, values)
    if len(labelled_axes) > 1:
        raise ODEError(
            f"the labels of the arrays give different axes, {' and '.join(sorted(labelled_axes))}: "
            "select or average the further axes first, so that each is sample × time"
        )
    return plain if isinstance(inner, Mapping) else plain[None], min(
        labelled_axes, default=options.axes
    )


def _from_pandas(table: Any, axes: Axes) -> tuple[np.ndarray | None, np.ndarray]:
    """Return the times and the values of a table."""
    if table.ndim == 1:
        return _times(table.index), table.to_numpy()
    if axes:
        return _times(table.index if axes[0] == "time" else table.columns), table.to_numpy()
    roles = [_role(name) for name in table.columns]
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
    if _role(table.index.name) == "t":
        if "error" in roles or "imag" in roles:
            raise ODEError(
                "the columns of the table are not configurations: make GVars or complex numbers of "
                "them, or read the file with lsqfit_ode.read"
            )
        table = table.T
    if _role(table.index.name) != "config":
        return _times(table.columns), table.to_numpy()
    table = table if table.index.is_unique else _by_configuration(table)
    return _times(table.columns), numbered(table.to_numpy(), list(zip(table.index)))


def _role(label: Any) -> str | None:
    return role_of_name(label) if isinstance(label, str) else None


def _by_configuration(table: Any) -> Any:
    """Rows that share a configuration are sources on it, which are not independent."""
    groups = table.groupby(level=0, sort=False, dropna=False)
    try:
        # pandas would skip a NaN, which must be reported instead.
        return groups.mean().where(groups.count().eq(groups.size(), axis=0))
    except TypeError:
        raise ODEError("the table holds something other than numbers: remove that column") from None


def _from_xarray(array: Any, given: Axes) -> tuple[np.ndarray | None, np.ndarray, Axes]:
    """Return the times, the values, and the axes where only the labels say what they are."""
    if given:
        axes = fitted_axes(given, array.shape)
    else:
        axes = axes_from_labels([str(dim) for dim in array.dims], array.shape, literal=True)
    time = array.dims[axes.index("time") if axes else -1]
    times = _times(array.coords[time].values) if time in array.coords else None
    if given or not axes:
        return times, array.values, ()
    # Arrays with the same dimensions in another order then share their axes.
    order = sorted(range(array.ndim), key=lambda axis: STANDARD_ORDER.index(axes[axis]))
    ordered = tuple(axes[axis] for axis in order)
    return times, array.values.transpose(order), ordered if array.ndim > 2 else ()


def _times(labels: Any) -> np.ndarray | None:
    """Return the labels as times, or None if they are none."""
    try:
        return np.array([float(label) for label in labels])
    except (TypeError, ValueError):
        return times_in_names([str(label) for label in labels])


def _shifted(
    values: Any, tdata: Any, path: Path, axes: Axes, options: Options
) -> tuple[np.ndarray, Any]:
    """C(t) = ±C(t + tsrc), where a slice that wraps round takes the sign of the period."""
    name, is_corr = describe(path), is_corr_matrix(values)
    if is_corr:
        gap, axes = np.full((values.N,) * 2, None), ("src", "snk", "time")
        array = np.stack([gap if entry is None else entry for entry in values.content], axis=-1)
    else:
        array = as_array(values, name, any_axes=True)
        matrix = options.srcs is not None or options.snks is not None
        axes = name_axes(array, name, axes, matrix=matrix, unshifted=True)
    along = axes.index("time")
    length = array.shape[along]
    times = checked_times(tdata, length, name)
    step = times[1] - times[0] if length > 1 else 1.0
    first = _first_slices(options.tsrc, times, step, array.shape, axes)
    period = options.for_member("tp", path)
    wraps = period == "auto" or (period is not None and np.isclose(abs(period), length * step))
    shape = [-1 if axis == along else 1 for axis in range(array.ndim)]
    index = first + np.arange(length if wraps else length - first.max()).reshape(shape)
    rolled = np.take_along_axis(array, index % length, along)
    if wraps and period != "auto" and period < 0:
        if rolled.dtype.kind in "SU":
            # An array of texts has no room for a further sign.
            rolled = rolled.astype(str).astype(object)
        flipped = np.broadcast_to(index >= length, rolled.shape)
        rolled[flipped] = [_negated(value) for value in rolled[flipped]]
    times = step * np.arange(rolled.shape[along])
    if is_corr:
        return times, {pair: rolled[pair] for pair in np.ndindex(rolled.shape[:2])}
    return times, numbered(rolled, labels_of(values))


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
    index = np.rint(np.nan_to_num(place, nan=-1, posinf=-1, neginf=-1)).astype(int)
    if not ((np.abs(place - index) < TIME_TOLERANCE) & (index >= 0) & (index < len(times))).all():
        raise ODEError(
            f"tsrc holds a time that the data does not have: choose among t = {times[0]:g}…"
            f"{times[-1]:g} in steps of {step:g}"
        )
    sampled = [axis for axis, name in enumerate(axes) if name == "sample"]
    sampled += [axis for axis, name in enumerate(axes) if name == "repeat"]
    lengths = tuple(shape[axis] for axis in sampled)
    if index.ndim == 1 and index.shape != lengths[:1] and index.shape == lengths[1:]:
        # One time for each repeat, the same in all samples.
        sampled, lengths = sampled[1:], lengths[1:]
    if index.shape != lengths[: index.ndim]:
        raise ODEError(
            f"tsrc has the shape {index.shape}, but the samples (and repeats) have {lengths}: give "
            "one time, or one for each"
        )
    padded = index.reshape(index.shape + (1,) * (len(axes) - index.ndim))
    return np.moveaxis(padded, range(index.ndim), sampled[: index.ndim])
