"""Levenberg and Marquardt's damped steps, for a batch of least-squares problems at once.

With the whitened residuals r and the model's Jacobian J, the linearised χ² is |r - J δ|². The step

    δ = (JᵀJ + λ)⁻¹ Jᵀ r

minimises it with the penalty λ |δ|², and promises to lower the sum of the two by δ · Jᵀ r. A step
that lowers χ² is taken, and λ falls. Any other is dropped, and λ rises.

`minimise` takes such steps where the ODE cannot: under constraints, and for many events at once.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .linalg import finite, gram_of, pseudo_inverse, solve_gram
from .model import Model

Batch = Any
"""A batch is a named tuple of arrays with one row for each problem. Its `gram` is that of r and the
columns of J, so that it holds χ², Jᵀ r and JᵀJ."""


class Damping(NamedTuple):
    """λ starts at `first`. A success divides it by `fall`, and a failure turns it into
    max(`rise` × λ + `increment`, `floor`)."""

    first: float
    fall: float
    rise: float
    increment: float = 0.0
    floor: float = 0.0
    in_units_of_chi2: bool = False
    """Then steps stay short while the fit is poor, whatever the precision of the data."""


def damped_step(gram: np.ndarray, damping: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return δ for each λ in `damping`, and the fall in χ² that it promises."""
    pull = gram[:, 1:, :1]
    step = solve_gram(gram[:, 1:, 1:], pull, damping[:, None])
    return step[..., 0], (step * pull).sum(axis=(1, 2))


def keep_better(batch: Batch, rows: np.ndarray, rivals: Batch) -> np.ndarray:
    """Replace those of the `rows` whose rivals have a lower χ², and say which."""
    better = rivals.gram[:, 0, 0] < batch.gram[rows, 0, 0]
    improved = rows[better]
    for array, rival in zip(batch, rivals):
        array[improved] = rival[better]
    return better


def descend(
    batch: Batch,
    moved: Callable[[np.ndarray, np.ndarray], Batch],
    worthwhile: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
    damping: Damping,
    rounds: int,
    least_gain: float = 0.0,
) -> np.ndarray:
    """Move `batch` towards its minima in place, and return the rows that ran out of rounds.

    `moved(rows, steps)` evaluates those rows after their steps. A row is done when
    `worthwhile(rows, chi2, promise)` is false, or when a step has gained less than `least_gain`.
    """
    rows = np.arange(len(batch.gram))
    strength = np.full(len(rows), damping.first)
    stalled: Any = np.False_
    for _ in range(rounds):
        gram = batch.gram[rows]
        chi2 = gram[:, 0, 0]
        step, promise = damped_step(gram, strength * chi2 if damping.in_units_of_chi2 else strength)
        going = worthwhile(rows, chi2, promise) & ~stalled
        rows, strength = rows[going], strength[going]
        if not len(rows):
            break
        trial = moved(rows, step[going])
        better = keep_better(batch, rows, trial)
        raised = np.maximum(strength * damping.rise + damping.increment, damping.floor)
        strength = np.where(better, strength / damping.fall, raised)
        stalled = better & (chi2[going] - trial.gram[:, 0, 0] < least_gain)
    return rows


HEAVIEST = 7.0
"""A state heavier than so many inverse steps falls by 10³ in one, and touches one point only."""

LIGHTEST = 0.02
"""A state lighter than so many inverse extents changes by 2% in all, and passes for a constant."""

FLATTEST_CURVATURE = 0.02
"""If χ² has less than this share of its linearised curvature, its minimum has no derivative."""

DAMPING = Damping(first=1e-2, fall=1 / 0.15, rise=10.0, floor=1e-2, in_units_of_chi2=True)
"""It falls more slowly than it rises, so that it does not swing between two values in a valley."""

_CHI2_ROUNDING = 1e-9
"""At a minimum, rounding alone may raise χ² by so much."""

STALLED = 0.3
"""A step that gains less than this share of the tolerance has met a bound or a flat valley."""


class Objective:
    """χ² = |whitener × (values - model)|² over the points `inside`, for a batch of either.

    The whitener is lower triangular, and each window is a leading part of the points.
    """

    def __init__(
        self, model: Model, whitener: np.ndarray, values: np.ndarray, inside: Any = True
    ) -> None:
        self.model, self.whitener = model, whitener
        self.target = np.atleast_2d(values @ whitener.T * inside)[:, None]
        """These are the whitened values, as batch × 1 × point."""
        self._inside = (np.ones(self.target.shape[::2]) * inside)[:, None]
        self._by_channel = [(member, whitener.T[member]) for member in model.axis.members]

    def linearise(self, parameters: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        """Return the whitened residual and the Jacobian, as batch × (1 + parameter) × point."""
        values, jacobian = self.model.predict(parameters, rows)
        both = np.concatenate([-values[:, None], jacobian], axis=1) @ self.whitener.T
        both[:, :1] += self.target[rows]
        return both * self._inside[rows]

    def project(
        self,
        columns: np.ndarray,
        slopes: Callable[[np.ndarray], np.ndarray],
        rows: Any,
        fitted: Any = slice(None),
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the same with the free coefficients projected out (variable projection).

        The whitened columns D are copied for each channel, and the `fitted` ones are kept. The
        coefficients are then (DᵀD)⁻¹ Dᵀ y (eqs. 25-28 of arXiv:1907.09926 for k = 0), and `slopes`
        turns them into the Jacobian by the nonlinear parameters. Residual and Jacobian are
        multiplied by 1 - D (DᵀD)⁻¹ Dᵀ, which keeps the gradient of χ² exact. Also return the
        coefficients, followed by what each nonlinear parameter takes from them, and D (DᵀD)⁻¹.
        """
        inside, target = self._inside[rows], self.target[rows]
        design = np.concatenate([columns[..., i] @ part for i, part in self._by_channel], axis=1)
        design = design[:, fitted] * inside
        solver = solve_gram(gram_of(design), design).mT
        linear = target @ solver
        jacobian = slopes(linear[:, 0]) @ self.whitener.T * inside
        rest = np.concatenate([target - linear @ design, jacobian], axis=1)
        amplitudes = rest @ solver
        rest -= amplitudes @ design
        amplitudes[:, :1] += linear
        return rest, amplitudes, solver


class _Fits(NamedTuple):
    parameters: np.ndarray
    scale: np.ndarray
    """Each parameter that takes steps is measured by this: a mass by itself, and an overlap by the
    largest of its source."""
    gram: np.ndarray
    """It holds the products of the residual and the Jacobian by relative changes."""


def minimise(objective: Objective, start: np.ndarray, tolerance: float, steps: int) -> np.ndarray:
    """Return the parameters at the minima. Free coefficients are projected out, and need no start.

    Damping acts on relative changes, so that it holds back a loosely determined mass and leaves the
    others their full step.
    """
    model = objective.model
    basis, axis = model.basis, model.axis
    count, masses = basis.nonlinear_count, slice(len(basis.massive))

    def fits_at(point: np.ndarray, rows: Any) -> _Fits:
        point[:, masses] = point[:, masses].clip(LIGHTEST / axis.extent, HEAVIEST / axis.step)
        scale = nonlinear = point[:, :count]
        if model.factorisation:
            rest = objective.linearise(point, rows)
            largest = abs(model.split(point)[1]).max(axis=2)
            scale = np.hstack([nonlinear, largest.repeat(len(basis.owner), axis=1)])
        else:
            columns, slopes = basis.evaluate(nonlinear, rows)
            gradient = partial(model.gradient, slopes)
            rest, linear, _ = objective.project(columns, gradient, rows, model.fitted.ravel())
            point = np.hstack([nonlinear, linear[:, 0]])
        rest[:, 1:] *= scale[..., None]
        return _Fits(point, scale, gram_of(rest))

    def moved(rows: np.ndarray, step: np.ndarray) -> _Fits:
        # No mass changes by more than a factor e in one step.
        step = step / abs(step).max(axis=1, keepdims=True, initial=1)
        step[:, :count] = np.expm1(step[:, :count])
        return fits_at(fits.parameters[rows, : step.shape[1]] + fits.scale[rows] * step, rows)

    fits = fits_at(start.copy(), slice(None))
    if fits.scale.size:
        descend(
            fits, moved, lambda _, __, gain: gain > tolerance, DAMPING, steps, STALLED * tolerance
        )
    return fits.parameters


def response_at(objective: Objective, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a nearby minimum to second order, and its derivative by the whitened data.

    By the implicit function theorem the derivative is (JᵀJ - Σ_t r_t ∂²f_t)⁻¹ Jᵀ. Gauss-Newton
    leaves out the second term, which matters for loosely determined states.
    """
    both = objective.linearise(parameters[None])[0]
    residual, response = both[0], pseudo_inverse(both[1:])[0]
    curvature = objective.model.curvature(parameters, residual @ objective.whitener)
    # In coordinates where the Gauss-Newton matrix is 1, the Hessian is 1 - bend.
    orthogonal, triangle = np.linalg.qr(finite(response.T))
    bend = finite(triangle @ curvature @ triangle.T)
    values, vectors = np.linalg.eigh(np.eye(len(bend)) - (bend + bend.T) / 2)
    if values[0] < FLATTEST_CURVATURE:
        return parameters, response
    response = triangle.T @ (vectors / values) @ vectors.T @ orthogonal.T
    moved = parameters + finite(response @ residual)
    left = objective.linearise(moved[None])[0, 0]
    return (moved if left @ left <= residual @ residual + _CHI2_ROUNDING else parameters), response
