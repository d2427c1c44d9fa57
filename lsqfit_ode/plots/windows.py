"""A mass against the start of the window."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np

from ..average.again import again
from ..average.result import ModelAverage
from ..average.scan_result import Scan
from ..exceptions import ODEError
from ..results.sensitivity import shifted
from ..results.tables import number
from .canvas import GREY, Canvas, frame_of, offsets, require

_ACCEPTABLE_Q = 0.05
"""A fit with a smaller Q usually counts as poor."""

_RING = 120
"""The ring around the chosen fit has this area, in square points."""

_UNMATCHED = "another state"

_STARTS = range(-2, 7)
"""An average is repeated with its window started so many strides later."""

Point = tuple[str, float, bool, str, Any]
"""A point has its series, its tmin, whether its fit is good, and a state's name and mass."""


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
        source, chosen = "model average", _of_average(result, result)
        every: Iterator[Point] = chain(chosen, _repeated(result))
    else:
        source, chosen = "best fit", _of_fit(result, result.weights.argmax())
        every = (point for index in range(len(result)) for point in _of_fit(result, index))
    names = _chosen_states([name for *_, name, _ in chosen], state)
    points = [point for point in every if point[-2] in names or state == "all"]
    titles, starts, good, states, masses = map(np.array, zip(*points))
    series, step = list(dict.fromkeys(titles)), min(np.diff(np.unique(starts)), default=1)
    canvas, shifts = Canvas(ax), dict(zip(series, offsets(len(series), step)))
    for index, title in enumerate(series):
        style = {"color": GREY, "marker": "x"} if title == _UNMATCHED else canvas.style(index)
        own = titles == title
        canvas.points(starts[own] + shifts[title], masses[own], style, title, good[own])
    plateaus: list[Any] = []
    for title, start, _, name, mass in chosen:
        if name in names:
            text = f"{source}: {name} = {number(mass)}" if len(names) == 1 else source
            canvas.band(mass, "" if plateaus else text)
            canvas.ax.scatter(start + shifts[title], mass.mean, _RING, fc="none", ec="black")
            plateaus.append((mass, masses[good & (states == name)]))
    canvas.show_times(starts, step / 2)
    xlabel, ylabel = getattr(result, "start_name", "tmin"), names[0] if len(names) == 1 else "mass"
    return canvas.finish(xlabel, ylabel, frame_of(plateaus), starts)


def _of_fit(scan: Scan, index: int) -> list[Point]:
    fit, matched = scan.fits[index], {name: column[index] for name, column in scan.masses.items()}
    return [
        (title, fit.tmin, fit.Q >= _ACCEPTABLE_Q, name, mass)
        for title, masses in ((f"order {fit.order}", matched), (_UNMATCHED, scan.unmatched[index]))
        for name, mass in masses.items()
        if mass is not None
    ]


def _of_average(average: ModelAverage, original: ModelAverage) -> list[Point]:
    is_good = average.Q >= _ACCEPTABLE_Q and len(average.warnings) <= len(original.warnings)
    start, rows = min(average._description.tmin), average._brief_rows()
    return [("average from tmin", start, is_good, row["state"], row["mass"]) for row in rows]


def _repeated(average: ModelAverage) -> Iterator[Point]:
    """Repeat the average with earlier and later starts, up to about a third of its window."""
    description = average._description
    step, start = description.axis.step, min(description.tmin)
    end = min(*description.tmax, abs(description.axis.period).max() / 2 or np.inf)
    stride = step * max((end - start) / step // (2 * len(_STARTS)), 1)
    for shift in stride * np.array(_STARTS):
        if shift and start + shift >= min(map(min, description.data_times)):
            with suppress(ODEError):
                yield from _of_average(again(average, tmin=shifted(average.tmin, shift)), average)


def _chosen_states(names: list[str], state: Any) -> list[str]:
    if state is None:
        return [next((name for name in names if name in ("E0", "Eo0", "Eb0", "Ebo0")), names[0])]
    if not isinstance(state, str) or state not in (*names, "all"):
        raise ODEError(f"state={state!r} is not valid: choose from {[*names, 'all']}")
    return names if state == "all" else [state]
