"""Effective masses: of data alone, beside a fit, and of a GEVP."""

import math
from dataclasses import replace
from typing import Any

import gvar as gv
import numpy as np

from ..average.result import ModelAverage
from ..effective import check_kind, local_masses, no_mass, stride_of
from ..exceptions import ODEError
from ..matrix.result import GEVP
from ..matrix.spectrum import optimised_levels
from ..options import Options
from ..results.description import state_names
from ..results.result import Result, ResultWithStates
from ..results.tables import number
from .canvas import GREY, Canvas, Frame, frame_of, offsets, require, signal
from .correlators import Correlator, correlators_of_data, correlators_of_result

_DATA_OPTIONS = (
    *("tp", "symmetric", "tdata", "tsrc", "axes", "resampled", "binsize", "nconf"),
    *("srcs", "snks", "keyfmt"),
)
_A_FIT = "the result of initial_fit, refine or model_average"

_SIGNIFICANT = 3.0
"""A value of so many errors is no noise."""

_ZIGZAG = "+-+-+"
"""So many significant turns in a row show an oscillating state. Normal states make none."""

Plateau = tuple[str, Any, Correlator]
"""A plateau is a state's name, its mass, and a correlator in which it is lightest. Before a fit
there is no name, and the mass is only a guess that serves to frame the picture."""


def effective_mass(
    result: Any,
    ax: Any = None,
    *,
    keys: Any = None,
    kind: str | None = None,
    dt: float | None = None,
    **options: Any,
) -> Any:
    """The effective mass of the folded data. A result adds its curve, and its mass as a band.

    Points outside the fitted window are hollow. The picture is framed on the plateau, and leaves
    out points that are too noisy for its scale.

    Parameters
    ----------
    result : Spectrum, refined fit, ModelAverage, or data
        Data is anything that `initial_fit` takes, or an `Ensemble`.
    ax : matplotlib Axes, optional
    keys : key or list of keys, optional
        By default every correlator. A square matrix shows its diagonal, or each level's optimised
        correlator if the result was fitted to those.
    kind, dt : optional
        As for `lsqfit_ode.effective_mass`. By default "periodic" if the data has a mirror image
        and "log" otherwise. The step is doubled for oscillating states, and lengthened where
        the levels of a matrix would drown in the noise.
    **options
        For data: `tp`, `symmetric`, `tdata`, `tsrc`, `axes`, `resampled`, `binsize`, `nconf`,
        `srcs`, `snks` and `keyfmt`, as for `initial_fit`.
    """
    if unknown := options.keys() - _DATA_OPTIONS:
        raise ODEError(
            f"this picture has no option {min(unknown)!r}: use keys, kind, dt, or for data "
            + ", ".join(_DATA_OPTIONS)
        )
    plateaus: list[Plateau]
    if isinstance(getattr(result, "spectrum", result), Result):
        result = require(result, ResultWithStates, f"data, or {_A_FIT}")
        if options:
            raise ODEError(f"{min(options)} is settled by the fit: leave it out, or pass the data")
        plateaus = _plateaus_of_result(result, keys)
        oscillates = any(state.oscillating for state in result.states)
    else:
        plateaus = [("", None, c) for c in correlators_of_data(result, keys, Options(**options))]
        oscillates = any(_zigzags(one.values) for *_, one in plateaus)
    step = min((one.step for *_, one in plateaus), default=1)
    if kind is None:
        kind = "periodic" if any(one.period for *_, one in plateaus) else "log"
    check_kind(kind)
    if dt is None:
        dt = step * _stride(plateaus, kind) * (2 if oscillates else 1)
    plateaus = [
        (name, _flattest(masses.values) if mass is None else mass, masses)
        for name, mass, one in plateaus
        if len((masses := _masses(one, kind, dt)).times)
    ]
    if not plateaus:
        raise no_mass("the data", kind)
    canvas, frame = Canvas(ax), _frame(plateaus)
    _draw(canvas, plateaus, frame)
    spacing = "" if dt == step else f", dt = {dt:g}"
    return canvas.finish("t", f"effective mass ({kind}{spacing})", frame, step)


def _plateaus_of_result(result: Any, keys: Any) -> list[Plateau]:
    if keys is None and (levels := optimised_levels(result)):
        return [
            (name, mass, replace(correlators_of_result(level, None)[0], name=""))
            for name, mass, level in levels
        ]
    named = list(zip(state_names(result._description.terms), result.states))
    named = [pair for pair in named if pair[0].startswith("E") and not pair[1].thermal] or named
    lightest = {state.backward: (name, state.mass) for name, state in reversed(named)}
    correlators = correlators_of_result(result, keys)
    return [(*lightest[one.backward], one) for one in correlators if one.backward in lightest]


def _zigzags(values: np.ndarray) -> bool:
    """Tell whether log |C(t)| bends up and down in turn, or C(t) itself changes sign at every
    step."""
    values = values[gv.mean(values) != 0]
    bends = np.diff(gv.log(gv.fabs(values)), 2) + gv.gvar(0, np.sqrt(np.finfo(float).eps))
    for series in (values, bends):
        means, noise = gv.mean(series), _SIGNIFICANT * gv.sdev(series)
        signs = "".join(np.select([means > noise, means < -noise], ["+", "-"], " "))
        if _ZIGZAG in signs:
            return True
    return False


def _stride(plateaus: list[Plateau], kind: str) -> int:
    """The slices to compare lie so far apart that close levels of a matrix are told apart.

    An optimised correlator may combine neighbouring slices, which makes its ratios noisy.
    """
    masses = np.unique(
        [mass.mean for _, mass, one in plateaus if mass is not None and not one.name]
    )
    if len(masses) < 2:
        return 1
    series = [_masses(one, kind, None).values for *_, one in plateaus]
    error = np.median([gv.sdev(values).min(initial=np.inf) for values in series])
    needed = _SIGNIFICANT * error / np.diff(masses).min()
    return max(math.ceil(min(needed, np.sqrt(min(map(len, series))))), 1)


def _masses(one: Correlator, kind: str, dt: float | None) -> Correlator:
    """Return the effective masses of the data and of the model, in place of their values."""
    stride = stride_of(dt, one.step)
    index, masses = local_masses(one.values, one.times, kind, stride, one.period)
    on_curve, curve = local_masses(one.model, one.times, kind, stride, one.period)
    model = np.full_like(one.times, np.nan, object)
    model[on_curve] = curve
    # A mass counts as fitted if all the slices behind it are.
    fitted = one.fitted[index - stride * (kind == "cosh")] & one.fitted[index + stride]
    return replace(one, times=one.times[index], values=masses, fitted=fitted, model=model[index])


def _flattest(masses: np.ndarray) -> Any:
    """Return the effective mass that is best known, counting its distance from the next ones as
    error.

    The measure is relative to the mass, so that a floor of noise does not pass for a plateau.
    """
    means, errors = np.pad([gv.mean(masses), gv.sdev(masses)], ((0, 0), (1, 1)), "reflect")
    drift = np.convolve(abs(np.diff(means)) + errors[1:] + errors[:-1], [1, 1], "valid")
    return masses[np.argmax(means[1:-1] / (drift + np.finfo(float).eps))]


def _frame(plateaus: list[Plateau]) -> Frame:
    """It takes in the backward states, unless that would flatten the forward plateau."""
    forward = [plateau for plateau in plateaus if not plateau[-1].backward] or plateaus
    narrow, wide = (
        frame_of([(mass, one.values[signal(one.values) & one.fitted]) for _, mass, one in some])
        for some in (forward, plateaus)
    )
    return wide if np.ptp(wide) < 2 * np.ptp(narrow) else narrow


def _draw(canvas: Canvas, plateaus: list[Plateau], frame: Frame) -> None:
    bands, series = {}, []
    # Each level of a matrix has a correlator of its own, and a band of its colour.
    of_levels = len(plateaus) > 1 and all(state and not one.name for state, _, one in plateaus)
    for index, (state, mass, one) in enumerate(plateaus):
        text = f"{state} = {number(mass)}" + ("" if _holds(frame, mass) else ", off scale")
        series.append(replace(one, name=text if of_levels else one.name or "data"))
        if state:
            bands[text] = mass, canvas.style(index)["color"] if of_levels or one.backward else GREY
    for text, (mass, colour) in bands.items():
        canvas.band(mass, "" if of_levels else text, colour)
    _draw_series(canvas, series, frame)


def _draw_series(canvas: Canvas, series: list[Correlator], frame: Frame) -> None:
    """Points are left out if their errors would reach across the other series."""
    step, times = series[0].step, [series[0].times[0]]
    for index, (one, shift) in enumerate(zip(series, offsets(len(series), step))):
        style, x = canvas.style(index), one.times + shift
        shown = signal(one.values, np.ptp(frame) / (1 + len(series)))
        if not shown.any():
            shown = np.isfinite(gv.mean(one.values))
        canvas.points(x[shown], one.values[shown], style, one.name, one.fitted[shown])
        canvas.curve(x, one.model, style["color"])
        times += list(x[shown & _holds(frame, one.values)])
    canvas.show_times(times, step)


def _holds(frame: Frame, values: Any) -> Any:
    return (gv.mean(values) >= frame[0]) & (gv.mean(values) <= frame[1])


def comparison(result: Any, gevp: Any, ax: Any = None) -> Any:
    """The levels of a result as grey bands, beside the GEVP's effective masses and plateaus.

    Points outside a plateau are hollow, and those that are only noise are left out.

    Parameters
    ----------
    result : Spectrum, refined fit or ModelAverage
    gevp : GEVP
    ax : matplotlib Axes, optional
    """
    advice = f"{_A_FIT}, and then that of gevp"
    result, gevp = require(result, ResultWithStates, advice), require(gevp, GEVP, advice)
    canvas, times = Canvas(ax), gevp.times
    masses, plateaus = result.levels[: len(gevp.effective_masses)], []
    canvas.bands(masses, "model average" if isinstance(result, ModelAverage) else "fit")
    for state, values in enumerate(gevp.effective_masses[: max(len(masses), len(gevp.masses))]):
        name, mass, inside = f"GEVP: E{state}", np.nan, np.isnan(times)
        if state < len(gevp.masses):
            mass, inside = gevp.masses[state], _holds(gevp.windows[state], times)
            name += f" = {number(mass)}"
        model = np.where(inside, mass, np.nan)
        plateaus.append(Correlator(name, times, values, times[1] - times[0], 0, inside, model))
    pairs = [*zip(masses, plateaus), *zip(gevp.masses, plateaus)]
    frame = _frame([("", *pair) for pair in pairs])
    _draw_series(canvas, plateaus, frame)
    return canvas.finish("t", f"mass (GEVP with t0 = {gevp.t0})", frame, times)
