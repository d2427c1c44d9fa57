"""The data beside a fit, time by time."""

from typing import Any

import gvar as gv
import numpy as np

from ..average.model_average import ModelAverage
from ..effective import effective_mass as effective_masses
from ..exceptions import ODEError
from ..fit.summary import quality_text, state_names
from ..fit.tables import label, number
from .canvas import Canvas, offsets, range_around
from .subjects import chosen_channels, folded, spectrum_of, unwrapped

_MOST_LEVELS = 3


def effective_mass(
    result: Any,
    ax: Any = None,
    *,
    keys: Any = None,
    kind: str | None = None,
    dt: float | None = None,
) -> Any:
    """The effective mass of the folded data, that of the fit, and the ground state as a band.

    Points outside the window are hollow.

    Parameters
    ----------
    result : Spectrum, refined fit or ModelAverage
    ax : matplotlib Axes, optional
        By default those of a new figure.
    keys : key or list of keys, optional
        By default all correlators, or the diagonal of a matrix.
    kind, dt : optional
        As for `lsqfit_ode.effective_mass`. By default "cosh" if the data has a mirror image, and
        two steps if it has oscillating states.

    Returns
    -------
    matplotlib Axes
    """
    result = unwrapped(result)
    if not isinstance(result, ModelAverage):
        result = spectrum_of(result)
    if keys is None and (parts := getattr(result, "_fits", None)):
        # The optimised correlators of a whole matrix.
        by_mass = sorted(zip(parts, result._terms), key=lambda one: one[0]._results[one[1]].mean)
        for rank, ((part, _), mass) in enumerate(zip(by_mass, result.levels[:_MOST_LEVELS])):
            ax = _draw_masses(part, ax, None, kind, dt, {f"E{rank}": mass}, f"optimised {rank}")
        return ax
    return _draw_masses(result, ax, keys, kind, dt, _ground_states(result), "data")


def _draw_masses(
    result: Any,
    ax: Any,
    keys: Any,
    kind: str | None,
    dt: float | None,
    grounds: dict[str, Any],
    unnamed: str,
) -> Any:
    description = result._description
    axis, terms, pairs = description.axis, description.terms, description.pairs
    channels = chosen_channels(description, keys)
    if keys is None and pairs is not None:
        channels = [channel for channel in channels if pairs[channel, 0] == pairs[channel, 1]]
    if keys is None and description.form is not None:
        channels = [c for c in channels if len(set(description.form.positions[c])) == 1]
    if kind is None:
        kind = "cosh" if axis.mirrored else "log"
    if dt is None:
        dt = axis.step * (1 + any(term.oscillating for term in terms))
    found = _data_masses(result, channels, kind, dt)
    canvas, fitted = Canvas(ax), []
    for index, (channel, shift) in enumerate(zip(found, offsets(len(found), axis.step))):
        (times, masses), window = found[channel], axis.time[axis.members[channel]]
        reach = (times - dt * (kind == "cosh"), times + dt)
        inside = (reach[0] > window[0] - axis.step / 2) & (reach[1] < window[-1] + axis.step / 2)
        style, name = canvas.style(index), label(description.channel_paths[channel])
        canvas.points(times + shift, masses, style, name or unnamed, inside)
        fitted += list(masses[inside])
        _draw_model(canvas.ax, result, channel, kind, dt, shift, style["color"])
    for (name, mass), color in zip(grounds.items(), ("0.35", "C3")):
        canvas.band(mass, f"{name} = {number(mass)}", color)
    canvas.show_range(*range_around(list(grounds.values()), fitted))
    spacing = f", dt = {dt:g}" * (dt != axis.step)
    return canvas.finish("t", f"effective mass ({kind}{spacing})", whole_x=axis.step % 1 == 0)


def residuals(result: Any, ax: Any = None, *, keys: Any = None) -> Any:
    """(data − fit) / error at each fitted point.

    Neighbouring times are correlated, so smooth waves are normal: χ² judges the fit.

    Parameters
    ----------
    result : Spectrum or refined fit
    ax : matplotlib Axes, optional
        By default those of a new figure.
    keys : key or list of keys, optional
        By default all correlators.

    Returns
    -------
    matplotlib Axes
    """
    spectrum = spectrum_of(result)
    if parts := getattr(spectrum, "_fits", None):
        return residuals(parts[0], ax)
    description, axis = spectrum._description, spectrum._description.axis
    channels = chosen_channels(description, keys)
    canvas, largest = Canvas(ax), 0.0
    canvas.ax.axhspan(-1, 1, color="0.35", alpha=0.15, lw=0)
    canvas.ax.axhline(0, color="0.35", lw=0.7)
    for index, channel in enumerate(channels):
        times, points = axis.time[axis.members[channel]], spectrum._points[axis.members[channel]]
        errors = np.where(gv.sdev(points) > 0, gv.sdev(points), np.inf)
        pulls = (gv.mean(points) - gv.mean(spectrum._evaluated(times)[channel])) / errors
        style = canvas.style(index) | {"ls": "-", "lw": 0.6, "ms": 3.5}
        canvas.points(times, pulls, style, label(description.channel_paths[channel]))
        largest = max(largest, np.abs(pulls).max())
    limit = max(3.5, 1.4 * largest)
    canvas.show_range(-limit, limit)
    quality = f"chi2/dof = {quality_text(spectrum.chi2, spectrum.dof)}, Q = {spectrum.Q:.2g}"
    canvas.ax.text(0.02, 0.03, quality, transform=canvas.ax.transAxes, fontsize="small")
    return canvas.finish("t", "(data - fit) / error", whole_x=axis.step % 1 == 0)


def _data_masses(
    result: Any, channels: list[int], kind: str, dt: float
) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Of the channels that have any."""
    found, refusal = {}, None
    for channel in channels:
        try:
            series = folded(result._description, result.data, channel)
            found[channel] = _masses(series, result, kind, dt)
        except ODEError as error:
            refusal = error
    if refusal is not None and not found:
        raise refusal
    return found


def _masses(series: Any, result: Any, kind: str, dt: float) -> tuple[np.ndarray, np.ndarray]:
    times, masses = effective_masses(series, kind, dt=dt)
    if result._description.axis.two_sided:
        # Where the backward state takes over, the logarithm is minus its mass.
        masses = masses * np.where(gv.mean(masses) < 0, -1, 1)
    return times, masses


def _draw_model(
    ax: Any, spectrum: Any, channel: int, kind: str, dt: float, shift: float, color: str
) -> None:
    axis = spectrum._description.axis
    window = axis.time[axis.members[channel]]
    try:
        times, masses = _masses((window, spectrum._evaluated(window)[channel]), spectrum, kind, dt)
    except ODEError:
        return  # The window is too short for an effective mass.
    mean, sdev = gv.mean(masses), gv.sdev(masses)
    ax.plot(times + shift, mean, color=color, lw=0.9)
    ax.fill_between(times + shift, mean - sdev, mean + sdev, color=color, alpha=0.2, lw=0)


def _ground_states(result: Any) -> dict[str, Any]:
    """The lightest forward state, and the lightest backward one if there is any."""
    terms = result._description.terms
    lightest: dict[bool, tuple[str, Any]] = {}
    levels = [not (term.pair or term.constant) for term in terms]
    for term, level, name, mass in zip(terms, levels, state_names(terms), result._results):
        if level or not any(levels):
            lightest.setdefault(term.backward, (name, mass))
    return dict(lightest.values())
