"""The solution of noisy data with one of the paper's three weightings."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from ..core.arithmetic import arithmetic_with
from ..core.axis import NORMAL
from ..core.basis import Term
from ..core.linalg import pseudo_inverse
from ..core.model import Model
from ..core.roots import Cluster, assign, classify, discard, roots_of
from ..exceptions import ODEError
from .candidates import INSIGNIFICANT, Candidate
from .ode_solver import OdeSolver, digits_for
from .points import Points
from .precise_input import precise_events, precise_mean
from .preparation import Setup
from .propagation import propagate
from .resampling import with_event_errors
from .solution import Solution

NOT_AT_MINIMUM = "this solution does not describe the data"

_SIGNIFICANT = 3.0
_DOMINANT_SHARE = 0.3


def paper_solution(setup: Setup, size: int, order: int, guide: Candidate | None) -> Solution:
    """`guide` is the best fit of the search, which knows of constants and multiple poles."""
    data, options = setup.data, setup.options
    points, weights = setup.window(size)
    axis = points.axis
    with arithmetic_with(digits_for(points, order, options)) as arithmetic:
        solver = OdeSolver.of(points, order, options, arithmetic)
        values = precise_mean(data, points, arithmetic)
        precise_roots = solver.roots(values)
        roots = precise_roots[0].astype(complex)
        clusters, rejected = classify(roots, axis, None, options.delta_r, options.delta_i)
        if guide is not None and guide.order == order and any(map(_is_merged, guide.terms)):
            clusters, rejected = _guided(guide, roots, points), {}
        notes = []
        while True:
            if not clusters:
                raise ODEError(
                    f"none of the {order} roots is a state with weights={options.weights!r}: try "
                    "another order or window, or the default weights"
                )
            model = solver.model(clusters)
            precise = solver.parameters(values, precise_roots, clusters)
            parameters = precise[0].astype(float)
            response = solver.response(points.mean, roots, clusters, parameters)
            solution = propagate(setup, points, weights, model, parameters, response, False)
            false = _false_state(solution, model, parameters, response)
            if false is None:
                break
            index, significance = false
            if significance > 2 and clusters[index].term.family == NORMAL:
                notes.append(
                    f"a lighter state is not excluded: a root at mass {solution.values[index]:.3g} "
                    f"was discarded at {significance:.1f}σ; compare with the default weights"
                )
            rejected |= dict.fromkeys(clusters.pop(index).roots, INSIGNIFICANT)
        solution = replace(
            solution,
            order=order,
            digits=arithmetic.digits,
            precise=arithmetic.export(model.results(precise)[0]),
            discarded=tuple(discard(roots[i], axis, reason) for i, reason in rejected.items()),
        ).warned(*notes, *_distance_from_best_fit(solution, model, parameters, weights.whitener))
        if options.error_method == "linear":
            return solution
        event_points = precise_events(data, points, options, arithmetic)
        events = solver.event_results(event_points, roots, clusters, solution.values)
        plain_points = event_points.astype(float)
        return with_event_errors(solution, plain_points, events, data, options, arithmetic)


def _is_merged(term: Term) -> bool:
    return term.constant or term.multiplicity > 1


def _guided(guide: Candidate, roots: np.ndarray, points: Points) -> list[Cluster]:
    basis = guide.model(points.axis, None).basis
    masses, frequencies = basis.split(guide.parameters[: basis.nonlinear_count])
    places = assign(roots_of(guide.terms, masses, frequencies, points.axis), roots, points.axis)
    merged = [i for i, term in enumerate(guide.terms) if _is_merged(term)]
    clusters = [Cluster(guide.terms[i], tuple(places[basis.owner == i].tolist())) for i in merged]
    rest = places[~np.isin(basis.owner, merged)]
    if len(rest):
        others, _ = classify(roots[rest], points.axis)
        clusters += [Cluster(c.term, tuple(rest[list(c.roots)].tolist())) for c in others]
    size = [abs(roots[list(c.roots)].mean()) * (not c.term.constant) for c in clusters]
    return [clusters[i] for i in np.lexsort((size, [c.term.family for c in clusters]))]


def _false_state(
    solution: Solution, model: Model, parameters: np.ndarray, response: np.ndarray
) -> tuple[int, float] | None:
    """The least significant state that heads a tower, if it is below the threshold."""
    points, basis = solution.points, model.basis
    errors = np.sqrt(np.abs(((response @ points.floored_cov) * response).sum(axis=1)))
    # Noiseless test data scatters far less than its errors say.
    errors *= min(np.sqrt(1e3 * solution.chi2 / max(solution.dof, 1)) + 1e-9, 1.0)
    (nonlinear, linear), linear_errors = model.split(parameters), model.split(errors)[1]
    ratio = np.nan_to_num(np.abs(linear) / linear_errors).max(axis=0)
    parts = basis.evaluate(nonlinear[None])[0][0] * linear[points.axis.channel].T
    share = np.abs(parts) / np.abs(parts).sum(axis=0) * (np.abs(points.mean) > 5 * points.sdev)
    heads = {term.family: index for index, term in reversed(list(enumerate(basis.terms)))}
    doubtful = [
        (index, float(ratio[basis.owner == index].max()))
        for index in heads.values()
        if not np.nanmax(share[basis.owner == index]) > _DOMINANT_SHARE
    ]
    weakest = min(doubtful, key=lambda pair: pair[1], default=None)
    return weakest if weakest is not None and weakest[1] < _SIGNIFICANT else None


def _distance_from_best_fit(
    solution: Solution, model: Model, parameters: np.ndarray, whitener: np.ndarray
) -> list[str]:
    """These weights do not minimise χ², so judge them by where its minimum would be."""
    predicted, tangent = (part[0] for part in model.predict(parameters[None]))
    residual, tangent = whitener @ (solution.points.mean - predicted), tangent @ whitener.T
    step = pseudo_inverse(tangent)[0] @ residual
    left = residual - step @ tangent
    shift = abs(model.results_jacobian(parameters)[0] @ step) / (solution.sdev[0] + 1e-300)
    if shift < 3 and (solution.dof < 1 or chdtrc(solution.dof, left @ left) > 1e-4):
        return []
    return [
        f"{NOT_AT_MINIMUM} (χ²/dof {solution.chi2:.3g}/{solution.dof}), "
        "and its masses may be off by more than their errors: raise tmin or the order, or use "
        "the default weights"
    ]
