"""The block form of the ODE, whose coefficients are matrices.

Let D be the shift C(t + 1), with eigenvalue exp(-E), or for mirrored data the mean of C(t ± 1),
with eigenvalue cosh E. The equation of order p is D^p C + Σ_k X_k D^k C = 0, the paper's eq. 10
(arXiv:1907.09926) for n × n matrices. Its roots are those of the generalised eigenvalue problem

    H(ts) v = λ H(t0) v,    H_ij(t) = D^(i+j) C(t),    i, j < p,

which for p = 1 is the GEVP, and holds up to p n states. Roots that nearly coincide stay apart,
because their vectors differ. The rank follows the noise: rows of H that add no signal are left out.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array, kron

from ..ode.tolerances import TIME_TOLERANCE, TINY
from .matrices import Matrices

LINEAR_SIGNAL, LEAST_PIVOT = 5.0, 2.0
"""Signal to noise of a direction of the matrix: down to which an eigenvalue is linear in the data,
and below which the GEVP prunes it."""

WAY_TO_NOISE = (0.6, 0.33)
"""For each order: t0 lies this share of the way to where noise swallows the first direction of
the matrix. The second order removes more states by itself, and is noisier."""

LOOSEST_LEVEL = 0.25
"""The relative error beyond which an excited level is not reported, nor any above it."""


def block_matrices(matrices: Matrices, order: int) -> Matrices:
    """H(t), at the times where all its blocks exist."""
    if order == 1:
        return matrices
    size, length, mirrored = matrices.size, len(matrices.times), bool(matrices.period)
    shift = np.eye(length, k=1)
    shift = (shift + shift.T) / 2 if mirrored else shift
    reach = 2 * (order - 1)
    # The slice at the source holds contact terms, which must not spread.
    kept = slice((reach + int(matrices.times[0] == 0)) * mirrored, length - reach)
    large, mixing = order * size, None
    for i, j in product(range(order), repeat=2):
        rows = (large * (i * size + np.arange(size))[:, None] + j * size + np.arange(size)).ravel()
        place = csr_array((np.ones(size**2), (rows, np.arange(size**2))), (large**2, size**2))
        block = kron(csr_array(np.linalg.matrix_power(shift, i + j)[kept]), place, format="csr")
        mixing = block if mixing is None else mixing + block
    return matrices.combined(matrices.times[kept], large, mixing)


def without(matrices: Matrices, excluded: list[int]) -> Matrices:
    """With zeros for these operators, so that they are pruned."""
    used = ~np.isin(np.arange(matrices.size), excluded)
    kept = np.tile(np.outer(used, used).ravel(), len(matrices.times))
    return (
        replace(matrices, weights=csr_array(matrices.weights.multiply(kept[:, None])))
        if excluded
        else matrices
    )


def clear_times(matrices: Matrices, last: float = np.inf) -> np.ndarray:
    """The indices of the times at which the most directions of the matrix stand above the noise."""
    times = matrices.times[matrices.times <= last]
    # The slice at the source holds contact terms.
    first = int(times[0] <= 0 and len(times) > 2) if len(times) else 0
    ranks: list[tuple[int, int]] = []
    for time in range(first, max(min(len(times) * 2 // 3, len(times) - 1), first + 1)):
        strengths = np.array([own for _, own in matrices.independent(time)])
        clear, seen = ((strengths > level).sum() for level in (LINEAR_SIGNAL, LEAST_PIVOT))
        ranks.append((int(clear), 0 if clear else int(seen)))
        if len(ranks) > 2 and max(ranks[-2:]) < max(ranks):
            break
    return first + np.flatnonzero([rank == max(ranks) for rank in ranks])


def chosen_times(matrices: Matrices, clear: np.ndarray, order: int) -> tuple[int, int]:
    """t0, part of the way to where noise swallows a direction of the matrix, and ts."""
    t0 = int(clear[int(WAY_TO_NOISE[order - 1] * len(clear))])
    return t0, later_time(matrices, t0, clear)


def later_time(matrices: Matrices, t0: int, clear: np.ndarray) -> int:
    """With ts ≤ 2 t0, the states above the basis die out with their own gap (arXiv:0902.1265)."""
    doubled = t0 + round(matrices.times[t0] / matrices.step)
    return max(min(doubled, int(clear[-1]), len(matrices.times) - 1), t0 + 1)


@dataclass(frozen=True)
class Eigenvectors:
    """Of H(ts) v = λ H(t0) v on the `rows` of H, with v† H(t0) v = 1. Times are indices."""

    matrices: Matrices
    rows: list[int]
    t0: int
    ts: int

    def solved_at(self, time: int) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues, and vectors as state × row of H."""
        place, mean = np.ix_(self.rows, self.rows), self.matrices.mean
        values, own = eigh(mean[time][place], mean[self.t0][place])
        vectors = np.zeros((len(values), self.matrices.size), own.dtype)
        vectors[:, self.rows] = own.T
        return values, vectors

    @cached_property
    def _numbered(self) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = self.solved_at(self.ts)
        scatter = np.einsum("mkb,kb->mk", vectors.conj() @ self.matrices.noise(self.t0), vectors)
        # A direction of pure noise can have any eigenvalue, and must not lead.
        order = np.lexsort((-values, np.linalg.norm(scatter, axis=0) > 1 / (LEAST_PIVOT + 1)))
        first = (vectors @ self.matrices.mean[self.t0][self.rows[0]])[:, None]
        phase = np.where(first == 0, 1, first.conj() / (np.abs(first) + TINY))
        return values[order], (vectors * phase)[order]

    @property
    def values(self) -> np.ndarray:
        return self._numbered[0]

    @property
    def vectors(self) -> np.ndarray:
        """By falling eigenvalue, with a positive overlap on the first operator."""
        return self._numbered[1]

    def optimised(self, state: int) -> csr_array:
        """Time × entry: the weights of v† H(t) v."""
        count = len(self.matrices.times)
        vector = np.broadcast_to(self.vectors[state], (count, self.matrices.size))
        return csr_array(self.matrices.bilinear(np.arange(count), vector, vector).real)

    def direction(self, state: int, count: int, time: int) -> tuple[np.ndarray, csr_array]:
        """H(t) v in its first `count` rows, to which the overlaps are proportional, and its
        derivative by the entries."""
        matrix, own = self.matrices.mean[time][:count], self.vectors[state]
        rows = np.eye(count, self.matrices.size)
        direct = self.matrices.bilinear(time, rows, np.broadcast_to(own, rows.shape))
        return matrix @ own, csr_array(direct + self.changes(state, matrix))

    def changes(self, state: int, probes: np.ndarray) -> csr_array:
        """Row by row, the derivative of probe · v by the entries, to first order:

        δv = Σ_l v_l v_l† (δH(ts) - λ δH(t0)) v / (λ - λ_l) - v v† δH(t0) v / 2.
        """
        own, gaps = self.vectors[state], self.values[state] - self.values
        # Within a degenerate pair any mixture is an eigenvector.
        inverse = np.divide(1, gaps, out=np.zeros_like(gaps), where=gaps != 0)
        early = -self.values[state] * inverse - (np.arange(len(gaps)) == state) / 2
        along, right = (probes @ self.vectors.T).conj(), np.broadcast_to(own, probes.shape)
        return self.matrices.bilinear(self.ts, (along * inverse) @ self.vectors, right) + (
            self.matrices.bilinear(self.t0, (along * early) @ self.vectors, right)
        )


def solve_block(matrices: Matrices, order: int, t0: int, ts: int) -> Eigenvectors | None:
    """With the times of `matrices` as indices. None if there is no room or no signal."""
    reach = 2 * (order - 1)
    if len(matrices.times) < 4 * reach + 2:
        return None
    block = block_matrices(matrices, order)
    # The blocks of open data reach forward, so they start earlier for the same noise.
    early = matrices.times[t0] - (order - 1) * matrices.step * (not matrices.period)
    first = int(
        np.searchsorted(
            block.times,
            max(early, matrices.step * (matrices.times[0] == 0)) - TIME_TOLERANCE * block.step,
        )
    )
    if first + ts - t0 >= len(block.times):
        return None
    rows = block.usable(first, LINEAR_SIGNAL) or block.usable(first, LEAST_PIVOT)
    return Eigenvectors(block, rows, first, first + ts - t0) if rows else None


def best_block(matrices: Matrices, last: float = np.inf) -> tuple[int, Eigenvectors] | None:
    """The order, and its solution: two, if that holds more states above the noise than one."""
    clear = clear_times(matrices, last)
    found = [
        (len(solved.rows), -order, solved)
        for order in range(1, len(WAY_TO_NOISE) + 1)
        if (solved := solve_block(matrices, order, *chosen_times(matrices, clear, order)))
    ]
    best = max(found, key=lambda entry: entry[:2], default=None)
    return None if best is None else (-best[1], best[2])
