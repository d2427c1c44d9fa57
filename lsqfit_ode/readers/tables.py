"""From a table whose columns are known to correlators."""

from itertools import count
from typing import Any

import gvar
import numpy as np

from ..data.axis_guess import LONG_AXIS, are_alike, time_axis
from ..data.names import times_in_names
from ..exceptions import ODEError
from .cells import Table, require_finite
from .columns import (
    NO_VALUES,
    ORIENTATIONS,
    Roles,
    are_integers,
    assign_roles,
    columns_are_samples,
    columns_of,
    is_index,
    labels_in,
    require_real_columns,
    warn_of_imaginary_times,
)
from .grid import even_times, time_grid
from .numbering import grouped
from .request import Request
from .samples import as_correlator, as_labels, by_configuration

LARGEST_ERROR = 1e154
"""Its square, the variance of a GVar, must be a double too."""


def assemble(table: Table, key: str | None, request: Request) -> dict[str, Any]:
    """Return the correlators in a table. `key` is its name in the file, if it has one."""
    if key is None and not table.names and _starts_with_counts(table, request):
        below = table.take(slice(1, None))
        if request.layout == "columns":
            return assemble(below, request.stem, request)
        times = even_times(table.numbers[0], table.place(0))
        if len(below.numbers) == 2 and not request.layout and not are_alike(below.numbers.T):
            raise ODEError(
                f"{below.place(1)}: are the two rows below the times configurations? Give "
                f"layout='rows' if so; save means and errors as columns t, mean, error"
            )
        _require_rows_of_times(below, ["value"] * len(times), request)
        return {request.stem: as_correlator(times, below.cells)}

    roles = assign_roles(table, request)
    if "value" not in roles:
        raise ODEError(NO_VALUES)
    if np.iscomplexobj(table.cells) and columns_of(roles, "imag", "error"):
        raise ODEError(
            "the values are complex already, so no column is an error or an imaginary part: leave "
            "such a column out, as in fields='t,value,skip'"
        )
    if "key" not in roles:
        return _correlators(table, roles, key, request)
    correlators: dict[str, Any] = {}
    for label, rows in grouped(count(), labels_in(table, roles, "key")).items():
        name = "/".join([key or request.stem, *map("{:.15g}".format, label)])
        correlators |= _correlators(table.take(rows), roles, name, request)
    return correlators


def _starts_with_counts(table: Table, request: Request) -> bool:
    """Tell whether the first row counts the columns: times, or configurations if rows are times."""
    if request.fields or request.layout in ("stacked", "dataset") or len(table.numbers) < 2:
        return False
    first, second = table.numbers[:2]
    if len(first) < 3 or not is_index(first) or first[0] < 0 or (np.diff(first) <= 0).any():
        return False
    return not is_index(second) and (len(first) > 3 or not are_integers(second[:1]))


def _correlators(table: Table, roles: Roles, key: str | None, request: Request) -> dict[str, Any]:
    """A row is either a whole sample, or one time of a sample."""
    values = columns_of(roles, "value")
    if columns_of(roles, "t", "error") or request.layout in ("columns", "stacked"):
        return _from_times(table, roles, key, request)
    if len(values) == 1:
        if key and not request.layout and not columns_of(roles, "config", "imag"):
            raise ODEError(
                f"{key!r} has one number a row ({table.place(0)}), so it is no correlator: put "
                "all times of a configuration in one row, or give layout='columns'"
            )
        return _from_times(table, roles, key, request)

    if (times := times_in_names(table.names_of(values))) is not None:
        times = even_times(times, "the header")
    if not key:
        _require_rows_of_times(table, roles, request)
    if roles.count("imag") not in (0, len(values)):
        raise ODEError("only some values have an imaginary part: correct fields (--fields)")
    samples = _values(table, roles, request)
    if key:
        warn_of_imaginary_times(key, samples, request)
    name = key or request.stem
    return {name: as_correlator(times, _averaged(samples, table, roles, name, request))}


def _from_times(table: Table, roles: Roles, key: str | None, request: Request) -> dict[str, Any]:
    """Each row is one time. The value columns are correlators, or else configurations."""
    name = key or request.stem
    values = columns_of(roles, "value")
    times, rows = time_grid(table, roles, request)
    if request.layout == "columns" and len(rows) > 1:
        raise ODEError(
            f"{table.place(rows[1, 0])} repeats a time, so columns are not the configurations: "
            f"give layout='stacked'"
        )
    keys = _keys(table.names_of(values), len(values), key, name)
    cells = _values(table, roles, request)[rows]
    may_be_samples = len(values) > 1 and len(rows) == 1 and "error" not in roles
    if may_be_samples and columns_are_samples(table, roles, request):
        if "imag" in roles:
            for label, sample in zip(keys, cells[0].T):
                request.also_known_as(label, label, as_correlator(times, sample))
        return {name: as_correlator(times, cells[0].T)}

    correlators = {}
    errors = _partners(roles, "error")
    imaginary = _partners(roles, "imag")
    for index, label in enumerate(keys):
        # Real columns keep all their digits beside complex ones.
        samples = cells[..., index] if index in imaginary else table.cells[rows, values[index]]
        if index in errors:
            samples = _with_errors(samples, table, rows, errors[index], request)
        samples = _averaged(samples, table.take(rows[:, 0]), roles, label, request)
        correlators[label] = as_correlator(times, samples)
    if len(values) == 1 and "repeat" in roles and table.names:
        header = table.names[values[0]]
        request.also_known_as(f"{key}/{header}" if key else header, name, correlators[name])
    return correlators


def _averaged(
    samples: np.ndarray, table: Table, roles: Roles, key: str, request: Request
) -> np.ndarray:
    """Average the sources on each configuration. `table` has a row for each of the `samples`."""
    columns = columns_of(roles, "config")
    independent = not columns or (len(columns) > 1 and "sample" in request.axes)
    if samples.ndim == 1 or (independent and "repeat" not in roles):
        return samples
    labels = table[columns].T if columns else [np.zeros(len(samples))]
    # Sources or streams may come first, but are few; random sources are many, but come later.
    chosen = np.argmax([min(len(set(label)), LONG_AXIS) for label in labels])
    averaged = by_configuration(samples, as_labels(labels[chosen]), key, request)
    if len(columns) > 1 and len(averaged) < len(samples):
        advice = "name no column repeat" if "repeat" in roles else "give axes='sample,time'"
        request.warnings.append(
            f"column {columns[chosen] + 1} is read as the configuration, and rows that share it "
            f"are averaged: name a column of sources repeat in fields (--fields), or {advice} "
            "if all are independent"
        )
    return averaged


def _require_rows_of_times(table: Table, roles: Roles, request: Request) -> None:
    """A table without keys seems to have a sample in each row. Ask where it may not."""
    values = columns_of(roles, "value")
    if not (request.layout or request.axes) and len(table.numbers) > 2:
        if len(values) == 2 and not request.fields:
            raise ODEError(
                "what do the two columns hold? Give fields='value,error', "
                "fields='value,imag' or fields='value,t'; "
                "layout='columns' if they are two configurations"
            )
        if "config" not in roles and time_axis(table[values]) == 0:
            raise ODEError(
                "is the table transposed? Its values change more down the columns than along "
                f"the rows. {ORIENTATIONS}"
            )
    if not table.names:
        require_real_columns(table, roles, "times", request)


def _values(table: Table, roles: Roles, request: Request) -> np.ndarray:
    """Return the value columns, each with its imaginary part."""
    cells = table.cells[:, columns_of(roles, "value")]
    partners = _partners(roles, "imag")
    imaginary = table[list(partners.values())]
    if not imaginary.any():
        return cells
    if cells.dtype == object:
        request.warnings.append(
            "complex values are rounded to doubles: to keep all digits, read the parts as two "
            "correlators, as with fields='t,value,value'"
        )
        cells = cells.astype(float)
        require_finite(table.numbers, table.lines)
    cells = cells.astype(np.result_type(cells, np.complex64))
    cells.imag[:, list(partners)] = imaginary
    return cells


def _keys(headers: list[str], width: int, key: str | None, name: str) -> list[str]:
    """Several value columns go by their headers if those tell them apart, or else by number."""
    if width == 1:
        return [name]
    if len(set(headers) - {""}) < width:
        return [f"{name}/{number}" for number in range(width)]
    return [f"{key}/{header}" if key else header for header in headers]


def _partners(roles: Roles, role: str) -> dict[int, int]:
    """Return the column of the n-th value's "imag" or "error", where it has one."""
    if roles.count("imag") == roles.count("value") and "error" not in roles:
        return dict(enumerate(columns_of(roles, role)))
    owners: dict[int, int] = {}
    for column in columns_of(roles, "imag", "error"):
        if owners.setdefault(max(roles[:column].count("value") - 1, 0), column) != column:
            raise ODEError(
                f"column {column + 1} is a second error or imaginary part of one value: "
                "choose one, as in fields='t,value,error,skip'"
            )
    return {owner: column for owner, column in owners.items() if roles[column] == role}


def _with_errors(
    values: np.ndarray, table: Table, rows: np.ndarray, column: int, request: Request
) -> np.ndarray:
    if len(rows) > 1:
        raise ODEError(
            f"{table.place(rows[1, 0])} repeats a time, but means with errors have one row a "
            "time: for samples, leave the errors out, as in fields='t,value,skip'"
        )
    means = values[0].astype(float)
    errors = table.numbers[rows[0], column]
    in_range = (errors == 0) | ((errors > 1 / LARGEST_ERROR) & (errors < LARGEST_ERROR))
    if not (sound := np.isfinite(means) & in_range).all():
        raise ODEError(
            f"{table.place(rows[0, sound.argmin()])}: the error is negative, or beyond the range "
            "of a GVar: correct it, rescale the data, or give fields='t,value,imag'"
        )
    if not errors.any():
        return values
    request.warnings.append(
        "read as means and errors, so the correlations between times are missing and fitted "
        "errors and χ² are unreliable: use the samples where you have them"
    )
    return gvar.gvar(means, errors)
