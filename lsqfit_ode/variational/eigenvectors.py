"""The generalised eigenvalue problem C(t) v = λ C(t0) v, with its derivatives by the data."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import linear_sum_assignment

LINEAR_SIGNAL = 5.0
"""The signal to noise down to which an eigenvalue is linear in the data."""

_LEAST_INDEPENDENCE = 1e-12


@dataclass(frozen=True)
class Matrices:
    """Symmetric matrices by time, whose elements are entries of one vector of points."""

    index: np.ndarray
    """Time × source × sink."""
    mean: np.ndarray
    cov: np.ndarray

    def at(self, time: int) -> np.ndarray:
        return self.mean[self.index[time]]

    def gradient(self, time: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Of left · C(time) · right, by the points."""
        products = np.outer(left, right).ravel()
        return np.bincount(self.index[time].ravel(), products, len(self.mean))

    def of_sources(self, kept: list[int]) -> "Matrices":
        return Matrices(self.index[:, kept][:, :, kept], self.mean, self.cov)


def independent_sources(matrices: Matrices, time: int, significance: float) -> list[int]:
    """Sources on which the matrix is positive definite, by `significance` times its errors.

    A Cholesky decomposition that takes the most significant pivot first.
    """
    matrix, entries = matrices.at(time), matrices.index[time].ravel()
    cov = matrices.cov[np.ix_(entries, entries)]
    remainders = dict(enumerate(np.eye(len(matrix))))
    kept: list[int] = []

    def strength(source: int) -> float:
        vector = remainders[source]
        pivot, slope = vector @ matrix @ vector, np.outer(vector, vector).ravel()
        if pivot <= _LEAST_INDEPENDENCE * abs(matrix[source, source]):
            return 0.0
        return float(pivot / np.sqrt(max(slope @ cov @ slope, (1e-16 * pivot) ** 2, 1e-300)))

    while remainders and strength(best := max(remainders, key=strength)) > significance:
        kept.append(best)
        vector = remainders.pop(best)
        dual = matrix @ vector / (vector @ matrix @ vector)
        remainders = {source: w - (w @ dual) * vector for source, w in remainders.items()}
    return sorted(kept)


class Eigensystem:
    """States are numbered by falling eigenvalue at `ts`, and followed by their eigenvectors."""

    def __init__(self, matrices: Matrices, t0: int, ts: int) -> None:
        """The matrix at `t0` must be positive definite. Times are indices."""
        self._matrices, self._t0, self._ts = matrices, t0, ts
        metric = matrices.at(t0)
        reference = _numbered_vectors(matrices, t0, ts)
        # The sign that makes the overlap with the first source positive.
        reference = reference * np.where(reference @ metric[0] < 0, -1, 1)[:, None]
        count, length = len(metric), len(matrices.index)
        self.values = np.ones((count, length))
        self.vectors = np.repeat(reference[:, None], length, axis=1)
        """State × time × source, with v · C(t0) · v = 1."""
        self.likeness = np.ones((count, length))
        """The squared overlap of each vector with that at `ts`."""
        for time in range(length):
            if time != t0:
                values, vectors = eigh(matrices.at(time), metric)
                overlaps = reference @ metric @ vectors
                states, order = linear_sum_assignment(-(overlaps**2))
                signs = np.where(overlaps[states, order] < 0, -1, 1)[:, None]
                self.values[:, time] = values[order]
                self.vectors[:, time] = vectors.T[order] * signs
                self.likeness[:, time] = overlaps[states, order] ** 2

    def renumbered(self, order: list[int]) -> "Eigensystem":
        other = copy(self)
        for name in ("values", "vectors", "likeness", "value_jacobian"):
            setattr(other, name, getattr(self, name)[order])
        return other

    @cached_property
    def value_jacobian(self) -> np.ndarray:
        """State × time × point: δλ = v · (δC(t) - λ δC(t0)) · v."""
        count, length = self.values.shape
        return np.array(
            [
                [self._shift(n, self.vectors[n, time], time) for time in range(length)]
                for n in range(count)
            ]
        )

    def vector_jacobian(self) -> np.ndarray:
        """State × source × point at `ts`, by first-order perturbation theory."""
        values, vectors = self.values[:, self._ts], self.vectors[:, self._ts]
        jacobian = np.zeros((*vectors.shape, len(self._matrices.mean)))
        for n, own in enumerate(vectors):
            jacobian[n] -= np.outer(own, self._matrices.gradient(self._t0, own, own)) / 2
            for m, other in enumerate(vectors):
                # Within a degenerate pair any mixture is an eigenvector.
                if values[m] != values[n]:
                    mixing = self._shift(n, other, self._ts) / (values[n] - values[m])
                    jacobian[n] += np.outer(other, mixing)
        return jacobian

    def _shift(self, state: int, left: np.ndarray, time: int) -> np.ndarray:
        own, gradient = self.vectors[state, time], self._matrices.gradient
        return gradient(time, left, own) - self.values[state, time] * gradient(self._t0, left, own)


def _numbered_vectors(matrices: Matrices, t0: int, ts: int) -> np.ndarray:
    """State × source. A direction of pure noise can have any eigenvalue, and must not lead."""
    values, vectors = eigh(matrices.at(ts), matrices.at(t0))
    slopes = np.array([matrices.gradient(t0, v, v) for v in vectors.T])
    noisy = ((slopes @ matrices.cov) * slopes).sum(axis=1) > 1 / 3**2
    return vectors.T[np.lexsort((-values, noisy))]
