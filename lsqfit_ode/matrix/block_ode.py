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
from .matrices import LEAST_SIGNAL, LINEAR_SIGNAL, BlockMatrices, Matrices, errors_of

Pivots = tuple[list[int], list[int]]
"""The rows and the columns of H that take part."""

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
    """These and the left eigenvectors, `duals`, are state × column or row of H."""
    optimised: np.ndarray
    """The correlators u† H(t) v, as state × time × (mean, fluctuations)."""

    @classmethod
    def of(cls, matrices: BlockMatrices, pivots: Pivots, t0: int, ts: int) -> "Eigenvectors":
        _, left, right = eigensystem(matrices, pivots, t0, ts)
        first = (right @ matrices.mean[t0, pivots[0][0]])[:, None]
        phase = np.where(first == 0, 1, first.conj() / (np.abs(first) + TINY))
        left, right = left * phase, right * phase
        found = cls(matrices, pivots, t0, ts, left, right, matrices.projected(left, right).real)
        rates, signs = found.decay()
        # A direction of pure noise can have any eigenvalue, and must not lead.
        is_noise = errors_of(found.optimised[:, t0]) > 1 / (LEAST_SIGNAL + 1)
        return found.in_order(np.lexsort((rates, signs < 0, is_noise)))

    @property
    def side(self) -> Matrices:
        return self.matrices.elements

    def in_order(self, states: Any) -> "Eigenvectors":
        by_state = ("duals", "vectors", "optimised")
        return replace(self, **{name: getattr(self, name)[states] for name in by_state})

    def decay(self) -> tuple[np.ndarray, np.ndarray]:
        """Return -ln|λ(t)| / (t - t0) and the sign of λ(t) = u† H(t) v, for each state.

        They are taken at ts, or earlier if the signal ends before: an eigenvalue that is lost in
        the noise says nothing of the state's place. Only odd t - t0 show an oscillation.
        """
        stride = 2 if self.alternating(LEAST_SIGNAL).any() else 1
        times = np.arange(self.t0 + 1, self.ts + 1, stride)
        later = self.optimised[:, times]
        is_clear = np.abs(later[..., 0]) > LINEAR_SIGNAL * errors_of(later)
        last = times[np.maximum(np.logical_and.accumulate(is_clear, axis=1).sum(axis=1) - 1, 0)]
        values = self.optimised[range(len(last)), last, 0]
        return -np.log(np.abs(values) + TINY) / (last - self.t0), np.sign(values)

    def alternating(self, signal: float) -> np.ndarray:
        """These states have changed sign one step after t0, with that signal to noise."""
        after = self.optimised[:, self.t0 + 1]
        return after[:, 0] < -signal * errors_of(after)

    def clean_times(self, state: int) -> int:
        """At so many times, the signal from the other source is lost in this state's errors.

        At the last time that signal is at most the correlator and its error, and it falls from
        there with at least the opposing mass.
        """
        times, mass = self.matrices.times, self.side.opposing_mass
        if mass is None:
            return len(times)
        values = self.optimised[state]
        errors = np.hypot(errors_of(values), TIME_TOLERANCE * values[:, 0])
        bound = (np.abs(values[:, 0]) + errors)[-2:].max() * np.exp(-mass * (times[-1] - times))
        clean = int(np.logical_and.accumulate(bound < errors / 2).sum())
        return min(max(clean, self.ts + 2), len(times))

    @cached_property
    def transposed(self) -> "Eigenvectors":
        """Those of the transpose of a real matrix, whose sources are the sinks."""
        swapped = replace(self.side, values=self.side.values.swapaxes(1, 2))
        matrices = BlockMatrices(swapped, self.matrices.order)
        return replace(self, matrices=matrices, duals=self.vectors, vectors=self.duals)

    @cached_property
    def turns(self) -> np.ndarray:
        """δv at a fixed share of v itself, as state × column × mode. To first order,

        δv_k = Σ_(l ≠ k) v_l u_l† (δH(ts) - λ_k δH(t0)) v_k / (λ_k - λ_l).
        """
        values = self.optimised[:, self.ts, :1]
        later, reference = (
            np.einsum("la,akm->klm", self.duals.conj(), self.vectors @ noise, optimize=True)
            for noise in (self.matrices.at(time)[..., 1:] for time in (self.ts, self.t0))
        )
        gaps = values - values.T
        # Within a degenerate pair any mixture is an eigenvector.
        inverse = np.divide(1, gaps, out=np.zeros_like(gaps), where=gaps != 0)
        return self.vectors.T @ ((later - values[..., None] * reference) * inverse[..., None])

    def at_sources(self, state: int, time: int) -> np.ndarray:
        """H(t) v is proportional to the overlaps. It is source × (mean, fluctuations)."""
        rows = self.matrices.at(time)[: self.side.values.shape[1]]
        product = self.vectors[state] @ rows
        product[:, 1:] += rows[..., 0] @ self.turns[state]
        return product


def eigensystem(
    matrices: BlockMatrices, pivots: Pivots, t0: int, time: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the eigenvalues of H(time) v = λ H(t0) v, and u and v as state × row or column."""
    later, reference = (matrices.mean[t][np.ix_(*pivots)] for t in (time, t0))
    if matrices.elements.hermitian:
        values, right = eigh(later, reference)
        left = right
    else:
        values, right = eig(np.linalg.solve(reference, later))
        # A complex pair gets the real basis of its plane.
        right = np.where(values.imag < 0, right.imag, right.real)
        left = np.linalg.inv(reference @ right).T
    u, v = (np.zeros((len(values), size), right.dtype) for size in matrices.mean.shape[1:])
    u[:, pivots[0]], v[:, pivots[1]] = left.T, right.T
    return values.real, u, v


def clear_times(matrices: BlockMatrices) -> np.ndarray:
    """At these times, the most directions of the matrix stand above the noise."""
    times = matrices.times
    # The slice at the source holds contact terms.
    first = 1 if len(times) > 2 and times[0] <= 0 else 0
    # The last third is left for the levels to be fitted in.
    end = max(min(len(times) * 2 // 3, len(times) - 1), first + 1)
    ranks: list[tuple[int, int]] = []
    for time in range(first, end):
        clear, seen = (len(matrices.usable(time, s)[0]) for s in (LINEAR_SIGNAL, LEAST_SIGNAL))
        ranks.append((clear, 0 if clear else seen))
        # Oscillating states lower the rank at every other time, so one drop is not the end.
        if len(ranks) > 2 and max(ranks[-2:]) < max(ranks):
            break
    return first + np.flatnonzero([rank == max(ranks) for rank in ranks])


def reference_time(clear: np.ndarray, order: int) -> int:
    """t0 lies part of the way to where noise swallows a direction of the matrix."""
    return int(clear[int(WAY_TO_NOISE[order - 1] * len(clear))])


def later_time(matrices: BlockMatrices, t0: int, clear: np.ndarray) -> int:
    """With ts ≤ 2 t0, the states above the basis die out with their own gap (arXiv:0902.1265)."""
    doubled = t0 + round(matrices.times[t0] / matrices.elements.step)
    return max(min(doubled, int(clear[-1])), t0 + 1)


def solve_block(block: BlockMatrices, time: float, distance: int) -> Eigenvectors | None:
    """t0 is near this time of C, and ts so many steps later. None lacks room or signal."""
    elements = block.elements
    if block.order > 1 and len(elements.times) < SLICES_FOR_SECOND_ORDER:
        return None
    # The blocks of open data reach forward, so they start earlier for the same noise.
    time -= 0 if elements.period else (block.order - 1) * elements.step
    if elements.times[0] == 0:
        time = max(time, elements.step)
    first = int(np.searchsorted(block.times, time - TIME_TOLERANCE * elements.step))
    # Only an odd distance tells oscillating states from normal ones.
    odd = distance if distance % 2 else distance - 1
    starts = [t0 for t0 in (first, first + 1) if t0 + odd < len(block.times)]
    for signal in (LINEAR_SIGNAL, LEAST_SIGNAL):
        ranks = [len(block.usable(t0, signal)[0]) for t0 in starts]
        if any(ranks):
            # The later time has the higher rank only where oscillating states are positive there.
            t0 = starts[int(np.argmax(ranks))]
            solved = Eigenvectors.of(block, block.usable(t0, signal), t0, t0 + odd)
            if distance % 2 or solved.alternating(LEAST_SIGNAL).any():
                return solved
            ts = min(t0 + distance, len(block.times) - 1)
            return Eigenvectors.of(block, solved.pivots, t0, ts)
    return None


def best_block(elements: Matrices) -> Eigenvectors | None:
    """It is of order two if that holds more states above the noise than order one."""
    plain, second = BlockMatrices(elements), BlockMatrices(elements, 2)
    clear = clear_times(plain)

    def solved(block: BlockMatrices, t0: int) -> Eigenvectors | None:
        # H(ts) of the second order holds later slices too, so it keeps away from the noise.
        # But a distance of three steps or less is needed whole, to part close levels.
        ts = min(later_time(plain, t0, clear), max(clear[-1] - (block.order - 1), t0 + 3))
        return solve_block(block, plain.times[t0], ts - t0)

    early, late = reference_time(clear, 2), reference_time(clear, 1)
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
