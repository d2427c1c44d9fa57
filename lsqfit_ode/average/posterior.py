"""The posterior of the towers: a weighted sum of Gaussians, one for each component of the prior.

In a component, the logarithms of the gaps and of the amplitudes' sizes are linear in u, and an
amplitude is size × (sign + width × x), with unit normals u and x. With the whitened data y and
model f, which is linear in x,

    χ² = |y - f(u, x)|² + |u|² + |x|².

Laplace's method gives the component the weight w = exp(-χ²/2) / √det(JᵀJ + 1) at its minimum. The
vertices of three-point functions use the same `minima`.

At that minimum, the results θ have the covariance Θ (JᵀJ + 1)⁻¹ Θᵀ, where Θ and J are the
derivatives of θ and of f by (u, x). Over all components,

    ⟨θ⟩ = Σ w θ,    cov(θ) = Σ w [(θ - ⟨θ⟩)(θ - ⟨θ⟩)ᵀ + Θ (JᵀJ + 1)⁻¹ Θᵀ].

The likelihood is exp(-|y - f|²/2), so ∂⟨θ⟩/∂y = cov(θ, f).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..data.points import Points
from ..ode.axis import Axis
from ..ode.basis import families_of
from ..ode.linalg import finite, gram_of, lengths
from ..ode.minimise import Damping, descend
from .prior import TowerPrior

DAMPING = Damping(first=1.0, fall=4.0, rise=6.0, increment=1.0)
"""The prior gives every direction a curvature of at least 1, so a failed step adds as much."""

ROUNDS = 40
"""A component that still moves after so many steps keeps the weight that it has reached."""

TOLERANCE = 0.1
"""A step that promises less in χ² would change a component's weight by under 5%."""

STRAGGLERS = 0.05
"""This share of the components, and of their weight, may be left short of the minimum. They would
take more rounds than all the others."""

HOPELESS = 1000.0
"""A tower whose next step would leave its χ² this far above the best is given up. Those that start
far off can gain much more than a step promises: with 200, errors shrink by up to 8%."""

LONGEST_STEP = 3.0
"""Over more widths of the prior than this, the model is far from linear."""

NEGLIGIBLE = 1e-4
"""A component below this share of the largest weight is not worth its covariance."""

BATCH = 128
"""So many components are solved at a time. With more, their arrays no longer fit the cache."""

_LARGEST_EXPONENT = 600
"""Doubles overflow at exp(709)."""

Gaussians = tuple[np.ndarray, np.ndarray]
"""The centres are component × quantity. The factors of their covariances have a last axis more."""


class Solved(NamedTuple):
    """These components have a given u, and the x that is best for it."""

    u: np.ndarray
    x: np.ndarray
    gram: np.ndarray
    """It holds the products of the residual and the Jacobian by u, with x projected out."""
    log_det: np.ndarray
    """This is the part of x in log det(JᵀJ + 1)."""

    @classmethod
    def of(cls, u: np.ndarray, x: np.ndarray, rest: np.ndarray, triangle: np.ndarray) -> "Solved":
        """`rest` has the rows behind `gram`, before the prior on u; `triangle` is the R of x."""
        gram = gram_of(rest)
        gram[:, 0, 0] += (u**2).sum(axis=1)
        gram[:, 1:, 0] -= u
        gram[:, 1:, 1:] += np.eye(u.shape[1])
        if not np.isfinite(gram.sum()):
            gram[~np.isfinite(gram).all(axis=(1, 2))] = np.diag([np.inf] + [1.0] * u.shape[1])
        return cls(u, x, gram, 2 * np.log(np.abs(np.linalg.diagonal(triangle))).sum(axis=1))

    @property
    def chi2(self) -> np.ndarray:
        return self.gram[:, 0, 0]

    def weighty(self, negligible: float = NEGLIGIBLE) -> tuple[np.ndarray, np.ndarray]:
        """Return the components above this share of the largest weight, and their weights relative
        to it. There are none if no χ² is finite."""
        cost = self.chi2 + self.log_det + np.linalg.slogdet(self.gram[:, 1:, 1:])[1]
        cost[~np.isfinite(cost)] = np.inf
        weights = np.exp((cost.min() - cost) / 2)
        rows = np.flatnonzero(weights > negligible)
        return rows, weights[rows]


def minima(
    solved: Callable[[np.ndarray, np.ndarray], Solved],
    start: np.ndarray,
    *,
    first_damping: float = DAMPING.first,
    hopeless: float = np.inf,
) -> Solved:
    """Take Levenberg and Marquardt's steps in u. `solved` takes the components' rows and their u.

    A component is given up if its next step would leave it `hopeless` above the lowest χ². The
    search ends once those that still move are fewer than the share `STRAGGLERS` of all, and hold
    less than that share of the weight.
    """

    def in_batches(rows: np.ndarray, u: np.ndarray) -> Solved:
        parts = (solved(rows[i : i + BATCH], u[i : i + BATCH]) for i in range(0, len(rows), BATCH))
        return Solved(*map(np.concatenate, zip(*parts)))

    components = in_batches(np.arange(len(start)), start)

    def moved(rows: np.ndarray, step: np.ndarray) -> Solved:
        step = step / np.maximum(lengths(step) / LONGEST_STEP, 1)
        return in_batches(rows, components.u[rows] + step)

    def worthwhile(rows: np.ndarray, chi2: np.ndarray, promise: np.ndarray) -> np.ndarray:
        going = (promise > TOLERANCE) & (chi2 - promise < components.chi2.min() + hopeless)
        if going.sum() < STRAGGLERS * len(start):
            cost = components.chi2 + components.log_det
            cost[rows] -= promise
            weights = np.exp((np.fmin.reduce(cost) - cost) / 2)
            if weights[rows[going]].sum() < STRAGGLERS * np.nansum(weights):
                going[:] = False
        return going

    descend(components, moved, worthwhile, DAMPING._replace(first=first_damping), ROUNDS)
    return components


def on_unit_matrix(jacobian: np.ndarray) -> np.ndarray:
    """Stack Jᵀ on the unit matrix, so that its R has RᵀR = JJᵀ + 1."""
    batch, count, _ = jacobian.shape
    unit = np.eye(count)[None].repeat(batch, axis=0)
    return finite(np.concatenate([jacobian, unit], axis=2)).mT


def mixture_factor(weights: np.ndarray, centres: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """Return F, such that the covariance of a sum of Gaussians is F Fᵀ. Each component gives it
    columns for its own scatter, and one for its distance from the mean."""
    columns = np.dstack([scatter, centres - weights @ centres])
    return np.concatenate(columns * np.sqrt(weights)[:, None, None], axis=1)


@dataclass(frozen=True)
class Posterior:
    components: np.ndarray
    """These components of the prior carry weight."""
    weights: np.ndarray
    results: np.ndarray
    scatter: np.ndarray
    """These two are the `Gaussians` of all masses, then of the amplitudes as row × state."""
    curves: np.ndarray
    curve_scatter: np.ndarray
    """These two are those of the whitened model at the fitted points."""
    modes: Gaussians
    """They are the unit normals (z, x) behind the prior."""
    chi2: float
    prior_chi2: float
    """These are the terms of the data and of the prior, each averaged over the components."""
    chi2_of_mean: float
    """This is the data's term for the posterior mean of the model."""

    @property
    def effective_count(self) -> float:
        return 1 / (self.weights @ self.weights)

    @property
    def mean(self) -> np.ndarray:
        return self.weights @ self.results

    @cached_property
    def model_cov(self) -> np.ndarray:
        """This is the covariance of the whitened model."""
        return gram_of(mixture_factor(self.weights, self.curves, self.curve_scatter))

    def sdev(self, gaussians: Gaussians) -> np.ndarray:
        """Return the whole errors of any quantities of these components."""
        return np.linalg.norm(mixture_factor(self.weights, *gaussians), axis=1)

    def model_at(self, prior: TowerPrior, axis: Axis, summed: ArrayLike = 1) -> Gaussians:
        """Return the model at the points of `axis`. It has the states for which `summed` is 1."""
        masses, amplitudes = np.hsplit(self.results[..., None], [len(prior.terms)])
        kept = np.resize(summed, amplitudes.shape[1:])
        columns, slopes = kept * _signals(prior, axis, np.eye(len(axis)))(masses)
        tangent = np.hstack([prior.owners @ (slopes * amplitudes), columns])
        return (amplitudes * columns).sum(axis=1), tangent.mT @ self.scatter


def fitted_components(prior: TowerPrior, data: Points, whitener: np.ndarray) -> Posterior | None:
    """Fit each component of the prior. Return None if no component has a finite χ²."""
    target, signals = whitener @ data.mean, _signals(prior, data.axis, whitener)
    states, points = len(prior.terms), len(data)

    def linearised(rows: np.ndarray, u: np.ndarray) -> tuple[Any, ...]:
        """Return these components with their best x. Then come their steps, amplitudes and widths
        as columns, the states' signals, and the model's derivatives by u and by x."""
        share = prior.share[rows]
        logarithms = prior.origin[rows] + (share * u) @ prior.factor.T
        positive = np.exp(np.minimum(logarithms, _LARGEST_EXPONENT))[..., None]
        steps, sizes = positive[:, :states], positive[:, states:]
        centres, widths = sizes * prior.signs[rows, :, None], sizes * prior.widths[rows, :, None]
        columns, slopes = signals(prior.ladder @ steps)
        by_x = columns * widths
        # The upper part of Q belongs to the data, and its lower part is R⁻¹.
        along, triangle = np.linalg.qr(on_unit_matrix(by_x))
        upper, residual = along[:, :points], finite(target - centres.mT @ columns)
        x = along[:, points:] @ (residual @ upper).mT
        amplitudes = centres + widths * x
        by_steps = steps * (prior.ladder.T @ prior.owners @ (slopes * amplitudes))
        by_logarithms = np.concatenate([by_steps, columns * amplitudes], axis=1)
        by_u = share[..., None] * (prior.factor.T @ by_logarithms)
        # Projecting x out gives the residual and the Jacobian rows for the prior on x too.
        both = np.concatenate([residual, by_u], axis=1)
        rest = both @ upper @ along.mT
        rest[..., :points] -= both
        solved = Solved.of(u, x[..., 0], rest, triangle)
        return solved, steps, amplitudes, widths, columns, by_u, by_x

    components = minima(lambda rows, u: linearised(rows, u)[0], prior.start, hopeless=HOPELESS)
    rows, weights = components.weighty()
    if not len(rows):
        return None
    u, x, share = components.u[rows], components.x[rows], prior.share[rows]
    _, steps, amplitudes, widths, columns, *jacobian = linearised(rows, u)
    # The Q of the whole Jacobian has the scatter of the model, of u and of x.
    along = np.linalg.qr(on_unit_matrix(np.hstack(jacobian))).Q
    of_model, of_u, of_x = np.hsplit(along, [points, -x.shape[1]])
    of_z = share[..., None] * of_u
    of_steps, of_sizes = np.hsplit(prior.factor @ of_z, [states])
    curves = (amplitudes * columns).sum(axis=1)
    weights /= weights.sum()
    return Posterior(
        components=rows,
        weights=weights,
        results=np.hstack([prior.ladder @ steps, amplitudes])[..., 0],
        scatter=np.hstack(
            [prior.ladder @ (steps * of_steps), amplitudes * of_sizes + widths * of_x]
        ),
        curves=curves,
        curve_scatter=of_model,
        modes=(np.hstack([prior.centre[rows] + share * u, x]), np.hstack([of_z, of_x])),
        chi2=weights @ ((target - curves) ** 2).sum(axis=1),
        prior_chi2=weights @ (np.hstack([u, x]) ** 2).sum(axis=1),
        chi2_of_mean=math.dist(target, weights @ curves) ** 2,
    )


def _signals(
    prior: TowerPrior, axis: Axis, whitener: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """The function takes a column of masses for each component to (signal, its derivative by the
    mass) × component × (row, state) × point.

    A state of mass M adds A e_0(t) to a correlator, and as a double pole also B e_1(t), where

        e_k(t) = Σ_images s d^k exp(-M d),    ∂e_k/∂M = -e_(k+1),

    with the distances d and the signs s of `Axis.images`. All but exp(-M d) is the same for every
    mass, and so is the whitening. One matrix therefore takes a state's exponentials at the
    distinct distances to all its signals and their derivatives.
    """
    channel, power = np.transpose(prior.rows)[..., None, None, None]
    families = families_of(prior.terms)
    distance, sign = (table[:, : max(families) + 1, None] for table in axis.images)
    distances = np.unique(distance)[:, None]
    # These are row × family × distance × point.
    signs = (sign * (distance == distances)).sum(axis=0) * (axis.channel == channel)
    matrix = (signs * distances**power) @ whitener.T
    matrices = np.stack([matrix, -distances * matrix])[:, :, families]

    def signals(masses: np.ndarray) -> np.ndarray:
        by_state = np.exp(masses.swapaxes(0, 1) * -distances.T) @ matrices
        return by_state.reshape(2, -1, len(masses), len(axis)).swapaxes(1, 2)

    return signals
