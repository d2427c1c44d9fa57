"""From fitted parameters of noisy data to a `Solution` with honest errors."""

import gvar as gv
import numpy as np

from ..data.autocorrelation import slowness_of
from ..data.gvars import linear_gvars
from ..data.points import Points
from ..data.weighting import Setup, goodness
from ..data.weights import Weights
from ..ode.linalg import finite, gram_of, invert_lower, pseudo_inverse, square_root
from ..ode.model import Model
from ..ode.tolerances import TINY
from .solution import Sandwich, Solution

_SINGULAR = (
    "the data does not determine every parameter, so the errors are not linear and may be far too "
    "small: lower the order"
)


def propagate(
    setup: Setup,
    points: Points,
    weights: Weights,
    model: Model,
    parameters: np.ndarray,
    response: np.ndarray,
    fitted_with_weights: bool = True,
) -> Solution:
    """`response` is the derivative of the parameters by the points."""
    data = setup.data
    whitener = weights.whitener[: len(points), : len(points)]
    predicted, tangent = (part[0] for part in model.predict(parameters[None]))
    residual, whitened = whitener @ (points.mean - predicted), tangent @ whitener.T
    solver, condition = pseudo_inverse(whitened)
    to_results = model.results_jacobian(parameters)
    point_noise = added_noise(setup, points, weights, response[0] * bool(len(model.basis.massive)))
    sandwich = None
    if weights.count is not None or data.partial_cov:
        scale, plain = solver @ solver.T, solver @ whitener
        held_out = scale @ weights.held_out_score(tangent)
        # lsqfit's errors know nothing of the curvature of the model, so its data must carry it.
        moves = response if fitted_with_weights else plain
        overfit = np.zeros((len(parameters), 0))
        if (
            data.rows is not None
            and setup.options.error_method == "linear"
            and not data.partial_cov
        ):
            # A sample moves the result through the weights too. That keeps error budgets whole.
            moves = moves @ tangent.T @ held_out
            response = moves if fitted_with_weights else response
        else:
            overfit = _excess(held_out, plain, points.cov * data.inflation, scale)
        noise = np.column_stack([response @ point_noise, overfit * fitted_with_weights])
        point_noise = tangent.T @ np.column_stack([moves @ point_noise, overfit])
        sandwich = Sandwich(tangent, plain, whitener, moves)
    else:
        noise = response @ point_noise
    noise = np.column_stack(
        [to_results @ noise, *_constant_mass_noise(model, parameters, whitener, whitened)]
    )
    chi2, dof = float(residual @ residual), len(points) - len(parameters) - weights.dropped
    values = model.results(parameters[None])[0]
    return Solution(
        points,
        model.basis.terms,
        values,
        to_results @ response,
        noise,
        point_noise,
        start=values,
        chi2=chi2,
        dof=dof,
        Q=goodness(chi2, dof, points, weights, setup.count, whitened),
        order=setup.options.order or len(model.basis.owner),
        svdcut=weights.svdcut,
        neighbours=None if weights.neighbours is None else weights.neighbours.shape[1],
        sandwich=sandwich,
        factorised=model.factorisation is not None,
        warnings=(_SINGULAR,) if condition > 1e11 else (),
    )


def added_noise(setup: Setup, points: Points, weights: Weights, gradient: np.ndarray) -> np.ndarray:
    """Point × mode: what an SVD cut, and autocorrelation beyond the bins, add to the data.

    The ground state, whose derivative by the points is `gradient`, may have a slower mode than the
    slices have. What its variance lacks is added along Σ × gradient, the way that it moves them.
    """
    data, columns = setup.data, [weights.added_noise[: len(points)]]
    if data.inflation > 1:
        columns.append(square_root(points.cov * (data.inflation - 1)))
    along = points.cov @ gradient
    if data.own_binning and (variance := gradient @ along) > 0:
        rows = data.rows if data.chain is None else data.chain
        assert rows is not None
        effects = rows @ points.unfold(gradient[None], len(data.mean))[0]
        slowness = slowness_of(effects)
        lacking = slowness * effects.var(ddof=1) / len(effects) - variance * data.inflation
        if slowness > 1 and lacking > 0:
            columns.append(along * np.sqrt(lacking) / variance)
    return np.column_stack(columns)


def _excess(wide: np.ndarray, narrow: np.ndarray, cov: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """A factor of the parameters' variance that one response has beyond the other.

    `scale` is their usual covariance, in whose units the positive part is taken.
    """
    unit = square_root(scale)
    sdev = np.sqrt(np.diag(scale)) + TINY
    inverse = pseudo_inverse(unit.T / sdev)[0] / sdev
    wide, narrow = inverse @ wide, inverse @ narrow
    values, vectors = np.linalg.eigh(finite(wide @ cov @ wide.T - narrow @ cov @ narrow.T))
    return unit @ vectors[:, values > 1e-6] * np.sqrt(values[values > 1e-6])


def _constant_mass_noise(
    model: Model, parameters: np.ndarray, whitener: np.ndarray, tangent: np.ndarray
) -> list[np.ndarray]:
    """For a constant term, the smallest mass that the data would have noticed, as its error."""
    axis, basis = model.axis, model.basis
    noise = []
    for index in [i for i, term in enumerate(basis.terms) if term.constant]:
        own = np.where(basis.owner == index, model.split(parameters)[1], 0)
        nonlinear = parameters[: basis.nonlinear_count]
        level = model.predict(np.append(nonlinear, own)[None])[0][0]
        # A mirrored state changes only with the square of its mass.
        middle = np.abs(axis.period[axis.channel]) / 2
        change = whitener @ (
            level * ((axis.time - middle) ** 2 / 2 if axis.mirrored else axis.time)
        )
        change -= (pseudo_inverse(tangent)[0] @ change) @ tangent
        column = np.zeros(2 * len(basis.terms) + own.size)
        column[index] = (change @ change + TINY) ** (-0.25 if axis.mirrored else -0.5)
        noise.append(column)
    return noise


def fit_points(solution: Solution, gvars: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """By channel and then by rising time.

    lsqfit takes both weights and errors from one covariance. Where our weights are shrunk, the
    points keep the data's own fluctuations along the directions that move the parameters, and
    take those of the shrunk covariance across them. A plain χ² fit then has our minimum and our
    errors, correlated with the data.
    """
    points, noise = solution.points, solution.point_noise
    order, sandwich = np.concatenate(points.axis.members), solution.sandwich
    response = np.eye(len(points)) if sandwich is None else sandwich.tangent.T @ sandwich.moves
    jacobian = np.column_stack([points.unfold(response, len(gvars)), noise])
    causes = np.concatenate([gvars, normals[: noise.shape[1]]])
    gvars = linear_gvars((points.mean - solution.offset)[order], jacobian[order], causes)
    if sandwich is None:
        return gvars
    factor = invert_lower(sandwich.whitener)
    own = factor - sandwich.tangent.T @ (sandwich.response @ factor)
    # As one correlated block, since gvar is many times slower with as many independent GVars.
    return gvars + gv.gvar_factory(gvars[0].cov)(
        np.zeros(len(points)), gram_of(own[order]), fast=True
    )
