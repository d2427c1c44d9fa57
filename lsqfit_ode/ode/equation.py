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
from .linalg import finite, gram_of, inverse_cholesky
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
    """Powers 0…order of a difference operator, on the rows where all of them exist.

    Mirrored data uses the second difference, whose eigenvalue 2(cosh M - 1) is shared by a state
    and its image. All other data uses the one-step difference, with eigenvalue exp(∓M) - 1, which
    tells forward, backward and oscillating states apart.
    """

    def __init__(self, axis: Axis, order: int) -> None:
        self.axis, self.order = axis, order
        # Each power costs a run of points so many at its start, and so many in all.
        self._lost_at_start, self._lost = (1, 2) if axis.mirrored else (0, 1)
        self._runs = []
        centres, weights = [], []
        for member, period in zip(axis.members, axis.period):
            index, sign = self._continued(member, period)
            rows = len(index) - order * self._lost
            if rows > 0:
                self._runs.append((index, sign))
                centres.append(index[order * self._lost_at_start :][:rows])
                # A folded row stands for two rows of the whole correlator, except at T/2.
                weights.append(np.where(2 * axis.time[centres[-1]] == period, 0.5**0.5, 1.0))
        self.centres = np.concatenate(centres) if centres else np.zeros(0, int)
        """Each row belongs to one of these points."""
        self.row_weights = np.concatenate(weights) if weights else np.zeros(0)

    def _continued(self, member: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
        """Return a channel's points and signs, continued past T/2 by symmetry where it gets
        there."""
        ones = np.ones(len(member), int)
        if not (self.axis.mirrored and period and len(member)):
            return member, ones
        gap = (abs(period) - 2 * self.axis.time[member[-1]]) / self.axis.step
        parity = int(np.sign(period))
        if abs(gap) < TIME_TOLERANCE:
            beyond, signs = member[-2::-1], parity * ones[1:]
        elif abs(gap - 1) < TIME_TOLERANCE:
            beyond, signs = member[::-1], parity * ones
        elif abs(gap - 2) < TIME_TOLERANCE and parity < 0:
            beyond, signs = np.append(member[-1], member[::-1]), np.append(0, -ones)
        else:
            return member, ones
        return np.append(member, beyond[: self.order]), np.append(ones, signs[: self.order])

    def table(self, values: np.ndarray) -> np.ndarray:
        """Turn ... × point into ... × power × row."""
        blocks = []
        for index, sign in self._runs:
            current = values[..., index] if sign.min() > 0 else values[..., index] * sign
            rows = len(index) - self.order * self._lost
            powers = []
            for remaining in range(self.order, -1, -1):
                powers.append(current[..., remaining * self._lost_at_start :][..., :rows])
                for _ in range(self._lost):
                    current = current[..., 1:] - current[..., :-1]
            blocks.append(np.stack(powers, axis=-2))
        return np.concatenate(blocks, axis=-1)

    @cached_property
    def operators(self) -> np.ndarray:
        """Return the table as matrices: power × row × point."""
        return np.ascontiguousarray(self.table(np.eye(len(self.axis))).transpose(1, 2, 0))

    def in_reach(self, sizes: np.ndarray) -> np.ndarray:
        """Return the sizes of the points that each row involves, as row × offset."""
        offsets = np.arange(self.order * self._lost + 1)
        rows = [run[np.arange(len(run) - offsets[-1])[:, None] + offsets] for run, _ in self._runs]
        return sizes[np.concatenate(rows)]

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
        rounding = _VARIANCE_ROUNDING * (np.abs(self.operators) @ np.sqrt(np.diag(cov))) ** 2
        return np.sqrt(np.maximum(variance, rounding))


def amplitude_weights(axis: Axis, cov: np.ndarray, derivatives: int) -> np.ndarray:
    """Return the whitener of the paper's χ² for the amplitudes, with k = 0…derivatives."""
    if not derivatives:
        undifferenced = Differences(axis, 0)
        weights = np.empty(len(axis))
        weights[undifferenced.centres] = undifferenced.row_weights
        return weights / np.sqrt(np.diag(cov))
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
        sdev = np.sqrt(np.diag(cov))[centres]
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

    def solve(
        self, values: np.ndarray, arithmetic: Arithmetic, inside: np.ndarray | None = None
    ) -> np.ndarray:
        """From event × point to event × coefficient.

        With diagonal weights, `inside` (window × row) solves one event in several windows.
        """
        table, instruments = self.system(values, arithmetic)
        if inside is not None:
            table = table * inside[:, None]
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
        basis = Basis(
            [Term(family) for family in range(max(axis.families) + 1)], axis, None, inside
        )
        self._objective = Objective(Model(basis, axis), whitener, values, inside)
        self.anchors = basis.anchors
        """Each window and family has this least distance from the source."""
        self._tables = np.stack([basis.advance / axis.step, basis.factor])

    def plain_roots(self, window: np.ndarray, order: int, sdev: np.ndarray) -> np.ndarray:
        """Return the paper's solution (eqs. 13-15) with diagonal weights, as batch × root."""
        differences, doubles = Differences(self.axis, order), Arithmetic()
        if not len(differences.centres):
            return np.zeros((len(window), order))
        reach = differences.in_reach(np.arange(len(sdev)))
        inside = reach.max(axis=1) < self._sizes[window, None]
        # A row is as uncertain as the largest error in it, whichever way the signal falls.
        equation = Equation(differences, 1 / sdev[reach].max(axis=1))
        z = doubles.roots(equation.solve(self._values[None], doubles, inside))
        return finite((2 / (z + 2)).conj() if self.axis.mirrored else z + 1)

    def root_of(self, families: np.ndarray, decay: np.ndarray) -> np.ndarray:
        """Return w for a family and a mass × step."""
        sign = _SIGN_OF_ROOT[families]
        if self.axis.mirrored:
            return sign / np.cosh(decay)
        return sign * np.exp(-_DIRECTION[families] * decay)

    def states_of(self, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Invert `root_of`. A root where no state can be is reflected to where one can."""
        axis, size = self.axis, np.abs(roots) + TINY
        negative_family = OSCILLATING if OSCILLATING in axis.families else NORMAL
        families = np.where(roots.real < 0, negative_family, NORMAL)
        if axis.two_sided:
            families[size > 1] |= BACKWARD
        inverse = np.maximum(size, 1 / size)
        decay = np.arccosh(inverse) if axis.mirrored else np.log(inverse)
        paired = roots.imag != 0
        if paired.any():
            unsigned = np.where(paired, roots * _SIGN_OF_ROOT[families], 1)
            exponent = np.arccosh(1 / unsigned) if axis.mirrored else -np.log(unsigned)
            decay = np.where(paired, np.abs(exponent.real), decay).clip(self._lightest, HEAVIEST)
            return families, decay + 1j * np.where(paired, exponent.imag * _DIRECTION[families], 0)
        return families, np.minimum(np.maximum(decay, self._lightest), HEAVIEST)

    def decay_slope(self, families: np.ndarray, decay: np.ndarray, roots: np.ndarray) -> np.ndarray:
        """Return the derivative of mass × step by w."""
        return -1 / (roots * (np.tanh(decay) if self.axis.mirrored else _DIRECTION[families]))

    def evaluate(self, window: np.ndarray, roots: np.ndarray) -> Solutions:
        """Correct the data to the ODE with these roots, and set up the linear problem."""
        axis, order = self.axis, roots.shape[1]
        families, decay = self.states_of(roots)
        roots = self.root_of(families, decay)
        exponentials = Exponentials(*self._tables[:, :, window[:, None], families])
        signals, slopes = exponentials.with_slopes(decay)
        decay_slope = self.decay_slope(families, decay, roots)[:, None]

        def by_roots(linear: np.ndarray) -> np.ndarray:
            weights = (
                by_root(linear.reshape(-1, axis.channels, order), roots[:, None]) * decay_slope
            )
            return _real_basis(slopes * weights.mT[..., axis.channel], roots)

        columns = _real_basis(signals, roots)
        rest, amplitudes, solver = self._objective.project(columns, by_roots, window)
        return Solutions(window, roots + 0j, gram_of(rest), amplitudes, (solver**2).sum(axis=1))

    def iterate(
        self, start: Solutions, tolerance: float, relative_tolerance: float, rounds: int
    ) -> Solutions:
        """Until a round promises less than the tolerance. A step that raises χ² is damped.

        The relative tolerance applies to what χ² has beyond the number of points.
        """
        solutions = Solutions(*[array.copy() for array in start])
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
    if order == 1:
        return roots.real + step
    side = np.sign(roots.imag)
    matrix = step[:, :, None] * (1 + side)[:, None]
    flat = matrix.reshape(len(roots), -1)
    flat[:, :: order + 1] += roots.real
    turn = np.maximum(roots.imag[:, :-1], 0)
    flat[:, 1 :: order + 1] -= turn
    flat[:, order :: order + 1] += turn
    return np.linalg.eigvals(finite(matrix))


def by_root(values: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Turn the coefficients (a, b) of a pair's real basis into a ± ib, along the last axis."""
    if roots.dtype != complex:
        return values
    paired = values.astype(complex)
    paired.imag[..., :-1] = values[..., 1:] * (roots.imag[..., :-1] > 0)
    paired[..., 1:] = np.where(roots.imag[..., 1:] < 0, paired[..., :-1].conj(), paired[..., 1:])
    return paired


def _real_basis(columns: np.ndarray, roots: np.ndarray) -> np.ndarray:
    if columns.dtype != complex:
        return columns
    return np.where(roots.imag[..., None] < 0, columns.imag, columns.real)
