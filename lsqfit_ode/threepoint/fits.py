"""Three-point functions given the towers of their ends, by Laplace's method in each component.

As in corrfitter's `Corr3`, with the current at t and the sink at T,

    C(t, T) = Σ_ij a_i s_i(t) exp(-E_i t) V_ij b_j s_j(T - t) exp(-E_j (T - t)),

where s(t) is 1 for a normal state and -(-1)^t for an oscillating one. The sums also run over the
images of `wrapping`. The energies and overlaps move with the unit normals z of the ends, and the
vertices with the unit normals x of their prior. A component has

    χ² = |W (C - f(z, x))|² + |z|² + |x|²,

where the rows of W weigh each insertion given the two-point data, which |z|² stands for. Since f is
linear in x, that is solved for at every z. The weight is exp(-χ²/2) / √det(JᵀJ + 1).
"""

import numpy as np

from ..average.posterior import Solved, minima, on_unit_matrix
from ..data.held_out import Chi2Term
from ..data.weighting import Setup
from ..exceptions import ODEError
from ..ode.linalg import chance_of, gram_of
from .ends import End, Gaussians
from .insertions import Insertions
from .prior import draw, ratio_size
from .wrapping import lines

HOPELESS = 25.0
"""A component whose χ², after the gain that its next step promises, is this far above the best is
not followed: its weight would be below 1e-5."""

NEGLIGIBLE = 1e-3
"""A component with a smaller share of the largest weight is left out."""

BATCH = 8
"""The covariances of so many components are summed at a time, so that they stay in the cache."""

_LARGEST_SHIFT = 5.0
"""The logarithm of a gap or an overlap moves no further, so that a loose one cannot overflow."""


class VertexFits:
    """The fits in one window. `ends` are the source's and the sink's, or one for both."""

    def __init__(self, ends: list[End], insertions: Insertions, setup: Setup) -> None:
        self._ends, self.insertions, self.setup, points = ends, insertions, setup, setup.points
        start = len(points) - len(insertions)
        self.chi2_term = Chi2Term(setup.weights, slice(0, len(points)), setup.chi2_factor, start)
        drawn, self._patterns, widths = draw(ends, insertions.folded)
        self._widths = widths * ratio_size(ends, insertions, points)
        self._logarithms = _joined([end.logarithms for end in ends], drawn)
        self._curves = _joined([end.curves for end in ends], drawn)
        on_curves, self._whitener = np.hsplit(self.chi2_term.whitener, [start])
        self._target = self.chi2_term.whitener @ points.mean - self._curves[0] @ on_curves.T
        self._drift = on_curves @ self._curves[1]

        # For each side: from all steps and overlaps to the energy and the overlap of each line.
        self._sides = []
        of_ends = np.split(np.eye(self._logarithms[0].shape[1]), [2 * len(ends[0].states)])
        for side, distance in zip((0, len(ends) - 1), insertions.distances):
            end, (steps, overlaps) = ends[side], np.split(of_ends[side], 2)
            paths = lines(distance, end.alternates, end.lines[len(steps) :], end.period)
            self._sides.append((end.ladder[end.lines] @ steps, overlaps[end.lines], paths))

        # Each component starts at the minimum of its two-point functions, and so needs no damping.
        z = np.zeros((len(widths), self._drift.shape[2]))
        self._minima = minima(self._solved, z, first_damping=0.0, hopeless=HOPELESS)
        self._rows, weights = self._minima.weighty(NEGLIGIBLE)
        if not len(self._rows):
            raise ODEError(
                "the three-point data cannot be fitted with the states of the two-point data: "
                "check source, sink and separations"
            )
        self.weights = weights / weights.sum()
        self.chi2 = float(self.weights @ self._minima.chi2[self._rows])
        self.dof = max(len(insertions) - 1 - setup.weights.dropped, 1)
        self.Q = chance_of(self.chi2, self.dof)

    def _signals(self, rows: np.ndarray, z: np.ndarray) -> list[np.ndarray]:
        """Return the steps and overlaps, and a s(t) exp(-E t) of each side's line × point."""
        centres, slopes = self._logarithms
        shifts = _applied(slopes[rows], z).clip(-_LARGEST_SHIFT, _LARGEST_SHIFT)
        values = np.exp(centres[rows] + shifts)
        return [values] + [
            (values @ to_overlaps.T)[..., None] * paths.signals(values @ to_energies.T)
            for to_energies, to_overlaps, paths in self._sides
        ]

    def _by_x(self, rows: np.ndarray, signals: list[np.ndarray]) -> np.ndarray:
        """Return ∂f/∂x as component × point × x."""
        _, source, sink = signals
        products = source.mT[..., None] * sink.mT[:, :, None]
        return np.tensordot(products, self._patterns) * self._widths[rows, None]

    def _by_z(self, rows: np.ndarray, signals: list[np.ndarray], x: np.ndarray) -> np.ndarray:
        """Return ∂f/∂z as component × point × z."""
        values, source, sink = signals
        vertices = np.tensordot(x * self._widths[rows], self._patterns, (1, 2))
        by_line = source * (vertices @ sink), sink * (vertices.mT @ source)
        by_logarithm = sum(
            to_overlaps.T @ terms + values[..., None] * (to_energies.T @ (terms * paths.advance[0]))
            for terms, (to_energies, to_overlaps, paths) in zip(by_line, self._sides)
        )
        return np.matrix_transpose(by_logarithm) @ self._logarithms[1][rows]

    def _solved(self, rows: np.ndarray, z: np.ndarray) -> Solved:
        """There are more vertices than points, so this solves in the space of the points."""
        signals = self._signals(rows, z)
        columns, drift = self._whitener @ self._by_x(rows, signals), self._drift[rows]
        # RᵀR is the covariance of the whitened data, with what the unknown vertices add to it.
        along, triangle = np.linalg.qr(on_unit_matrix(columns))
        target = self._target[rows] - _applied(drift, z)
        residual = np.linalg.solve(triangle.mT, target[..., None])
        x = (along @ residual)[:, : columns.shape[2], 0]
        jacobian = drift + self._whitener @ self._by_z(rows, signals, x)
        rest = np.dstack([residual, np.linalg.solve(triangle.mT, jacobian)])
        return Solved.of(z, x, rest.mT, triangle)

    def moments(self) -> Gaussians:
        """Return the posterior mean and covariance of the logarithms of each end's ground-state
        energy and overlap, the model at all points, and the vertices between the ODE's states."""
        ends = self._ends
        shown = np.vstack(self._patterns[np.ix_(ends[0].resolved, ends[-1].resolved)])
        grounds = np.hstack([np.tile(end.states == end.states[0], 2) for end in ends])
        centres, slopes = (
            np.hstack([ours[:, grounds], curves])
            for ours, curves in zip(self._logarithms, self._curves)
        )
        means: list[np.ndarray] = []
        within = 0.0
        for first in range(0, len(self._rows), BATCH):
            batch = slice(first, first + BATCH)
            rows = self._rows[batch]
            z, x = self._minima.u[rows], self._minima.x[rows]
            signals = self._signals(rows, z)
            by_x, by_z = self._by_x(rows, signals), self._by_z(rows, signals, x)
            linear = np.hstack([by_x, shown * self._widths[rows, None]])
            mean = np.hstack([centres[rows] + _applied(slopes[rows], z), _applied(linear, x)])
            jacobian = np.dstack([self._drift[rows] + self._whitener @ by_z, self._whitener @ by_x])
            along = np.linalg.qr(on_unit_matrix(jacobian))[0]
            # The ends move with z, the vertices with x, and the insertions with both.
            tangent = np.zeros((*mean.shape, along.shape[1]))
            tangent[:, : -len(shown), : z.shape[1]] = np.hstack([slopes[rows], by_z])
            tangent[:, centres.shape[1] :, z.shape[1] : jacobian.shape[2]] = linear
            # (JᵀJ + 1)⁻¹ is the leading block of the projector 1 - QQᵀ.
            tangent -= tangent @ along @ along.mT
            means.extend(mean)
            within += np.tensordot(self.weights[batch], gram_of(tangent), 1)
        between = np.cov(np.transpose(means), aweights=self.weights, bias=True)
        return self.weights @ means, within + between


def _applied(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each component's matrix multiplies its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def _joined(parts: list[Gaussians], drawn: list[np.ndarray]) -> Gaussians:
    """Take the `drawn` components of each end, and give each end unit normals of its own."""
    own = np.split(np.eye(sum(part[1].shape[2] for part in parts)), [parts[0][1].shape[2]])
    return (
        np.hstack([centres[rows] for (centres, _), rows in zip(parts, drawn)]),
        np.hstack([(slopes @ z)[rows] for (_, slopes), rows, z in zip(parts, drawn, own)]),
    )
