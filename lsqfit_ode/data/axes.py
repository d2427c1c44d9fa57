"""From arrays with any axes to sample × time, or sample × source × sink × time."""

import decimal
import re
from collections.abc import Hashable, Mapping
from typing import Any

import mpmath
import numpy as np

from ..exceptions import ODEError
from ..limits import MAX_POINTS, MAX_VALUES
from ..options import Options
from ..undocumented import binary_parts
from .axis_guess import MATRIX, infer_axes
from .correlator import is_from_pyerrors, split_times
from .measurements import describe

AXES = ("sample", "time", "src", "snk", "repeat", "key")
_ORDER = ("key", "sample", "repeat", "src", "snk", "time")

Axes = tuple[str, ...]


def parse_axes(text: Any) -> Axes:
    """The names in the option `axes`; none for None."""
    if text is None:
        return ()
    names = tuple(re.split(r"[\s,]+", text.strip())) if isinstance(text, str) else ()
    single = all(names.count(name) <= 1 for name in MATRIX)
    if "time" not in names or not single or not set(names) <= set(AXES):
        raise ODEError(
            f"axes (--axes) must be a string such as 'sample,time,key', made of {', '.join(AXES)}, "
            f"with time, and with only repeat and key more than once, not {text!r}"
        )
    return names


def fitted_axes(axes: Axes, shape: tuple[int, ...]) -> Axes | None:
    """A name for each axis, if `axes` names all of them, or all that are longer than one."""
    if len(axes) == len(shape):
        return axes
    if not axes or len(axes) != sum(length > 1 for length in shape):
        return None
    names = iter(axes)
    return tuple(next(names) if length > 1 else "key" for length in shape)


def arrange(array: np.ndarray, axes: Axes) -> dict[tuple[int, ...], np.ndarray]:
    """The correlators in an array, by their place along the `key` axes that are longer than one.

    Each is sample × time, or with a `src` or `snk` axis sample × source × sink × time. Without a
    `sample` axis there is one sample.
    """
    lengths = {name: [n for n, own in zip(array.shape, axes) if own == name] for name in _ORDER}
    keys = [length for length in lengths["key"] if length > 1]
    if np.prod(keys) > MAX_POINTS:
        raise ODEError(
            f"the key axes of the shape {array.shape} make more than the limit of {MAX_POINTS} "
            "correlators: check axes (--axes), or take a part of the array"
        )
    ordered = array.transpose(sorted(range(array.ndim), key=lambda i: _ORDER.index(axes[i])))
    ordered = ordered.reshape(*keys, *(int(np.prod(lengths[name])) for name in _ORDER[1:]))
    found = {}
    for index in np.ndindex(*keys):
        block = average(ordered[index], axis=1)
        found[index] = block if {"src", "snk"} & set(axes) else block[:, 0, 0]
    return found


def average(values: np.ndarray, axis: int) -> np.ndarray:
    """The mean over repeats, in the precision of the values."""
    count = values.shape[axis]
    if count == 1:
        return values.squeeze(axis)
    if values.dtype.kind in "iufc":
        with np.errstate(invalid="ignore", over="ignore"):
            mean = values.mean(axis, dtype=np.result_type(values, float))
        return mean.astype(values.dtype, copy=False) if values.dtype.kind in "fc" else mean
    try:
        if isinstance(values.flat[0], str | bytes | decimal.Decimal):
            strings = values.astype(str).astype(object)
            with decimal.localcontext(prec=max(map(len, strings.flat))):
                mean = np.frompyfunc(decimal.Decimal, 1, 1)(strings).sum(axis) / count
            return mean.astype(str).astype(object)
        parts = (binary_parts(getattr(x, n, 0)) for x in values.flat for n in ("real", "imag"))
        with mpmath.workprec(max(mpmath.mp.prec, *(part[-1] for part in parts if part), 0)):
            return values.sum(axis) / count
    except (TypeError, ArithmeticError):
        raise ODEError("the repeats hold something other than numbers: mend or remove it") from None


def indexed_key(key: Hashable | None, index: tuple[int, ...]) -> Hashable:
    """Several indices make a string, since a tuple would name an element of a matrix."""
    parts = index if key is None else (key, *index)
    return parts[0] if len(parts) == 1 else "/".join(map(str, parts))


def arranged(data: Any, options: Options) -> Any:
    """The input of an analysis, with every array in one of the two standard forms."""
    axes = parse_axes(options.axes)
    times, inner = split_times(data)
    members = inner if isinstance(inner, Mapping) else {None: inner}
    found: dict[Hashable, Any] = {}
    shapes, changed, named = [], False, False
    for key, member in members.items():
        own_times, values = split_times(member)
        name = describe(() if key is None else (key,))
        array = _as_array(values, name) if axes or _depth(values) > 2 else None
        if array is None:
            found[key] = member
            continue
        shapes.append(array.shape)
        names = fitted_axes(axes, array.shape)
        named |= names is not None
        if array.ndim <= 2 and names in (None, ("time",), ("sample", "time")):
            found[key] = member
            continue
        if names is None and axes and len(members) == 1:
            break
        if names is None:
            declared = options.srcs is not None or options.snks is not None
            square = array.ndim == 4 and array.shape[1] == array.shape[2] == 1
            names = MATRIX if array.ndim == 4 and (declared or square) else infer_axes(array, name)
        changed = True
        for index, block in arrange(array, names).items():
            label = indexed_key(key, index) if index else key
            if index and label in members:
                raise ODEError(f"{name} is split into a key {label!r} that exists: rename one")
            for own, part in _members(label, block, "sample" in names).items():
                found[own] = part if own_times is None else (own_times, part)
    if axes and not named:
        shown = f"the shape {shapes[0]}" if shapes else "no array"
        raise ODEError(
            f"axes={options.axes!r} names {len(axes)} axes, but the data has {shown}: name each "
            "axis of the array, or leave axes out"
        )
    if not changed:
        return data
    inner = found[None] if list(found) == [None] else found
    return inner if times is None else (times, inner)


def _members(key: Hashable, block: np.ndarray, sampled: bool) -> dict[Hashable, np.ndarray]:
    """GVars and exact numbers have no samples, so their matrix becomes a mapping."""
    if sampled or (block.ndim == 4 and key is not None):
        return {key: block}
    if block.ndim == 2:
        return {key: block[0]}
    return {pair: block[0][pair] for pair in np.ndindex(block.shape[1:3])}


def _depth(values: Any) -> int:
    depth = 0
    while isinstance(values, list | tuple) and values and depth <= 2:
        depth, values = depth + 1, values[0]
    return depth + len(getattr(values, "shape", ()))


def _as_array(values: Any, name: str) -> np.ndarray | None:
    """None for whatever has no axes to name; the checks of a single correlator judge that."""
    if is_from_pyerrors(values, "Corr") or not _depth(values):
        return None
    # An HDF5 dataset knows its size before it is loaded.
    if getattr(values, "size", 0) > MAX_VALUES:
        raise ODEError(f"{name} has more than the limit of {MAX_VALUES} values: bin it first")
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.nan, values.data)
    try:
        array = np.asarray(values)
    except (ValueError, TypeError):
        return None
    return array if array.size else None
