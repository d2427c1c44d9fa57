"""Noisy data made ready for fitting under one time symmetry."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from ..core.weights import Weights
from ..exceptions import Doubt, ODEError
from ..intake.measurements import Measurements
from ..intake.points import Points
from ..options import Options
from ..tuning.statistics import PURE_NOISE
from .weighting import choose_weights, sample_count

NO_SIGNAL = "no signal"


@dataclass(frozen=True)
class Setup:
    data: Measurements
    options: Options
    points: Points
    """Those of the widest window."""
    count: float | None
    weights: Weights
    sizes: list[int]

    @classmethod
    def of(cls, data: Measurements, points: Points, options: Options, sizes: list[int]) -> "Setup":
        points = points.take(slice(sizes[0]))
        count = sample_count(data, points)
        weights = choose_weights(points, data, count, options)
        return cls(data, options, points, count, weights, sizes)

    def window(self, size: int) -> tuple[Points, Weights]:
        """A window with the weights that it would get on its own."""
        if size == len(self.points):
            return self.points, self.weights
        points = self.points.take(slice(size))
        return points, choose_weights(points, self.data, self.count, self.options)

    def require_signal(self) -> None:
        whitened = self.weights.whitener @ self.points.mean
        strongest = np.max(np.abs(self.points.mean) / np.sqrt(np.diag(self.points.floored_cov)))
        if chdtrc(len(whitened), whitened @ whitened) > PURE_NOISE and strongest < 7:
            text = (
                "the data in the window is consistent with pure noise: lower tmin, or gather "
                "more samples"
            )
            raise ODEError(Doubt(text, NO_SIGNAL))
