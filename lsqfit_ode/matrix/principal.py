"""The principal correlators λ(t) of the GEVP, followed through time by their eigenvectors."""

from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment

from .block_ode import Eigenvectors

_BISECTIONS = 64
"""They exhaust the digits of a double."""


class Principal:
    """Arrays are state × time."""

    def __init__(self, reference: Eigenvectors) -> None:
        self.reference, self.matrices = reference, reference.matrices
        count, length = len(reference.rows), len(self.matrices.times)
        duals = reference.vectors.conj() @ self.matrices.mean[reference.t0]
        self.values = np.ones((count, length))
        self._vectors = np.repeat(reference.vectors[:, None], length, axis=1)
        for time in set(range(length)) - {reference.t0}:
            values, _, vectors = reference.solved_at(time)
            overlaps = np.abs(duals @ vectors.T) ** 2
            _, order = linear_sum_assignment(-overlaps)
            self.values[:, time], self._vectors[:, time] = values[order], vectors[order]
        self.masses, self.slopes = ratio_masses(
            self.values, self.matrices.times, self.matrices.period
        )
        """The effective masses, and their derivatives by the logarithm of λ(t) / λ(t + 1)."""

    @cached_property
    def fluctuations(self) -> np.ndarray:
        """State × time × mode: δλ = v† (δC(t) - λ δC(t0)) v."""
        noise, by_time = self.matrices.elements.noise, []
        for time, vectors in enumerate(self._vectors.swapaxes(0, 1)):
            products = (vectors.conj()[:, :, None] * vectors[:, None]).reshape(len(vectors), -1)
            now, at_t0 = (
                products @ noise[t].reshape(products.shape[1], -1)
                for t in (time, self.reference.t0)
            )
            by_time.append((now - self.values[:, time, None] * at_t0).real)
        return np.stack(by_time, axis=1)

    def rounding(self, state: int) -> np.ndarray:
        """The error that the last digit of the data gives to λ."""
        norms = np.sqrt(np.abs(np.einsum("tii->ti", self.matrices.mean)))
        sizes = np.abs(self._vectors[state])
        at_t0 = np.abs(self.values[state]) * (sizes @ norms[self.reference.t0]) ** 2
        return self.matrices.elements.rounding * np.hypot((sizes * norms).sum(axis=1) ** 2, at_t0)


def ratio_masses(
    values: np.ndarray, times: np.ndarray, period: float
) -> tuple[np.ndarray, np.ndarray]:
    """Masses from ... × time, and their derivatives by log(values[t] / values[t + 1]).

    The state is an exponential, a cosh (period > 0) or a sinh (period < 0) up to half the period.
    The result is NaN where no positive mass fits, and at the last time.
    """
    step, parity = times[1] - times[0], np.sign(period)
    here, ahead = abs(period) - 2 * times[:-1], abs(period) - 2 * times[1:]

    def logarithm(mass: np.ndarray) -> np.ndarray:
        if not period:
            return mass * step
        near, far = (1 + parity + parity * np.expm1(-mass * x) for x in (here, ahead))
        return mass * step + np.log(near / far)

    with np.errstate(all="ignore"):
        target = np.log(values[..., :-1] / values[..., 1:])
        exists = (values[..., 1:] > 0) & np.isfinite(target)
        low = np.full(target.shape, 1e-6 / (abs(period) + step))
        exists &= target > logarithm(low)
        high = (np.where(exists, target, 0) + 1) / step
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            above = logarithm(middle) > target
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        slope = np.full(target.shape, step)
        if period:
            near, far = (x / (parity * np.exp(high * x) + 1) for x in (here, ahead))
            slope += far - near
        last = np.full((*target.shape[:-1], 1), np.nan)
        masses, slopes = (np.where(exists, x, np.nan) for x in (high, 1 / slope))
    return np.append(masses, last, axis=-1), np.append(slopes, last, axis=-1)
