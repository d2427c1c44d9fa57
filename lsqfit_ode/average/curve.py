"""An average as a function of time.

It holds states that are not reported, so it is kept as a table on the data's grid. At other times

    C(t) = (the reported states, each evaluated at t) + R(t),

where the remainder R is the table less those states. That is a sum of exponentials too. So it is
interpolated with the weights that reproduce every exponential on a grid of masses from the lightest
upwards, as far as the table tells them apart.
"""

from dataclasses import dataclass

import gvar as gv
import numpy as np

from ..adapters.parametrisation import evaluate
from ..data.inputs import linear_gvars
from ..exceptions import ODEError
from ..ode.axis import OSCILLATING, Axis
from ..ode.basis import Exponentials
from ..ode.model import StateTable
from ..ode.tolerances import TIME_TOLERANCE, TINY
from ..results.description import Description

GAPS = np.append(0, np.geomspace(1e-3, 8, 60))
"""The exponentials lie so far above the lightest, in units of the inverse step."""

RESOLUTION = 1e-9
"""Combinations of exponentials that are smaller than this in the table are left out."""


@dataclass(frozen=True)
class Curve:
    times: np.ndarray
    values: np.ndarray
    """They are GVars, as channel × time."""

    def evaluate(
        self, times: np.ndarray, description: Description, results: np.ndarray
    ) -> np.ndarray:
        """Return channel × time. `results` are the reported states."""
        axis, grid = description.axis, self.times
        last = max(np.abs(axis.period).max() or np.inf, grid[-1])
        if not all((times >= min(grid[0], 0)) & (times <= last) & np.isfinite(times)):
            raise ODEError(f"an average is known from t = 0 to {last:g}: give times in that range")
        distances = np.abs(times[:, None] - grid)
        values = self.values[:, distances.argmin(axis=1)]
        off_grid = distances.min(axis=1) > TIME_TOLERANCE * axis.step
        if not off_grid.any():
            return values
        both = np.append(grid, times[off_grid])
        on_grid, between = np.hsplit(evaluate(description, results, both), [len(grid)])
        masses = StateTable(description.terms, gv.mean(results)).masses.min() + GAPS / axis.step
        for channel, table in enumerate(self.values):
            weights = _weights(axis.families, axis.at(both, [channel]), masses, gv.mean(table))
            remainder = table - on_grid[channel]
            interpolated = linear_gvars(weights @ gv.mean(remainder), weights, remainder)
            values[channel, off_grid] = between[channel] + interpolated
        return values


def _weights(
    families: tuple[int, ...], points: Axis, masses: np.ndarray, table: np.ndarray
) -> np.ndarray:
    """The weights lead from the first `points`, at which the `table` is known, to the others.
    Oscillating states make that less precise, so they are allowed for only if the table needs
    them."""
    count, smooth = len(table), [family for family in families if not family & OSCILLATING]
    for kinds in (smooth, families):
        signals = np.concatenate(Exponentials.on(points, kinds).signals(masses[:, None]))
        scale = np.abs(signals).max(axis=0) + TINY
        known, wanted = np.split(signals / scale, [count], axis=1)
        inverse, relative = np.linalg.pinv(known, RESOLUTION), table / scale[:count]
        if np.allclose(relative @ inverse @ known, relative, RESOLUTION**0.5, 0):
            break
    return (inverse @ wanted).T * scale[count:, None] / scale[:count]
