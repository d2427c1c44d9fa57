"""The vertical range of a picture: close enough to see a plateau, whatever noise lies around it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import gvar as gv
import numpy as np

_BAND_WIDTHS = 4.0
"""A frame reaches at least this many errors of its centre to either side."""

_FEWEST_POINTS, _MOST_POINTS = 3, 8
"""The nearest third of the points set the scale, within these numbers. A few are needed to see a
plateau, and further ones only follow the noise."""

_MARGIN = 2.0
"""How much further than those points the frame reaches, to show what surrounds them."""

_WIDEST = 0.5
"""Of the centre. Points that lie further off do not belong to it."""

_NARROWEST = 1e-3
"""Of a centre without an error, so that the frame does not magnify rounding."""

_NOISIEST = 0.25
"""Masses with a larger relative error would only hide the others."""

_APPROACH = 1.5
"""The side from which the points come gets this much more room than the other."""


class Frame(NamedTuple):
    low: float
    high: float

    @property
    def height(self) -> float:
        return self.high - self.low

    def holds(self, values: Any) -> np.ndarray:
        """For each GVar, whether its mean lies inside."""
        means = np.asarray(gv.mean(values), float)
        return (means > self.low) & (means < self.high)

    def signal(self, masses: np.ndarray) -> np.ndarray:
        """For GVars by rising time, whether each says something on this scale.

        The signal ends at two noisy points in a row. Later ones have small errors only by chance.
        """
        means, errors = np.asarray(gv.mean(masses), float), np.asarray(gv.sdev(masses), float)
        clear = (errors < self.height / 2) & (errors <= _NOISIEST * np.abs(means))
        lost = ~clear[:-1] & ~clear[1:] & (np.cumsum(clear)[:-1] > 0)
        return clear & (np.cumsum(np.append(lost, False)) == 0)


def frame_around(centre: Any, series: Sequence[Any]) -> Frame:
    """For a GVar, and arrays of GVars that approach it. The best array sets the scale, and each of
    the others has at least a few points inside."""
    size = abs(centre.mean) or 1.0
    distances = [
        np.sort(np.abs(gv.mean(values) - centre.mean) + gv.sdev(values))
        for values in series
        if len(values)
    ]
    reach = 0.0
    if distances:
        best = min(_nth(d, np.clip(len(d) // 3, _FEWEST_POINTS, _MOST_POINTS)) for d in distances)
        worst = max(_nth(d, _FEWEST_POINTS) for d in distances)
        reach = min(_MARGIN * max(best, worst), _WIDEST * size)
    reach = max(reach, min(_BAND_WIDTHS * centre.sdev, size))
    if centre.sdev <= np.finfo(float).eps * size:
        reach = max(reach, _NARROWEST * size)
    below, above = (_APPROACH, 1.0) if _rises_to(centre, series) else (1.0, _APPROACH)
    return Frame(centre.mean - below * reach, centre.mean + above * reach)


def _rises_to(centre: Any, series: Sequence[Any]) -> bool:
    """Whether the early points lie below the centre, as those from a wall source do."""
    early = [gv.mean(value) for values in series for value in values[: 1 + len(values) // 4]]
    return bool(early) and bool(np.median(early) < centre.mean)


def frame_of_all(centres: Sequence[Any], frames: Sequence[Frame]) -> Frame:
    """For several GVars, each with its own frame. The wide frame of a poorly known level is cut
    to the scale of the others."""
    means, errors = gv.mean(centres), gv.sdev(centres)
    spread = float(np.ptp(means))
    most = np.maximum(max(spread / 4, min(frame.height for frame in frames)), 2 * errors)
    lows, highs = np.array(frames).T
    low = np.maximum(lows, means - most).min()
    high = np.minimum(highs, means + most).max()
    edge = spread / 15
    return Frame(float(min(low, means.min() - edge)), float(max(high, means.max() + edge)))


def _nth(rising: np.ndarray, n: int) -> float:
    return float(rising[:n][-1])
