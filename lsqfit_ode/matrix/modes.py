"""The noise of the data as independent modes, and the way back from those to GVars.

Every number is its mean + Σ_m a_m η_m, and the a_m are its fluctuations. All work on a matrix is
dense algebra on arrays whose last axis holds the mean and two sets of modes:

- The first few are the errors of factors on the data, such as Z. They reach the results, but no
  weight and no choice.
- The others are unit normals, which shape the weights. For samples they are the inputs of the
  chain. For other GVars they come from a Cholesky decomposition of the covariance.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular

from ..data.estimate import Estimate
from ..data.inputs import slopes_by
from ..data.loading import MOST_FACTORS
from ..data.measurements import Channel, rank_of
from ..data.source import Source
from ..ode.linalg import gram_of
from ..ode.tolerances import TINY
from ..undocumented import primaries_of

SMALLEST_PIVOT = 1e-14
"""A direction of a correlation matrix with less variance is rounding."""

WEIGHED = slice(1 + MOST_FACTORS, None)
"""These places of the last axis hold the modes that shape the weights."""


class Modes:
    def __init__(self, source: Source) -> None:
        self.source, data = source, source.measurements
        self._pivots = np.zeros(0, int)
        """The errors of these entries of the data fix the modes that are not the chain's."""
        self._of_factors = np.zeros((len(data.mean), MOST_FACTORS))
        self.factor = self._decomposed() if source.inputs is None else data.fluctuations
        """Entry × mode, for the modes that shape the weights."""
        self.of_chain = slice(MOST_FACTORS, MOST_FACTORS + self.factor.shape[1])
        if source.inputs is not None and data.partial_cov:
            self._find_factors(np.setdiff1d(primaries_of(source.gvars), source.inputs.indices))

    def _decomposed(self) -> np.ndarray:
        data = self.source.measurements
        unit = np.where(data.sdev > 0, data.sdev, 1.0)
        triangle, order, rank, _ = lapack.dpstrf(
            data.cov / np.outer(unit, unit), lower=True, tol=SMALLEST_PIVOT
        )
        self._pivots = order[:rank] - 1
        return np.tril(triangle)[np.argsort(order), :rank] * unit[:, None]

    def _find_factors(self, primaries: np.ndarray) -> None:
        """Each mode is what these `primaries` add to one pivot. All other entries follow those."""
        slopes = slopes_by(self.source.gvars, primaries)
        unit = np.linalg.norm(slopes, axis=1) + TINY
        order = qr(slopes.T / unit, mode="r", pivoting=True)[1]
        self._pivots = pivots = order[: min(rank_of(slopes), MOST_FACTORS)]
        inverse = np.linalg.pinv(slopes[pivots] / unit[pivots, None]) / unit[pivots]
        self._of_factors[:, : len(pivots)] = slopes @ inverse

    def at(self, entries: np.ndarray) -> np.ndarray:
        """Return entry × (mean, fluctuations)."""
        mean = self.source.measurements.mean
        return np.column_stack([mean[entries], self._of_factors[entries], self.factor[entries]])

    def gvars(self, values: np.ndarray) -> np.ndarray:
        """The last axis of `values` holds a mean and its fluctuations."""
        mean, of_factors, weighed = np.hsplit(
            values.reshape(-1, values.shape[-1]), [1, WEIGHED.start]
        )
        jacobian, by_sample = of_factors[:, : len(self._pivots)], None
        if self.source.inputs is not None:
            by_sample = weighed
        elif len(self._pivots):
            triangle = self.factor[self._pivots]
            jacobian = solve_triangular(triangle.T, weighed.T, check_finite=False).T
        estimate = Estimate(mean.ravel(), jacobian, mean[:, :0], by_sample)
        return estimate.tied(self.source, self._pivots).reshape(values.shape[:-1])

    def deviations(self, fluctuations: np.ndarray) -> np.ndarray | None:
        """Return sample × number, if the data has samples."""
        chain = self.source.measurements.chain
        if chain is None or self.source.inputs is None:
            return None
        return np.ascontiguousarray(chain.deviations(fluctuations[:, self.of_chain]).T)

    def correlator(self, times: np.ndarray, values: np.ndarray, period: float) -> Source:
        """Return data for a fit, which keeps the samples of the matrix and implies its period."""
        data, mean, deviations = (
            self.source.measurements,
            values[:, 0],
            self.deviations(values[:, 1:]),
        )
        measurements = replace(
            data,
            channels=(Channel((), times, 0),),
            mean=mean,
            cov=gram_of(values[:, WEIGHED]),
            rows=None if deviations is None else mean + deviations,
            factor=None,
            precise=None,
        )
        only_samples = deviations is not None and not data.partial_cov
        source = self.source._like(measurements, None if only_samples else self.gvars(values))
        source.implied = {"tp": float(period) or None}
        return source
