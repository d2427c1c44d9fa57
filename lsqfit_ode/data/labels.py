"""pandas and xarray objects as plain arrays, with their labels as times."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..exceptions import ODEError
from ..options import Options
from .axes import STANDARD_ORDER, parse_axes
from .axis_guess import Axes, axes_from_labels, fitted_axes
from .correlator import is_from, split_times
from .names import role_of_name, times_in_names


def unlabelled(data: Any, options: Options) -> tuple[Any, str | None]:
    """Also returns `axes`: the user's, or else what the names of the dimensions say."""
    times, inner = split_times(data)
    members = inner if isinstance(inner, Mapping) else {None: inner}
    if not any(_is_labelled(split_times(member)[1]) for member in members.values()):
        return data, options.axes
    given_axes = parse_axes(options.axes)
    arrays: dict[Any, Any] = {}
    labelled_axes: set[Axes] = set()
    for key, member in members.items():
        member_times, values = split_times(member)
        labels = None
        if is_from(values, "pandas", "NDFrame"):
            labels, values = _from_pandas(values, given_axes)
        elif is_from(values, "xarray", "DataArray"):
            labels, values, axes = _from_xarray(values, given_axes)
            if axes:
                labelled_axes.add(axes)
        tdata = options.for_member("tdata", () if key is None else (key,))
        if member_times is None and times is None and tdata is None:
            member_times = labels
        arrays[key] = values if member_times is None else (member_times, values)
    if len(labelled_axes) > 1:
        one, other = (",".join(axes) for axes in sorted(labelled_axes)[:2])
        raise ODEError(
            f"the labels of the arrays give different axes, {one} and {other}: select or average "
            "the further axes first, so that each is sample × time"
        )
    inner = arrays if isinstance(inner, Mapping) else arrays[None]
    data = inner if times is None else (times, inner)
    return data, ",".join(labelled_axes.pop()) if labelled_axes else options.axes


def _is_labelled(values: Any) -> bool:
    return is_from(values, "pandas", "NDFrame") or is_from(values, "xarray", "DataArray")


def _from_pandas(table: Any, axes: Axes) -> tuple[np.ndarray | None, np.ndarray]:
    """The times and the values."""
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
        configurations = table.iloc[:, roles.index("config")].to_numpy()
        table = table.loc[:, [role not in ("config", "repeat") for role in roles]]
        table = _by_configuration(table, configurations)
    elif _role(table.index.name) == "config":
        table = _by_configuration(table, table.index.to_numpy())
    if _role(table.index.name) == "t":
        if "error" in roles or "imag" in roles:
            raise ODEError(
                "the columns of the table are not configurations: make GVars or complex numbers of "
                "them, or read the file with lsqfit_ode.read"
            )
        table = table.T
    return _times(table.columns), table.to_numpy()


def _role(label: Any) -> str | None:
    return role_of_name(label) if isinstance(label, str) else None


def _by_configuration(table: Any, configurations: np.ndarray) -> Any:
    """Rows that share a configuration are sources on it, which are not independent."""
    if len(set(configurations.tolist())) == len(table):
        return table
    groups = table.groupby(configurations, sort=False, dropna=False)
    try:
        # pandas would skip a NaN, which must be reported instead.
        return groups.mean().where(groups.count().eq(groups.size(), axis=0))
    except TypeError:
        raise ODEError("the table holds something other than numbers: remove that column") from None


def _from_xarray(array: Any, given: Axes) -> tuple[np.ndarray | None, np.ndarray, Axes]:
    """The times, the values, and the axes where only the labels say what they are."""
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
    """None for labels that are no times."""
    try:
        return np.array([float(label) for label in labels])
    except (TypeError, ValueError):
        return times_in_names([str(label) for label in labels])
