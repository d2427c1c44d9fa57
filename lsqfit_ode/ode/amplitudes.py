"""Step 3 of arXiv:1907.09926: the amplitudes for known masses, in any arithmetic (eqs. 23-28).

They minimise Σ_k Σ_t [(C^(k)(t) - Σ_i A_i z_i^k e_i(t)) / σ^(k)(t)]², which is linear in the A_i.
"""

import numpy as np

from .arithmetic import Arithmetic
from .model import Model

LONGEST_POLISH = 0.2
"""The relative change of a mass beyond which an undamped step is not trusted, and not taken."""

_MOST_POWERS = 4
"""A table with more powers for each point would save little over the exponentials."""


def amplitude_design(model: Model, nonlinear: np.ndarray) -> np.ndarray:
    """Return the functions that the amplitudes multiply, as event × (channel, column) × point."""
    basis, axis = model.basis, model.axis
    steps = -basis.advance / axis.step
    cheap = range(_MOST_POWERS * len(axis))
    if nonlinear.dtype == object and basis.simple and np.isin(steps, cheap).all():
        # With many digits, each further power of the decay costs a tenth of an exponential.
        decays = np.exp(-axis.step * nonlinear).ravel()
        powers = np.vander(decays, int(steps.max()) + 1, increasing=True)
        images = np.take_along_axis(powers.reshape(1, *nonlinear.shape, -1), steps.astype(int), -1)
        columns = (images if (basis.factor == 1).all() else images * basis.factor).sum(axis=0)
    else:
        columns = basis.evaluate(nonlinear)[0]
    return np.hstack([np.where(inside, columns, 0) for inside in axis.in_channel])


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
        now = parameters[active]
        predicted, jacobian = model.predict(now)
        jacobian = arithmetic.transform(jacobian, whitener)
        left = arithmetic.transform(values[active] - predicted, whitener)
        step = arithmetic.solve(jacobian, left)
        relative = (step.astype(float) / now.astype(float))[:, : model.basis.nonlinear_count]
        change = abs(relative).max(axis=1, initial=0)
        safe, settled = change < LONGEST_POLISH, change <= accuracy
        parameters[active[safe]] = arithmetic.convert(now + step)[safe]
        # The square of a last step can still exceed the residual at the minimum, so leave it out.
        left[settled] -= (step[settled, None] @ jacobian[settled])[:, 0]
        residuals[active] = left.astype(float)
        active = active[safe & ~settled]
        if not len(active):
            break
    return parameters, residuals
