"""The states of a result: their roots, their distributions, and their overlaps."""

from typing import Any

import gvar as gv
import numpy as np

from ..average.result import ModelAverage
from ..comparison import level_overlaps
from ..exceptions import ODEError
from ..fit.spectrum import Spectrum
from ..ode.roots import roots_of
from ..ode.tolerances import TINY
from ..results.description import state_names
from ..results.tables import number, printable
from .canvas import AS_TEXT, GREY, Canvas, require

_CURVE = np.linspace(-1, 1, 400)
"""So many points make a curve smooth."""

_SMALLEST = 1e-4
"""The logarithmic axis of roots reaches no nearer to zero, and a peak is no narrower than this
share of its whole error."""

_SIDE = 0.9
"""The largest square leaves a gap to its neighbours."""

_WIDTH = 4
"""A distribution is drawn out to so many errors."""


def roots(result: Any, ax: Any = None) -> Any:
    """The roots z in the complex plane: the states by name, and the discarded ones as crosses.

    With a mirror image, z = 2 cosh(M) − 2, and -4 < z < 0 holds no real mass. Without one,
    z = exp(-M) − 1, and a root outside the circle grows with time. M is per time step.

    Parameters
    ----------
    result : Spectrum or refined fit
    ax : matplotlib Axes, optional
    """
    spectrum = require(result, Spectrum, "one fit, such as initial_fit's or average.models[0]")
    terms, axis = spectrum._description.terms, spectrum._description.axis
    canvas, kept = Canvas(ax), np.zeros(0)
    ax = canvas.ax
    for index, (name, term, state) in enumerate(zip(state_names(terms), terms, spectrum.states)):
        own = roots_of([term], gv.mean([state.mass]), gv.mean([state.frequency]), axis)
        kept = np.append(kept, own)
        text = f"{name} (x{term.multiplicity})" if term.multiplicity > 1 else name
        # Names stand above and below in turn, since neighbouring states lie close.
        place, offset = (own[0].real, abs(own[0].imag)), (0, (-1) ** index)
        how = {"ha": "center", "va": "top" if index % 2 else "bottom", "rotation": "vertical"}
        ax.annotate(text, place, offset, textcoords="offset fontsize", **how)
    discarded = np.array([one.root for one in spectrum.discarded if np.isfinite(one.root)])
    canvas.points(kept.real, kept.imag, canvas.style(0), "states")
    canvas.points(discarded.real, discarded.imag, {"color": "red", "marker": "x"}, "discarded")
    height = abs(np.append(kept, discarded).imag).max(initial=1)
    if axis.mirrored:
        ax.plot([-(2**2), 0], [0, 0], color=GREY, zorder=1, label="no real mass")
        # Light states crowd near zero, and heavy ones lie exponentially far.
        smallest = max(abs(kept[kept != 0]).min(initial=1), _SMALLEST)
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(smallest)))
        ax.autoscale(axis="x")
        ax.tick_params("x", labelsize="small")
    else:
        circle = np.exp(1j * np.pi * _CURVE) - 1
        ax.plot(circle.real, circle.imag, color=GREY, lw=1, zorder=1, label="zero mass")
    return canvas.finish("Re z", "Im z", (-height, height))


def levels(average: Any, ax: Any = None) -> Any:
    """The distribution of each level over the models of an average, scaled to a peak of one.

    The bar at its foot is the value and error that the average gives.

    Parameters
    ----------
    average : ModelAverage
    ax : matplotlib Axes, optional
    """
    average = require(average, ModelAverage, "the result of model_average")
    canvas, terms = Canvas(ax), average._description.terms
    for index, (name, state) in enumerate(zip(state_names(terms), average.states)):
        if terms[index].constant:
            continue
        mass, style = state.mass, canvas.style(index)
        weights, means, errors = _mixture(average, index, name)
        errors = np.maximum(errors, _SMALLEST * (mass.sdev or _SMALLEST * abs(mass.mean)))
        grid = mass.mean + max(mass.sdev, errors.min()) * _WIDTH * _CURVE
        density = np.exp(-(((grid[:, None] - means) / errors) ** 2) / 2) @ (weights / errors)
        canvas.area(grid, density / density.max(), style["color"], f"{name} = {number(mass)}")
        canvas.ax.errorbar(mass.mean, 0, xerr=mass.sdev, **style)
    return canvas.finish("mass", "probability, relative to its peak", (0, 1))


def _mixture(average: ModelAverage, index: int, name: str) -> np.ndarray:
    """Return the weights, masses and errors of the models."""
    if average._averaging.mixture is not None:
        return average._averaging.mixture[:, index]
    each = zip(average.weights, average.models.masses.get(name, ()))
    held = [(w, mass) for w, mass in each if mass is not None] or [(1, average.states[index].mass)]
    return np.array([(weight, gv.mean(mass), gv.sdev(mass)) for weight, mass in held]).T


def overlaps(result: Any, ax: Any = None) -> Any:
    """A row for each level and a column for each operator.

    The area of a square is the level's share of the operator's |Z|², summed over the levels shown.

    Parameters
    ----------
    result : Spectrum, refined fit, ModelAverage or GEVP
        Of a matrix.
    ax : matplotlib Axes, optional
    """
    result = getattr(result, "spectrum", result)
    by_operator = level_overlaps(result)
    if not by_operator:
        raise ODEError("this result has no overlaps: pass one of a source × sink matrix")
    canvas, squares = Canvas(ax), np.abs(list(by_operator.values())) ** 2
    shares = squares / (squares.sum(axis=1, keepdims=True) + TINY)
    ax, places = canvas.ax, range(len(shares))
    for level, sides in enumerate(_SIDE * np.sqrt(shares.T)):
        colour = canvas.style(level)["color"]
        ax.bar(places, sides, sides, level - sides / 2, color=colour)
    ax.set_xticks(places, [printable(str(src)) for src in by_operator], **AS_TEXT)
    names = [f"E{n} = {number(mass)}" for n, mass in enumerate(result.levels)]
    ax.set_yticks(range(len(names)), names)
    ax.set(xlim=(-0.5, len(shares) - 0.5), ylim=(-0.5, len(names) - 0.5))
    return canvas.finish("operator", "level")
