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

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..average.posterior import Solved, minima, on_unit_matrix
from ..data.held_out import Chi2Term
from ..data.weighting import Setup
from ..exceptions import ODEError
from ..ode.linalg import chance_of, gram_of
from .ends import End
from .insertions import Insertions
from .prior import draw, ratio_size
from .wrapping import paths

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
    """All components are fitted in one window. `ends` has source and sink, or one end for both."""

    def __init__(self, ends: list[End], insertions: Insertions, setup: Setup) -> None:
        self.insertions = insertions
        self.points = points = setup.points
        start = len(points) - len(insertions)
        self.chi2_term = Chi2Term(setup.weights, len(points), setup.chi2_factor, start)
        drawn, self._patterns, widths = draw(ends, insertions.folded)
        self._widths = widths * ratio_size(ends, insertions, points)
        source, sink = ends[0], ends[-1]
        self._shown = np.vstack(self._patterns[np.ix_(source.resolved, sink.resolved)])

        # The lines from the source are followed by those from the sink.
        self._lengths, self._signs = np.dstack(
            [
                paths(distance, end.alternates, end.lines, end.period)
                for end, distance in zip((source, sink), insertions.distances)
            ]
        )
        lines = np.r_[: len(source.lines), -len(sink.lines) : 0]
        # They are laid out as (head, gap, overlap) × component × line.
        self._logarithms = [
            np.moveaxis(table[:, lines], 2, 0)
            for table in _joined([end.logarithms for end in ends], drawn)
        ]
        curves = _joined([end.curves for end in ends], drawn)
        grounds = _joined([end.ground for end in ends], drawn)
        self._of_ends = list(map(np.hstack, zip(grounds, curves)))
        whitener = self.chi2_term.whitener
        on_curves, self._whitener = np.hsplit(whitener, [start])
        self._target = whitener @ points.mean - curves[0] @ on_curves.T
        self._drift = on_curves @ curves[1]

        # Each component starts at the minimum of its two-point functions, and so needs no damping.
        z = np.zeros_like(self._drift[:, 0])
        self._minima = minima(self._solved, z, first_damping=0.0, hopeless=HOPELESS)
        self._rows, weights = self._minima.weighty(NEGLIGIBLE)
        if not weights.size:
            raise ODEError(
                "the three-point data cannot be fitted with the states of the two-point data: "
                "check source, sink and separations"
            )
        self.weights = weights / weights.sum()
        self.chi2 = self.cost = float(self.weights @ self._minima.chi2[self._rows])
        self.dof = max(len(insertions) - 1 - setup.weights.dropped, 1)
        self.Q = chance_of(self.chi2, self.dof)

    def _derivatives(
        self, rows: np.ndarray, z: np.ndarray
    ) -> tuple[np.ndarray, Callable[..., Any]]:
        """Return ∂f/∂x, and ∂f/∂z as a function of x. Both are component × point × unit normal."""
        centres, slopes = (table[:, rows] for table in self._logarithms)
        shifts = _applied(slopes, z).clip(-_LARGEST_SHIFT, _LARGEST_SHIFT)
        heads, gaps, overlaps = np.exp(centres + shifts)[:, :, None]
        signals = overlaps * self._signs * np.exp(-(heads + gaps) * self._lengths)
        source, sink = np.dsplit(signals, [len(self._patterns)])
        widths = self._widths[rows]

        def by_z_at(x: np.ndarray) -> np.ndarray:
            vertices = np.tensordot(x * widths, self._patterns, (1, 2))
            by_line = signals * np.dstack([sink @ vertices.mT, source @ vertices])
            of_energies = heads.mT * slopes[0] + gaps.mT * slopes[1]
            return by_line @ slopes[2] - (by_line * self._lengths) @ of_energies

        products = source[..., None] * sink[:, :, None]
        return np.tensordot(products, self._patterns) * widths[:, None], by_z_at

    def _solved(self, rows: np.ndarray, z: np.ndarray) -> Solved:
        """There are more vertices than points, so this solves in the space of the points."""
        by_x, by_z_at = self._derivatives(rows, z)
        drift = self._drift[rows]
        # RᵀR is the covariance of the whitened data, with what the unknown vertices add to it.
        along, triangle = np.linalg.qr(on_unit_matrix(self._whitener @ by_x))
        target = self._target[rows] - _applied(drift, z)
        residual = np.linalg.solve(triangle.mT, target[..., None])
        x = (along @ residual)[:, : by_x.shape[2], 0]
        jacobian = np.linalg.solve(triangle.mT, drift + self._whitener @ by_z_at(x))
        return Solved.of(z, x, np.dstack([residual, jacobian]).mT, triangle)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean and covariance of the logarithms of each end's ground-state
        energy and overlap, the model at all points, and the vertices between the ODE's states."""
        centres, slopes = self._of_ends
        means: list[np.ndarray] = []
        within = 0.0
        for first in range(0, len(self._rows), BATCH):
            batch = slice(first, first + BATCH)
            rows = self._rows[batch]
            z, x = self._minima.u[rows], self._minima.x[rows]
            by_x, by_z_at = self._derivatives(rows, z)
            by_z = by_z_at(x)
            linear = np.hstack([by_x, self._shown * self._widths[rows, None]])
            mean = np.hstack([centres[rows] + _applied(slopes[rows], z), _applied(linear, x)])
            jacobian = np.dstack([self._drift[rows] + self._whitener @ by_z, self._whitener @ by_x])
            along = np.linalg.qr(on_unit_matrix(jacobian))[0]
            # The ends move with z, the vertices with x, and the insertions with both.
            tangent = np.zeros((*mean.shape, along.shape[1]))
            tangent[:, : -len(self._shown), : z.shape[1]] = np.hstack([slopes[rows], by_z])
            tangent[:, centres.shape[1] :, z.shape[1] : jacobian.shape[2]] = linear
            # (JᵀJ + 1)⁻¹ is the leading block of the projector 1 - QQᵀ.
            tangent -= tangent @ along @ along.mT
            means.extend(mean)
            within += np.tensordot(self.weights[batch], gram_of(tangent), 1)
        between = np.cov(means, rowvar=False, aweights=self.weights, bias=True)
        return self.weights @ means, within + between


def _applied(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each component's matrix multiplies its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def _joined(parts: Sequence[Any], drawn: list[np.ndarray]) -> list[np.ndarray]:
    """Join the `drawn` components of each end's `Gaussians`. Each end gets its own unit normals."""
    counts = [slopes.shape[-1] for _, slopes in parts]
    own = np.split(np.eye(sum(counts)), counts[:1])
    taken = [
        (centres[rows], (slopes @ z)[rows]) for (centres, slopes), rows, z in zip(parts, drawn, own)
    ]
    return list(map(np.hstack, zip(*taken)))
