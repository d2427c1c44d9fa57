"""Which axis of an array is the time, which the samples, and what the others are.

Arrays from memory and from files are all judged here. The user's `axes` comes first, then the
labels that the array carries, and last its shape and values. Where these leave a choice, the array
is refused with the `axes` that would fit, since a wrong guess could average different correlators
or count sources as configurations.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ..exceptions import ODEError
from ..ode.linalg import all_finite
from ..ode.tolerances import TINY
from .names import axis_of_name

Axes = tuple[str, ...]

MATRIX = ("sample", "src", "snk", "time")

LONG_AXIS = 6
"""An axis of so many entries may be the samples or the time. Smearings and sinks are fewer, and a
shorter axis leaves nothing to fit. With three such axes nothing is guessed."""

INSPECTED = 4096
"""So many entries of an axis are looked at. More would cost time and change no answer."""


def name_axes(
    array: np.ndarray,
    name: str,
    given: Axes = (),
    *,
    one_configuration: bool = False,
    matrix: bool = False,
    unshifted: bool = False,
) -> Axes:
    """Return a name for each axis of `array`, which is called `name` in a refusal.

    `given` is the user's option. The flags say what else is known: that the array holds
    `one_configuration`, that the user has named the operators of a `matrix`, or that its sources
    are `unshifted`, so that its values may not tell.
    """
    shape = array.shape
    wide = _wide(array.shape)
    if stated := fitted_axes(given, shape):
        return stated
    if array.ndim == 4 and (matrix or shape[1] == shape[2] == 1):
        return MATRIX
    if len(wide) <= 1:
        return _completed(shape, {wide[0] if wide else array.ndim - 1: "time"})
    if one_configuration:
        if len(shape) == 3 and shape[0] == shape[1] < shape[2]:
            return ("src", "snk", "time")
        raise _ambiguous(shape, name, {max(reversed(wide), key=shape.__getitem__): "time"})
    if len(wide) == 2:
        return _completed(shape, {wide[0]: "sample", wide[1]: "time"})
    try:
        return _axes_from_values(_as_numbers(array), wide, name)
    except ODEError:
        if not unshifted:
            raise
    # The usual order serves for the shift. The shifted array is then judged afresh.
    return _completed(shape, {0: "sample", array.ndim - 1: "time"})


def depth_of(values: Any) -> int:
    """Return the number of axes, also of nested lists; those are followed to three levels only."""
    depth = 0
    while isinstance(values, list | tuple) and values and depth <= 2:
        depth, values = depth + 1, values[0]
    return depth + len(getattr(values, "shape", ()))


def _wide(shape: tuple[int, ...]) -> list[int]:
    """Return the axes that are longer than one."""
    return [axis for axis, length in enumerate(shape) if length > 1]


def has_twins(axes: Axes) -> bool:
    """Only `key` and `repeat` may name several axes."""
    return max(map(axes.count, MATRIX)) > 1


def fitted_axes(axes: Axes, shape: tuple[int, ...]) -> Axes | None:
    """Return a name for each axis, if `axes` names all of them, or all that are longer than one."""
    if len(axes) == len(shape):
        return axes
    wide = _wide(shape)
    return _completed(shape, dict(zip(wide, axes))) if len(axes) == len(wide) > 0 else None


def axes_from_labels(
    labels: Sequence[str],
    shape: tuple[int, ...],
    one_configuration: bool = False,
    literal: bool = False,
) -> Axes | None:
    """Return what the labels of HDF5 or xarray say, or None if they do not say enough.

    An axis with an unknown label splits the array into keys, which mixes nothing. With `literal`,
    labels that are all known are taken as the user's own `axes`.
    """
    meanings = [axis_of_name(label) for label in labels]
    names = tuple(meaning or "key" for meaning in meanings)
    if len(names) != len(shape) or has_twins(names):
        return None
    if literal and "time" in names and None not in meanings:
        return names
    wide = {name for name, length in zip(names, shape) if length > 1}
    has_samples = "sample" in names or one_configuration or "key" not in wide
    # A lone axis of sources may count smearings, or positions that have to be averaged.
    lone_sources = "src" in wide and "snk" not in names
    if "time" in names and has_samples and not lone_sources:
        if {"src", "snk"} <= wide:
            return names
        return tuple("key" if name in ("src", "snk") else name for name in names)
    if len(names) == 2 and not one_configuration and (names[0] == "time" or names[1] == "sample"):
        return ("time", "sample")
    return None


def _completed(shape: tuple[int, ...], known: dict[int, str], other: str = "key") -> Axes:
    """Return the `known` names, with `other` for every further axis that is longer than one."""
    return tuple(
        known.get(axis, other if length > 1 else "key") for axis, length in enumerate(shape)
    )


def _axes_from_values(values: np.ndarray, wide: list[int], name: str) -> Axes:
    """Three or more `wide` axes hold a matrix, or clearly different correlators on short axes."""
    shape = values.shape
    if values.ndim == 4 and shape[1] == shape[2]:
        # Samples may vary more than a nearly constant signal, so a long first axis needs more.
        element = values[:, 0, 0]
        if _rows_are_times(element) or (shape[0] <= shape[3] and time_axis(element) == 0):
            raise _ambiguous(shape, name, {0: "time", 3: "sample"})
        return MATRIX

    sample, time = sorted(sorted(wide, key=shape.__getitem__)[-2:])
    correlators = np.moveaxis(values, (sample, time), (-2, -1))
    correlators = correlators.reshape(-1, shape[sample], shape[time])
    if (changing := time_axis(correlators[0])) == 0:
        sample, time, correlators = time, sample, correlators.mT
    first = correlators[0]
    known = {sample: "sample", time: "time"}
    others = [shape[axis] for axis in wide if axis not in known]
    if (
        changing is not None
        and max(others) < LONG_AXIS <= min(first.shape)
        and len(set(others)) == len(others)  # two equal axes may be a matrix
        and are_alike(first.T)
        and all(significant_gaps(*pair).any() for pair in combinations(correlators, 2))
    ):
        return _completed(shape, known)
    raise _ambiguous(shape, name, known)


def _as_numbers(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind in "iufc":
        return array
    try:
        return array.astype(complex)
    except (TypeError, ValueError, OverflowError):
        return np.zeros(array.shape)  # GVars, for example, which say nothing here


def _ambiguous(shape: tuple[int, ...], name: str, known: dict[int, str]) -> ODEError:
    offers = {}
    others = [axis for axis in _wide(shape) if axis not in known]
    for src, snk in combinations(others, 2):
        if shape[src] == shape[snk]:
            offers["for a matrix"] = _completed(shape, known | {src: "src", snk: "snk"})
            break
    offers["for separate correlators"] = _completed(shape, known)
    offers["to average sources on one configuration"] = _completed(shape, known, "repeat")
    choices = [f"axes='{','.join(axes)}' {purpose}" for purpose, axes in offers.items()]
    return ODEError(
        f"{name} has the shape {shape}: what is each axis? Give axes (--axes), such as "
        + ", or ".join(choices)
    )


LEAST_FALL = 1.0
"""Down the rows of a transposed array, log |C| changes by at least this much."""

SMOOTH = 0.05
"""Squared second differences of log |C| from row to row, over its variance, below which the rows
are times. Independent samples give 2.7."""


def refuse_transposed(samples: np.ndarray, name: str, axes: Axes = ("sample", "time")) -> None:
    """Refuse `samples` if its rows are plainly times.

    `samples` is what an array with the given `axes` became: sample × time, or a matrix of those.
    The refusal offers these axes with sample and time exchanged.
    """
    rows = samples[:, 0, 0] if samples.ndim == 4 else samples
    if "sample" in axes and _rows_are_times(rows):
        exchanged = [{"sample": "time", "time": "sample"}.get(axis, axis) for axis in axes]
        raise ODEError(
            f"{name} seems transposed: it changes smoothly from one sample to the next, and not "
            f"with time; pass axes='{','.join(exchanged)}' (--axes), or transpose it"
        )


def _rows_are_times(rows: np.ndarray) -> bool:
    """Tell whether the values fall far and smoothly from row to row."""
    are_numbers = rows.dtype.kind in "iufc" and all_finite(rows)
    if not are_numbers or len(rows) <= 3:
        return False
    profile = np.log(np.abs(rows).mean(axis=1, dtype=float) + TINY)
    roughness = np.median(np.diff(profile, 2) ** 2)
    return (
        roughness < SMOOTH * profile.var() and np.ptp(profile) > LEAST_FALL and time_axis(rows) == 0
    )


TIME_OVER_SAMPLES = 2
"""The variance of log |C| along the time exceeds that along the samples by this factor."""

TIME_OVER_NOISE = 10
"""It exceeds by this factor what noise alone would give."""

LEAST_VARIANCE = 1e-3
"""It is at least this: a change of 3%."""


def time_axis(values: np.ndarray) -> int | None:
    """Return the one of two axes along which magnitudes change far more than noise explains, if
    any.

    This is a two-way analysis of variance of log |C|: an effect of the row, an effect of the
    column, and a residual that measures the noise.
    """
    logs = log_magnitudes(values)
    if logs is None:
        return None
    effects = logs.mean(axis=1).var(), logs.mean(axis=0).var()
    axis = effects.index(max(effects))
    noise = (logs.var() - sum(effects)) / logs.shape[1 - axis]
    least = max(TIME_OVER_SAMPLES * min(effects), TIME_OVER_NOISE * noise, LEAST_VARIANCE)
    return axis if max(effects) > least else None


ALIKE_SCATTER = 0.3
"""Where the signal is largest, log |C| scatters by less than this between samples."""


def are_alike(columns: np.ndarray) -> bool:
    """Tell whether columns could be samples of one correlator: similar in their three largest
    rows."""
    logs = log_magnitudes(columns)
    if logs is None or not columns.any(axis=0).all():
        return False
    largest = np.argsort(-logs.max(axis=1))[:3]
    return np.median(logs[largest].std(axis=1)) < ALIKE_SCATTER


@np.errstate(all="ignore")
def log_magnitudes(
    values: np.ndarray, stand_in: Callable[..., Any] = np.median
) -> np.ndarray | None:
    """Return log |C|, or None if it cannot be compared along both of the last two axes.

    Entries that are zero or not finite get the `stand_in` of the others.
    """
    logs = np.log(abs(values[:INSPECTED, :INSPECTED]).astype(float))
    usable = np.isfinite(logs)
    if min(logs.shape[-2:]) < 2 or not usable.any():
        return None
    return np.where(usable, logs, stand_in(logs[usable]))


KEYS_FALSE_ALARM = 1e-6
"""Repeats of one correlator pass for different correlators with this probability."""


@np.errstate(all="ignore")
def significant_gaps(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return how far the means of two arrays sample × time lie apart, or zero within noise.

    This is Student's paired test, with Bonferroni's correction for looking at all times.
    """
    differences = one[:INSPECTED].astype(complex) - other[:INSPECTED]
    count, times = differences.shape
    gaps = abs(differences.mean(axis=0))
    errors = differences.std(axis=0, ddof=1) / np.sqrt(count)
    return np.where(gaps > -stdtrit(count - 1, KEYS_FALSE_ALARM / (2 * times)) * errors, gaps, 0)
