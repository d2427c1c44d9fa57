"""Effective masses: of data alone, beside a fit, and of a GEVP."""

import math
from collections.abc import Iterator
from dataclasses import replace
from sys import float_info
from typing import Any

import gvar as gv
import numpy as np

from ..average.result import ModelAverage
from ..effective import check_kind, local_masses, no_mass, stride_of
from ..exceptions import ODEError
from ..matrix.result import GEVP
from ..options import Options
from ..results.result import Result, ResultWithStates
from ..results.tables import number
from .canvas import (
    GREY,
    Canvas,
    Frame,
    frame_of,
    is_known,
    least_step,
    named_states,
    require,
    signal,
)
from .correlators import (
    A_FIT,
    Correlator,
    correlators_of_data,
    correlators_of_result,
    values_at,
    within,
)

_DATA_OPTIONS = (
    *("tp", "symmetric", "tdata", "tsrc", "axes", "resampled", "binsize", "nconf"),
    *("srcs", "snks", "keyfmt"),
)

_SIGNIFICANT = 3.0
"""A value of so many errors is no noise."""

_ZIGZAG = "+-+-+"
"""So many significant turns in a row show an oscillating state. Normal states make none."""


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
    if isinstance(getattr(result, "spectrum", result), Result):
        result = require(result, ResultWithStates, f"data, or {A_FIT}")
        if options:
            raise ODEError(f"{min(options)} is settled by the fit: leave it out, or pass the data")
        correlators = list(_with_lightest_states(result, keys))
        oscillates = any(state.oscillating for state in result.states)
    else:
        correlators = list(correlators_of_data(result, keys, Options(**options)))
        oscillates = any(_zigzags(one.values) for one in correlators)
    step = min((one.step for one in correlators), default=1)
    if kind is None:
        kind = "periodic" if any(one.period for one in correlators) else "log"
    check_kind(kind)
    if dt is None:
        dt = step * _stride(correlators, kind) * (2 if oscillates else 1)
    series = [masses for one in correlators if (masses := _masses(one, kind, dt)).times.size]
    if not series:
        raise no_mass("the data", kind)
    canvas = Canvas(ax)
    frame = _frame(series)
    if series[0].state:
        _draw_states(canvas, series, frame)
    _draw_series(canvas, series, frame)
    spacing = "" if dt == step else f", dt = {dt:g}"
    return canvas.finish("t", f"effective mass ({kind}{spacing})", frame, step)


def _with_lightest_states(result: Any, keys: Any) -> Iterator[Correlator]:
    """A half without a state of its own is left out."""
    states = named_states(result)
    levels = [name for name in states if name.startswith("E") and not states[name].thermal]
    lightest = {states[name].backward: name for name in reversed(levels or states)}
    for one in correlators_of_result(result, keys):
        if one.optimised:
            yield one
        elif name := lightest.get(one.backward):
            yield replace(one, state=name, mass=states[name].mass)


def _zigzags(values: np.ndarray) -> bool:
    """Tell whether log |C(t)| bends up and down in turn, or C(t) itself changes sign at every
    step."""
    values = values[gv.mean(values) != 0]
    bends = np.diff(gv.log(gv.fabs(values)), 2) + gv.gvar(0, float_info.epsilon**0.5)
    return _ZIGZAG in _signs(values) or _ZIGZAG in _signs(bends)


def _signs(values: np.ndarray) -> str:
    """A value that may be noise gets a blank."""
    means = gv.mean(values)
    noise = _SIGNIFICANT * gv.sdev(values)
    return "".join(np.select([means > noise, means < -noise], ["+", "-"], " "))


def _stride(correlators: list[Correlator], kind: str) -> int:
    """The slices to compare lie so far apart that close levels of a matrix are told apart.

    An optimised correlator may combine neighbouring slices, which makes its ratios noisy.
    """
    gaps = np.diff(np.unique([one.mass.mean for one in correlators if one.optimised]))
    if not len(gaps):
        return 1
    series = [_masses(one, kind, None).values for one in correlators]
    error = np.median([min(gv.sdev(values), default=np.inf) for values in series])
    longest = min(map(len, series)) ** 0.5
    return math.ceil(min(_SIGNIFICANT * error / min(gaps), longest)) or 1


def _masses(one: Correlator, kind: str, dt: float | None) -> Correlator:
    """Return the effective masses of the data and of the model, in place of their values."""
    stride = stride_of(dt, one.step)
    index, masses = local_masses(one.values, one.times, kind, stride, one.period)
    model = values_at(index, *local_masses(one.model, one.times, kind, stride, one.period))
    # A mass counts as fitted if all the slices behind it are.
    fitted = one.fitted[index - stride * (kind == "cosh")] & one.fitted[index + stride]
    return one.part(index, values=masses, fitted=fitted, model=model)


def _flattest(masses: np.ndarray) -> Any:
    """Return the effective mass that is best known, counting its distance from the next ones as
    error.

    The measure is relative to the mass, so that a floor of noise does not pass for a plateau.
    """
    means, errors = np.pad([gv.mean(masses), gv.sdev(masses)], ((0, 0), (1, 1)), "reflect")
    drift = np.convolve(abs(np.diff(means)) + errors[1:] + errors[:-1], [1, 1], "valid")
    return masses[np.argmax(means[1:-1] / (drift + float_info.epsilon))]


def _frame(series: list[Correlator]) -> Frame:
    """It takes in the backward states, unless that would flatten the forward plateau."""

    def around(some: list[Correlator]) -> Frame:
        return frame_of(
            (one.mass if one.state else _flattest(one.values), _plateau(one)) for one in some
        )

    narrow = around([one for one in series if not one.backward] or series)
    wide = around(series)
    return wide if np.ptp(wide) < 2 * np.ptp(narrow) else narrow


def _plateau(one: Correlator) -> np.ndarray:
    return one.values[signal(one.values) & one.fitted]


def _draw_states(canvas: Canvas, series: list[Correlator], frame: Frame) -> None:
    """Each level of a matrix has a band in the colour of its series, and gives that its name.

    Other series share the band of their lightest state.
    """
    shared = {}
    for index, one in enumerate(series):
        text = f"{one.state} = {number(one.mass)}"
        if not within(one.mass, *frame):
            text += ", off scale"
        color = canvas.style(index)["color"]
        if one.optimised and len(series) > 1:
            one.name = text
            canvas.bands([one.mass], color=color)
        else:
            shared[text] = one.mass, color if one.backward else GREY
    for text, (mass, color) in shared.items():
        canvas.bands([mass], text, color)


def _draw_series(canvas: Canvas, series: list[Correlator], frame: Frame) -> None:
    """Points are left out if their errors would reach across the other series."""
    step = series[0].step
    times = [series[0].times[0]]
    for one, style, shift in canvas.side_by_side(series, step):
        x = one.times + shift
        shown = signal(one.values, np.ptp(frame) / (1 + len(series)))
        if not shown.any():
            shown = is_known(one.values)
        canvas.points(x[shown], one.values[shown], style, one.name or "data", one.fitted[shown])
        canvas.curve(x, one.model, style)
        times.extend(x[shown & within(gv.mean(one.values), *frame)])
    canvas.show_times(times, step)


def comparison(result: Any, gevp: Any, ax: Any = None) -> Any:
    """The levels of a result as grey bands, beside the GEVP's effective masses and plateaus.

    Points outside a plateau are hollow, and those that are only noise are left out.

    Parameters
    ----------
    result : Spectrum, refined fit or ModelAverage
    gevp : GEVP
    ax : matplotlib Axes, optional
    """
    advice = f"{A_FIT}, and then that of gevp"
    result = require(result, ResultWithStates, advice)
    gevp = require(gevp, GEVP, advice)
    times = gevp.times
    levels = result.levels[: len(gevp.effective_masses)]
    step = least_step(times)
    series = [
        Correlator(f"GEVP: E{state}", times, values, step, 0, np.isnan(times), np.nan * times)
        for state, values in enumerate(gevp.effective_masses[: max(len(levels), len(gevp.masses))])
    ]
    # So far none has a window or a model. A state with a plateau gets that as both.
    for one, mass, window in zip(series, gevp.masses, gevp.windows):
        one.name += f" = {number(mass)}"
        one.fitted = within(times, *window)
        one.model = np.where(one.fitted, mass, np.nan)
    plateaus = list(map(_plateau, series))
    frame = frame_of([*zip(levels, plateaus), *zip(gevp.masses, plateaus)])
    canvas = Canvas(ax)
    canvas.bands(levels, "model average" if isinstance(result, ModelAverage) else "fit")
    _draw_series(canvas, series, frame)
    return canvas.finish("t", f"mass (GEVP with t0 = {gevp.t0})", frame, times)
