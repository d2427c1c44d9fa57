"""What the values of an array say about its axes."""

from itertools import combinations

import numpy as np
from scipy.special import stdtrit

from ..exceptions import ODEError

LONG_AXIS = 6
"""Entries from which an axis may be the samples or the time. Smearings and sinks are fewer, and a
shorter axis leaves nothing to fit. With three such axes nothing is guessed."""

KEYS_FALSE_ALARM = 1e-6
"""Chance that repeats of one correlator differ enough to pass for correlators of their own."""

ALIKE_SCATTER = 0.3
"""Scatter of log |C| between samples of one correlator, where its signal is largest."""

TIME_OVER_SAMPLES, TIME_OVER_NOISE, LEAST_CHANGE = 2, 10, 1e-3
"""The variance of log |C| along the time exceeds that along the samples and that of the noise by
these factors, and is at least the last: a change of 3%."""

INSPECTED = 4096
"""Entries of an axis that are looked at."""

MATRIX = ("sample", "src", "snk", "time")


def infer_axes(array: np.ndarray, name: str) -> tuple[str, ...]:
    """The axes of an array where they are beyond doubt; otherwise a refusal that offers some."""
    wide = [axis for axis, length in enumerate(array.shape) if length > 1]
    if len(wide) <= 2:
        return _spelled(array, dict(zip(reversed(wide or [0]), ("time", "sample"))), "key")
    values = _as_doubles(array)
    if array.ndim == 4 and array.shape[1] == array.shape[2]:
        if time_axis(values[:, 0, 0]) != 0:
            return MATRIX
        raise _doubt(array, name, {0: "time", 3: "sample"})

    sample, time = sorted(sorted(wide, key=lambda axis: array.shape[axis])[-2:])
    first = np.moveaxis(values, (sample, time), (-2, -1))[(0,) * (array.ndim - 2)]
    found = time_axis(first)
    if found == 0:
        sample, time, first = time, sample, first.T
    known = {sample: "sample", time: "time"}
    others = [array.shape[axis] for axis in wide if axis not in known]
    if (
        found is not None
        and max(others) < LONG_AXIS <= min(first.shape)
        and len(set(others)) == len(others)  # two equal axes may be a matrix
        and are_alike(first.T)
        and _all_differ(np.moveaxis(values, (sample, time), (-2, -1)).reshape(-1, *first.shape))
    ):
        return _spelled(array, known, "key")
    raise _doubt(array, name, known)


def _as_doubles(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind in "iufc":
        return array
    try:
        return array.astype(complex)
    except (TypeError, ValueError, OverflowError):
        return np.zeros(array.shape)  # GVars, for example, which say nothing here


def _spelled(array: np.ndarray, known: dict[int, str], other: str) -> tuple[str, ...]:
    return tuple(
        known.get(axis, other if length > 1 else "key") for axis, length in enumerate(array.shape)
    )


def _doubt(array: np.ndarray, name: str, known: dict[int, str]) -> ODEError:
    others = [axis for axis, length in enumerate(array.shape) if length > 1 and axis not in known]
    offers = {
        "for separate correlators": _spelled(array, known, "key"),
        "to average sources on one configuration": _spelled(array, known, "repeat"),
    }
    for src, snk in combinations(others, 2):
        if array.shape[src] == array.shape[snk]:
            matrix = _spelled(array, known | {src: "src", snk: "snk"}, "key")
            offers = {"for a matrix": matrix} | offers
            break
    spelled = [f"axes='{','.join(axes)}' {purpose}" for purpose, axes in offers.items()]
    return ODEError(
        f"{name} has the shape {array.shape}: what is each axis? Give axes (--axes), such as "
        + ", or ".join(spelled)
    )


def paired_bound(count: int, times: int) -> float:
    """The errors by which the means of two repeats of one correlator differ at no time."""
    return -stdtrit(count - 1, KEYS_FALSE_ALARM / (2 * times))


def _all_differ(correlators: np.ndarray) -> bool:
    """Whether no two of correlator × sample × time have one mean: Student's paired test."""
    correlators = correlators[:, :INSPECTED]
    _, count, times = correlators.shape
    bound = paired_bound(count, times)
    with np.errstate(all="ignore"):
        for one, other in combinations(correlators, 2):
            gap = one.astype(complex) - other
            error = gap.std(axis=0, ddof=1) / np.sqrt(count)
            if not (abs(gap.mean(axis=0)) > bound * error).any():
                return False
    return True


def _log_magnitudes(values: np.ndarray) -> np.ndarray | None:
    with np.errstate(over="ignore"):
        sizes = abs(values[:INSPECTED, :INSPECTED]).astype(float)
    usable = np.isfinite(sizes) & (sizes > 0)
    if min(sizes.shape) < 2 or not usable.any():
        return None
    logs = np.log(np.where(usable, sizes, 1))
    return np.where(usable, logs, np.median(logs[usable]))


def time_axis(values: np.ndarray) -> int | None:
    """The one of two axes along which magnitudes change far more than noise explains, if any."""
    logs = _log_magnitudes(values)
    if logs is None:
        return None
    profiles = logs.mean(axis=1), logs.mean(axis=0)
    noise = (logs - profiles[0][:, None] - profiles[1] + logs.mean()).var()
    for axis in (0, 1):
        floor = max(
            TIME_OVER_SAMPLES * profiles[1 - axis].var(),
            TIME_OVER_NOISE * noise / logs.shape[1 - axis],
            LEAST_CHANGE,
        )
        if profiles[axis].var() > floor:
            return axis
    return None


def are_alike(columns: np.ndarray) -> bool:
    """Whether columns could be samples of one correlator: similar where the signal is largest."""
    logs = _log_magnitudes(columns)
    if logs is None or not columns.any(axis=0).all():
        return False
    largest = np.argsort(-logs.max(axis=1))[:3]
    return bool(np.median(logs[largest].std(axis=1)) < ALIKE_SCATTER)
