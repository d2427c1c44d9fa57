"""Effective masses of a correlator."""

from numbers import Real
from typing import Any

import gvar as gv
import numpy as np

from .data.loading import load
from .data.measurements import describe, nest
from .exceptions import ODEError, warn_of
from .fit.fitter import settle_symmetry
from .limits import MAX_TIMES
from .ode.tolerances import TIME_TOLERANCE
from .options import Options, Period

_KINDS = ("cosh", "periodic", "log")

_BISECTIONS = 64
"""They fix a mass to the last digit of a double."""

_LIGHTEST = 1e-6
"""A mass below this, in units of 1/T, changes no ratio beyond rounding."""

_ABOVE_ONE = 1 + 1e-15
"""Below this ratio, the slope of arccosh is lost in rounding."""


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
    """Return the mass that a single state would need, time by time.

    Parameters
    ----------
    data, tdata, resampled, binsize, nconf, tsrc, tp, axes
        As for `initial_fit`. The data is taken as it is, without folding.
    kind : {"cosh", "periodic", "log"}
        "cosh" is arccosh((C(t + dt) + C(t - dt)) / 2 C(t)) / dt, which is exact for one state
        whatever the period. "periodic" is the mass whose cosh or sinh has the data's ratio
        C(t) / C(t + dt): it needs the period `tp`, and is far less noisy. "log" is
        log(C(t) / C(t + dt)) / dt, for data without a backward signal.
    dt : number, optional
        One time step by default. Two steps remove the zigzag of a staggered correlator.

    Returns
    -------
    times : array
        Those at which the effective mass exists; noise can rule some out.
    masses : array of GVars
        Correlated with the data. For a mapping, both are dictionaries by key.
    """
    check_kind(kind)
    options = Options.among(locals())
    source = load(data, options)
    measurements = source.measurements
    doubts: list[str] = []
    periods = (0.0,) * len(measurements.channels)
    if kind == "periodic":
        symmetry, doubts = settle_symmetry(measurements, None, source.completed(options))
        periods = symmetry.periods
        if tp == "auto" and (symmetry.two_sided or not all(periods)):
            raise ODEError(
                "kind='periodic' needs a cosh or a sinh, and the data shows no mirror image: give "
                "tp if it has one, or else kind='log'"
            )
    stride = stride_of(dt, measurements.step)
    paths = [channel.path for channel in measurements.channels]
    times, masses = [], []
    for channel, period in zip(measurements.channels, periods):
        index, values = local_masses(
            source.gvars[channel.span], channel.times, kind, stride, period
        )
        times.append(channel.times[index])
        masses.append(values)
    if not any(map(len, times)):
        raise no_mass(describe(paths[0]), kind)
    warn_of([*measurements.warnings, *doubts])
    return nest(paths, times), nest(paths, masses)


def no_mass(name: str, kind: str) -> ODEError:
    return ODEError(
        f"{name} has no {kind} effective mass at any time: it is too short, constant or changes "
        "sign; for a staggered correlator give dt=2"
    )


def check_kind(kind: Any) -> None:
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ODEError(f"kind={kind!r} is not valid: choose from {_KINDS}")


def stride_of(dt: Any, step: float) -> int:
    """Return `dt` as a number of slices."""
    if dt is None:
        return 1
    steps = float(dt) / step if isinstance(dt, Real) else 0.0
    if not (0.5 < steps < MAX_TIMES and abs(steps - round(steps)) < TIME_TOLERANCE):
        raise ODEError(f"dt={dt!r} is not valid: give a positive multiple of the step {step:g}")
    return round(steps)


def local_masses(
    values: np.ndarray, times: np.ndarray, kind: str, stride: int, period: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the slices that have an effective mass, and that mass as a GVar.

    For one state C(t) = A [exp(-M t) ± exp(-M (T - t))], the sum C(t + d) + C(t - d) is exactly
    2 cosh(M d) C(t), whatever T and the sign. Without an image, C(t) / C(t + d) = exp(M d).
    """
    index = np.arange(stride if kind == "cosh" else 0, len(values) - stride)
    if not len(index):
        return index, np.empty(0, object)
    here = values[index]
    ahead = values[index + stride]
    above, below = ((ahead + values[index - stride]) / 2, here) if kind == "cosh" else (here, ahead)
    spacing = times[stride] - times[0]
    with np.errstate(all="ignore"):
        ratios = gv.mean(above) / gv.mean(below)
        if kind == "cosh":
            masses = np.arccosh(np.where(ratios > _ABOVE_ONE, ratios, np.nan)) / spacing
            slopes = 1 / (spacing * np.tanh(masses * spacing))
        else:
            period = period if kind == "periodic" else 0.0
            masses, slopes = ratio_masses(ratios, times[index], spacing, period)
    exists = np.isfinite(masses * slopes)
    above, below = above[exists], below[exists]
    # This is the fluctuation of log(above / below). Dividing GVars would underflow in a far tail.
    change = above / gv.mean(above) - below / gv.mean(below)
    return index[exists], masses[exists] + slopes[exists] * change


def ratio_masses(
    ratios: np.ndarray, times: np.ndarray, spacing: float, period: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the masses M with f(t) / f(t + spacing) = `ratios`, and their slopes by log(ratios).

    f is cosh(M (T/2 - t)) for a period T, sinh for a period -T, and exp(-M t) for the period 0.
    Where no mass has the ratio, it is NaN. The ratio of f is monotonic in M, so bisection finds it.
    """
    if not period:
        return np.log(ratios) / spacing, np.full_like(ratios, 1 / spacing)
    parity = np.sign(period)
    to_middle = abs(period) / 2 - np.array([times, times + spacing])
    here, ahead = abs(to_middle)
    approach = here - ahead
    # Beyond the middle the ratio falls with the mass, and across the middle a sinh changes sign.
    target = np.log(ratios * np.where(to_middle.prod(axis=0) < 0, parity, 1)) / approach

    def is_too_light(mass: Any) -> np.ndarray:
        now, then = (1 + parity + parity * np.expm1(-2 * mass * x) for x in (here, ahead))
        return mass + np.log(now / then) / approach < target

    mass: Any = _LIGHTEST / abs(period)
    width = np.where(is_too_light(mass), target + 1 / abs(approach), np.nan)
    for _ in range(_BISECTIONS):
        width /= 2
        mass += width * is_too_light(mass + width)
    now, then = (x * np.tanh(mass * x) ** parity for x in (here, ahead))
    return mass, 1 / (now - then)
