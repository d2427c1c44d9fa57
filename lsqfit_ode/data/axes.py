"""From arrays with any axes to sample × time, or sample × source × sink × time."""

import decimal
import math
import re
from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import mpmath
import numpy as np

from ..exceptions import ODEError
from ..limits import MAX_POINTS
from ..options import Options
from ..undocumented import binary_parts
from .axis_guess import Axes, depth_of, fitted_axes, has_twins, name_axes, refuse_transposed
from .correlator import as_array, elements_of, parts_of_objects, split_times, with_times
from .measurements import describe, path_of
from .screening import refuse_moving_source

AXES = ("sample", "time", "src", "snk", "repeat", "key")
STANDARD_ORDER = ("key", "sample", "repeat", "src", "snk", "time")


def parse_axes(text: Any) -> Axes:
    """None names no axes."""
    if text is None:
        return ()
    names = tuple(re.split(r"[\s,]+", text.strip())) if isinstance(text, str) else ()
    if "time" not in names or has_twins(names) or set(names) - set(AXES):
        raise ODEError(
            f"axes (--axes) must be a string such as 'sample,time,key', made of {', '.join(AXES)}, "
            f"with time, and with only repeat and key more than once, not {text!r}"
        )
    return names


def arrange(array: np.ndarray, axes: Axes) -> dict[tuple[int, ...], np.ndarray]:
    """Return the correlators in an array, by their place along the `key` axes that are longer than
    one.

    Each is sample × time, or with a `src` or `snk` axis sample × source × sink × time. Without a
    `sample` axis there is one sample.
    """
    keys = [length for length, name in zip(array.shape, axes) if name == "key" and length > 1]
    if math.prod(keys) > MAX_POINTS:
        raise ODEError(
            f"the key axes of the shape {array.shape} make more than the limit of {MAX_POINTS} "
            "correlators: check axes (--axes), or take a part of the array"
        )
    matrices = average(_in_standard_order(array, axes), axis=2)
    is_matrix = "src" in axes or "snk" in axes
    return dict(zip(np.ndindex(*keys), matrices if is_matrix else matrices[:, :, 0, 0]))


def first_repeats(array: np.ndarray, axes: Axes) -> np.ndarray:
    """Return sample × repeat × time of the first correlator in an array."""
    return _in_standard_order(array, axes)[0, :, :, 0, 0]


def transposed(array: np.ndarray, axes: Axes) -> np.ndarray:
    """Return the array with its axes sorted as in `STANDARD_ORDER`."""
    return array.transpose(np.argsort(list(map(STANDARD_ORDER.index, axes)), stable=True))


def _in_standard_order(array: np.ndarray, axes: Axes) -> np.ndarray:
    """The result has exactly one axis for each name in `STANDARD_ORDER`."""
    lengths = [
        math.prod(length for length, axis in zip(array.shape, axes) if axis == name)
        for name in STANDARD_ORDER
    ]
    return transposed(array, axes).reshape(lengths)


@np.errstate(invalid="ignore", over="ignore")
def average(values: np.ndarray, axis: int) -> np.ndarray:
    """Return the mean over repeats, in the precision of the values."""
    count = values.shape[axis]
    if count == 1:
        return values.squeeze(axis)
    if values.dtype.kind in "iufc":
        mean = values.mean(axis, dtype=np.result_type(values, float))
        return mean.astype(np.result_type(values, 1.0))
    try:
        if isinstance(values.flat[0], str | bytes | decimal.Decimal):
            strings = values.astype(str).astype(object)
            with decimal.localcontext(prec=max(map(len, strings.flat))):
                mean = np.frompyfunc(decimal.Decimal, 1, 1)(strings).sum(axis) / count
            return mean.astype(str).astype(object)
        with mpmath.workprec(_most_bits(values)):
            return values.sum(axis) / count
    except (TypeError, ArithmeticError):
        raise ODEError("the repeats hold something other than numbers: mend or remove it") from None


def _most_bits(values: np.ndarray) -> int:
    """Return the precision that keeps every digit of mpmath's numbers among the values."""
    parts = map(binary_parts, np.ravel(parts_of_objects(values)))
    return max([mpmath.mp.prec, *(part[-1] for part in parts if part)])


def indexed_key(key: Hashable | None, index: tuple[int, ...]) -> Hashable:
    """Several indices make a string, since a tuple would name an element of a matrix."""
    parts = index if key is None else (key, *index)
    return parts[0] if len(parts) == 1 else "/".join(map(str, parts))


def arranged(members: Mapping[Hashable, Any], times: Any, options: Options) -> dict[Hashable, Any]:
    """Return the members with every array in a standard form. A lone array has the key None.

    Where `times` is a mapping, the correlators that an array is split into inherit its entry.
    """
    axes = parse_axes(options.axes)
    arrays = {}
    for key, member in members.items():
        # Whatever has no axes to name is left to the checks of one correlator.
        if depth_of(values := split_times(member)[1]):
            with suppress(ODEError):
                arrays[key] = as_array(values, "", any_axes=True)
    shapes = [array.shape for array in arrays.values()]
    if axes and not any(fitted_axes(axes, shape) for shape in shapes):
        shown = f"the shape {shapes[0]}" if shapes else "no array"
        raise ODEError(
            f"axes={options.axes!r} names {len(axes)} axes, but the data has {shown}: name each "
            "axis of the array, or leave axes out"
        )
    standard = {}
    usual = (None, ("time",), ("sample", "time"))
    matrix = bool(options.given_among(["srcs", "snks"]))
    for key, member in members.items():
        array = arrays.get(key)
        name = describe(path_of(key))
        if array is None or (array.ndim <= 2 and fitted_axes(axes, array.shape) in usual):
            standard[key] = member
            continue
        for label, part in _split(array, name_axes(array, name, axes, matrix=matrix), key, name):
            if label != key and label in members:
                raise ODEError(f"{name} is split into a key {label!r} that exists: rename one")
            own_times = split_times(member)[0]
            if label != key and own_times is None and isinstance(times, Mapping):
                own_times = times.get(key)
            standard[label] = with_times(own_times, part)
    return standard


def _split(
    array: np.ndarray, axes: Axes, key: Hashable, name: str
) -> Iterator[tuple[Hashable, np.ndarray]]:
    """Yield the correlators in one array, with their keys."""
    if "repeat" in axes:
        refuse_moving_source(first_repeats(array, axes), name, "repeat")
    for index, block in arrange(array, axes).items():
        refuse_transposed(block, name, axes)
        label = indexed_key(key, index) if index else key
        if "sample" in axes or (block.ndim == 4 and label is not None):
            yield label, block
        elif block.ndim == 2:
            yield label, block[0]
        else:
            # GVars and exact numbers have no samples, so their matrix becomes a mapping.
            yield from ((pair, rows[0]) for pair, rows in elements_of(block).items())
