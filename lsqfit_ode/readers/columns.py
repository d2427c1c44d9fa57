"""Which column of a table holds what. Where the table does not tell, the user is asked."""

from collections.abc import Iterator
from itertools import pairwise, zip_longest
from typing import Any

import numpy as np

from ..data.axis_guess import INSPECTED, LONG_AXIS, are_alike, time_axis
from ..data.names import are_numbered, axis_of_name, role_of_name, times_in_names
from ..exceptions import ODEError
from ..ode.linalg import all_finite
from ..ode.tolerances import TINY
from .cells import Table
from .request import Request
from .samples import OTHER_CORRELATOR

STEP_TOLERANCE = 2e-3
"""The step of fractional times may scatter by this share, since they are rounded when printed."""


LARGEST_INDEX = 1e10
"""Larger numbers count nothing. They are values, which are whole once printed with few digits."""


def are_integers(numbers: np.ndarray) -> bool:
    return bool(((abs(numbers) < LARGEST_INDEX) & (numbers == np.round(numbers))).all())


def repeats(column: np.ndarray) -> bool:
    return len(np.unique(column)) < len(column)


def is_constant(column: np.ndarray) -> bool:
    return bool((column == column[0]).all())


REGULAR_WHOLE_STEPS = 0.6
"""This share of the steps of an index are equal. Stacked times jump back now and then."""

REGULAR_FRACTIONAL_STEPS = 0.7
"""Fractional times need more, since they are more easily mistaken for values."""

LONG_RISE = 6
"""So many random numbers rise throughout only once in 6! = 720 times."""


def is_index(column: np.ndarray) -> bool:
    """Tell whether a column counts something. A few lost or extra rows must not hide that."""
    _, counts = np.unique(column, return_counts=True)
    if len(counts) < 2 or not (abs(column) < LARGEST_INDEX).all():
        return False
    steps = np.diff(column)
    step = np.sort(steps)[len(steps) // 2]
    regular = np.count_nonzero(abs(steps - step) <= STEP_TOLERANCE * abs(step))
    if not are_integers(column):
        enough = max(3, REGULAR_FRACTIONAL_STEPS * len(steps))
        return bool(step > 0 and column[0] >= 0 and regular >= enough)
    if len(column) == 2:
        return bool(column[0] in (0, 1) and step == 1)
    steps_evenly = regular >= max(2, REGULAR_WHOLE_STEPS * len(steps)) and step >= -1
    rises = len(column) >= LONG_RISE and (steps > 0).all()
    repeats_evenly = counts.min() >= max(2, counts.max() - 1)
    return bool(steps_evenly or rises or repeats_evenly)


EVEN_RUN = 5
"""So many rows must rise in equal steps before they are taken for configurations unasked."""

UNEVEN_RUN = 10
"""Unequal steps need more rows, since chance gives them more often."""


def _counts_upward(column: np.ndarray) -> bool:
    """Tell whether whole numbers rise too steadily to be rounded values that do so by chance."""
    steps = np.diff(column)
    return len(column) >= (EVEN_RUN if is_constant(steps) else UNEVEN_RUN) and min(steps) > 0


SMALL_VALUE = 10
"""Values below this are printed with decimals, so whole numbers beside them are no values."""

LARGEST_FALL = 100
"""A correlator is not expected to fall by more than this from one slice to the next."""


def _is_irregular_index(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether a varying first column counts something, by comparison with the second."""
    if not are_integers(first) or are_integers(second):
        return False
    # Large values printed with few digits are whole too, but are as large as their neighbours.
    neighbour = np.median(np.minimum(abs(second), LARGEST_INDEX))
    far_above = np.median(abs(first)) > LARGEST_FALL * neighbour
    return bool(first.min() == 0 or neighbour < SMALL_VALUE or far_above)


SHORTEST_SAMPLE = 4
"""A stacked sample has at least so many slices. Faster returns to the peak are noise."""

LEAST_DECAY = 0.2
"""A column that stays above this share of its peak is too flat to show where samples start."""


def starts_over(column: np.ndarray) -> bool:
    """Tell whether one column returns to half its peak at least twice, as stacked samples do."""
    sizes = abs(column[np.isfinite(column)])
    if len(sizes) < 3 * SHORTEST_SAMPLE or sizes.min() > LEAST_DECAY * sizes.max():
        return False
    high = sizes > 0.5 * sizes.max()
    rises = np.flatnonzero(high[1:] & ~high[:-1])
    return len(rises) >= 2 and np.median(np.diff(rises)) >= SHORTEST_SAMPLE


Roles = list[Any]
"""Each column has one of the `FIELDS`. While they are sought it may have none, or be an "index"
that counts something yet unknown."""

MANY_DATASETS = 20
"""The numbers of so many 1-d datasets count configurations, not momenta or operators."""

NO_VALUES = "no column holds values: name one, as in fields='t,value'"

ORIENTATIONS = (
    "Give layout='rows' if each row is a configuration, or layout='columns' if each row is a time"
)


def columns_of(roles: Roles, *wanted: str | None) -> list[int]:
    return [column for column, role in enumerate(roles) if role in wanted]


def labels_in(table: Table, roles: Roles, *wanted: str) -> Iterator[tuple[float, ...]]:
    """Return what each row has in the columns of these roles."""
    return map(tuple, table[columns_of(roles, *wanted)].tolist())


def assign_roles(table: Table, request: Request) -> Roles:
    """Give each column one of the `FIELDS`. Those without a role hold values."""
    form = table.numbers.shape, *table.names
    if not request.one_configuration or form not in request.roles:
        if len(request.fields) > table.width:
            raise ODEError(
                f"fields (--fields) names {len(request.fields)} columns, but "
                f"{table.place(0)} has {table.width}: name at most that many"
            )
        roles = request.fields or _evident_roles(table, request)
        request.roles[form] = [role or "value" for role, _ in zip_longest(roles, table.numbers.T)]
    return request.roles[form]


def _evident_roles(table: Table, request: Request) -> Roles:
    """Return the roles that the header gives, and then those that the numbers show."""
    roles = list(map(role_of_name, table.names)) or [None] * table.width
    is_one_row = len(table.numbers) == 1 and "config" not in roles
    if table.width == 1 or is_one_row or request.layout == "dataset":
        return []

    if table.names[:1] == [""] and "t" in roles:
        roles[0] = "skip"  # the row numbers of a data frame
    has_sinks = "snk" in map(axis_of_name, table.names)
    if has_sinks or not ("config" in roles or request.one_configuration):
        roles = [None if role == "repeat" else role for role in roles]
    _mark_indices(table, roles)
    if "index" in roles:
        roles = _with_indices(roles, *_name_indices(table, roles, request))
    values = columns_of(roles, None, "value")
    if "t" in roles and len(values) == 2 and request.layout != "columns":
        _name_second_value(table, roles, values, request)
    return roles


LEADING_COLUMNS = 8
"""Indices are looked for in so many columns. No format has more before its values."""


def _mark_indices(table: Table, roles: Roles) -> None:
    """Mark the unnamed columns that count something, and skip constant labels before them."""
    constants = []
    for column, (entries, following) in enumerate(pairwise(table.numbers.T[: LEADING_COLUMNS + 1])):
        if roles[column] in ("value", "imag", "error"):
            break
        if not roles[column]:
            if are_integers(entries) and is_constant(entries):
                constants.append(column)
                continue
            if not are_integers(entries) and is_index(abs(following)):
                break  # made-up samples that all grow in equal steps, not fractional times
            if not (is_index(entries) or (column == 0 and _is_irregular_index(entries, following))):
                break
            known = {"index", "t"} & set(roles[:column])
            if known and not repeats(entries) and not repeats(table[column - 1]):
                break  # values that happen to be regular: one index already tells the rows apart
            roles[column] = "index"
        for constant in constants:
            roles[constant] = "skip"
    # A narrow table may have its configuration last, as in t, re, im, config.
    last = len(roles) - 1
    is_open = {"index", "t"} & set(roles) and not roles[last] and last <= 3
    counts = is_open and are_integers(table[last]) and is_index(table[last])
    if counts and repeats(table[last]) and len(columns_of(roles, None, "value")) > 1:
        roles[last] = "index"


def _name_indices(table: Table, roles: Roles, request: Request) -> list[str]:
    """Return the roles of the columns that count, or ask for them."""
    first, *others = columns_of(roles, "index")
    missing = [role for role in ("config", "t") if role not in roles]
    # A column named, say, "momentum" must not be averaged over as if it counted samples.
    named_otherwise = "t" in roles and table.names[first] not in ("?", "i", "n", "id", "index")
    if len(others) >= len(missing) or named_otherwise:
        guess = ["key"] * len(others) + ["key" if "t" in roles else "t"]
        raise ODEError(
            f"column {first + 1} counts something, but is it the time, the configuration "
            "(config), a source on it (repeat), a label of correlators (key) or of no use "
            f"(skip)? Name the columns, as in {_spelled(roles, *guess)}"
        )
    if len(missing) == 1:
        return missing
    values = table[columns_of(roles, None, "value")]
    if not values.size:
        raise ODEError(NO_VALUES)
    if not others:
        return [_role_of_only_index(table, roles, first, values, request)]

    # The time is the column with which the values change far more.
    (second,) = others
    with_first, with_second = (_change(values[:, 0], table[column]) for column in (first, second))
    if with_second > TIME_OVER_CONFIGURATION * with_first:
        return ["config", "t"]
    if with_first > TIME_OVER_CONFIGURATION * with_second:
        return ["t", "config"]
    raise ODEError(
        f"is column {first + 1} or column {second + 1} the time? Give "
        f"{_spelled(roles, 'config', 't')} or {_spelled(roles, 't', 'config')}"
    )


TIME_OVER_CONFIGURATION = 4
"""The variance of log |C| between times exceeds that between configurations by this factor."""


def _change(values: np.ndarray, index: np.ndarray) -> float:
    """Return the variance of log |C| between the groups of rows that share an index."""
    sizes = np.log(np.clip(abs(values), TINY, 1 / TINY))
    _, groups = np.unique(index, return_inverse=True)
    return (np.bincount(groups, sizes) / np.bincount(groups)).var()


def _with_indices(roles: Roles, *of_indices: str) -> Roles:
    """Return the roles with these, one after another, in place of each "index"."""
    remaining = iter(of_indices)
    return [next(remaining) if role == "index" else role for role in roles]


def _spelled(roles: Roles, *of_indices: str) -> str:
    """Return the option that names the leading columns."""
    leading = _with_indices(roles[:LEADING_COLUMNS], *of_indices)
    return f"fields='{','.join(role or 'value' for role in leading)}'"


def _role_of_only_index(
    table: Table, roles: Roles, column: int, values: np.ndarray, request: Request
) -> str:
    """Tell whether the one column that counts is "t" or "config"."""
    if request.layout in ("rows", "columns"):
        return "config" if request.layout == "rows" else "t"
    index = table[column]
    width = values.shape[1]
    if index[0] == index[1] and width <= 2:
        # Runs of one number: all samples of a time, or all times of a configuration.
        run = np.argmax(index != index[0])
        axis = time_axis(values[: len(index) // run * run, 0].reshape(-1, run))
        if axis is None:
            raise ODEError(
                f"is column {column + 1} the time or the configuration? Give "
                f"fields='t,value' or fields='config,value'"
            )
        return "t" if axis == 0 else "config"
    if width <= 2 or request.layout == "stacked" or "error" in roles:
        return "t"
    axis = time_axis(values)
    if repeats(index):
        # The keys of a dataset are few, and come many times each.
        many = len(np.unique(index)) ** 2 >= min(len(index), MANY_DATASETS**2)
        if axis == 1 and many and width >= LONG_AXIS and are_alike(values.T):
            return "config"  # whole correlators, several on each configuration
        raise ODEError(
            f"column {column + 1} repeats like stacked times, but what are the "
            f"{width} columns beside it? Give layout='stacked' if each is "
            f"a correlator, layout='rows' if it numbers configurations, "
            f"layout='dataset' if it holds keys, or name them, as in "
            f"fields='t,value,imag,skip'"
        )
    could_be_time = index[0] in (0, 1) and 0 < index[1] - index[0] <= 1
    times_above = times_in_names(table.names[column + 1 :]) is not None
    numbered = times_above or (_counts_upward(index) and not could_be_time)
    if axis == 1 and are_integers(index) and numbered:
        return "config"
    likely = {0: " (the values suggest time)", 1: " (the values suggest configurations)", None: ""}
    raise ODEError(
        f"is column {column + 1} the time, or does it number the configurations{likely[axis]}? "
        f"{ORIENTATIONS}; fields='value' if it holds values"
    )


def _name_second_value(table: Table, roles: Roles, columns: list[int], request: Request) -> None:
    """Decide whether the second of two unnamed value columns is an error or an imaginary part."""
    column = columns[1]
    is_named = table.names and table.names[column] != "?"
    if is_named or "imag" in roles or "error" in roles or np.iscomplexobj(table.cells):
        return
    if request.one_configuration or repeats(table[roles.index("t")]):
        roles[column] = "imag"
        if table[column].min() > 0 or are_alike(table[columns]):
            request.warnings.append(
                f"column {column + 1} is read as the imaginary part, but may be an error or a "
                f"second correlator: name the columns, as in {_spelled(roles)}, "
                "with value or skip in place of imag if it is not"
            )
    elif are_alike(table[columns]):
        raise ODEError(
            f"is column {column + 1} an error, an imaginary part or a second configuration? "
            f"Give fields='t,value,error', fields='t,value,imag' "
            f"or layout='columns'"
        )
    else:
        roles[column] = "error" if table[column].min() >= 0 else "imag"


def columns_are_samples(table: Table, roles: Roles, request: Request) -> bool:
    """Tell whether several value columns beside the times are configurations, not correlators."""
    if request.layout == "stacked":
        return False
    if request.layout or not table.names:
        require_real_columns(table, roles, "configurations", request)
    if request.layout == "columns":
        return True
    columns = columns_of(roles, "value")
    if table.names and not are_numbered(table.names_of(columns)):
        return False
    if (alike := are_alike(table[columns])) or "imag" in roles:
        return alike
    raise ODEError(
        "are the columns beside the times configurations or different correlators? Give "
        "layout='columns' for configurations, "
        "or layout='stacked' for correlators"
    )


JUMP = 1.0
"""After such a step in log |C| in the middle of a row, the second half is something else."""

JUMP_OVER_NEIGHBOURS = 2.0
"""That step must also exceed the steps near it by this factor, as a heavy state's would not."""

CLEAR_SIGNAL = 3.0
"""A column has a clear signal if its mean exceeds the scatter of its entries by this factor."""

NO_SIGNAL = 5.0
"""A column has no signal if its mean is within so many of its errors."""

_HALVES = "value*{0},imag*{0}"
_PAIRS = "value+imag*{0}"


def require_real_columns(table: Table, roles: Roles, along: str, request: Request) -> None:
    """Ask where half of the value columns look like imaginary parts.

    `along` is what they would otherwise count: "times" or "configurations".
    """
    values = columns_of(roles, "value")
    form = _imaginary_columns(table[values], along)
    if not form or request.fields or "imag" in roles or np.iscomplexobj(table.cells):
        return
    start = "".join(f"{role}," for role in roles[: values[0]])
    count = len(values)
    raise ODEError(
        f"are half of the columns imaginary parts? Give fields='{start}{form.format(count // 2)}' "
        f"if so, or fields='{start}value*{count}' if all {count} are {along}"
    )


def warn_of_imaginary_times(key: str, samples: np.ndarray, request: Request) -> None:
    """Warn of imaginary parts among the times, for formats in which a row is one sample."""
    is_open = not request.fields and samples.dtype.kind == "f" and samples.ndim == 2
    if is_open and _imaginary_columns(samples, "times"):
        request.warnings.append(
            f"half of the {samples.shape[1]} time slices of {key!r} look like imaginary parts: "
            "if they are, name the columns with fields (--fields), as in 'value*8,imag*8'"
        )


@np.errstate(all="ignore")
def _imaginary_columns(numbers: np.ndarray, along: str) -> str | None:
    """Tell whether they seem to be the second half or every second column; None if neither."""
    numbers, count = numbers[:INSPECTED], numbers.shape[1]
    if count % 2 or count < 4 or not all_finite(numbers) or not numbers.any():
        return None
    scaled = numbers / abs(numbers).max()
    return _among_times(scaled) if along == "times" else _among_samples(scaled)


def _among_samples(numbers: np.ndarray) -> str | None:
    """Where the signal is largest, the two halves are far apart for samples of one correlator."""
    peak = numbers[np.argmax(abs(numbers).sum(axis=1))]
    for form, (real, other) in ((_HALVES, np.split(peak, 2)), (_PAIRS, (peak[::2], peak[1::2]))):
        gap = abs(real.mean() - other.mean())
        scatter = np.sqrt(real.var(ddof=1) + other.var(ddof=1))
        large = OTHER_CORRELATOR * abs(real.mean())
        if len(real) >= LONG_AXIS:  # enough to know their scatter
            large = min(large, CLEAR_SIGNAL * scatter)
        if gap > max(large, NO_SIGNAL * scatter / np.sqrt(len(real))):
            return form
    return None


def _among_times(numbers: np.ndarray) -> str | None:
    """A correlator neither jumps nor loses all its signal from one slice to the next."""
    half = numbers.shape[1] // 2
    if half < 4 or len(numbers) < 2:
        return None
    steps = abs(np.diff(np.log((numbers**2).mean(axis=0) + TINY))) / 2
    near = np.delete(steps[half - 4 : half + 3], 3)
    if steps[half - 1] > max(JUMP, JUMP_OVER_NEIGHBOURS * near.max()):
        return _HALVES
    if len(numbers) < LONG_AXIS:
        return None
    means = abs(numbers.mean(axis=0))
    scatter = numbers.std(axis=0, ddof=1)
    clear = means > CLEAR_SIGNAL * scatter
    no_signal = ~clear & (means <= NO_SIGNAL * scatter / np.sqrt(len(numbers)))
    if clear[half - 2 : half].all() and no_signal[half:].all():
        return _HALVES
    return _PAIRS if clear[:6:2].all() and no_signal[1::2].all() else None
