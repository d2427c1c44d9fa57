"""A weighted sum of Gaussians, each given by its centre and by how it scatters."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..ode.axis import Axis
from ..ode.laplace import Solved, minima, on_unit_matrix
from ..ode.linalg import finite
from .tower_prior import TowerPrior

ROUNDS, TOLERANCE, LONGEST_STEP, NEGLIGIBLE_COMPONENT = 40, 0.05, 3.0, 1e-4
"""For the minimum of each component's χ². A step is in widths of the prior, and the weight of a
component relative to the largest."""

_LARGEST_EXPONENT = 600


@dataclass(frozen=True)
class Posterior:
    """The results are the masses of all states, then their amplitudes as channel × state."""

    weights: np.ndarray
    results: np.ndarray
    """Component × result."""
    scatter: np.ndarray
    """Component × result × unit normal."""
    curves: np.ndarray
    curve_scatter: np.ndarray
    """The same for the whitened model at the fitted points."""
    chi2: float
    """Of the data alone, averaged over the centres."""

    @property
    def effective_count(self) -> float:
        return float(1 / (self.weights @ self.weights))

    @property
    def mean(self) -> np.ndarray:
        return self.weights @ self.results

    @property
    def cov(self) -> np.ndarray:
        return self._covariance(self.results, self.scatter)

    @property
    def response(self) -> np.ndarray:
        """The derivative of `mean` by the whitened data: the covariance of results and model."""
        return self._covariance(self.curves, self.curve_scatter)

    def _covariance(self, centres: np.ndarray, scatter: np.ndarray) -> np.ndarray:
        between = (self.results - self.mean).T * self.weights @ (centres - self.weights @ centres)
        weighted = self.scatter * self.weights[:, None, None]
        return between + np.tensordot(weighted, scatter, ((0, 2), (0, 2)))

    def of(self, chosen: np.ndarray, families: list[int], axis: Axis) -> "Posterior":
        """With the `chosen` results only, followed by the model at the points of `axis`."""
        states = len(families)
        distance, sign = (table[:, None, families] for table in axis.images)
        images = sign * np.exp(-self.results[:, :states, None] * distance)
        columns, slopes = images.sum(axis=0), -(images * distance).sum(axis=0)
        values, scatter = np.empty((len(columns), len(axis))), []
        for channel, own in enumerate(axis.members):
            slots = slice(states * (1 + channel), states * (2 + channel))
            amplitudes = self.results[:, slots, None]
            values[:, own] = (columns[..., own] * amplitudes).sum(axis=1)
            by_mass = (slopes[..., own] * amplitudes).swapaxes(1, 2) @ self.scatter[:, :states]
            scatter.append(by_mass + columns[..., own].swapaxes(1, 2) @ self.scatter[:, slots])
        return replace(
            self,
            results=np.hstack([self.results[:, chosen], values]),
            scatter=np.concatenate([self.scatter[:, chosen], *scatter], axis=1),
        )


class _Towers(NamedTuple):
    """Some components, at given u."""

    steps: np.ndarray
    masses: np.ndarray
    centres: np.ndarray
    widths: np.ndarray
    """Of the amplitudes."""
    columns: np.ndarray
    slopes: np.ndarray
    """Component × amplitude × point: the whitened signal, and its derivative by the mass."""


class TowerFits:
    def __init__(
        self, prior: TowerPrior, axis: Axis, values: np.ndarray, whitener: np.ndarray
    ) -> None:
        self._prior, self._target = prior, whitener @ values
        self._whiteners = [(own, np.ascontiguousarray(whitener.T[own])) for own in axis.members]
        families = [term.family for term in prior.terms]
        self._distance, self._sign = (table[:, None, families] for table in axis.images)

    def posterior(self) -> Posterior | None:
        """None if no component has a finite χ²."""
        found = minima(
            self._solved,
            self._prior.start,
            first_damping=1.0,
            rounds=ROUNDS,
            tolerance=TOLERANCE,
            longest_step=LONGEST_STEP,
        )
        rows, weights = found.weighty(NEGLIGIBLE_COMPONENT)
        return self._expanded(rows, found.u[rows], found.x[rows], weights) if len(rows) else None

    def _towers(self, rows: np.ndarray, u: np.ndarray) -> _Towers:
        prior, states = self._prior, len(self._prior.terms)
        shift = u @ prior.factor.T
        shift[:, states:] *= prior.signs[rows] != 0
        values = np.exp(np.minimum(prior.centre[rows] + shift, _LARGEST_EXPONENT))
        steps, sizes = values[:, :states], values[:, states:]
        masses = steps @ prior.ladder.T
        images = self._sign * np.exp(-masses[..., None] * self._distance)
        both = np.stack([images.sum(axis=0), -(images * self._distance).sum(axis=0)])
        flat = both.reshape(-1, both.shape[-1])
        whitened = [(flat[:, own] @ part).reshape(both.shape) for own, part in self._whiteners]
        columns, slopes = np.concatenate(whitened, axis=2)
        centres, widths = sizes * prior.signs[rows], sizes * prior.widths[rows]
        return _Towers(steps, masses, centres, widths, columns, slopes)

    def _by_u(self, towers: _Towers, by_mass: np.ndarray, by_size: np.ndarray) -> np.ndarray:
        """Derivatives by u, from those by the masses and by the logarithms of the sizes."""
        by_step = towers.steps[..., None] * (self._prior.ladder.T @ by_mass)
        by_size = by_size * (towers.centres != 0)[..., None]
        return self._prior.factor.T @ np.concatenate([by_step, by_size], axis=1)

    def _jacobian(self, towers: _Towers, x: np.ndarray) -> np.ndarray:
        amplitudes = (towers.centres + towers.widths * x)[..., None]
        by_mass = (towers.slopes * amplitudes).reshape(len(x), -1, *self._sign.shape[2:])
        return self._by_u(towers, by_mass.sum(axis=1), towers.columns * amplitudes)

    def _solved(self, rows: np.ndarray, u: np.ndarray) -> Solved:
        towers = self._towers(rows, u)
        batch, count, points = towers.columns.shape
        along, triangle = np.linalg.qr(on_unit_matrix(towers.columns * towers.widths[..., None]))
        residual = finite(self._target - towers.centres[:, None] @ towers.columns)
        # The lower part of Q is R⁻¹.
        x = (along[:, points:] @ (residual @ along[:, :points]).swapaxes(1, 2))[..., 0]
        rest = np.zeros((batch, 1 + u.shape[1], points + count))
        rest[:, :1, :points], rest[:, 1:, :points] = residual, self._jacobian(towers, x)
        rest -= (rest @ along) @ along.swapaxes(1, 2)
        return Solved.of(u, x, rest, triangle)

    def _expanded(
        self, rows: np.ndarray, u: np.ndarray, x: np.ndarray, weights: np.ndarray
    ) -> Posterior:
        towers, weights = self._towers(rows, u), weights / weights.sum()
        amplitudes, states = towers.centres + towers.widths * x, towers.masses.shape[1]
        by_x, points = towers.columns * towers.widths[..., None], len(self._target)
        jacobian = np.concatenate([self._jacobian(towers, x), by_x], axis=1)
        along = np.linalg.qr(on_unit_matrix(jacobian))[0]
        unit = np.eye(states + x.shape[1])
        by_u = self._by_u(towers, unit[:states], unit[states:] * amplitudes[..., None])
        tangent = np.concatenate([by_u, unit[states:] * towers.widths[..., None]], axis=1)
        curves = (amplitudes[:, None] @ towers.columns)[:, 0]
        return Posterior(
            weights,
            np.hstack([towers.masses, amplitudes]),
            tangent.swapaxes(1, 2) @ along[:, points:],
            curves,
            along[:, :points],
            float(weights @ ((self._target - curves) ** 2).sum(axis=1)),
        )
