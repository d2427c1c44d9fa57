"""The block form of the ODE, whose coefficients are matrices.

Let D be the shift C(t + 1), with eigenvalue ±exp(-E), or for mirrored data the mean of C(t ± 1),
with eigenvalue ±cosh E. The equation of order p is D^p C + Σ_k X_k D^k C = 0, the paper's eq. 10
(arXiv:1907.09926) for matrices. Its roots are those of the generalised eigenvalue problem

    H(ts) v = λ H(t0) v,    H_ij(t) = D^(i+j) C(t),    i, j < p,

which for p = 1 is the GEVP, and holds up to p n states. Roots that nearly coincide stay apart,
because their vectors differ. The rank follows the noise: rows of H that add no signal are left out.

Oscillating states have the lower sign. H(t0) is positive with them at every other t0, and they have
λ < 0 if ts - t0 is odd. A matrix that is not Hermitian has left eigenvectors u of its own.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import eig, eigh

from ..ode.tolerances import TIME_TOLERANCE, TINY
from .matrices import BlockMatrices

LINEAR_SIGNAL = 5.0
"""Signal to noise of a direction, down to which an eigenvalue is linear in the data."""

LEAST_PIVOT = 2.0
"""Signal to noise of a direction, below which the GEVP prunes it."""

WAY_TO_NOISE = (0.6, 0.33)
"""For each order: t0 lies this share of the way to where noise swallows the first direction of
the matrix. The second order removes more states by itself, and is noisier."""


def clear_times(matrices: BlockMatrices, last: float = np.inf) -> np.ndarray:
    """The indices of the times at which the most directions of the matrix stand above the noise."""
    times = matrices.times[matrices.times <= last]
    # The slice at the source holds contact terms.
    first = 1 if len(times) > 2 and times[0] <= 0 else 0
    # The last third is left for the levels to be fitted in.
    end = max(min(len(times) * 2 // 3, len(times) - 1), first + 1)
    ranks: list[tuple[int, int]] = []
    for time in range(first, end):
        clear, seen = (len(matrices.usable(time, s)[0]) for s in (LINEAR_SIGNAL, LEAST_PIVOT))
        ranks.append((clear, 0 if clear else seen))
        # Oscillating states lower the rank at every other time, so one drop is not the end.
        if len(ranks) > 2 and max(ranks[-2:]) < max(ranks):
            break
    return first + np.flatnonzero([rank == max(ranks) for rank in ranks])


def reference_time(clear: np.ndarray, order: int) -> int:
    """t0, part of the way to where noise swallows a direction of the matrix."""
    return int(clear[int(WAY_TO_NOISE[order - 1] * len(clear))])


def later_time(matrices: BlockMatrices, t0: int, clear: np.ndarray) -> int:
    """With ts ≤ 2 t0, the states above the basis die out with their own gap (arXiv:0902.1265)."""
    doubled = t0 + round(matrices.times[t0] / matrices.step)
    return max(min(doubled, int(clear[-1]), len(matrices.times) - 1), t0 + 1)


@dataclass(frozen=True)
class Eigenvectors:
    """Of H(ts) v = λ H(t0) v on some rows and columns, with u† H(t0) v = 1. Times are indices."""

    matrices: BlockMatrices
    rows: list[int]
    columns: list[int]
    t0: int
    ts: int

    def solved_at(self, time: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The eigenvalues, and u and v as state × row or column of H."""
        place, mean = np.ix_(self.rows, self.columns), self.matrices.mean
        later, reference = mean[time][place], mean[self.t0][place]
        if self.matrices.hermitian:
            values, right = eigh(later, reference)
            left = right
        else:
            values, left, right = _real_eigensystem(later, reference)
        u, v = (np.zeros((len(values), size), right.dtype) for size in mean.shape[1:])
        u[:, self.rows], v[:, self.columns] = left.T, right.T
        return values, u, v

    @cached_property
    def _numbered(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, left, right = self.solved_at(self.ts)
        # A direction of pure noise can have any eigenvalue, and must not lead.
        order = np.lexsort((-values, self._are_noise(left, right)))
        first = (right @ self.matrices.mean[self.t0][self.rows[0]])[:, None]
        phase = np.where(first == 0, 1, first.conj() / (np.abs(first) + TINY))
        return values[order], (left * phase)[order], (right * phase)[order]

    @property
    def values(self) -> np.ndarray:
        return self._numbered[0]

    @property
    def duals(self) -> np.ndarray:
        """The left eigenvectors u."""
        return self._numbered[1]

    @property
    def vectors(self) -> np.ndarray:
        """By falling eigenvalue, with a positive overlap on the first operator."""
        return self._numbered[2]

    @cached_property
    def optimised(self) -> tuple[np.ndarray, np.ndarray]:
        """The correlators u† H(t) v as state × time, and their fluctuations."""
        mean, noise = self.matrices.projected(self.duals, self.vectors)
        return mean.real, noise.real

    def _are_noise(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        scatter = np.linalg.norm(self._diagonal_noise(self.t0, left, right), axis=1)
        return scatter > 1 / (LEAST_PIVOT + 1)

    @property
    def are_noise(self) -> np.ndarray:
        """For each state, whether its correlator is lost in the errors even at t0."""
        return self._are_noise(self.duals, self.vectors)

    def decay(self) -> tuple[np.ndarray, np.ndarray]:
        """For each state, -ln|λ(t)| / (t - t0) and the sign of λ(t) = u† H(t) v.

        That is taken at ts, or earlier if the signal ends before: an eigenvalue that is lost in the
        noise says nothing of the state's place. Only odd t - t0 show an oscillation.
        """
        mean, noise = self.optimised
        oscillates = self.alternating(LEAST_PIVOT).any()
        times = np.arange(self.t0 + 1, self.ts + 1, 2 if oscillates else 1)
        is_clear = np.abs(mean[:, times]) > LINEAR_SIGNAL * np.linalg.norm(noise[:, times], axis=2)
        last = times[np.maximum(np.logical_and.accumulate(is_clear, axis=1).sum(axis=1) - 1, 0)]
        values = mean[np.arange(len(mean)), last]
        return -np.log(np.abs(values) + TINY) / (last - self.t0), np.sign(values)

    def alternating(self, significance: float) -> np.ndarray:
        """For each state, whether its correlator has changed sign one step after t0."""
        duals, vectors, time = self.duals, self.vectors, self.t0 + 1
        mean = np.einsum("ka,ka->k", duals.conj() @ self.matrices.mean[time], vectors).real
        errors = np.linalg.norm(self._diagonal_noise(time, duals, vectors), axis=1)
        return mean < -significance * errors

    def _diagonal_noise(self, time: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """State × mode: u† δH(time) v."""
        return np.einsum("ka,akm->km", left.conj(), right @ self.matrices.noise(time)).real

    def _in_eigenbasis(self, time: int) -> np.ndarray:
        """u_l† δH(time) v_k, as l × k × mode."""
        return np.tensordot(self.duals.conj(), self.vectors @ self.matrices.noise(time), 1)

    @cached_property
    def _rotations(self) -> tuple[np.ndarray, np.ndarray]:
        """The shares of v_l in δv_k and of u_l† in δu_k†, as k × l × mode. To first order,

        δv_k = Σ_(l ≠ k) v_l u_l† (δH(ts) - λ_k δH(t0)) v_k / (λ_k - λ_l).
        """
        gaps = (self.values[:, None] - self.values)[..., None]
        # Within a degenerate pair any mixture is an eigenvector.
        inverse = np.divide(1, gaps, out=np.zeros_like(gaps), where=gaps != 0)
        later, reference = self._in_eigenbasis(self.ts), self._in_eigenbasis(self.t0)
        values = self.values[:, None, None]
        of_right = (later.swapaxes(0, 1) - values * reference.swapaxes(0, 1)) * inverse
        return of_right, (later - values * reference) * inverse

    def turns(self, state: int) -> np.ndarray:
        """Column × mode: δv, at a fixed share of v itself."""
        return self.vectors.T @ self._rotations[0][state]

    def source_side(self, state: int, time: int) -> tuple[np.ndarray, np.ndarray]:
        """H(t) v in the rows of C, to which the overlaps are proportional; and its fluctuations."""
        count, vector = self.matrices.elements.mean.shape[1], self.vectors[state]
        mean, noise = self.matrices.mean[time, :count], self.matrices.noise(time)[:count]
        return mean @ vector, vector @ noise + mean @ self.turns(state)

    def sink_side(self, state: int, time: int) -> tuple[np.ndarray, np.ndarray]:
        """The same for u† H(t), in the columns of C."""
        count, dual = self.matrices.elements.mean.shape[2], self.duals[state].conj()
        mean, noise = self.matrices.mean[time, :, :count], self.matrices.noise(time)[:, :count]
        turns = self.duals.conj().T @ self._rotations[1][state]
        return dual @ mean, np.tensordot(dual, noise, 1) + mean.T @ turns


def _real_eigensystem(
    later: np.ndarray, reference: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Vectors are columns. A complex pair gets the real basis of its plane, and its real part."""
    values, right = eig(np.linalg.solve(reference, later))
    right = np.where(values.imag < 0, right.imag, right.real)
    return values.real, np.linalg.inv(reference @ right).T, right


def solve_block(block: BlockMatrices, time: float, distance: int) -> Eigenvectors | None:
    """With t0 near this time of C, and ts so many steps later. None without room or signal."""
    if len(block.elements.times) < 8 * (block.order - 1) + 2:
        return None
    # The blocks of open data reach forward, so they start earlier for the same noise.
    time -= 0 if block.period else (block.order - 1) * block.step
    if block.elements.times[0] == 0:
        time = max(time, block.step)
    first = int(np.searchsorted(block.times, time - TIME_TOLERANCE * block.step))
    odd_distance = distance if distance % 2 else distance - 1
    starts = [t0 for t0 in (first, first + 1) if t0 + odd_distance < len(block.times)]
    for significance in (LINEAR_SIGNAL, LEAST_PIVOT):
        ranks = [len(block.usable(t0, significance)[0]) for t0 in starts]
        if any(ranks):
            # The later time has the higher rank only where oscillating states are positive there.
            t0 = starts[int(np.argmax(ranks))]
            solved = Eigenvectors(block, *block.usable(t0, significance), t0, t0 + odd_distance)
            if solved.alternating(LEAST_PIVOT).any():
                return solved
            ts = min(t0 + distance, len(block.times) - 1)
            return solved if ts == solved.ts else replace(solved, ts=ts)
    return None


def best_block(plain: BlockMatrices, last: float = np.inf) -> Eigenvectors | None:
    """Of order two, if that holds more states above the noise than order one."""
    clear = clear_times(plain, last)

    def solved(block: BlockMatrices, t0: int) -> Eigenvectors | None:
        return solve_block(block, plain.times[t0], later_time(plain, t0, clear) - t0)

    first_order = solved(plain, reference_time(clear, 1))
    block, t0 = plain.of_order(2), reference_time(clear, 2)
    early = solved(block, t0)
    if early is None or (first_order is not None and len(early.rows) <= len(first_order.rows)):
        return first_order
    # A later t0 is worth having where it costs no state. It stays before that of the first order,
    # since H(t0) holds later slices too.
    for later in range(t0 + 1, reference_time(clear, 1)):
        late = solved(block, later)
        if late is None or len(late.rows) < len(early.rows):
            break
        early = late
    return early
