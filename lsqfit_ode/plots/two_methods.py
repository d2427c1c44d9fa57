"""The ODE method beside the GEVP."""

from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from ..fit.states import Decomposition
from ..fit.tables import number
from ..matrix.result import GEVP
from .canvas import Canvas, offsets
from .subjects import unwrapped

_LOOSEST = 0.3
"""Effective masses with a larger relative error would only hide the others."""


def comparison(result: Any, gevp: Any, ax: Any = None) -> Any:
    """The masses of a fit as grey bands, beside the GEVP's effective masses and plateaus.

    Points outside a plateau are hollow, and those with errors above 30% are left out.

    Parameters
    ----------
    result : Spectrum, refined fit or ModelAverage
    gevp
        The result of `lsqfit_ode.gevp`.
    ax : matplotlib Axes, optional
        By default those of a new figure.

    Returns
    -------
    matplotlib Axes
    """
    fit = unwrapped(result)
    if not (isinstance(fit, Decomposition) and isinstance(gevp, GEVP)):
        raise ODEError(
            f"a {type(result).__name__} and a {type(gevp).__name__} cannot be drawn side by side: "
            "pass the result of initial_fit, refine or model_average, and then that of gevp"
        )
    canvas = Canvas(ax)
    masses = fit.levels[: len(gevp.effective_masses)]
    for index, mass in enumerate(masses):
        canvas.band(mass, "ODE: " + ", ".join(map(number, masses[:3])) if index == 0 else "")
    count = max(len(masses), len(gevp.masses))
    shifts = offsets(count, gevp.times[1] - gevp.times[0])
    for state, effective in enumerate(gevp.effective_masses[:count]):
        shown = gv.sdev(effective) < _LOOSEST * gv.mean(effective)
        times, style = gevp.times[shown], canvas.style(state)
        name, inside = f"GEVP: E{state}", np.zeros(len(times), bool)
        if state < len(gevp.masses):
            mass, (first, last) = gevp.masses[state], gevp.windows[state]
            name, inside = f"{name} = {number(mass)}", (times >= first) & (times <= last)
            edges = mass.mean - mass.sdev, mass.mean + mass.sdev
            canvas.ax.fill_between((first, last), *edges, color=style["color"], alpha=0.3, lw=0)
        canvas.points(times + shifts[state], effective[shown], style, name, inside)
    every = np.append(masses, gevp.masses)
    # The room above is for the legend.
    canvas.show_range(0, 1.6 * float(gv.mean(every).max()))
    return canvas.finish("t", f"mass (GEVP with t0 = {gevp.t0})", not (gevp.times % 1).any())
