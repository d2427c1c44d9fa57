"""The solution of noisy data with one of the paper's three weightings."""

from dataclasses import replace

import numpy as np

from ..data.held_out import cross_fitted_points
from ..data.weighting import Setup, scatter_share
from ..exceptions import ODEError, WarningText
from ..ode.arithmetic import Arithmetic, arithmetic_with
from ..ode.axis import NORMAL
from ..ode.basis import Basis
from ..ode.equation import highest_order
from ..ode.linalg import chance_of, pseudo_inverse
from ..ode.model import Model
from ..ode.roots import Cluster, assign, complex_masses, roots_of
from ..search.candidates import CLEAR, FAINT, POOR_FIT, Candidate
from ..search.ranking import INSIGNIFICANT
from ..search.score import score
from ..search.solution import Solution, solution_at
from .event_solver import OdeSolver, is_merged, paper_equation, precise_events, precise_mean
from .resampling import with_event_errors

WELL_CONDITIONED = 1e9
"""With a larger condition number of the equations, doubles keep fewer than seven digits."""

AMPLE_DIGITS = 50
"""Equations that doubles cannot solve get more than twice the digits of noisy data."""

SPARE_ROOTS = 6
"""So many roots beyond the states may take up the noise that the paper's weights do not."""

DOMINANT_SHARE = 0.3
"""A state with this share of the signal on some slice is there, however loose its amplitude."""

PAIR_GAIN = 16.0
"""The fall in χ² that tells a complex pair from two roots of the noise."""

GOOD_Q = 0.01
"""A solution above it ends the search for a later window."""

GOOD_WIDENING = 3
"""It must also have an error within this factor of that of the best fit."""

WIDENING_POWER = 5
"""The prior probability of a solution falls with this power of that factor."""

HINT = 2
"""A discarded light root with so many errors is worth a warning."""

NOT_AT_MINIMUM = "not at the minimum"
"""The code of a warning that a refinement settles."""

Trial = tuple[Solution, OdeSolver, float]
"""The number is the error of the lightest mass over that of the best fit."""


def paper_solution(setup: Setup, size: int, order: int, guide: Candidate | None) -> Solution:
    """`guide` is the best fit of the search, which knows of constants and multiple poles.

    These weights need a later window than that fit, or spare roots to take up the noise, so with
    a guide both are tried, as far as the user has left them open.
    """
    data, options = setup.data, setup.options
    most, trials = order + (0 if options.order else SPARE_ROOTS), list[Trial]()
    for tried in [size, *(later for later in setup.sizes if later < size and guide)]:
        window = setup.window(tried)
        highest = max(highest_order(window.axis, most + 1) - 1, order if tried == size else 0)
        trials += filter(None, (_trial(window, n, guide) for n in range(order, highest + 1)))
        if any(
            not one.warnings and one.Q > GOOD_Q and widening < GOOD_WIDENING
            for one, _, widening in trials
        ):
            break
    if not trials:
        raise ODEError(
            f"none of the {order} roots is a state with weights={options.weights!r}: try "
            "another order or window, or the default weights"
        )
    solution, solver, _ = min(trials, key=_rank)
    if options.error_method == "linear":
        return solution
    with arithmetic_with(solution.digits) as arithmetic:
        rows = precise_events(data, solution.points, options, arithmetic)
        events = solver.event_results(rows, solution.states)
        return with_event_errors(solution, events, data, options, arithmetic)


def _rank(trial: Trial) -> tuple[bool, float]:
    solution, _, widening = trial
    # Parameters and points that are cut each take one degree of freedom.
    prior = max(widening, 1) ** -WIDENING_POWER
    return bool(solution.warnings), score(solution.chi2, -solution.dof, prior=prior)


def _trial(setup: Setup, order: int, guide: Candidate | None) -> Trial | None:
    """The setup has the window. There is no trial if no root is a state."""
    points, options, notes = setup.points, setup.options, []
    equation, whitener = paper_equation(points, order, options), setup.whitener
    table = equation.system(points.mean[None], Arithmetic())[0][0, :-1]
    digits = AMPLE_DIGITS if pseudo_inverse(table)[1] > WELL_CONDITIONED else None
    with arithmetic_with(options.digits or digits) as arithmetic:
        row = precise_mean(setup.data, points, arithmetic)
        solver = OdeSolver.of(points, row, equation, options, arithmetic)
        if guide is not None and any(map(is_merged, guide.terms)):
            solver = _guided(solver, guide)
        while solver.clusters:
            model, parameters, response = solver.model, solver.doubles, solver.response()
            predicted, tangent = model.at(parameters)
            residual, whitened = whitener @ (points.mean - predicted), tangent @ whitener.T
            false = _faint_head(solver, response, residual)
            false = false or _idle(model, parameters, whitened, residual)
            if false is None:
                break
            (index, significance), clusters = false, list(solver.clusters)
            if significance > HINT and clusters[index].term.family == NORMAL:
                mass = model.states(parameters).masses[index]
                notes.append(
                    f"a lighter state is not excluded: a root at mass {mass:.3g} was discarded at "
                    f"{significance:.1f}σ; compare with the default weights"
                )
            rejected = solver.rejected | dict.fromkeys(clusters.pop(index).roots, INSIGNIFICANT)
            solver = replace(solver, clusters=clusters, rejected=rejected)
        else:
            return None
        held_out = cross_fitted_points(points, setup.weights, tangent)
        solution = replace(
            solution_at(setup, model, parameters, response, held_out, False),
            order=order,
            digits=arithmetic.digits,
            precise=arithmetic.export(solver.precise),
            discarded=solver.discarded,
        )
    # These weights do not minimise χ², so they are judged by its minimum, to linear order.
    shift, widening = 0.0, 0.0
    for lightest in model.basis.massive[:1]:
        step, error = pseudo_inverse(whitened)[0][0], solution.sdev[lightest]
        shift, widening = abs(step @ residual) / error, error / np.linalg.norm(step)
    if shift > FAINT or chance_of(_least_chi2(whitened, residual), solution.dof) < POOR_FIT:
        text = (
            f"this solution does not describe the data (χ²/dof {solution.chi2:.3g}/"
            f"{solution.dof}), and its masses may be off by more than their errors: raise tmin or "
            "the order, or use the default weights"
        )
        notes.append(WarningText(text, NOT_AT_MINIMUM))
    return solution.warned(*notes), solver, widening


def _guided(solver: OdeSolver, guide: Candidate) -> OdeSolver:
    """The roots nearest to those that the guide has merged are merged too."""
    axis, roots = solver.points.axis, solver.roots
    owner = Basis(guide.terms, axis).owner
    places = assign(roots_of(guide.terms, guide.masses, guide.frequencies, axis), roots, axis)
    merged = [i for i, term in enumerate(guide.terms) if is_merged(term)]
    kept = [Cluster(guide.terms[i], tuple(places[owner == i].tolist())) for i in merged]
    loose = np.setdiff1d(range(len(roots)), places[np.isin(owner, merged)]).tolist()
    solver, size = solver.regrouped(kept, roots, loose), np.abs(complex_masses(roots, axis).real)
    solver.clusters.sort(
        key=lambda c: (c.term.family, 0.0 if c.term.constant else size[list(c.roots)].mean())
    )
    return solver


def _faint_head(
    solver: OdeSolver, response: np.ndarray, residual: np.ndarray
) -> tuple[int, float] | None:
    """Return the least significant state that heads a tower, if it is below the threshold."""
    points, model = solver.points, solver.model
    variances = np.abs(((response @ points.floored_cov) * response).sum(axis=1))
    variances *= scatter_share(residual @ residual, len(points) - len(response))
    basis, (nonlinear, linear) = model.basis, model.split(solver.doubles)
    ratio = np.nan_to_num(np.abs(linear) / model.split(np.sqrt(variances))[1]).max(axis=0)
    parts = np.abs(basis.evaluate(nonlinear[None])[0][0] * linear[points.axis.channel].T)
    share = np.nan_to_num(parts / parts.sum(axis=0)) * (np.abs(points.mean) > CLEAR * points.sdev)
    heads = np.unique([term.family for term in basis.terms], return_index=True)[1]
    faint = [
        (int(head), significance)
        for head in heads
        if (significance := float(ratio[basis.owner == head].max())) < FAINT
        and share[basis.owner == head].max() <= DOMINANT_SHARE
    ]
    return min(faint, key=lambda pair: pair[1], default=None)


def _idle(
    model: Model, parameters: np.ndarray, tangent: np.ndarray, residual: np.ndarray
) -> tuple[int, float] | None:
    """Return a state that the nearest minimum of χ² has no use for, with a significance of zero."""
    basis, chi2 = model.basis, _least_chi2(tangent, residual)
    if len(basis.terms) < 2:
        return None
    owner = np.concatenate([basis.massive, basis.paired, *[basis.owner] * model.axis.channels])
    linear = parameters * (np.arange(len(owner)) >= basis.nonlinear_count)
    scale = scatter_share(chi2, len(residual) - len(parameters))
    without = [
        _least_chi2(tangent[owner != index], residual + linear * (owner == index) @ tangent)
        - scale * (PAIR_GAIN if term.pair else 1.0)
        for index, term in enumerate(basis.terms)
    ]
    return (int(np.argmin(without)), 0.0) if min(without) < chi2 else None


def _least_chi2(tangent: np.ndarray, residual: np.ndarray) -> float:
    """Return |r - Jᵀx|² at its minimum, for the whitened residual r and tangent J."""
    left = residual - (pseudo_inverse(tangent)[0] @ residual) @ tangent
    return float(left @ left)
