"""A mass against the start of the window."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ..average.again import again
from ..average.result import ModelAverage
from ..average.scan_result import Scan
from ..exceptions import ODEError
from ..results.sensitivity import shifted
from ..results.tables import number
from .canvas import GREY, Canvas, frame_of, least_step, named_states, require

_ACCEPTABLE_Q = 0.05
"""A fit with a smaller Q usually counts as poor."""

_RING = 120
"""The ring around the chosen fit has this area, in square points."""

_UNMATCHED = "another state"
_CROSS = {"color": GREY, "marker": "x"}

_STARTS = np.arange(-2, 7)
"""An average is repeated with its window started so many strides later."""

Point = tuple[Any, ...]
"""A point has a state's name and mass, its series, its tmin, whether its fit is good, and whether
that fit is the chosen one."""


def stability(result: Any, ax: Any = None, *, state: str | None = None) -> Any:
    """A mass against tmin. Fits with Q < 0.05, and averages with a new warning, are hollow.

    An average is repeated in up to eight other windows. A scan has a marker for each order, and a
    cross for a mass of the same rank that is too far off to be the same state. The average itself,
    or the fit of the greatest weight, has a ring and a band.

    Parameters
    ----------
    result : ModelAverage or Scan
        `average.models` is the scan of single fits that goes with an average.
    ax : matplotlib Axes, optional
    state : str, optional
        "E1", "Eo0", … as in the table, or "all". By default the ground state.
    """
    result = require(result, ModelAverage | Scan, "the result of scan or model_average")
    if isinstance(result, ModelAverage):
        title, known, every = "model average", named_states(result), _of_average(result)
    else:
        title, known, every = "best fit", result.masses, _of_scan(result)
    names = _chosen_states(list(known), state)
    points = [point for point in every if point[0] in names or state == "all"]
    states, masses, series, starts, good, chosen = map(np.array, zip(*points))
    canvas = Canvas(ax)
    step = least_step(starts)
    x = starts.astype(float)
    for name, style, shift in canvas.side_by_side(dict.fromkeys(series), step):
        own = series == name
        x[own] += shift
        canvas.points(x[own], masses[own], _CROSS if name == _UNMATCHED else style, name, good[own])
    best = masses[chosen]
    ylabel = "mass"
    if len(names) == 1:
        ylabel = names[0]
        title += f": {ylabel} = {number(best[0])}"
    canvas.bands(best, title)
    for start, mass in zip(x[chosen], best):
        canvas.ax.scatter(start, mass.mean, _RING, fc="none", ec="black")
    canvas.show_times(starts, step / 2)
    frame = frame_of(zip(best, (masses[good & (states == name)] for name in names)))
    return canvas.finish(getattr(result, "start_name", "tmin"), ylabel, frame, starts)


def _of_scan(scan: Scan) -> Iterator[Point]:
    for index, fit in enumerate(scan.fits):
        of_fit = fit.tmin, fit.Q >= _ACCEPTABLE_Q, index == scan.weights.argmax()
        for name, masses in scan.masses.items():
            if masses[index] is not None:
                yield name, masses[index], f"order {fit.order}", *of_fit
        for name, mass in scan.unmatched[index].items():
            yield name, mass, _UNMATCHED, *of_fit


def _of_average(original: ModelAverage) -> Iterator[Point]:
    for average in (original, *_repeated(original)):
        is_good = average.Q >= _ACCEPTABLE_Q and len(average.warnings) <= len(original.warnings)
        start = min(average._description.tmin)
        for name, state in named_states(average).items():
            yield name, state.mass, "average from tmin", start, is_good, average is original


def _repeated(average: ModelAverage) -> Iterator[ModelAverage]:
    """Repeat the average with earlier and later starts, up to about a third of its window."""
    description = average._description
    step = description.axis.step
    start = min(description.tmin)
    end = min(*description.tmax, abs(description.axis.period).max() / 2 or np.inf)
    stride = step * max((end - start) / step // (2 * len(_STARTS)), 1)
    for shift in stride * _STARTS:
        if shift and start + shift >= min(map(min, description.data_times)):
            with suppress(ODEError):
                yield again(average, tmin=shifted(average.tmin, shift))


def _chosen_states(names: list[str], state: Any) -> list[str]:
    if state is None:
        return [next((name for name in names if name in ("E0", "Eo0", "Eb0", "Ebo0")), names[0])]
    if not isinstance(state, str) or state not in (*names, "all"):
        raise ODEError(f"state={state!r} is not valid: choose from {[*names, 'all']}")
    return names if state == "all" else [state]
