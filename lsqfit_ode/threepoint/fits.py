"""Three-point functions given their legs, by Laplace's method in each component.

As in corrfitter's `Corr3`, with the current at t and the sink at T,

    C(t, T) = Σ_ij a_i s_i(t) exp(-E_i t) V_ij b_j s_j(T - t) exp(-E_j (T - t)),

where s(t) is 1 for a normal state and -(-1)^t for an oscillating one. The energies and overlaps
move with the unit normals z of the legs, and V = width × x. A component has

    χ² = |W (C - f(z, x))|² + |z|² + |x|²,

where the rows of W weigh each insertion given the two-point data, which |z|² stands for. Since f is
linear in x, that is solved for at every z. The weight is exp(-χ²/2) / √det(JᵀJ + 1).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..ode.laplace import Solved, minima, on_unit_matrix
from .insertions import Insertions
from .legs import Leg

ROUNDS = 12
"""Few are needed, since each component starts at the minimum of its two-point functions."""

TOLERANCE = 0.1
"""In χ²: a step that promises less would change a component's weight by under 5%."""

LONGEST_STEP = 3.0
"""In errors of the two-point fit, whose Gaussian holds no further."""

HOPELESS = 25.0
"""A component whose χ², after the gain that its next step promises, is this far above the best is
not followed: its weight would be below 1e-5."""

_LARGEST_SHIFT = 5.0
"""Of the logarithm of a gap or an overlap, so that a very loose one cannot overflow."""


class _Side(NamedTuple):
    signals: np.ndarray
    """Component × point × state: a s(t) exp(-E t)."""
    distance: np.ndarray
    by_energy: np.ndarray
    by_overlap: np.ndarray
    """Component × state × z: the derivatives of E and of log a."""


def signs(oscillating: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Point × state: s(t)."""
    return np.where(oscillating, 2 * (np.rint(distance[:, None]) % 2) - 1, 1.0)


def elements(legs: Sequence[Leg], symmetric: bool) -> tuple[np.ndarray, np.ndarray]:
    """The source's and the sink's state of each independent vertex, the ground states' first."""
    first, second = np.indices((len(legs[0].forward), len(legs[-1].forward))).reshape(2, -1)
    kept = (first <= second) | (not symmetric)
    return first[kept], second[kept]


def largest_ratio(
    legs: Sequence[Leg], insertions: Insertions, values: np.ndarray, errors: np.ndarray
) -> float:
    """The size of the vertices: the data over what the ground states give with V = 1."""
    ground = np.ones(len(insertions))
    for leg, distance in zip((legs[0], legs[-1]), _distances(insertions)):
        best = leg.shares.argmax()
        ground *= leg.overlaps[best, 0] * np.exp(-leg.results[best, leg.forward[0]] * distance)
    return float(max(((np.abs(values) - errors) / ground).max(), (errors / ground).min()))


def _distances(insertions: Insertions) -> tuple[np.ndarray, np.ndarray]:
    return insertions.time, insertions.separation - insertions.time


class VertexFits:
    """`legs` are the source's and the sink's, or one for both, with a row for each component.

    `values` are the legs' points and then the insertions, `whitener` has the rows of the latter,
    and `widths` is component × vertex.
    """

    def __init__(
        self,
        legs: Sequence[Leg],
        insertions: Insertions,
        values: np.ndarray,
        whitener: np.ndarray,
        widths: np.ndarray,
    ) -> None:
        self._legs, self._insertions, self.widths = (legs[0], legs[-1]), insertions, widths
        self._first, self._second = elements(legs, insertions.folded)
        sizes = np.cumsum([0, *(leg.scatter.shape[2] for leg in legs)])
        self._z_of_leg = slice(0, sizes[1]), slice(sizes[-2], sizes[-1])
        self.curves = np.hstack([leg.curves[0] for leg in legs])
        self.slopes = np.zeros((*self.curves.shape, sizes[-1]))
        start = 0
        for leg, z_of_leg in zip(legs, self._z_of_leg):
            self.slopes[:, start : start + len(leg.points), z_of_leg] = leg.curves[1]
            start += len(leg.points)
        self._whitener = whitener[:, start:]
        self._target = whitener @ values - self.curves @ whitener[:, :start].T
        self._drift = whitener[:, :start] @ self.slopes

    def minima(self) -> Solved:
        """From the minima of the two-point functions. Their z is the u of `Solved`."""
        return minima(
            self._solved,
            np.zeros((len(self.widths), self.slopes.shape[2])),
            first_damping=0.0,
            rounds=ROUNDS,
            tolerance=TOLERANCE,
            longest_step=LONGEST_STEP,
            hopeless=HOPELESS,
        )

    def states(self, side: int, rows: np.ndarray, z: np.ndarray) -> list[np.ndarray]:
        """The steps between the energies of a leg's forward states, and their overlaps."""
        centre, slope = self._legs[side].logarithms
        shift = (slope[rows] @ z[:, self._z_of_leg[side], None])[..., 0]
        return np.split(np.exp(centre[rows] + shift.clip(-_LARGEST_SHIFT, _LARGEST_SHIFT)), 2, 1)

    def _side(self, side: int, rows: np.ndarray, z: np.ndarray) -> _Side:
        leg, distance = self._legs[side], _distances(self._insertions)[side]
        steps, overlaps = self.states(side, rows, z)
        decay = np.exp(-(steps @ leg.ladder.T)[:, None] * distance[:, None])
        by_step, by_overlap = np.split(leg.logarithms[1][rows], 2, axis=1)
        signals = overlaps[:, None] * signs(leg.oscillating, distance) * decay
        return _Side(signals, distance, leg.ladder @ (steps[..., None] * by_step), by_overlap)

    def _columns(self, sides: Sequence[_Side], rows: np.ndarray) -> np.ndarray:
        """Component × point × vertex: the derivative of f by x."""
        source, sink, first, second = sides[0].signals, sides[1].signals, self._first, self._second
        columns = source[..., first] * sink[..., second]
        if self._insertions.folded:
            columns += source[..., second] * sink[..., first] * (first != second)
        return columns * self.widths[rows, None]

    def _jacobian(self, sides: Sequence[_Side], vertices: np.ndarray) -> np.ndarray:
        """Component × point × z: the derivative of f."""
        source, sink = sides[0].signals, sides[1].signals
        matrix = np.zeros((len(vertices), source.shape[2], sink.shape[2]))
        matrix[:, self._first, self._second] = vertices
        if self._insertions.folded:
            matrix[:, self._second, self._first] = vertices
        by_state = source * (sink @ matrix.swapaxes(1, 2)), sink * (source @ matrix)
        jacobian = np.zeros((*source.shape[:2], self.slopes.shape[2]))
        for side, parts, z_of_leg in zip(sides, by_state, self._z_of_leg):
            jacobian[..., z_of_leg] += parts @ side.by_overlap
            jacobian[..., z_of_leg] -= side.distance[:, None] * (parts @ side.by_energy)
        return jacobian

    def _solved(self, rows: np.ndarray, z: np.ndarray) -> Solved:
        sides = [self._side(side, rows, z) for side in (0, 1)]
        columns, drift = self._whitener @ self._columns(sides, rows), self._drift[rows]
        # RᵀR is the covariance of the whitened data, with what the unknown vertices add to it.
        triangle = np.asarray(np.linalg.qr(on_unit_matrix(columns), mode="r"))
        inverse = np.linalg.inv(triangle).swapaxes(1, 2)
        target = self._target[rows, :, None] - drift @ z[..., None]
        residual, solver = inverse @ target, (inverse @ columns).swapaxes(1, 2)
        first = solver @ residual
        # One step of iterative refinement, without which precise data loses x to rounding.
        left = target - columns @ first - inverse.swapaxes(1, 2) @ residual
        x = (first + solver @ (inverse @ left))[..., 0]
        jacobian = drift + self._whitener @ self._jacobian(sides, x * self.widths[rows])
        rest = np.concatenate([residual, inverse @ jacobian], axis=2).swapaxes(1, 2)
        return Solved.of(z, x, rest, triangle)

    def expanded(
        self, rows: np.ndarray, z: np.ndarray, x: np.ndarray, shown: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `shown` vertices followed by the model at all points, and how they scatter."""
        sides = [self._side(side, rows, z) for side in (0, 1)]
        widths, columns = self.widths[rows], self._columns(sides, rows)
        three = np.concatenate([self._jacobian(sides, x * widths), columns], axis=2)
        whitened, size, before = self._whitener @ three, z.shape[1], self.curves.shape[1]
        whitened[..., :size] += self._drift[rows]
        along = np.linalg.qr(on_unit_matrix(whitened))[0]
        tangent = np.zeros((len(rows), len(shown) + before + three.shape[1], along.shape[1]))
        tangent[:, np.arange(len(shown)), size + shown] = widths[:, shown]
        tangent[:, len(shown) : len(shown) + before, :size] = self.slopes[rows]
        tangent[:, len(shown) + before :, : three.shape[2]] = three
        two = self.curves[rows] + (self.slopes[rows] @ z[..., None])[..., 0]
        centres = np.hstack([(x * widths)[:, shown], two, (columns @ x[..., None])[..., 0]])
        # (JᵀJ + 1)⁻¹ is the leading block of the projector 1 - QQᵀ.
        return centres, tangent - (tangent @ along) @ along.swapaxes(1, 2)
