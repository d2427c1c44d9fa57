"""The pictures of `Bounds` and of `sensitivity`."""

from typing import Any

import gvar as gv
import numpy as np

from .canvas import AS_TEXT, GREY, SHADE, Canvas, edges_of, label

_INSET = (0.15, 0.6, 0.35, 0.35)
"""χ² is drawn here within the axes: left, bottom, width and height."""


def bounds(result: Any, ax: Any) -> Any:
    """Draw the intervals against the threshold, with χ² against the energy in an inset."""
    canvas = Canvas(ax)
    curves = result._curves
    inset = canvas.ax.inset_axes(_INSET)
    intervals = np.array(curves["intervals"]).transpose(1, 2, 0)
    for index, (ends, (energies, chi2)) in enumerate(zip(intervals, curves["chi2"])):
        color = canvas.style(index)["color"]
        canvas.ax.fill_between(
            curves["thresholds"], *ends, color=color, alpha=0.5, lw=0, label=label(f"E{index}")
        )
        inset.plot(energies, chi2, color=color)
    canvas.bands(result._average, "average")
    canvas.ax.axvline(result.threshold, color=GREY, ls=":")
    inset.axhline(result._sigmas**2, color=GREY, ls=":")
    inset.set(xlabel="energy", ylabel="Δχ²", ylim=(0, 2 * result._sigmas**2))
    inset.ticklabel_format(axis="x", useOffset=False)
    inset.locator_params(nbins=2)
    ends = intervals[np.isfinite(intervals)]
    # The upper half is left to the inset.
    frame = (ends.min(), ends.max() + np.ptp(ends)) if len(ends) else None
    return canvas.finish("threshold", "energy", frame)


def sensitivity(result: Any, ax: Any) -> Any:
    """Draw the quoted number of each variation, beside the band of the original."""
    (name, original), *_ = result._original._to_quote.items()
    values = [one._to_quote[name] for one in result.values()]
    canvas = Canvas(ax)
    ax = canvas.ax
    ax.axvspan(*edges_of(original), color=GREY, alpha=SHADE, lw=0)
    places = range(len(values))
    ax.errorbar(gv.mean(values), places, xerr=gv.sdev(values), ls="", **canvas.style(0))
    ax.set_yticks(places, list(result), **AS_TEXT)
    ax.invert_yaxis()
    ax.ticklabel_format(axis="x", useOffset=False)
    return canvas.finish(name, "")
