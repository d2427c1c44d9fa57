"""pandas and xarray objects as plain arrays, with their labels as times."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..exceptions import ODEError
from ..options import Options
from .correlator import is_from, split_times
from .names import axis_of_name, role_of_name, times_in_names


def unlabelled(data: Any, options: Options) -> tuple[Any, str | None]:
    """Also returns `axes`: the user's, or else what the names of the dimensions say."""
    times, inner = split_times(data)
    members = inner if isinstance(inner, Mapping) else {None: inner}
    if not any(
        is_from(split_times(m)[1], "pandas", "NDFrame") or _is_xarray(m) for m in members.values()
    ):
        return data, options.axes
    found, axes = {}, options.axes
    for key, member in members.items():
        own, values = split_times(member)
        labels = None
        if is_from(values, "pandas", "NDFrame"):
            labels, values = _from_pandas(values, options.axes)
        elif _is_xarray(values):
            labels, values, axes = _from_xarray(values, options.axes)
        given = (
            times is not None
            or options.for_member("tdata", () if key is None else (key,)) is not None
        )
        own = labels if own is None and not given else own
        found[key] = values if own is None else (own, values)
    inner = found if isinstance(inner, Mapping) else found[None]
    return inner if times is None else (times, inner), axes


def _is_xarray(value: Any) -> bool:
    return is_from(split_times(value)[1], "xarray", "DataArray")


def _from_pandas(table: Any, axes: str | None) -> tuple[np.ndarray | None, np.ndarray]:
    if table.ndim == 1:
        return _times(table.index), table.to_numpy()
    roles = [role_of_name(name) if isinstance(name, str) else None for name in table.columns]
    if axes is not None:
        return _times(
            table.index if axes.strip().startswith("time") else table.columns
        ), table.to_numpy()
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
    elif isinstance(table.index.name, str) and role_of_name(table.index.name) == "config":
        table = _by_configuration(table, table.index.to_numpy())
    if isinstance(table.index.name, str) and role_of_name(table.index.name) == "t":
        if "error" in roles or "imag" in roles:
            raise ODEError(
                "the columns of the table are not configurations: make GVars or complex numbers of "
                "them, or read the file with lsqfit_ode.read"
            )
        table = table.T
    return _times(table.columns), table.to_numpy()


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


def _from_xarray(array: Any, axes: str | None) -> tuple[np.ndarray | None, np.ndarray, str | None]:
    names = [axis_of_name(str(dim)) for dim in array.dims]
    if axes is not None:
        names = list(axes.replace(",", " ").split())
    elif array.ndim == 2 and (names[0] == "time" or names[1] == "sample"):
        array, names = array.T, ["sample", "time"]
    elif array.ndim > 2 and None not in names:
        axes = ",".join(map(str, names))
    time = array.dims[names.index("time") if "time" in names[: array.ndim] else -1]
    return _times(array.coords[time].values) if time in array.coords else None, array.values, axes


def _times(labels: Any) -> np.ndarray | None:
    """None for labels that are no times."""
    try:
        return np.array([float(label) for label in labels])
    except (TypeError, ValueError):
        return times_in_names([str(label) for label in labels])
