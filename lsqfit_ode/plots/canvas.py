"""What all pictures share: axes, markers, bands, and text that stays text."""

from collections.abc import Sequence
from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from ..extras import import_extra
from ..fit.tables import printable

_MARKERS = "osD^v<>ph*"
_COLOURS = [f"C{index}" for index in range(10)]
_PLAIN = "\N{ZERO WIDTH SPACE}"
"""Marks our labels, and keeps matplotlib from hiding one that begins with an underscore."""


class Canvas:
    """Axes, and the entries that one picture adds to their legend."""

    def __init__(self, ax: Any) -> None:
        if ax is None:
            ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        elif not isinstance(ax, import_extra("matplotlib.axes", "plot").Axes):
            raise ODEError(f"ax={ax!r:.40} is not valid: give one matplotlib Axes, or leave it out")
        self.ax = ax
        self._earlier_limits = ax.get_ylim() if ax.has_data() else None
        # A second picture on the same axes goes on with the colours where the first stopped.
        self._styles_used = len({str(line.get_color()) for line in ax.lines} & set(_COLOURS))

    def style(self, index: int) -> dict[str, Any]:
        index += self._styles_used
        return {"color": _COLOURS[index % 10], "marker": _MARKERS[index % len(_MARKERS)]}

    def points(
        self, x: Any, values: Any, style: dict[str, Any], name: str = "", filled: Any = True
    ) -> None:
        """GVars with error bars; those not `filled` are hollow and faint."""
        x, values = np.asarray(x, float), np.asarray(values, object)
        filled = np.broadcast_to(filled, x.shape)
        for chosen, look in ((filled, {}), (~filled, {"mfc": "white", "alpha": 0.5})):
            if chosen.any():
                mean, sdev = gv.mean(values[chosen]), gv.sdev(values[chosen])
                sdev = sdev if sdev.any() else None
                how = {"ls": "", "ms": 4, "lw": 1, "label": _escaped(name)} | style | look
                self.ax.errorbar(x[chosen], mean, sdev, **how)
                name = ""

    def band(self, value: Any, name: str = "", color: str = "0.35") -> None:
        """A GVar across the whole width."""
        low, high = value.mean - value.sdev, value.mean + value.sdev
        self.ax.axhspan(low, high, color=color, alpha=0.3, lw=0, label=_escaped(name))
        self.ax.axhline(value.mean, color=color, lw=0.7)

    def area(self, x: np.ndarray, y: np.ndarray, color: str, name: str) -> None:
        self.ax.plot(x, y, color=color, lw=1, label=_escaped(name))
        self.ax.fill_between(x, y, color=color, alpha=0.25, lw=0)

    def show_range(self, low: float, high: float) -> None:
        if self._earlier_limits is not None:
            low, high = min(low, *self._earlier_limits), max(high, *self._earlier_limits)
        self.ax.set_ylim(low, high)

    def finish(self, xlabel: str, ylabel: str, whole_x: bool = False) -> Any:
        self.ax.set(xlabel=xlabel, ylabel=ylabel)
        if whole_x:
            self.ax.locator_params(axis="x", integer=True)
        handles, names = self.ax.get_legend_handles_labels()
        if handles:
            legend = self.ax.legend(fontsize="small", ncols=1 + len(handles) // 8, framealpha=0.9)
            for text, name in zip(legend.get_texts(), names):
                if name.startswith(_PLAIN):
                    text.set(text=name[1:].replace(r"\$", "$"), parse_math=False, usetex=False)
        return self.ax


def _escaped(name: str) -> str:
    """A label that stays text also in a legend that the user makes later."""
    return _PLAIN + printable(name).replace("$", r"\$") if name else "_nolegend_"


def set_title(ax: Any, text: str) -> None:
    ax.set_title(printable(text), loc="left", parse_math=False, usetex=False)


def offsets(count: int, step: float) -> np.ndarray:
    """Sideways shifts that keep series at the same times apart."""
    return (np.arange(count) - (count - 1) / 2) * step * min(0.18, 0.6 / max(count, 1))


def range_around(centres: Sequence[Any], values: Any) -> tuple[float, float]:
    """Room for the GVars `centres`, and for the better half of the `values` that lie near them."""
    means, values = gv.mean(centres), np.asarray(values, object)
    pad = 4 * float(np.max(gv.sdev(centres)))
    if len(values):
        distance = np.abs(gv.mean(values)[:, None] - means).min(axis=1)
        pad = max(pad, 3 * float(np.quantile(distance + gv.sdev(values), 0.45)))
    size = float(np.abs(means).max()) or 1.0
    pad = max(min(pad, size), 1e-3 * size * (not np.any(gv.sdev(centres))), 1e-12 * size)
    pad = max(pad, 0.15 * float(np.ptp(means)))
    return float(means.min() - pad), float(means.max() + 1.8 * pad)
