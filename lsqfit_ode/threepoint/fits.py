"""Three-point functions given their legs, by Laplace's method in each component.

As in corrfitter's `Corr3`, with the current at t and the sink at T,

    C(t, T) = Σ_ij a_i s_i(t) exp(-E_i t) V_ij b_j s_j(T - t) exp(-E_j (T - t)),

where s(t) is 1 for a normal state and -(-1)^t for an oscillating one. The sums also run over the
images of `wrapping`. The energies and overlaps move with the unit normals z of the legs, and
V = width × x. A component has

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
from .wrapping import lines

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
    """Component × point × line: a s(t) exp(-E t)."""
    distance: np.ndarray
    """Point × line."""
    by_energy: np.ndarray
    by_overlap: np.ndarray
    """Component × line × z: the derivatives of E and of log a."""


def elements(legs: Sequence[Leg], symmetric: bool) -> tuple[np.ndarray, np.ndarray]:
    """The source's and the sink's line of each independent vertex, the ground states' first."""
    first, second = np.indices((len(legs[0].line_states), len(legs[-1].line_states))).reshape(2, -1)
    if symmetric:
        return first[first <= second], second[first <= second]
    return first, second


def largest_ratio(
    legs: Sequence[Leg], insertions: Insertions, values: np.ndarray, errors: np.ndarray
) -> float:
    """The size of the vertices: the data over what the ground states give with V = 1."""
    ground = np.ones(len(insertions))
    for leg, distance in zip((legs[0], legs[-1]), insertions.distances):
        best = leg.shares.argmax()
        ground *= leg.overlaps[best, 0] * np.exp(-leg.results[best, leg.forward[0]] * distance)
    return float(max(((np.abs(values) - errors) / ground).max(), (errors / ground).min()))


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
        self._distinct_legs = legs
        self._lines = [
            lines(
                distance,
                leg.oscillating,
                leg.line_states[len(leg.forward) :].tolist(),
                leg.points.axis.period[0],
            )
            for leg, distance in zip(self._legs, insertions.distances)
        ]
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
        leg, paths = self._legs[side], self._lines[side]
        steps, overlaps = self.states(side, rows, z)
        ladder = leg.ladder[leg.line_states]
        signals = overlaps[:, leg.line_states, None] * paths.signals(steps @ ladder.T)
        by_step, by_overlap = np.split(leg.logarithms[1][rows], 2, axis=1)
        by_energy = ladder @ (steps[..., None] * by_step)
        distance = -paths.advance[0, 0].T
        return _Side(signals.swapaxes(1, 2), distance, by_energy, by_overlap[:, leg.line_states])

    def _columns(self, sides: Sequence[_Side], rows: np.ndarray) -> np.ndarray:
        """Component × point × vertex: the derivative of f by x."""
        source, sink, first, second = sides[0].signals, sides[1].signals, self._first, self._second
        columns = source[..., first] * sink[..., second]
        if self._insertions.folded:
            mixed = first != second
            columns[..., mixed] += source[..., second[mixed]] * sink[..., first[mixed]]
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
            jacobian[..., z_of_leg] -= (parts * side.distance) @ side.by_energy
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
        """The `shown` vertices, the legs' features, and the model at all points, as component ×
        quantity; and how they scatter, as component × quantity × unit normal."""
        sides = [self._side(side, rows, z) for side in (0, 1)]
        widths, columns, size = self.widths[rows], self._columns(sides, rows), z.shape[1]
        of_insertions = np.concatenate([self._jacobian(sides, x * widths), columns], axis=2)
        whitened = self._whitener @ of_insertions
        whitened[..., :size] += self._drift[rows]
        along = np.linalg.qr(on_unit_matrix(whitened))[0]
        linear = [
            (leg.features[0][rows], leg.features[1][rows], z_of_leg)
            for leg, z_of_leg in zip(self._distinct_legs, self._z_of_leg)
        ]
        linear.append((self.curves[rows], self.slopes[rows], slice(size)))
        count = len(shown) + sum(values.shape[1] for values, _, _ in linear) + columns.shape[1]
        tangent = np.zeros((len(rows), count, along.shape[1]))
        tangent[:, np.arange(len(shown)), size + shown] = widths[:, shown]
        centres, start = [(x * widths)[:, shown]], len(shown)
        for values, slopes, moving in linear:
            centres.append(values + (slopes @ z[:, moving, None])[..., 0])
            tangent[:, start : start + values.shape[1], moving] = slopes
            start += values.shape[1]
        centres.append((columns @ x[..., None])[..., 0])
        tangent[:, start:, : of_insertions.shape[2]] = of_insertions
        # (JᵀJ + 1)⁻¹ is the leading block of the projector 1 - QQᵀ.
        tangent -= (tangent @ along) @ along.swapaxes(1, 2)
        return np.hstack(centres), tangent
