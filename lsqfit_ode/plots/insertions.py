"""A three-point function against the time of its insertion."""

from collections.abc import Iterator
from itertools import repeat
from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from ..results.tables import number
from ..threepoint.result import ThreePoint
from .canvas import Canvas, frame_of, is_known, least_step, require, span
from .correlators import values_at


def ratio(result: Any, ax: Any = None) -> Any:
    """The ratio of three- to two-point functions for each separation, with the fit's curves.

    The grey band is the matrix element. Points outside the fit are hollow. A current at a few fixed
    times is drawn against the separation, with one curve for each of those times.

    Parameters
    ----------
    result : ThreePoint
    ax : matplotlib Axes, optional
    """
    result = require(result, ThreePoint, "the result of three_point for one current")
    points = sorted(_points(result))
    if not points:
        raise ODEError(
            "there is no ratio, since the two-point data is missing or not positive at every "
            "separation: give it up to the longest one"
        )
    times, separations, values, model = map(np.array, zip(*points))
    fitted = is_known(model)
    if len(set(times)) < len(set(separations)):
        symbol, groups, x, label = "t", times, separations, "T"
    else:
        symbol, groups, x, label = "T", separations, times - separations / 2, "t - T/2"
    element = result.matrix_element
    canvas = Canvas(ax)
    canvas.bands([element], f"matrix element: {number(element)}")
    for group, style, shift in canvas.side_by_side(np.unique(groups), least_step(x)):
        own = groups == group
        canvas.points(x[own] + shift, values[own], style, f"{symbol} = {group:g}", fitted[own])
        canvas.curve(x[own] + shift, model[own], style)
    frame = span(*frame_of([(element, values[fitted])]), *gv.mean(values[fitted]))
    return canvas.finish(label, "Im ratio" if result._findings.imaginary else "ratio", frame)


def _points(result: ThreePoint) -> Iterator[tuple[Any, ...]]:
    """Yield the time, the separation, the ratio and the model of each point."""
    for ratios in result._ratios:
        model = values_at(ratios.times, ratios.fitted_times, ratios.fitted)
        if result.symmetric:
            image = values_at(ratios.separation - ratios.times, ratios.fitted_times, ratios.fitted)
            model = np.where(is_known(model), model, image)
        yield from zip(ratios.times, repeat(ratios.separation), ratios.values, model)
