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
from .canvas import AS_TEXT, GREY, Canvas, named_states, require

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
    states = spectrum._states
    axis = spectrum._description.axis
    kept = roots_of(states.terms, gv.mean(states.masses), gv.mean(states.frequencies), axis)
    canvas = Canvas(ax)
    ax = canvas.ax
    for index, (name, term) in enumerate(zip(state_names(states.terms), states.terms)):
        root = kept[states.starts[index]]
        # Names stand above and below in turn, since neighbouring states lie close.
        ax.annotate(
            f"{name} (x{term.multiplicity})" if term.multiplicity > 1 else name,
            (root.real, abs(root.imag)),
            (0, (-1) ** index),
            textcoords="offset fontsize",
            ha="center",
            va="top" if index % 2 else "bottom",
            rotation="vertical",
        )
    discarded = np.array([one.root for one in spectrum.discarded if np.isfinite(one.root)])
    canvas.points(kept.real, kept.imag, canvas.style(0), "states")
    canvas.points(discarded.real, discarded.imag, {"color": "red", "marker": "x"}, "discarded")
    height = abs(np.append(kept, discarded).imag).max(initial=1)
    if axis.mirrored:
        ax.plot([-4, 0], [0, 0], color=GREY, zorder=1, label="no real mass")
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
    canvas = Canvas(ax)
    for index, (name, state) in enumerate(named_states(average).items()):
        if name.startswith("const"):
            continue
        mass = state.mass
        weights, means, errors = _mixture(average, index, name, mass)
        errors = np.maximum(errors, _SMALLEST * (mass.sdev or _SMALLEST * abs(mass.mean)))
        grid = mass.mean + max(mass.sdev, min(errors)) * _WIDTH * _CURVE
        density = np.exp(-((np.subtract.outer(grid, means) / errors) ** 2) / 2) @ (weights / errors)
        density /= max(density)
        style = canvas.style(index)
        canvas.area(grid, density, (density, 0), style, f"{name} = {number(mass)}")
        canvas.ax.errorbar(mass.mean, 0, xerr=mass.sdev, **style)
    return canvas.finish("mass", "probability, relative to its peak", (0, 1))


def _mixture(average: ModelAverage, index: int, name: str, mean: Any) -> Any:
    """Return the weights, masses and errors of the models. The `mean` stands in if none has it."""
    if (mixture := average._averaging.mixture) is not None:
        return mixture[:, index]
    each = zip(average.weights, average.models.masses.get(name, ()))
    weights, masses = zip(*[pair for pair in each if pair[1] is not None] or [(1, mean)])
    return weights, gv.mean(masses), gv.sdev(masses)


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
    squares = np.abs(list(by_operator.values())).T ** 2
    shares = squares / (sum(squares) + TINY)
    canvas = Canvas(ax)
    ax = canvas.ax
    places = range(len(by_operator))
    for level, sides in enumerate(_SIDE * np.sqrt(shares)):
        ax.bar(places, sides, sides, level - sides / 2, color=canvas.style(level)["color"])
    ax.set_xticks(places, [printable(str(src)) for src in by_operator], **AS_TEXT)
    names = [f"E{n} = {number(mass)}" for n, mass in enumerate(result.levels)]
    ax.set_yticks(range(len(names)), names)
    ax.set(xlim=(-0.5, len(places) - 0.5), ylim=(-0.5, len(names) - 0.5))
    return canvas.finish("operator", "level")
