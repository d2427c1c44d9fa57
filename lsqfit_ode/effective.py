"""Effective masses of a correlator."""

from numbers import Real
from typing import Any

import gvar as gv
import numpy as np

from .data.loading import load
from .data.measurements import describe, nest
from .exceptions import ODEError, warn_of
from .limits import MAX_TIMES
from .ode.tolerances import TIME_TOLERANCE
from .options import Options, Period

_KINDS = ("cosh", "log")

_ABOVE_ONE = 1 + 1e-15
"""The least ratio whose arccosh has a finite slope beyond rounding."""


def effective_mass(
    data: Any,
    kind: str = "cosh",
    *,
    dt: float | None = None,
    tdata: Any = None,
    resampled: str | None = None,
    binsize: int | None = None,
    nconf: int | None = None,
    tsrc: Any = None,
    tp: Period = "auto",
    axes: str | None = None,
) -> tuple[Any, Any]:
    """The mass that a single state would need, time by time.

    Parameters
    ----------
    data, tdata, resampled, binsize, nconf, tsrc, tp, axes
        As for `initial_fit`. The data is taken as it is, without folding, and `tp` only
        serves the shift to `tsrc`.
    kind : {"cosh", "log"}
        arccosh((C(t + dt) + C(t - dt)) / 2 C(t)) / dt, which is exact for one state whether it is
        periodic, antiperiodic or open; or log(C(t) / C(t + dt)) / dt.
    dt : number, optional
        One time step by default. Two steps remove the zigzag of a staggered correlator.

    Returns
    -------
    times : array
        Those at which the effective mass exists; noise can rule some out.
    masses : array of GVars
        Correlated with the data. For a mapping, both are dictionaries by key.
    """
    settings = {k: v for k, v in locals().items() if k not in ("data", "kind", "dt")}
    check_kind(kind)
    source = load(data, Options(**settings))
    measurements = source.measurements
    stride = stride_of(dt, measurements.step)
    times, masses = [], []
    for channel in measurements.channels:
        index, values = local_masses(source.gvars[channel.span], kind, stride)
        times.append(channel.times[index])
        masses.append(values / (stride * measurements.step))
    if not any(map(len, times)):
        raise ODEError(
            f"{describe(measurements.channels[0].path)} has no {kind} effective mass at any time: "
            "it is too short, constant or changes sign; for a staggered correlator give dt=2"
        )
    warn_of(measurements.warnings)
    paths = [channel.path for channel in measurements.channels]
    return nest(paths, times), nest(paths, masses)


def check_kind(kind: Any) -> None:
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ODEError(f"kind={kind!r} is not valid: choose from {_KINDS}")


def stride_of(dt: Any, step: float) -> int:
    """`dt` as a number of slices."""
    if dt is None:
        return 1
    steps = float(dt) / step if isinstance(dt, Real) else 0.0
    if not (0.5 < steps < MAX_TIMES and abs(steps - round(steps)) < TIME_TOLERANCE):
        raise ODEError(f"dt={dt!r} is not valid: give a positive multiple of the step {step:g}")
    return round(steps)


def local_masses(values: np.ndarray, kind: str, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """The slices that have an effective mass, and that mass in units of the stride.

    For one state C(t) = A [exp(-M t) ± exp(-M (T - t))], the sum C(t + d) + C(t - d) is exactly
    2 cosh(M d) C(t), whatever T and the sign. Without an image, C(t) / C(t + d) = exp(M d).
    """
    index = np.arange(stride if kind == "cosh" else 0, len(values) - stride)
    if not len(index):
        return index, np.empty(0, object)
    here, ahead = values[index], values[index + stride]
    above, below = ((ahead + values[index - stride]) / 2, here) if kind == "cosh" else (here, ahead)
    with np.errstate(all="ignore"):
        centre = np.asarray(gv.mean(above), float) / np.asarray(gv.mean(below), float)
    exists = np.isfinite(centre) & (centre > (_ABOVE_ONE if kind == "cosh" else 0))
    # GVar division squares the denominator, which underflows in a far tail.
    unit = np.abs(gv.mean(below[exists]))
    ratio = (above[exists] / unit) / (below[exists] / unit)
    function = gv.arccosh if kind == "cosh" else gv.log
    return index[exists], np.array([function(value) for value in ratio], dtype=object)
