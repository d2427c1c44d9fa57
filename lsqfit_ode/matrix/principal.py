"""The principal correlators λ(t) of the GEVP, followed through time by their eigenvectors."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array, diags_array, eye_array, kron

from .block_ode import Eigenvectors
from .matrices import Matrices

_BISECTIONS = 64


def shifted(matrices: Matrices) -> Matrices:
    """C(t) - C(t + 1), in which a constant cancels and a cosh becomes a sinh."""
    count, period = len(matrices.times), matrices.period
    difference = eye_array(count - 1, count) - eye_array(count - 1, count, k=1)
    mixing = kron(difference, eye_array(matrices.size**2), format="csr")
    found = matrices.combined(matrices.times[:-1], matrices.size, mixing)
    return replace(found, period=-np.sign(period) * (abs(period) - matrices.step))


class Principal:
    """Arrays are state × time."""

    def __init__(self, reference: Eigenvectors) -> None:
        self.reference, self.matrices = reference, reference.matrices
        count, length = len(reference.rows), len(self.matrices.times)
        duals = reference.vectors.conj() @ self.matrices.mean[reference.t0]
        self.values, self.likeness = np.ones((2, count, length))
        """The second is the squared overlap of each vector with that at ts."""
        self._vectors = np.repeat(reference.vectors[:, None], length, axis=1)
        for time in set(range(length)) - {reference.t0}:
            values, vectors = reference.solved_at(time)
            overlaps = np.abs(duals @ vectors.T) ** 2
            states, order = linear_sum_assignment(-overlaps)
            self.values[:, time], self._vectors[:, time] = values[order], vectors[order]
            self.likeness[:, time] = overlaps[states, order]
        self.masses, self.slopes = ratio_masses(
            self.values, self.matrices.times, self.matrices.period
        )
        """The effective masses, and their derivatives by the logarithm of λ(t) / λ(t + 1)."""

    def jacobian(self, state: int) -> csr_array:
        """Time × entry: δλ = v† (δC(t) - λ δC(t0)) v."""
        own, bilinear = self._vectors[state], self.matrices.bilinear
        at_t0 = diags_array(self.values[state]) @ bilinear(self.reference.t0, own, own)
        return csr_array((bilinear(np.arange(len(own)), own, own) - at_t0).real)

    def rounding(self, state: int) -> np.ndarray:
        """The error that the last digit of the data gives to λ."""
        norms, own = (
            np.sqrt(np.abs(np.einsum("tii->ti", self.matrices.mean))),
            np.abs(self._vectors[state]),
        )
        at_t0 = np.abs(self.values[state]) * (own @ norms[self.reference.t0]) ** 2
        return self.matrices.rounding * np.hypot((own * norms).sum(axis=1) ** 2, at_t0)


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
