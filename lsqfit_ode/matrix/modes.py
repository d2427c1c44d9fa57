"""The noise of the data as independent modes, and the way back from those to GVars.

Every number is its mean + Σ_m a_m η_m, and the a_m are its fluctuations. All work on a matrix is
dense algebra on arrays whose last axis holds the mean and two sets of modes:

- The first few are the errors of factors on the data, such as Z. They reach the results, but no
  weight and no choice.
- The others are unit normals, which shape the weights. For samples they are the inputs of the
  chain. For other GVars they come from a Cholesky decomposition of the covariance.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular

from ..data.estimate import Estimate
from ..data.inputs import slopes_by
from ..data.loading import MOST_FACTORS
from ..data.measurements import Channel, rank_of
from ..data.source import Source
from ..ode.linalg import gram_of, lengths
from ..undocumented import primaries_of

SMALLEST_PIVOT = 1e-14
"""A direction of a correlation matrix with less variance is rounding."""

WEIGHED = slice(1 + MOST_FACTORS, None)
"""These places of the last axis hold the modes that shape the weights."""


class Modes:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.data = data = source.measurements
        self.chain: Any = source.inputs and data.chain
        """It is None unless the modes are those of samples."""
        self._pivots = np.zeros(0, int)
        """The errors of these entries of the data fix the modes that are not the chain's."""
        self._of_factors = np.zeros((len(data.mean), MOST_FACTORS))
        if source.inputs is None:
            unit = np.where(data.sdev > 0, data.sdev, 1.0)
            triangle, order, rank, _ = lapack.dpstrf(
                data.cov / np.outer(unit, unit), lower=True, tol=SMALLEST_PIVOT
            )
            self._pivots = order[:rank] - 1
            self._weighed = np.tril(triangle)[np.argsort(order), :rank] * unit[:, None]
        else:
            self._weighed = data.fluctuations
            rank = self._weighed.shape[1]
            if data.partial_cov:
                self._find_factors(np.setdiff1d(primaries_of(source.gvars), source.inputs.indices))
        self.size = WEIGHED.start + rank
        """This is the length of a last axis that holds a mean and its fluctuations."""
        self.count = data.count or (rank + 1 if 2 < rank < (data.sdev > 0).sum() / 2 else None)
        """This is the number of samples. Too few behind GVars show in their covariance's rank."""

    def _find_factors(self, primaries: np.ndarray) -> None:
        """Each mode is what these `primaries` add to one pivot. All other entries follow those."""
        slopes = slopes_by(self.source.gvars, primaries)
        unit = lengths(slopes)
        directions = slopes / unit
        order = qr(directions.T, mode="r", pivoting=True)[1]
        self._pivots = pivots = order[: min(rank_of(slopes), MOST_FACTORS)]
        inverse = np.linalg.pinv(directions[pivots]) / unit[pivots].T
        self._of_factors[:, : len(pivots)] = slopes @ inverse

    def at(self, entries: slice) -> np.ndarray:
        """Return entry × (mean, fluctuations)."""
        parts = self.data.mean, self._of_factors, self._weighed
        return np.column_stack([part[entries] for part in parts])

    def gvars(self, values: np.ndarray) -> np.ndarray:
        """The last axis of `values` holds a mean and its fluctuations."""
        rows = values.reshape(-1, self.size)
        pivots = self._pivots
        jacobian = rows[:, 1 : 1 + len(pivots)]
        weighed = rows[:, WEIGHED]
        if self.source.inputs is None and len(pivots):
            jacobian = solve_triangular(self._weighed[pivots].T, weighed.T, check_finite=False).T
        estimate = Estimate(rows[:, 0], jacobian, rows[:, :0], weighed)
        return estimate.tied(self.source, pivots).reshape(values.shape[:-1])

    def deviations(self, values: np.ndarray) -> np.ndarray:
        """Return each sample's deviation from the mean, as sample × number. It needs a chain."""
        return np.ascontiguousarray(self.chain.deviations(values[:, WEIGHED]).T)

    def correlator(self, times: np.ndarray, values: np.ndarray, period: float) -> Source:
        """Return data for a fit, which keeps the samples of the matrix and implies its period."""
        measurements = replace(
            self.data,
            channels=(Channel((), times),),
            mean=values[:, 0],
            cov=gram_of(values[:, WEIGHED]),
            rows=values[:, 0] + self.deviations(values) if self.chain else None,
            factor=None,
            precise=None,
        )
        source = self.source._like(measurements, self.gvars(values))
        source.implied = {"tp": float(period) or None}
        return source
