"""Step 1 of arXiv:1907.09926: the coefficients of the ODE Σ_k x_k C^(k)(t) = 0 (eqs. 10, 12).

With x_N = 1 and test functions R^(k) (eqs. 16-18), they solve the linear system (eqs. 13-15)

    Σ_k' M_kk' x_k' = V_k,    M_kk' = Σ_t R^(k) C^(k'),    V_k = -Σ_t R^(k) C^(N).

The discrete derivatives C^(k) = D^k C multiply a state's amplitude by z^k: eqs. 5-7 for open data,
and eqs. 29-39 with t-parity.

For noisy data, this linear solve is repeated on the data that it corrects.
Write the ODE (eqs. 10 and 35 of arXiv:1907.09926) as r = B(x) C = 0. The residuals have the
covariance S = B Σ Bᵀ, and the nearest data that obeys the ODE is Ĉ = C - Σ Bᵀ S⁻¹ r. One round
solves the paper's linear problem (eqs. 13-15) for the change of the coefficients:

    δx minimises (r + Σ_k δx_k Ĉ^(k))ᵀ S⁻¹ (r + Σ_k δx_k Ĉ^(k)).

This is the Gauss-Helmert iteration. Its fixed point is the minimum of χ² = rᵀ S⁻¹ r, which is the
χ² of a fit with as many exponentials as the ODE has roots.

S is never formed, since it squares the condition number of a high derivative. Bᵀ S⁻¹ B is Σ⁻¹
with the ODE's solutions e_i(t) projected out. With the change of the polynomial (eqs. 9 and 39) in
partial fractions, δP(w) = -P(w) Σ_i d_i / (w - w_i), and Ĉ = Σ_i A_i e_i, the same problem is

    d minimises |C - Ĉ - Σ_i d_i A_i ∂e_i/∂w_i|² under that projection,

and the roots of P + δP are the eigenvalues of diag(w) + d 1ᵀ. They can meet, leave the real axis as
a pair, or pass from normal to oscillating states, which a step in the masses cannot.

The variable is w = 2/(z + 2) = ±1/cosh M for mirrored data and w = z + 1 = ±exp(∓M) otherwise, so
that an infinitely heavy state lies at w = 0, between the normal and the oscillating ones.
"""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .arithmetic import Arithmetic
from .axis import BACKWARD, NORMAL, OSCILLATING, Axis
from .basis import Basis, Exponentials, Term
from .linalg import errors_in, finite, gram_of, inverse_cholesky
from .minimise import HEAVIEST, Damping, Objective, descend
from .model import Model
from .tolerances import TIME_TOLERANCE, TINY

_VARIANCE_ROUNDING = 1e-14
"""Fifty roundings of doubles leave this share of the terms that cancel in a variance."""

LIGHTEST_ROOT = 1e-4
"""A root may come within so many inverse time extents of a constant, to stand for one."""

DAMPING = Damping(0.1, fall=10.0, rise=10.0, floor=3.0, in_units_of_chi2=True)
"""At first it holds back only the roots whose change by 1 would hardly be felt. A round is costly
and a search has few, so a failed step is followed by a much shorter one."""

_SIGN_OF_ROOT = np.array([1, -1, 1, -1])
"""An oscillating state has w < 0."""

_DIRECTION = np.array([1, 1, -1, -1])
"""A backward state falls towards earlier times."""


class Differences:
    """It takes the powers 0…order of a difference operator, on the rows where all of them exist.

    Mirrored data uses the second difference, whose eigenvalue 2(cosh M - 1) is shared by a state
    and its image. All other data uses the one-step difference, with eigenvalue exp(∓M) - 1, which
    tells forward, backward and oscillating states apart.
    """

    def __init__(self, axis: Axis, order: int) -> None:
        self.axis, self.order = axis, order
        # Each power reaches one point ahead, and for mirrored data one point back as well.
        self._back = int(axis.mirrored)
        width = order * (1 + self._back)
        self._points, self._signs = np.hstack(list(map(self._continued, axis.members, axis.period)))
        channel = axis.channel[self._points]
        ends = channel[width:]
        # The points run through one channel after another, and no row may straddle two.
        self._starts = np.flatnonzero(channel[: len(ends)] == ends)
        self.reach = self._points[np.add.outer(self._starts, range(width + 1))]
        """Each row involves these points, as row × offset."""
        self.centres = self.reach[:, order * self._back]
        """Each row is centred on one of these points."""
        # A folded row stands for two rows of the whole correlator, except at T/2.
        self.point_weights = np.where(2 * axis.time == axis.period[axis.channel], 0.5**0.5, 1.0)
        self.row_weights = self.point_weights[self.centres]

    def _continued(self, member: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
        """Return a channel's points and signs, continued past T/2 by symmetry where it gets
        there."""
        axis, signs = self.axis, np.ones_like(member)
        if axis.mirrored and period and len(member):
            # The last point lies so many steps before its mirror image.
            gap = (abs(period) - 2 * axis.time[member[-1]]) / axis.step
            # Only a sinh can do without the slice at T/2, where it is zero.
            for steps in range(3 if period < 0 else 2):
                if abs(gap - steps) < TIME_TOLERANCE:
                    behind = np.arange(1 - steps, len(member))[: self.order]
                    signs = np.append(signs, int(np.sign(period)) * (behind >= 0))
                    member = np.append(member, member[::-1][behind.clip(0)])
        return member, signs

    def table(self, values: np.ndarray) -> np.ndarray:
        """Turn ... × point into ... × power × row."""
        current, powers = values[..., self._points] * self._signs, []
        for remaining in range(self.order, -1, -1):
            powers.append(current[..., self._starts + remaining * self._back])
            current = np.diff(current, 1 + self._back)
        return np.stack(powers, axis=-2)

    @cached_property
    def operators(self) -> np.ndarray:
        """Return the table as matrices: power × row × point."""
        return np.ascontiguousarray(self.table(np.eye(len(self.axis))).transpose(1, 2, 0))

    def in_reach(self, sizes: np.ndarray) -> np.ndarray:
        """Return the sizes of the points that each row involves, as row × offset."""
        return sizes[self.reach]

    def stencil(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the operator D^order + Σ x_k D^k as weights by offset, in the arithmetic of x."""
        difference = np.array([1, -2, 1] if self.axis.mirrored else [-1, 1], coefficients.dtype)
        stencil = np.ones(1, coefficients.dtype)
        for coefficient in coefficients[::-1]:
            stencil = np.convolve(stencil, difference)
            stencil[len(stencil) // 2 if self.axis.mirrored else 0] += coefficient
        return stencil

    def errors(self, cov: np.ndarray) -> np.ndarray:
        """Return the errors of the table, which are never below the rounding of the covariance."""
        variance = ((self.operators @ cov) * self.operators).sum(axis=-1)
        rounding = _VARIANCE_ROUNDING * (abs(self.operators) @ errors_in(cov)) ** 2
        return np.sqrt(np.maximum(variance, rounding))


def amplitude_weights(axis: Axis, cov: np.ndarray, derivatives: int) -> np.ndarray:
    """Return the whitener of the paper's χ² for the amplitudes, with k = 0…derivatives."""
    if not derivatives:
        return Differences(axis, 0).point_weights / errors_in(cov)
    blocks = []
    for power in range(derivatives + 1):
        differences = Differences(axis, power)
        weights = differences.row_weights / differences.errors(cov)[-1]
        blocks.append(differences.operators[-1] * weights[:, None])
    # The triangle of a QR decomposition gives the same χ² with far fewer rows.
    return np.asarray(np.linalg.qr(finite(np.concatenate(blocks)), mode="r"))


def highest_order(axis: Axis, limit: int) -> int:
    """Return the largest order that leaves at least as many equations as unknowns."""
    orders = range(1, min(limit, len(axis)) + 1)
    return bisect_left(orders, True, key=lambda n: len(Differences(axis, n).centres) < n)


_RIDGE = 1e-12
"""This share of each variance gives a whitener to a covariance that is singular by rounding."""


@dataclass(frozen=True)
class Equation:
    differences: Differences
    whitener: np.ndarray
    """It acts on the rows, and is a matrix or the diagonal of one."""
    instrument_weights: np.ndarray | None = None
    """They give the test functions R^(k), as power × row, unless those are the whitened table."""

    @classmethod
    def weighted(cls, differences: Differences, weights: str, cov: np.ndarray) -> "Equation":
        """Return the equation with one of the paper's three choices of R^(k)."""
        centres = differences.centres
        sdev = errors_in(cov)[centres]
        diagonal = differences.row_weights / sdev
        if weights == "diagonal":
            return cls(differences, diagonal)
        if weights == "derivative":
            errors = differences.errors(cov)[:-1]
            return cls(differences, diagonal, differences.row_weights * sdev / errors**2)
        whitener = inverse_cholesky(cov[np.ix_(centres, centres)] + np.diag(_RIDGE * sdev**2))
        return cls(differences, diagonal if whitener is None else whitener)

    def system(self, values: np.ndarray, arithmetic: Arithmetic) -> tuple[np.ndarray, np.ndarray]:
        """Return the whitened table, and the test functions."""
        table = self.differences.table(values)
        whitened = arithmetic.transform(table, self.whitener)
        if self.instrument_weights is None:
            return whitened, whitened[:, :-1]
        return whitened, table[:, :-1] * arithmetic.convert(self.instrument_weights)

    def solve(self, values: np.ndarray, arithmetic: Arithmetic) -> np.ndarray:
        """Turn event × point into event × coefficient."""
        table, instruments = self.system(values, arithmetic)
        separate = None if self.instrument_weights is None else instruments
        return arithmetic.solve(table[:, :-1], -table[:, -1], separate)


class Solutions(NamedTuple):
    """A batch has one order. A complex pair is two neighbouring roots, the upper one first."""

    window: np.ndarray
    roots: np.ndarray
    """They are laid out as batch × root, in the variable w."""
    gram: np.ndarray
    """It holds the products of the residual and the next linear problem's columns, χ² first."""
    amplitudes: np.ndarray
    """These are the amplitudes at the start of the window, and then what each d_i takes from them,
    as batch × (1 + root) × (channel, root)."""
    variances: np.ndarray
    """The amplitudes have these variances while the roots are held."""

    @property
    def chi2(self) -> np.ndarray:
        return self.gram[:, 0, 0]

    def take(self, rows: np.ndarray | list[int]) -> "Solutions":
        return Solutions(*[array[rows] for array in self])


class Iteration:
    """The windows are the leading `sizes` points, and the `whitener` is lower triangular."""

    def __init__(
        self, axis: Axis, values: np.ndarray, whitener: np.ndarray, sizes: list[int]
    ) -> None:
        self.axis, self._values, self._sizes = axis, values, np.array(sizes)
        self._lightest = LIGHTEST_ROOT * axis.step / axis.extent
        inside = np.arange(len(axis)) < self._sizes[:, None]
        terms = [Term(family) for family in range(max(axis.families) + 1)]
        basis = Basis(terms, axis, inside=inside)
        self._objective = Objective(Model(basis, axis), whitener, values, inside)
        self.anchors = basis.anchors
        """Each window and family has this least distance from the source."""
        self._tables = np.stack([basis.advance / axis.step, basis.factor])

    def plain_roots(self, window: np.ndarray, order: int, sdev: np.ndarray) -> np.ndarray:
        """Return the paper's solution (eqs. 13-15) with diagonal weights, as batch × root."""
        differences, doubles = Differences(self.axis, order), Arithmetic()
        reach = differences.reach
        if not len(reach):
            return np.zeros((len(window), order))
        inside = reach.max(axis=1) < self._sizes[window, None, None]
        # A row is as uncertain as the largest error in it, whichever way the signal falls.
        table = differences.table(self._values) / sdev[reach].max(axis=1) * inside
        z = doubles.roots(doubles.solve(table[:, :-1], -table[:, -1]))
        return finite((2 / (z + 2)).conj() if self.axis.mirrored else z + 1)

    def root_of(self, families: np.ndarray | list[int], decay: np.ndarray) -> np.ndarray:
        """Return w for a family and a mass × step."""
        sign = _SIGN_OF_ROOT[families]
        if self.axis.mirrored:
            return sign / np.cosh(decay)
        return sign * np.exp(-_DIRECTION[families] * decay)

    def states_of(self, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Invert `root_of`. A root where no state can be is reflected to where one can."""
        axis, size, paired = self.axis, abs(roots) + TINY, roots.imag != 0
        families = np.where((roots.real < 0) & (OSCILLATING in axis.families), OSCILLATING, NORMAL)
        if axis.two_sided:
            families[size > 1] |= BACKWARD
        inverse = np.maximum(size, 1 / size)
        if has_pairs := paired.any():
            inverse = np.where(paired, _SIGN_OF_ROOT[families] / roots, inverse)
        exponent = np.arccosh(inverse) if axis.mirrored else np.log(inverse)
        decay = np.minimum(np.maximum(abs(exponent.real), self._lightest), HEAVIEST)
        if has_pairs:
            decay = decay + 1j * exponent.imag * _DIRECTION[families]
        return families, decay

    def decay_slope(self, families: np.ndarray, decay: np.ndarray, roots: np.ndarray) -> np.ndarray:
        """Return the derivative of mass × step by w."""
        return -1 / (roots * (np.tanh(decay) if self.axis.mirrored else _DIRECTION[families]))

    def evaluate(self, window: np.ndarray, roots: np.ndarray) -> Solutions:
        """Correct the data to the ODE with these roots, and set up the linear problem."""
        families, decay = self.states_of(roots)
        roots = self.root_of(families, decay)
        exponentials = Exponentials(*self._tables[:, :, window[:, None], families])
        signals, slopes = exponentials.with_slopes(decay)
        decay_slope = self.decay_slope(families, decay, roots)[:, None]

        def by_roots(linear: np.ndarray) -> np.ndarray:
            weights = (
                by_root(linear.reshape(len(roots), self.axis.channels, -1), roots) * decay_slope
            )
            return _real_basis(slopes * weights.mT[..., self.axis.channel], roots)

        rest, amplitudes, solver = self._objective.project(
            _real_basis(signals, roots), by_roots, window
        )
        return Solutions(window, roots + 0j, gram_of(rest), amplitudes, (solver**2).sum(axis=1))

    def iterate(
        self, solutions: Solutions, tolerance: float, relative_tolerance: float, rounds: int
    ) -> Solutions:
        """Improve the solutions in place, until a round promises less than the tolerance.

        A step that raises χ² is damped. The relative tolerance applies to what χ² has beyond the
        number of points.
        """
        sizes = self._sizes[solutions.window]

        def moved(rows: np.ndarray, step: np.ndarray) -> Solutions:
            return self.evaluate(solutions.window[rows], next_roots(solutions.roots[rows], step))

        def worthwhile(rows: np.ndarray, chi2: np.ndarray, promise: np.ndarray) -> np.ndarray:
            return promise > tolerance + relative_tolerance * np.maximum(chi2 - sizes[rows], 0)

        descend(solutions, moved, worthwhile, DAMPING, rounds)
        return solutions


def next_roots(roots: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return the eigenvalues of diag(w) + d 1ᵀ, in a real basis so that pairs are exact."""
    order = roots.shape[1]
    row = roots[:, None]
    # A pair a ± ib has the block [[a, -b], [b, a]].
    turn = np.minimum(row.imag, 0) * np.eye(order, k=1)
    change = step[..., None] * (1 + np.sign(row.imag))
    return np.linalg.eigvals(finite(row.real * np.eye(order) + turn - turn.mT + change))


def by_root(values: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Turn the coefficients (a, b) of a pair's real basis into a ± ib, in batch × any × root."""
    if not np.count_nonzero(roots.imag):
        return values
    side = np.sign(roots.imag).astype(int)[:, None]
    partners = np.take_along_axis(values, np.arange(roots.shape[1]) + side, axis=2)
    return np.where(side < 0, partners - 1j * values, values + 1j * side * partners)


def _real_basis(columns: np.ndarray, roots: np.ndarray) -> np.ndarray:
    if columns.dtype != complex:
        return columns
    return np.where(roots.imag[..., None] < 0, columns.imag, columns.real)
