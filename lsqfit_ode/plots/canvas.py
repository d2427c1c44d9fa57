"""What all pictures share: axes, markers, bands, frames, and text that stays text."""

import math
from collections.abc import Collection, Iterable, Iterator
from sys import float_info
from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from ..extras import import_extra
from ..results.description import state_names
from ..results.tables import printable

GREY = "0.35"
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}

_MARKERS = "osD^v<>ph*"
_POINTS = {"ls": "", "ms": 4, "lw": 1}
_HOLLOW = {"mfc": "white", "alpha": 0.5}
SHADE = 0.25
"""Bands have this opacity."""

_PLAIN = "\N{ZERO WIDTH SPACE}"
"""It marks our labels, and keeps matplotlib from hiding one that begins with an underscore."""

_LINE = 60
"""So many letters of a legend fit across axes of the usual size."""

_ROW_HEIGHT = 0.08
"""A row of the legend takes this share of the frame, at its top."""

_NEAREST = 0.3
"""This share of a series sets the scale of its frame. The others only follow the noise."""

_NARROWEST = 1e-3
"""A frame spans at least this share of a mass without an error, so it does not magnify rounding."""

Frame = tuple[float, float]


class Canvas:
    """A canvas holds the axes, and what one picture adds to them."""

    def __init__(self, ax: Any) -> None:
        if ax is None:
            _, ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
        elif not isinstance(ax, import_extra("matplotlib.axes", "plot").Axes):
            raise ODEError(f"ax={ax!r:.40} is not valid: give one matplotlib Axes, or leave it out")
        self.ax = ax
        # A second picture on the same axes keeps the first in view, and goes on with its colours.
        self._earlier = (ax.get_xlim(), ax.get_ylim()) if ax.has_data() else ((), ())
        self._styles_used = len({str(line.get_color()) for line in ax.lines} - {GREY})

    def style(self, index: int) -> dict[str, Any]:
        index += self._styles_used
        return {"color": f"C{index}", "marker": _MARKERS[index % len(_MARKERS)]}

    def side_by_side(self, series: Collection[Any], step: float) -> Iterator[tuple[Any, Any, Any]]:
        """Yield each series with its style, and a shift in x that keeps it clear of the others."""
        count = len(series)
        for index, one in enumerate(series):
            yield one, self.style(index), step * (index - (count - 1) / 2) / (2 * count + 2)

    def points(self, x: Any, values: Any, style: Any, name: str, filled: Any = True) -> None:
        """Draw GVars with error bars. Those that are not `filled` are hollow and faint."""
        filled = np.full(len(x), filled)
        for chosen, look in ((filled, style), (~filled, style | _HOLLOW)):
            if len(y := values[chosen]):
                how = _POINTS | look
                self.ax.errorbar(x[chosen], gv.mean(y), gv.sdev(y), label=label(name), **how)
                name = ""

    def bands(self, values: Any, name: str = "", color: str = GREY) -> None:
        """Draw GVars across the whole width. They share one entry in the legend."""
        for value in values:
            self.ax.axhspan(*edges_of(value), color=color, alpha=SHADE, lw=0, label=label(name))
            self.ax.axhline(value.mean, color=color, lw=0.5)
            name = ""

    def curve(self, x: Any, values: Any, style: Any) -> None:
        """Draw GVars as a line within its error. Those that are NaN are left out."""
        known = is_known(values)
        self.area(x[known], gv.mean(values[known]), edges_of(values[known]), style)

    def area(self, x: Any, y: Any, edges: Any, style: Any, name: str = "") -> None:
        """Draw a line, and shade what lies between the two `edges`."""
        self.ax.plot(x, y, color=style["color"], lw=1, label=label(name))
        self.ax.fill_between(x, *edges, color=style["color"], alpha=SHADE, lw=0)

    def show_times(self, times: Any, step: float) -> None:
        self.ax.set_xlim(span(min(times) - step, max(times) + step, *self._earlier[0]))

    def finish(self, xlabel: str, ylabel: str, frame: Any = None, grid: Any = None) -> Any:
        """The `frame` of y gets a margin, and room for the legend. Where the `grid` of x is whole,
        so are the ticks."""
        ax = self.ax
        ax.set(xlabel=xlabel, ylabel=ylabel)
        if grid is not None and not np.any(grid % 1):
            ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        rows = self._add_legend()
        if frame is not None:
            low, high = frame
            row = (high - low) * _ROW_HEIGHT
            ax.set_ylim(span(low - row, high + row * (1 + rows), *self._earlier[1]))
            # Ticks of a narrow frame would otherwise be offsets from a number in the corner.
            if ax.get_yscale() == "linear":
                ax.ticklabel_format(axis="y", useOffset=False)
        return ax

    def _add_legend(self) -> int:
        """Add the legend, and return its number of rows."""
        _, names = self.ax.get_legend_handles_labels()
        if not names:
            return 0
        # A marker and the space between columns take the room of some letters.
        columns = max(_LINE // len(max(names, key=len) + "marker"), 1)
        legend = self.ax.legend(
            loc="upper right", fontsize="small", ncols=columns, handlelength=1, columnspacing=1
        )
        # A legend that is too large must not squeeze the axes.
        legend.set_in_layout(False)
        for text, name in zip(legend.get_texts(), names):
            if name.startswith(_PLAIN):
                text.set(text=name[1:].replace(r"\$", "$"), **AS_TEXT)
        return math.ceil(len(names) / columns)


def label(name: str) -> str:
    """Return a label that stays text also in a legend that the user makes later."""
    return _PLAIN + printable(name).replace("$", r"\$") if name else "_nolegend_"


def require(subject: Any, kind: Any, advice: str) -> Any:
    """Return the subject of a picture, if it is of this kind. A refined fit stands for its
    spectrum."""
    subject = getattr(subject, "spectrum", subject)
    if not isinstance(subject, kind):
        raise ODEError(f"this picture needs {advice}, not a {type(subject).__name__}")
    return subject


def named_states(result: Any) -> dict[str, Any]:
    return dict(zip(state_names(result._description.terms), result.states))


def is_known(values: Any) -> np.ndarray:
    """NaN stands for a GVar that is missing."""
    return np.isfinite(gv.mean(values))


def edges_of(values: Any) -> tuple[Any, Any]:
    return gv.mean(values) - gv.sdev(values), gv.mean(values) + gv.sdev(values)


def span(*values: float) -> Frame:
    return min(values), max(values)


def least_step(x: np.ndarray) -> float:
    return min(np.diff(np.unique(x)), default=1)


def signal(masses: np.ndarray, largest_error: Any = np.inf) -> np.ndarray:
    """Tell which of the masses, by rising time, stand out of the noise.

    The signal ends at two noisy points in a row. Later ones have small errors only by chance.
    """
    clear = gv.sdev(masses) <= np.minimum(largest_error, abs(gv.mean(masses)) * _NEAREST)
    for index in range(clear.argmax(), len(clear)):
        if not any(clear[index : index + 2]):
            clear[index:] = False
    return clear


def frame_of(plateaus: Iterable[tuple[Any, Any]]) -> Frame:
    """Return the frame for pairs of a GVar and an array of GVars that approach it.

    It holds two errors around each GVar, and the points up to twice as far as the nearest ones.
    """
    shown = []
    for centre, values in plateaus:
        size = abs(centre.mean) or 1.0
        error = centre.sdev if centre.sdev > float_info.epsilon * size else _NARROWEST * size
        shown.append(gv.gvar(centre.mean, 2 * error))
        if len(values):
            distances = abs(gv.mean(values) - centre.mean) + gv.sdev(values)
            reach = min(2 * np.quantile(distances, _NEAREST, method="higher"), size / 2)
            shown.extend(values[distances <= max(reach, 2 * centre.sdev)])
    return span(*np.ravel(edges_of(shown)))
