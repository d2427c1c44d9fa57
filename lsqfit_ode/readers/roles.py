"""Which column of a table holds what. Where that is in doubt, the user decides."""

import numpy as np

from ..data.axis_guess import LONG_AXIS, are_alike, time_axis
from ..data.names import are_numbered, axis_of_name, role_of_name, times_in_names
from ..exceptions import ODEError
from ..ode.tolerances import TINY
from .patterns import are_integers, counts_upward, is_constant, is_index, repeats, starts_with_index
from .request import Request, option
from .table import Table

MANY_DATASETS = 20
"""Numbered 1-d datasets from which the number counts configurations, not momenta or operators."""

ORIENTATIONS = (
    f"Give {option('layout', 'rows')} if each row is a configuration, "
    f"or {option('layout', 'columns')} if each row is a time"
)


def assign_roles(table: Table, request: Request) -> list[str]:
    """One of the `FIELDS` for each column."""
    if not request.one_configuration:
        return _roles(table, request)
    form = table.numbers.shape, table.names
    if form not in request.roles:
        request.roles[form] = _roles(table, request)
    return request.roles[form]


def _roles(table: Table, request: Request) -> list[str]:
    width = table.numbers.shape[1]
    if request.fields:
        if len(request.fields) > width:
            raise ODEError(
                f"fields (--fields) names {len(request.fields)} columns, but "
                f"{table.place(0)} has {width}: name at most that many"
            )
        return list(request.fields) + ["value"] * (width - len(request.fields))
    if width == 1 or len(table.numbers) == 1 or request.layout == "dataset":
        return ["value"] * width

    roles = [role_of_name(name) or "" for name in table.names] or [""] * width
    if table.names[:1] == ("",) and "t" in roles:
        roles[0] = "skip"  # the row numbers of a data frame
    sinks = any(axis_of_name(name) == "snk" for name in table.names)
    if sinks or not ("config" in roles or request.one_configuration):
        roles = ["" if role == "repeat" else role for role in roles]
    indices = _find_indices(table.numbers, roles)
    if indices:
        _name_indices(table, roles, indices, request)
    unnamed = [column for column, role in enumerate(roles) if role in ("", "value")]
    if "t" in roles and len(unnamed) > 1 and request.layout != "columns":
        _name_values(table, roles, unnamed, request)
    return [role or "value" for role in roles]


def _find_indices(numbers: np.ndarray, roles: list[str]) -> list[int]:
    """The unnamed columns that count something. Marks constant labels before them as skipped."""
    indices: list[int] = []
    constants, last = [], len(roles) - 1
    for column in range(min(last, 8)):
        entries = numbers[:, column]
        if roles[column] in ("t", "config", "repeat", "key", "skip"):
            pass
        elif roles[column]:
            break
        elif not are_integers(entries) and is_index(abs(numbers[:, column + 1])):
            break  # made-up samples that all grow in equal steps, not fractional times
        elif is_index(entries) or (column == 0 and starts_with_index(numbers)):
            known = indices or "t" in roles[:column]
            if known and not repeats(entries) and not repeats(numbers[:, column - 1]):
                break  # values that happen to be regular: one index already tells the rows apart
            indices.append(column)
        elif is_constant(entries) and are_integers(entries):
            constants.append(column)
            continue
        else:
            break
        for constant in constants:
            roles[constant] = "skip"
    trailing = numbers[:, last]
    has_values = any(
        role in ("", "value") and i not in indices for i, role in enumerate(roles[:-1])
    )
    labelled = (indices or "t" in roles) and has_values and not roles[last] and last <= 3
    if labelled and are_integers(trailing) and is_index(trailing) and repeats(trailing):
        indices.append(last)
    return indices


def _name_indices(table: Table, roles: list[str], indices: list[int], request: Request) -> None:
    missing = [role for role in ("t", "config") if role not in roles]
    # A column named, say, "momentum" must not be averaged over as if it counted samples.
    foreign = "t" in roles and table.names[indices[0]] not in ("?", "i", "n", "id", "index")
    if len(indices) > len(missing) or foreign:
        guess = ["key" if i in indices else role or "value" for i, role in enumerate(roles)]
        if "t" not in guess:
            guess[indices[-1]] = "t"
        raise ODEError(
            f"column {indices[0] + 1} counts something, but is it the time, the configuration "
            "(config), a source on it (repeat), a label of correlators (key) or of no use "
            f"(skip)? Name the columns, as in {option('fields', ','.join(guess[:8]))}"
        )
    if len(missing) == 1:
        roles[indices[0]] = missing[0]
    elif len(indices) == 2:
        time = _time_of_two(table, roles, indices)
        for column in indices:
            roles[column] = "t" if column == time else "config"
    else:
        roles[indices[0]] = _role_of_only_index(table, roles, indices[0], request)


def _value_columns(table: Table, roles: list[str], indices: list[int]) -> np.ndarray:
    columns = [i for i, role in enumerate(roles) if role in ("", "value") and i not in indices]
    if not columns:
        raise ODEError(f"no column holds values: name one, as in {option('fields', 't,value')}")
    return table.numbers[:, columns]


def _time_of_two(table: Table, roles: list[str], indices: list[int]) -> int:
    values = _value_columns(table, roles, indices)[:, 0]
    sizes = np.log(np.clip(abs(values), TINY, 1e300))
    changes = []
    for column in indices:
        groups = np.unique(table.numbers[:, column], return_inverse=True)[1]
        changes.append((np.bincount(groups, sizes) / np.bincount(groups)).var())
    if max(changes) > 4 * min(changes):
        return indices[int(np.argmax(changes))]
    spellings = [
        ",".join(dict(zip(indices, pair)).get(i, role or "value") for i, role in enumerate(roles))
        for pair in (("config", "t"), ("t", "config"))
    ]
    raise ODEError(
        f"is column {indices[0] + 1} or column {indices[1] + 1} the time? "
        f"Give {option('fields', spellings[0])} or {option('fields', spellings[1])}"
    )


def _role_of_only_index(table: Table, roles: list[str], column: int, request: Request) -> str:
    if request.layout in ("rows", "columns"):
        return "config" if request.layout == "rows" else "t"
    index, values = table.numbers[:, column], _value_columns(table, roles, [column])
    if index[0] == index[1] and values.shape[1] <= 2:
        # Runs of one number: all samples of a time, or all times of a configuration.
        run = int(np.argmax(index != index[0]))
        axis = time_axis(values[: len(index) // run * run, 0].reshape(-1, run))
        if axis is None:
            raise ODEError(
                f"is column {column + 1} the time or the configuration? Give "
                f"{option('fields', 't,value')} or {option('fields', 'config,value')}"
            )
        return "t" if axis == 0 else "config"
    if values.shape[1] <= 2 or request.layout == "stacked" or "error" in roles:
        return "t"
    axis = time_axis(values)
    could_be_time = index[0] in (0, 1) and 0 < index[1] - index[0] <= 1
    times_above = times_in_names(list(table.names[column + 1 :])) is not None
    numbered = times_above or (counts_upward(index) and not could_be_time)
    if axis == 1 and are_integers(index) and not repeats(index) and numbered:
        return "config"
    if repeats(index):
        # The keys of a dataset are few, and come many times each.
        many = len(np.unique(index)) ** 2 >= min(len(index), MANY_DATASETS**2)
        if axis == 1 and many and values.shape[1] >= LONG_AXIS and are_alike(values.T):
            return "config"  # whole correlators, several on each configuration
        raise ODEError(
            f"column {column + 1} repeats like stacked times, but what are the "
            f"{values.shape[1]} columns beside it? Give {option('layout', 'stacked')} if each is "
            f"a correlator, {option('layout', 'rows')} if it numbers configurations, "
            f"{option('layout', 'dataset')} if it holds keys, or name them, as in "
            f"{option('fields', 't,value,imag,skip')}"
        )
    likely = {0: " (the values suggest time)", 1: " (the values suggest configurations)", None: ""}
    raise ODEError(
        f"is column {column + 1} the time, or does it number the configurations{likely[axis]}? "
        f"{ORIENTATIONS}; {option('fields', 'value')} if it holds values"
    )


def _name_values(table: Table, roles: list[str], columns: list[int], request: Request) -> None:
    """Decide whether the second of two unnamed value columns is an error or an imaginary part."""
    if len(columns) != 2 or "imag" in roles or "error" in roles or np.iscomplexobj(table.cells):
        return
    if table.names and table.names[columns[1]] != "?":
        return
    values = table.numbers[:, columns]
    second = values[:, 1]
    if request.one_configuration or repeats(table.numbers[:, roles.index("t")]):
        roles[columns[1]] = "imag"
        if (second > 0).all() or are_alike(values):
            spelling = ",".join(role or "value" for role in roles)
            request.warnings.append(
                f"column {columns[1] + 1} is read as the imaginary part, but may be an error or a "
                f"second correlator: name the columns, as in {option('fields', spelling)}, "
                "with value or skip in place of imag if it is not"
            )
    elif are_alike(values):
        raise ODEError(
            f"is column {columns[1] + 1} an error, an imaginary part or a second configuration? "
            f"Give {option('fields', 't,value,error')}, {option('fields', 't,value,imag')} "
            f"or {option('layout', 'columns')}"
        )
    else:
        roles[columns[1]] = "error" if (second >= 0).all() else "imag"


def columns_are_samples(table: Table, columns: list[int], paired: bool, request: Request) -> bool:
    """Whether several value columns beside the times are configurations, not correlators.

    `paired` says that each has a column for its imaginary part.
    """
    if request.layout in ("columns", "stacked"):
        return request.layout == "columns"
    names = [table.names[column] for column in columns] if table.names else []
    if names and not are_numbered(names):
        return False
    if are_alike(table.numbers[:, columns]):
        return True
    if paired:
        return False
    raise ODEError(
        "are the columns beside the times configurations or different correlators? Give "
        f"{option('layout', 'columns')} for configurations, "
        f"or {option('layout', 'stacked')} for correlators"
    )
