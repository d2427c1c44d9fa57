"""A three-point function against the time of its insertion."""

from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from ..fit.tables import number
from ..threepoint.result import ThreePoint
from .canvas import Canvas, offsets, range_around


def ratio(result: Any, ax: Any = None) -> Any:
    """The ratio of three- to two-point functions for each separation, with the fit's curves.

    The grey band is the matrix element. Points outside the fit are hollow.

    Parameters
    ----------
    result : ThreePoint
    ax : matplotlib Axes, optional
        By default those of a new figure.

    Returns
    -------
    matplotlib Axes
    """
    if not isinstance(result, ThreePoint):
        raise ODEError(
            f"a {type(result).__name__} has no ratio: pass the result of three_point for one "
            "current"
        )
    drawn = [own for own in result._ratios if len(own.times)]
    if not drawn:
        raise ODEError(
            "there is no ratio, since the two-point data is missing or not positive at every "
            "separation: give it up to the longest one"
        )
    canvas = Canvas(ax)
    canvas.band(result.matrix_element, f"matrix element: {number(result.matrix_element)}")
    step = min(np.diff(own.times).min(initial=own.separation) for own in drawn)
    fitted_points = []
    for index, (own, shift) in enumerate(zip(drawn, offsets(len(drawn), step / 2))):
        style, middle = canvas.style(index), own.separation / 2
        times, curve = own.fitted_times, own.fitted
        if result.symmetric:
            times, first = np.unique(np.append(times, own.separation - times), return_index=True)
            curve = np.append(curve, curve)[first]
        inside = np.isclose(own.times[:, None], times).any(axis=1)
        name = f"T = {own.separation:g}"
        canvas.points(own.times - middle + shift, own.values, style, name, inside)
        fitted_points += list(own.values[inside])
        if len(times):
            x, mean, sdev = times - middle + shift, gv.mean(curve), gv.sdev(curve)
            canvas.ax.plot(x, mean, color=style["color"], lw=1)
            canvas.ax.fill_between(
                x, mean - sdev, mean + sdev, color=style["color"], alpha=0.2, lw=0
            )
    low, high = range_around([result.matrix_element], fitted_points)
    means, margin = gv.mean(fitted_points), (high - low) / 20
    canvas.show_range(np.min(means - margin, initial=low), np.max(means + margin, initial=high))
    return canvas.finish("t - T/2", "ratio")
