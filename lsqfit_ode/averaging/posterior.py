"""A weighted sum of Gaussians, each given by its centre and by how it scatters."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.axis import Axis


@dataclass(frozen=True)
class Posterior:
    """The results are the masses of all states, then their amplitudes as channel × state."""

    weights: np.ndarray
    results: np.ndarray
    """Component × result."""
    scatter: np.ndarray
    """Component × result × unit normal."""
    curves: np.ndarray
    curve_scatter: np.ndarray
    """The same for the whitened model at the fitted points."""
    chi2: float
    """Of the data alone, averaged over the centres."""

    @property
    def effective_count(self) -> float:
        return float(1 / (self.weights @ self.weights))

    @property
    def mean(self) -> np.ndarray:
        return self.weights @ self.results

    @property
    def cov(self) -> np.ndarray:
        return self._covariance(self.results, self.scatter)

    @property
    def response(self) -> np.ndarray:
        """The derivative of `mean` by the whitened data: the covariance of results and model."""
        return self._covariance(self.curves, self.curve_scatter)

    def _covariance(self, centres: np.ndarray, scatter: np.ndarray) -> np.ndarray:
        between = (self.results - self.mean).T * self.weights @ (centres - self.weights @ centres)
        weighted = self.scatter * self.weights[:, None, None]
        return between + np.tensordot(weighted, scatter, ((0, 2), (0, 2)))

    def of(self, chosen: np.ndarray, families: list[int], axis: Axis) -> "Posterior":
        """With the `chosen` results only, followed by the model at the points of `axis`."""
        states = len(families)
        distance, sign = (table[:, None, families] for table in axis.images)
        images = sign * np.exp(-self.results[:, :states, None] * distance)
        columns, slopes = images.sum(axis=0), -(images * distance).sum(axis=0)
        values, scatter = np.empty((len(columns), len(axis))), []
        for channel, own in enumerate(axis.members):
            slots = slice(states * (1 + channel), states * (2 + channel))
            amplitudes = self.results[:, slots, None]
            values[:, own] = (columns[..., own] * amplitudes).sum(axis=1)
            by_mass = (slopes[..., own] * amplitudes).swapaxes(1, 2) @ self.scatter[:, :states]
            scatter.append(by_mass + columns[..., own].swapaxes(1, 2) @ self.scatter[:, slots])
        return replace(
            self,
            results=np.hstack([self.results[:, chosen], values]),
            scatter=np.concatenate([self.scatter[:, chosen], *scatter], axis=1),
        )
