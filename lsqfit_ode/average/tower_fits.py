"""The posterior of the towers: a weighted sum of Gaussians, one for each component of the prior.

In a component, the logarithms of the gaps and of the amplitudes' sizes are centre + factor × u, and
an amplitude is size × (sign + width × x), with unit normals u and x. `ode.laplace` gives the
minimum of its χ², and its weight w. There the results θ have the covariance Θ (JᵀJ + 1)⁻¹ Θᵀ, where
Θ and J are the derivatives of θ and of the whitened model f by (u, x). Over all components,

    ⟨θ⟩ = Σ w θ,    cov(θ) = Σ w [(θ - ⟨θ⟩)(θ - ⟨θ⟩)ᵀ + Θ (JᵀJ + 1)⁻¹ Θᵀ].

The likelihood is exp(-|y - f|²/2) in the whitened data y, so ∂⟨θ⟩/∂y = cov(θ, f).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..ode.axis import Axis
from ..ode.laplace import Solved, minima, on_unit_matrix
from ..ode.linalg import finite, gram_of
from .tower_prior import TowerPrior
from .tower_signals import TowerSignals

FIRST_COMPONENTS = 256
"""So many are always fitted, if the prior has them: the rarer alternatives need a dozen each."""

ENOUGH_COMPONENTS = 50
"""The effective number from which no more are fitted. The choice of components then moves a result
by 1/√50 of its model error at most."""

ROUNDS = 40
"""A component that still moves after so many steps keeps the weight that it has reached."""

TOLERANCE = 0.1
"""In χ²: a step that promises less would change a component's weight by under 5%."""

STRAGGLERS = 0.05
"""The share of components, and of their weight, that may be left short of the minimum. They would
take more rounds than all the others."""

LONGEST_STEP = 3.0
"""In widths of the prior. The model is far from linear over more."""

NEGLIGIBLE_COMPONENT = 1e-4
"""Relative to the largest weight. Lighter components are not worth their covariance."""

_NUMBERS_AT_ONCE = 60_000
"""In the Jacobians of the components that are evaluated together, so that they stay in cache."""

_LARGEST_EXPONENT = 600
"""Doubles overflow at exp(709)."""


@dataclass(frozen=True)
class Posterior:
    """The results are the masses of all states, then their amplitudes as row × state."""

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
    residuals: np.ndarray
    """The whitened data less the posterior mean of the model."""

    @property
    def effective_count(self) -> float:
        return float(1 / (self.weights @ self.weights))

    @property
    def mean(self) -> np.ndarray:
        return self.weights @ self.results

    @cached_property
    def cov(self) -> np.ndarray:
        return gram_of(self._result_factor)

    @property
    def sdev(self) -> np.ndarray:
        within = np.einsum("crn,crn->cr", self.scatter, self.scatter)
        return np.sqrt(self.weights @ ((self.results - self.mean) ** 2 + within))

    @property
    def response(self) -> np.ndarray:
        """The derivative of `mean` by the whitened data: the covariance of results and model."""
        return self._result_factor @ self._curve_factor.T

    @cached_property
    def model_cov(self) -> np.ndarray:
        """Of the whitened model."""
        return gram_of(self._curve_factor)

    @cached_property
    def _result_factor(self) -> np.ndarray:
        return self._factor(self.results, self.scatter)

    @cached_property
    def _curve_factor(self) -> np.ndarray:
        return self._factor(self.curves, self.curve_scatter)

    def _factor(self, centres: np.ndarray, scatter: np.ndarray) -> np.ndarray:
        """F with the covariance F Fᵀ. Each component gives it columns for its own scatter, and one
        for its distance from the mean."""
        components, count, normals = scatter.shape
        factor = np.empty((count, components, normals + 1))
        factor[..., :-1] = scatter.swapaxes(0, 1)
        factor[..., -1] = (centres - self.weights @ centres).T
        factor *= np.sqrt(self.weights)[:, None]
        return factor.reshape(count, -1)

    def mixed_with(self, other: "Posterior", chance: float) -> "Posterior":
        """With another reading of the same fits, which has this `chance`."""
        return replace(
            self,
            weights=np.append((1 - chance) * self.weights, chance * other.weights),
            results=np.concatenate([self.results, other.results]),
            scatter=np.concatenate([self.scatter, other.scatter]),
            curves=np.concatenate([self.curves, other.curves]),
            curve_scatter=np.concatenate([self.curve_scatter, other.curve_scatter]),
        )

    def of(
        self, chosen: np.ndarray, prior: TowerPrior, axis: Axis, summed: np.ndarray | None = None
    ) -> "Posterior":
        """With the `chosen` results only, followed by the model at the points of `axis`.

        `summed` says for each state whether it is part of that model; by default all are.
        """
        states = len(prior.terms)
        masses, amplitudes = self.results[:, :states], self.results[:, states:]
        columns, slopes = TowerSignals(axis, prior.families, prior.rows).with_slopes(masses)
        if summed is not None:
            left_out = ~np.tile(summed, len(prior.rows))
            columns[:, left_out] = slopes[:, left_out] = 0
        tangent = np.concatenate([_by_mass(slopes, amplitudes, states), columns], axis=1)
        return replace(
            self,
            results=np.hstack([self.results[:, chosen], (amplitudes[:, None] @ columns)[:, 0]]),
            scatter=np.hstack([self.scatter[:, chosen], tangent.swapaxes(1, 2) @ self.scatter]),
        )


def _by_mass(slopes: np.ndarray, amplitudes: np.ndarray, states: int) -> np.ndarray:
    """The derivative of the model by each mass, as component × state × point."""
    by_amplitude = slopes * amplitudes[..., None]
    if slopes.shape[1] == states:
        return by_amplitude
    return by_amplitude.reshape(len(slopes), -1, states, slopes.shape[2]).sum(axis=1)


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
        self._signals = TowerSignals(axis, prior.families, prior.rows, whitener)

    def posterior(self) -> Posterior | None:
        """None if no component has a finite χ². Their number doubles until enough carry weight."""
        available = len(self._prior.start)
        components = self._minima(0, min(FIRST_COMPONENTS, available))
        while True:
            rows, weights = components.weighty(NEGLIGIBLE_COMPONENT)
            fitted = len(components.u)
            if fitted == available or weights.sum() ** 2 > ENOUGH_COMPONENTS * (weights @ weights):
                break
            components = _joined([components, self._minima(fitted, min(2 * fitted, available))])
        if not len(rows):
            return None
        return self._expanded(rows, components.u[rows], components.x[rows], weights)

    def _minima(self, first: int, end: int) -> Solved:
        """Of the components in this range."""
        parameters = self._prior.centre.shape[1]
        at_once = max(_NUMBERS_AT_ONCE // (parameters * (len(self._target) + parameters)), 8)

        def solved(rows: np.ndarray, u: np.ndarray) -> Solved:
            parts = [slice(start, start + at_once) for start in range(0, len(rows), at_once)]
            return _joined([self._solved(first + rows[part], u[part]) for part in parts])

        return minima(
            solved,
            self._prior.start[first:end],
            first_damping=1.0,
            rounds=ROUNDS,
            tolerance=TOLERANCE,
            longest_step=LONGEST_STEP,
            stragglers=STRAGGLERS,
        )

    def _towers(self, rows: np.ndarray, u: np.ndarray) -> _Towers:
        prior, states = self._prior, len(self._prior.terms)
        shift = u @ prior.factor.T
        signs = prior.signs[rows]
        shift[:, states:][signs == 0] = 0
        values = np.exp(np.minimum(prior.centre[rows] + shift, _LARGEST_EXPONENT))
        steps, sizes = values[:, :states], values[:, states:]
        masses = steps @ prior.ladder.T
        columns, slopes = self._signals.with_slopes(masses)
        centres, widths = sizes * signs, sizes * prior.widths[rows]
        return _Towers(steps, masses, centres, widths, columns, slopes)

    def _by_u(self, towers: _Towers, by_mass: np.ndarray, by_size: np.ndarray) -> np.ndarray:
        """Derivatives by u, from those by the masses and by the logarithms of the sizes."""
        by_step = towers.steps[..., None] * (self._prior.ladder.T @ by_mass)
        by_size = np.where(towers.centres[..., None] != 0, by_size, 0.0)
        return self._prior.factor.T @ np.concatenate([by_step, by_size], axis=1)

    def _jacobian(self, towers: _Towers, x: np.ndarray) -> np.ndarray:
        amplitudes = towers.centres + towers.widths * x
        by_mass = _by_mass(towers.slopes, amplitudes, towers.masses.shape[1])
        return self._by_u(towers, by_mass, towers.columns * amplitudes[..., None])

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
            self._target - weights @ curves,
        )


def _joined(parts: list[Solved]) -> Solved:
    if len(parts) == 1:
        return parts[0]
    return Solved(*(np.concatenate(arrays) for arrays in zip(*parts)))
