"""The principal correlators λ(t) of the GEVP, followed through time by their eigenvectors."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array, diags_array, eye_array, kron

from .block import Eigenvectors
from .local_mass import ratio_masses
from .matrices import Matrices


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
