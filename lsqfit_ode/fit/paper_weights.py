"""The solution of noisy data with one of the paper's three weightings."""

from dataclasses import replace
from itertools import islice

import numpy as np

from ..data.held_out import cross_fitted_points
from ..data.weighting import Setup, scatter_share
from ..exceptions import ODEError, WarningText
from ..ode.arithmetic import arithmetic_with
from ..ode.axis import NORMAL
from ..ode.basis import families_of
from ..ode.equation import highest_order
from ..ode.linalg import chance_of, pseudo_inverse
from ..ode.roots import Cluster, assign, complex_masses
from ..search.candidates import CLEAR, FAINT, POOR_FIT, Candidate
from ..search.ranking import INSIGNIFICANT
from ..search.score import score
from ..search.solution import Solution, solution_at
from .event_solver import (
    OdeSolver,
    is_merged,
    paper_equation,
    precise_events,
    precise_mean,
    roots_of_states,
)
from .resampling import DOUBLES, event_shifts, fluctuations_of, with_event_errors

WELL_CONDITIONED = 1e9
"""With a larger condition number of the equations, doubles keep fewer than seven digits."""

AMPLE_DIGITS = 50
"""Equations that doubles cannot solve get more than twice the digits of noisy data."""

SPARE_ROOTS = 6
"""So many roots beyond the states may take up the noise that the paper's weights do not."""

DOMINANT_SHARE = 0.3
"""A state with this share of the signal on some slice is there, however loose its amplitude."""

PAIR_GAIN = 16.0
"""A complex pair must lower χ² by so much, or it is taken for two roots of the noise."""

GOOD_Q = 0.01
"""A solution with a higher Q ends the search for a later window."""

GOOD_WIDENING = 3
"""That solution must also have an error within this factor of that of the best fit."""

WIDENING_POWER = 5
"""The prior probability of a solution falls with this power of that factor."""

HINT = 2
"""A discarded light root with so many errors is worth a warning."""

NOT_AT_MINIMUM = "not at the minimum"
"""A refinement settles a warning with this code."""

Trial = tuple[Solution, OdeSolver, float]
"""The number is the error of the lightest mass over that of the best fit."""


def paper_solution(setup: Setup, guide: Candidate | None) -> Solution:
    """`guide` is the best fit of the search, which knows of constants and multiple poles.

    These weights need a later window than that fit, or spare roots to take up the noise, so both
    are tried, as far as the user has left them open. There is no guide if neither is open.
    """
    data, options = setup.data, setup.options
    order = options.order or guide.order  # type: ignore[union-attr]
    most = options.order or order + SPARE_ROOTS
    sizes = [size for size in setup.sizes if not guide or size <= guide.size]
    trials: list[Trial] = []
    for size in sizes:
        window = setup.window(size)
        highest = max(highest_order(window.axis, most + 1) - 1, order if size == sizes[0] else 0)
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
        if data.resampled:
            rows = precise_events(data, solver.points, arithmetic)
        else:
            shifts = event_shifts(fluctuations_of(solver.points, data), data, options)
            rows = solver.row + arithmetic.convert(shifts)
        events = solver.event_results(rows, solution.states)
        return with_event_errors(solution, events, data, options, arithmetic)


def _rank(trial: Trial) -> tuple[bool, float]:
    solution, _, widening = trial
    # Parameters and points that are cut each take one degree of freedom.
    prior = max(widening, 1) ** -WIDENING_POWER
    return bool(solution.warnings), score(solution.chi2, -solution.dof, prior=prior)


def _trial(setup: Setup, order: int, guide: Candidate | None) -> Trial | None:
    """Solve the ODE in the window of the setup, and discard the roots that are noise.

    There is no trial if no root is a state.
    """
    points, options, whitener = setup.points, setup.options, setup.whitener
    equation = paper_equation(points, order, options)
    table = equation.system(points.mean[None], DOUBLES)[0][0, :-1]
    digits = AMPLE_DIGITS if pseudo_inverse(table)[1] > WELL_CONDITIONED else None
    notes = []
    with arithmetic_with(options.digits or digits) as arithmetic:
        row = precise_mean(setup.data, points, arithmetic)
        solver = OdeSolver.of(points, row, equation, options, arithmetic)
        if guide and any(map(is_merged, guide.terms)):
            solver = _guided(solver, guide)
        while solver.clusters:
            model, parameters, response = solver.model, solver.doubles, solver.response()
            predicted, tangent = model.at(parameters)
            residual, whitened = whitener @ (points.mean - predicted), tangent @ whitener.T
            spurious = _spurious_state(solver, response, whitened, residual)
            if not spurious:
                break
            significance, index = spurious
            cluster = solver.clusters[index]
            if significance > HINT and cluster.term.family == NORMAL:
                mass = model.states(parameters).masses[index]
                notes.append(
                    f"a lighter state is not excluded: a root at mass {mass:.3g} was discarded at "
                    f"{significance:.1f}σ; compare with the default weights"
                )
            solver = replace(
                solver,
                clusters=[other for other in solver.clusters if other != cluster],
                rejected=solver.rejected | dict.fromkeys(cluster.roots, INSIGNIFICANT),
            )
        else:
            return None
        held_out = cross_fitted_points(points, setup.weights, tangent)
        solution = replace(
            solution_at(setup, model, parameters, response, held_out, minimises=False),
            order=order,
            digits=arithmetic.digits,
            precise=arithmetic.export(solver.precise),
            discarded=solver.discarded,
        )
    # These weights do not minimise χ², so they are judged by its minimum, to linear order.
    shift = widening = 0.0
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
    nearest = iter(assign(roots_of_states(guide, axis), roots, axis))
    clusters = [Cluster(term, tuple(islice(nearest, term.width))) for term in guide.terms]
    merged = [cluster for cluster in clusters if is_merged(cluster.term)]
    loose = [i for i in range(solver.order) if all(i not in one.roots for one in merged)]
    solver = solver.regrouped(merged, roots, loose)
    masses = abs(complex_masses(roots, axis).real)
    solver.clusters.sort(
        key=lambda c: (c.term.family, 0.0 if c.term.constant else masses.take(c.roots).mean())
    )
    return solver


def _spurious_state(
    solver: OdeSolver, response: np.ndarray, whitened: np.ndarray, residual: np.ndarray
) -> tuple[float, int] | None:
    """Find a state that is noise, and return the significance of its amplitude and its index.

    It is the faintest state that heads a tower, if that is below the threshold. Otherwise it is
    one that the nearest minimum of χ² has no use for, which counts with a significance of zero.
    The Jacobian of the model is `whitened`, and so is the `residual`.
    """
    points, basis = solver.points, solver.model.basis
    parameters = solver.doubles
    dof = len(points) - len(parameters)
    # Each parameter belongs to one term, and only the coefficients carry its signal.
    owner = np.concatenate([basis.massive, basis.paired, *[basis.owner] * points.axis.channels])
    coefficients = parameters.copy()
    coefficients[: basis.nonlinear_count] = 0

    variances = abs(np.diag(response @ points.floored_cov @ response.T))
    variances *= scatter_share(residual @ residual, dof)
    pulls = np.nan_to_num(abs(coefficients) / np.sqrt(variances))
    parts = abs(coefficients[:, None] * solver.model.at(parameters)[1])
    share = np.nan_to_num(parts / parts.sum(axis=0)) * (abs(points.mean) > CLEAR * points.sdev)
    heads = np.unique(families_of(basis.terms), return_index=True)[1]
    faint = [
        (significance, head)
        for head in heads
        if (significance := pulls[owner == head].max()) < FAINT
        and share[owner == head].max() <= DOMINANT_SHARE
    ]
    if faint or len(basis.terms) < 2:
        return min(faint, default=None)

    chi2 = _least_chi2(whitened, residual)
    without = [
        _least_chi2(whitened[owner != index], residual + coefficients * (owner == index) @ whitened)
        - scatter_share(chi2, dof) * (PAIR_GAIN if term.pair else 1.0)
        for index, term in enumerate(basis.terms)
    ]
    return (0.0, int(np.argmin(without))) if min(without) < chi2 else None


def _least_chi2(tangent: np.ndarray, residual: np.ndarray) -> float:
    """Return |r - Jᵀx|² at its minimum, for the whitened residual r and tangent J."""
    left = residual - (pseudo_inverse(tangent)[0] @ residual) @ tangent
    return left @ left
