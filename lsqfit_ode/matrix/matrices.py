"""Hermitian matrices by time, as a sparse linear map of the data. No covariance is written out."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..ode.tolerances import TINY

LEAST_INDEPENDENCE = 1e-12
"""Of an operator's norm: what is left of it beside the others, above rounding."""


@dataclass(frozen=True)
class Matrices:
    times: np.ndarray
    period: float
    """As in `Axis`. If it is not zero, the times are folded."""
    size: int
    weights: csr_array
    """(Time, row, column) × entry of the data."""
    values: np.ndarray
    factor: np.ndarray
    """The mean of the entries, and a factor (entry × mode) of their covariance."""
    rounding: float

    @cached_property
    def mean(self) -> np.ndarray:
        return (self.weights @ self.values).reshape(-1, self.size, self.size)

    @property
    def step(self) -> float:
        return float(self.times[1] - self.times[0])

    def noise(self, time: int) -> np.ndarray:
        """Mode × row × column. Times are indices."""
        own = self.weights[time * self.size**2 : (time + 1) * self.size**2]
        parts = own.real @ self.factor + (
            1j * (own.imag @ self.factor) if own.dtype == complex else 0
        )
        return np.ascontiguousarray(parts.T).reshape(-1, self.size, self.size)

    def bilinear(self, times: np.ndarray | int, left: np.ndarray, right: np.ndarray) -> csr_array:
        """Row by row, the weights of the entries in left† C(time) right."""
        products = (left.conj()[..., None] * right[..., None, :]).reshape(-1, self.size**2)
        count, length = products.shape
        columns = np.broadcast_to(times, count)[:, None] * length + np.arange(length)
        shape = count, self.weights.shape[0]
        rows = csr_array((products.ravel(), columns.ravel(), length * np.arange(count + 1)), shape)
        return rows @ self.weights

    def combined(self, times: np.ndarray, size: int, mixing: csr_array) -> "Matrices":
        """Other matrices, whose elements are sums of these."""
        return replace(self, times=times, size=size, weights=csr_array(mixing @ self.weights))

    def independent(self, time: int) -> list[tuple[int, float]]:
        """Operators on which the matrix is positive, each with the signal to noise of what it adds
        to those before it: a Cholesky decomposition that takes the most significant pivot first."""
        matrix, noise = self.mean[time], self.noise(time)
        remainders = np.eye(self.size, dtype=matrix.dtype)
        found: list[tuple[int, float]] = []
        norms = np.abs(matrix.diagonal())
        for _ in range(self.size):
            pivots = np.einsum("ka,ka->k", remainders.conj() @ matrix, remainders).real
            scatter = np.linalg.norm(np.einsum("mkk->mk", noise).real, axis=0)
            # Rounding gives exact data a noise level too.
            floor = self.rounding * (np.abs(remainders) @ np.sqrt(norms)) ** 2
            strength = pivots / (np.hypot(scatter, floor) + TINY)
            strength[pivots <= LEAST_INDEPENDENCE * norms] = 0
            best = int(strength.argmax())
            if not strength[best] > 1:
                break
            found.append((best, float(min([strength[best], *(s for _, s in found[-1:])]))))
            along = remainders[best].conj() @ matrix @ remainders.T / pivots[best]
            remainders = remainders - along[:, None] * remainders[best]
            noise -= noise[:, :, best, None] * along
            noise -= noise[:, None, best] * along.conj()[:, None]
        return found

    def usable(self, time: int, significance: float) -> list[int]:
        return sorted(index for index, own in self.independent(time) if own > significance)
