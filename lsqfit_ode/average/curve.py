"""An average as a function of time. It holds states that are not reported, so it is a table."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.gvars import linear_gvars
from ..exceptions import ODEError
from ..ode.axis import Axis


@dataclass(frozen=True)
class Curve:
    times: np.ndarray
    values: np.ndarray
    """GVars, as channel × time."""

    def at(self, times: np.ndarray, axis: Axis, ground: Any) -> np.ndarray:
        """Channel × time. Between the entries, a cubic spline through their ratio to the `ground`
        state; beyond those of an open correlator, the ground state alone."""
        from scipy.interpolate import CubicSpline

        last = np.inf if not axis.period.any() else np.abs(axis.period).max()
        if not ((times >= min(self.times[0], 0)) & (times <= last)).all():
            raise ODEError(f"an average is known from t = 0 to {last:g}: give times in that range")
        inside = np.minimum(times, self.times[-1]) if last == np.inf else times
        weights = CubicSpline(self.times, np.eye(len(self.times)))(inside)
        on_grid = np.isclose(inside[:, None], self.times, rtol=0, atol=1e-9 * axis.step)
        found = []
        for values, period in zip(self.values, np.abs(axis.period)):
            wanted, known = (
                np.logaddexp(-ground.mean * t, ground.mean * (t - period) if period else -np.inf)
                for t in (inside, self.times)
            )
            own = np.where(np.abs(weights) > 1e-9, weights * np.exp(wanted[:, None] - known), 0)
            own = np.where(on_grid.any(axis=1, keepdims=True), on_grid, own)
            means = own @ np.array([value.mean for value in values])
            found.append(linear_gvars(means, own, values))
        return np.array(found) * np.exp(-ground * (times - inside))
