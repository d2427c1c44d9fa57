"""The block form of the ODE, whose coefficients are matrices.

Let D be the shift C(t + 1), with eigenvalue ±exp(-E), or for mirrored data the mean of C(t ± 1),
with eigenvalue ±cosh E. The equation of order p is D^p C + Σ_k X_k D^k C = 0, the paper's eq. 10
(arXiv:1907.09926) for matrices. Its roots are those of the generalised eigenvalue problem

    H(ts) v = λ H(t0) v,    H_ij(t) = D^(i+j) C(t),    i, j < p,

which for p = 1 is the GEVP, and holds up to p n states. Roots that nearly coincide stay apart,
because their vectors differ. The rank follows the noise: rows of H that add no signal are left out.

Oscillating states have the lower sign. H(t0) is positive with them at every other t0, and they have
λ < 0 if ts - t0 is odd. A matrix that is not Hermitian has left eigenvectors u of its own.
Times are indices throughout.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import eig, eigh

from ..ode.tolerances import TIME_TOLERANCE, TINY
from .matrices import (
    LEAST_SIGNAL,
    LINEAR_SIGNAL,
    BlockMatrices,
    Matrices,
    Pivots,
    errors_of,
    significance,
)

WAY_TO_NOISE = (0.6, 0.33)
"""For each order, t0 lies this share of the way to where noise swallows the first direction of the
matrix. The second order removes more states by itself, and is noisier."""

SLICES_FOR_SECOND_ORDER = 10
"""With fewer, the blocks leave too short a correlator to fit."""


@dataclass(frozen=True)
class Eigenvectors:
    """They solve H(ts) v = λ H(t0) v, with u† H(t0) v = 1 and a positive first overlap.

    The normal states come first, lightest first. Oscillating ones follow, and then pure noise.
    """

    matrices: BlockMatrices
    pivots: Pivots
    t0: int
    ts: int
    duals: np.ndarray
    vectors: np.ndarray
    """These are state × column of H, and the left eigenvectors, `duals`, are state × row."""
    optimised: np.ndarray
    """The correlators u† H(t) v are state × time × (mean, fluctuations)."""

    @classmethod
    def of(cls, matrices: BlockMatrices, pivots: Pivots, t0: int, ts: int) -> "Eigenvectors":
        left, right = eigensystem(matrices, pivots, t0, ts)
        first_overlap = right @ matrices.mean[t0, pivots[0][0]]
        phase = np.sign(first_overlap.conj() + TINY)[:, None]
        left, right = left * phase, right * phase
        found = cls(matrices, pivots, t0, ts, left, right, matrices.projected(left, right).real)
        rates, is_negative = found.decay()
        # A direction of pure noise can have any eigenvalue, and must not lead.
        is_noise = significance(found.optimised[:, t0]) < LEAST_SIGNAL + 1
        return found.in_order(np.lexsort((rates, is_negative, is_noise)))

    @property
    def side(self) -> Matrices:
        return self.matrices.side

    @property
    def reference_time(self) -> float:
        """This is the time that has the index `t0`."""
        return self.matrices.times[self.t0]

    def in_order(self, states: Any) -> "Eigenvectors":
        return replace(
            self,
            duals=self.duals[states],
            vectors=self.vectors[states],
            optimised=self.optimised[states],
        )

    def decay(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each state's -ln|λ(t)| / (t - t0), and whether λ(t) = u† H(t) v is negative.

        They are taken at ts, or earlier if the signal ends before: an eigenvalue that is lost in
        the noise says nothing of the state's place. Only odd t - t0 show an oscillation.
        """
        stride = 2 if self.alternating(LEAST_SIGNAL).any() else 1
        times = np.arange(self.t0 + 1, self.ts + 1, stride)
        is_clear = abs(significance(self.optimised[:, times])) > LINEAR_SIGNAL
        last = times[np.maximum(leading_count(is_clear) - 1, 0)]
        values = self.optimised[range(len(last)), last, 0]
        return -np.log(abs(values) + TINY) / (last - self.t0), values < 0

    def alternating(self, signal: float) -> np.ndarray:
        """These states have changed sign one step after t0, with that signal to noise."""
        return significance(self.optimised[:, self.t0 + 1]) < -signal

    def clean_times(self, state: int) -> np.ndarray:
        """At these early times, the signal from the other source is lost in this state's errors.

        At the last time that signal is at most the correlator and its error, and it falls from
        there with at least the opposing mass.
        """
        times = self.matrices.times
        mass = self.side.opposing_mass
        if mass is None:
            return times
        sizes = abs(self.optimised[state, :, 0])
        errors = np.hypot(errors_of(self.optimised[state]), TIME_TOLERANCE * sizes)
        bound = max((sizes + errors)[-2:]) * np.exp(mass * (times - times[-1]))
        return times[: max(leading_count(bound < errors / 2), self.ts + 2)]

    @cached_property
    def transposed(self) -> "Eigenvectors":
        """These solve the transpose of a real matrix, whose sources are the sinks."""
        swapped = replace(self.side, values=self.side.values.swapaxes(1, 2))
        matrices = BlockMatrices(swapped, self.matrices.order)
        return replace(self, matrices=matrices, duals=self.vectors, vectors=self.duals)

    @cached_property
    def turns(self) -> np.ndarray:
        """These are the δv at a fixed share of v itself, as state × column × mode. To first order,

        δv_k = Σ_(l ≠ k) v_l u_l† (δH(ts) - λ_k δH(t0)) v_k / (λ_k - λ_l).
        """
        values = self.optimised[:, self.ts, :1]
        later, reference = (self.vectors @ self.matrices.at(t)[..., 1:] for t in (self.ts, self.t0))
        changes = self.duals.conj() @ (later - values * reference).swapaxes(0, 1)
        gaps = (values - values.T)[..., None]
        # Within a degenerate pair any mixture is an eigenvector.
        return self.vectors.T @ (changes / np.where(gaps, gaps, np.inf))

    def at_sources(self, state: int, time: int) -> np.ndarray:
        """H(t) v is proportional to the overlaps. It is source × (mean, fluctuations)."""
        rows = self.matrices.at(time)[: self.side.shape[0]]
        product = self.vectors[state] @ rows
        product[:, 1:] += rows[..., 0] @ self.turns[state]
        return product


def leading_count(holds: np.ndarray) -> Any:
    """Count the times, along the last axis, before the first at which a condition fails."""
    return holds.cumprod(axis=-1).sum(axis=-1)


def eigensystem(
    matrices: BlockMatrices, pivots: Pivots, t0: int, time: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return u and v of H(time) v = λ H(t0) v, as state × row and state × column."""
    rows, columns = (
        np.eye(size)[kept] for size, kept in zip(matrices.mean.shape[1:], np.transpose(pivots))
    )
    later, reference = rows @ matrices.mean[[time, t0]] @ columns.T
    if matrices.side.hermitian:
        left = right = eigh(later, reference)[1]
    else:
        values, right = eig(np.linalg.solve(reference, later))
        # A complex pair gets the real basis of its plane.
        right = np.where(values.imag < 0, right.imag, right.real)
        left = np.linalg.inv(reference @ right).T
    return left.T @ rows, right.T @ columns


def clear_times(matrices: BlockMatrices) -> np.ndarray:
    """At these times, the most directions of the matrix stand above the noise."""
    times = matrices.times
    # The slice at the source holds contact terms.
    first = 1 if len(times) > 2 and times[0] <= 0 else 0
    ranks = []
    # The last third is left for the levels to be fitted in.
    for time in range(first, len(times) * 2 // 3):
        clear = len(matrices.usable(time, LINEAR_SIGNAL))
        ranks.append((clear, 0 if clear else len(matrices.usable(time, LEAST_SIGNAL))))
        # Oscillating states lower the rank at every other time, so one drop is not the end.
        if max(ranks[-2:]) < max(ranks):
            break
    return first + np.flatnonzero([rank == max(ranks) for rank in ranks])


def reference_index(clear: np.ndarray, order: int) -> int:
    """t0 lies part of the way to where noise swallows a direction of the matrix."""
    return clear[int(WAY_TO_NOISE[order - 1] * len(clear))]


def later_time(matrices: BlockMatrices, t0: int, clear: np.ndarray) -> int:
    """With ts ≤ 2 t0, the states above the basis die out with their own gap (arXiv:0902.1265)."""
    doubled = t0 + round(matrices.times[t0] / matrices.side.step)
    return max(min(doubled, clear[-1]), t0 + 1)


def solve_block(block: BlockMatrices, time: float, distance: int) -> Eigenvectors | None:
    """t0 is near this time of C, and ts so many steps later. Without room or signal, it is None."""
    side = block.side
    if block.order > 1 and len(side.times) < SLICES_FOR_SECOND_ORDER:
        return None
    # The blocks of open data reach forward, so they start earlier for the same noise.
    if not side.period:
        time -= (block.order - 1) * side.step
    if side.times[0] == 0:
        time = max(time, side.step)
    first = np.searchsorted(block.times, time - TIME_TOLERANCE * side.step)
    # Only an odd distance tells oscillating states from normal ones.
    odd = distance - 1 + distance % 2
    starts = range(first, len(block.times) - odd)[:2]
    for signal in (LINEAR_SIGNAL, LEAST_SIGNAL):
        pivots = {t0: block.usable(t0, signal) for t0 in starts}
        if any(pivots.values()):
            # The later time has the higher rank only where oscillating states are positive there.
            t0 = max(starts, key=lambda t0: len(pivots[t0]))
            solved = Eigenvectors.of(block, pivots[t0], t0, t0 + odd)
            if distance % 2 or solved.alternating(LEAST_SIGNAL).any():
                return solved
            ts = min(t0 + distance, len(block.times) - 1)
            return Eigenvectors.of(block, solved.pivots, t0, ts)
    return None


def best_block(side: Matrices) -> Eigenvectors | None:
    """Solve at order two if that holds more states above the noise than order one."""
    plain = BlockMatrices(side)
    second = BlockMatrices(side, 2)
    clear = clear_times(plain)

    def solved(block: BlockMatrices, t0: int) -> Eigenvectors | None:
        # H(ts) of the second order holds later slices too, so it keeps away from the noise.
        # But a distance of three steps or less is needed whole, to part close levels.
        ts = min(later_time(plain, t0, clear), max(clear[-1] - (block.order - 1), t0 + 3))
        return solve_block(block, plain.times[t0], ts - t0)

    early, late = reference_index(clear, 2), reference_index(clear, 1)
    best = solved(plain, late)
    least = 1 if best is None else len(best.vectors) + 1
    # A later t0 is worth having where it costs no state. It stays before that of the first order,
    # since H(t0) holds later slices too.
    for t0 in range(early, max(late, early + 1)):
        vectors = solved(second, t0)
        if vectors is None or len(vectors.vectors) < least:
            break
        best, least = vectors, len(vectors.vectors)
    return best
