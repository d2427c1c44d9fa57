"""Data whose source is not at t = 0, shifted so that it is."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..exceptions import ODEError
from ..ode.tolerances import TIME_TOLERANCE
from ..options import Options
from .axes import arranged, parse_axes
from .axis_guess import Axes, name_axes
from .correlator import as_array, checked_times, is_corr_matrix, split_times
from .labels import unlabelled
from .measurements import Path, describe


def in_standard_form(data: Any, options: Options) -> tuple[Any, Options]:
    """Without labels, with standard axes, and with the source at t = 0; and the options left."""
    data, axes = unlabelled(data, options)
    options = replace(options, axes=axes)
    if options.tsrc is None:
        return arranged(data, options), replace(options, axes=None)
    times, inner = split_times(data)
    members = inner if isinstance(inner, Mapping) else {None: inner}
    shifted = {}
    for key, member in members.items():
        path = () if key is None else (key,)
        tdata, values = split_times(member)
        for given in (times, options.for_member("tdata", path)):
            if tdata is None:
                tdata = given.get(key) if isinstance(given, Mapping) else given
        shifted[key] = _shifted(values, tdata, path, options)
    options = replace(options, tsrc=None, tdata=None)
    data = shifted if isinstance(inner, Mapping) else shifted[None]
    return arranged(data, options), replace(options, axes=None)


def _shifted(values: Any, tdata: Any, path: Path, options: Options) -> tuple[np.ndarray, Any]:
    """C(t) = ±C(t + tsrc), where a slice that wraps round takes the sign of the period."""
    name = describe(path)
    if is_corr_matrix(values):
        gap = np.full((values.N,) * 2, None)
        array = np.stack([gap if entry is None else entry for entry in values.content], axis=-1)
        times, array = _rolled(array, ("src", "snk", "time"), tdata, path, options)
        return times, {pair: array[pair] for pair in np.ndindex(array.shape[:2])}
    array = as_array(values, name, any_axes=True)
    matrix = options.srcs is not None or options.snks is not None
    axes = name_axes(array, name, parse_axes(options.axes), matrix=matrix, unshifted=True)
    return _rolled(array, axes, tdata, path, options)


def _rolled(
    array: np.ndarray, axes: Axes, tdata: Any, path: Path, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    along = axes.index("time")
    length = array.shape[along]
    times = checked_times(tdata, length, describe(path))
    step = times[1] - times[0] if length > 1 else 1.0
    first = _first_slices(options.tsrc, times, step, array.shape, axes)
    period = options.for_member("tp", path)
    wraps = period == "auto" or (period is not None and np.isclose(abs(period), length * step))
    shape = [-1 if axis == along else 1 for axis in range(array.ndim)]
    index = first + np.arange(length if wraps else length - first.max()).reshape(shape)
    rolled = np.take_along_axis(array, index % length, along)
    if wraps and period != "auto" and period < 0:
        flipped = np.broadcast_to(index >= length, rolled.shape)
        rolled[flipped] = [_negated(value) for value in rolled[flipped]]
    return step * np.arange(rolled.shape[along]), rolled


def _negated(value: Any) -> Any:
    if isinstance(value, str):
        return value[1:] if value.startswith("-") else "-" + value.lstrip("+")
    return value if value is None else -value


def _first_slices(
    tsrc: Any, times: np.ndarray, step: float, shape: tuple[int, ...], axes: Axes
) -> np.ndarray:
    """The index of the source, with an axis for each of the array's."""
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
