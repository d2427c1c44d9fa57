"""Step 3 of arXiv:1907.09926: the amplitudes for known masses, in any arithmetic (eqs. 23-28).

They minimise Σ_k Σ_t [(C^(k)(t) - Σ_i A_i z_i^k e_i(t)) / σ^(k)(t)]², which is linear in the A_i.
"""

import numpy as np

from .arithmetic import Arithmetic
from .basis import Exponentials
from .linalg import gram_of, solve_gram
from .model import Model

LONGEST_POLISH = 0.2
"""The relative change of a mass beyond which an undamped step is not trusted, and not taken."""

_MOST_POWERS = 4
"""A table with more powers for each point would save little over the exponentials."""


def amplitude_solver(design: np.ndarray) -> np.ndarray:
    """Return D (DᵀD)⁻¹ for whitened columns D (batch × column × point): eqs. 25-28 for k = 0.

    Whitened data times this matrix gives the amplitudes, and its columns' squares their variances.
    """
    return solve_gram(gram_of(design), design).mT


def amplitude_design(model: Model, nonlinear: np.ndarray) -> np.ndarray:
    """Return event × (channel, column) × point."""
    columns = _by_recurrence(model, nonlinear) if nonlinear.dtype == object else None
    if columns is None:
        columns = model.basis.evaluate(nonlinear)[0]
    if model.axis.channels == 1:
        return columns
    by_channel = np.where(model.axis.in_channel[:, None], columns[:, None], 0)
    return by_channel.reshape(len(columns), -1, len(model.axis))


def _by_recurrence(model: Model, masses: np.ndarray) -> np.ndarray | None:
    """Simple states need powers only: with many digits, each costs a tenth of an exponential."""
    basis, axis = model.basis, model.axis
    if not basis.simple:
        return None
    advance, sign = (
        table[:, 0] for table in Exponentials.on(axis, [t.family for t in basis.terms])
    )
    steps = np.where(sign != 0, -advance - basis.anchors[0, :, None], 0) / axis.step
    if (steps % 1).any() or steps.min() < 0 or steps.max() > _MOST_POWERS * len(axis):
        return None
    powers = np.repeat(np.exp(-axis.step * masses)[..., None], int(steps.max()) + 1, axis=-1)
    powers[..., 0] = 1
    powers = np.multiply.accumulate(powers, axis=-1)
    images = powers[:, np.arange(len(basis.terms))[:, None], steps.astype(int)]
    return (images if (sign == 1).all() else images * sign).sum(axis=1)


def fit_coefficients(
    model: Model,
    nonlinear: np.ndarray,
    values: np.ndarray,
    whitener: np.ndarray,
    arithmetic: Arithmetic,
) -> np.ndarray:
    """Return the full parameters of each event."""
    both = np.concatenate([amplitude_design(model, nonlinear), values[:, None]], axis=1)
    both = arithmetic.transform(both, whitener)
    return np.concatenate([nonlinear, arithmetic.solve(both[:, :-1], both[:, -1])], axis=1)


def polish(
    model: Model,
    parameters: np.ndarray,
    values: np.ndarray,
    whitener: np.ndarray,
    arithmetic: Arithmetic,
    steps: int,
    accuracy: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Take Gauss-Newton steps until they fall below `accuracy`. Also return the residuals."""
    parameters = parameters.copy()
    residuals = np.zeros((len(parameters), len(whitener)))
    active = np.arange(len(parameters))
    for _ in range(steps):
        predicted, jacobian = model.predict(parameters[active])
        both = np.concatenate([jacobian, (values[active] - predicted)[:, None]], axis=1)
        both = arithmetic.transform(both, whitener)
        step = arithmetic.solve(both[:, :-1], both[:, -1])
        count = model.basis.nonlinear_count
        change = np.abs(step[:, :count].astype(float) / parameters[active, :count].astype(float))
        change = change.max(axis=1, initial=0)
        safe = change < LONGEST_POLISH
        parameters[active[safe]] = arithmetic.convert(parameters[active[safe]] + step[safe])
        left = both[:, -1]
        settled = np.flatnonzero(change <= accuracy)
        # The square of a last step can still exceed the residual at the minimum, so leave it out.
        left[settled] -= (step[settled, None] @ both[settled, :-1])[:, 0]
        residuals[active] = left.astype(float)
        active = active[safe & (change > accuracy)]
        if not len(active):
            break
    return parameters, residuals
