"""Data in which each event is a sum of exponentials to its last digit, like the paper's.

Its covariance is singular or zero, and χ² means nothing: rounding errors take the place of noise
in choosing the order and in telling which roots coincide.
"""

from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ..data.estimate import Estimate
from ..data.measurements import Measurements
from ..data.points import Points
from ..exceptions import ODEError
from ..limits import MAX_ORDER
from ..ode.arithmetic import Arithmetic, arithmetic_with
from ..ode.equation import Differences, Equation, highest_order
from ..ode.linalg import all_finite, chance_of, finite, orthonormal, pseudo_inverse
from ..ode.roots import Discarded, classify
from ..ode.tolerances import SIX_DIGITS
from ..options import Options
from ..search.solution import Solution
from .event_solver import OdeSolver, paper_equation, precise_events, reference_row, spare_roots
from .resampling import DOUBLES, event_shifts, fluctuations_of, with_event_errors

TEN_DIGITS = 1e-10
"""Numbers with errors must be this exact, since their noise may be as small as `SIX_DIGITS`."""

BELOW_NOISE = 1e-9
"""No Monte Carlo noise is so small a share of the signal, and doubles can still reach it."""

COVARIANCE_ROUNDING = 1e-8
"""An error from a covariance in doubles has this relative accuracy, the root of their rounding."""

AT_ROUNDING = 3
"""A residual within this factor of the data's rounding is that rounding."""

NO_GAIN = 30.0
"""One more root that lowers the residual by less than this factor fits only noise."""

FLAT_ORDERS = 6
"""After so many orders without a gain, the residual is noise."""

BLUR = 100.0
"""Roots coincide if they are closer than this many times what rounding moves them. The states must
then reproduce the data to within this factor of its rounding."""

NEARLY_REPRODUCES = 1e-7
"""This relative misfit is accepted where the roots are too ill determined for a polish."""

PLUNGE = 1e3
"""The last true root lowers the residual by at least this factor. Data that was computed with fewer
digits than it shows may have its floor that far above its rounding."""

VISIBLE_ROUNDING = 3e-14
"""A relative change of this size shows in a mean of doubles."""

VISIBLE_SHIFT = 1e-5
"""If rounding shifts a mass by this share, it shows in the printed digits."""

VARYING_MASS = 0.05
"""Two states within this relative gap may be one whose mass varies."""

_CONFIGURATIONS = "configurations"
"""This stands in place of a kind of resampling if each configuration is solved like an event."""


class _Exact(NamedTuple):
    """The states of this solver reproduce a row of the data to its last digit."""

    solver: OdeSolver
    level: float
    """This relative noise is left."""
    fades: bool
    """The residual sinks into that noise, where a last state would have made it plunge."""
    shifts: np.ndarray
    """That noise moves the masses by so much."""


def solve_noise_free(
    data: Measurements, alternatives: list[Points], options: Options
) -> tuple[Solution | None, float]:
    """Take the time symmetry that needs the fewest roots. Also return the lowest noise seen."""
    if data.rows is None:
        # The events of a member that has too few of them are known by their covariance alone.
        data = replace(data, resampled=None)
    alternatives = [points for points in alternatives if data.exact or _looks_exact(data, points)]
    if not alternatives:
        return None, 1.0
    # The normal equations square a condition number that can reach 1/rounding.
    ample = max(int(-2 * np.log10(data.rounding)) + 16, options.digits or 0)
    with arithmetic_with(ample) as arithmetic:
        exact, lowest = _simplest(data, alternatives, options, arithmetic)
        if data.binsize == 1:
            # If masses vary between configurations, their mean shows each state several times.
            singly = replace(data, resampled=_CONFIGURATIONS)
            one, _ = _simplest(singly, alternatives, options, arithmetic)
            if one and (not exact or one.solver.order < exact.solver.order):
                data, exact = singly, one
        if not (exact and (data.exact or data.resampled or _only_parameters_vary(exact.solver))):
            return None, lowest
        solver, spare = _at_order(exact.solver, options)
        if not solver.clusters:
            return None, exact.level
        accurate = solver.doubles
    with arithmetic_with(options.digits or ample) as arithmetic:
        if arithmetic.digits != ample:
            solver = replace(solver, arithmetic=arithmetic)
            if not max(abs(solver.doubles - accurate)) < SIX_DIGITS * max(abs(accurate)):
                raise ODEError(
                    f"digits={options.digits} is too few for {solver.order} roots, which "
                    f"would be lost to rounding: give {ample}, or leave digits out"
                )
        solution = _solution(data, solver, exact, options)
    return replace(solution, discarded=solver.discarded + spare).in_standard_order(), exact.level


def _relative_equation(points: Points, order: int) -> Equation:
    """The weights of this equation suit noise in proportion to the signal."""
    differences = Differences(points.axis, order)
    return Equation(differences, 1 / differences.in_reach(points.envelope).max(axis=1))


def _noise_level(points: Points, row: np.ndarray, arithmetic: Arithmetic, order: int) -> float:
    """Return the relative noise on the points that would explain the residual of the ODE."""
    equation = _relative_equation(points, order)
    table, _ = equation.system(row, arithmetic)
    coefficients = arithmetic.solve(table[:, :-1], -table[:, -1])[0]
    residual = (np.append(coefficients, 1) @ table[0]).astype(float) / equation.whitener
    stencil = equation.differences.stencil(coefficients).astype(float)
    unit = np.linalg.norm(equation.differences.in_reach(points.envelope) * stencil, axis=1)
    ratio = np.nan_to_num(residual / unit, nan=1.0)
    return np.sqrt(ratio @ ratio / max(len(ratio) - order, 1))


def _looks_exact(data: Measurements, points: Points) -> bool:
    """This second test is in doubles, before any work in multiple precision."""
    order, row = highest_order(points.axis, 21) - 1, reference_row(data, points, DOUBLES)
    return order > 0 and _noise_level(points, row, DOUBLES, order) < BELOW_NOISE


def _simplest(
    data: Measurements, alternatives: list[Points], options: Options, arithmetic: Arithmetic
) -> tuple[_Exact | None, float]:
    best, lowest, limit = None, 1.0, MAX_ORDER
    for points in alternatives:
        row = reference_row(data, points, arithmetic)
        order, level, fades = _floor(data, points, row, arithmetic, limit, options.order)
        lowest = min(lowest, level)
        if not (order or best) and options.order == highest_order(points.axis, MAX_ORDER + 1):
            # With as many unknowns as equations, no residual is left to tell.
            order, level = options.order, data.rounding
        if order and order <= limit:
            equation = _relative_equation(points, order)
            if options.weights != "residual":
                equation = paper_equation(points, order, options)
            solver = OdeSolver.of(points, row, equation, options, arithmetic)
            if found := _reproducing(data, solver, level, fades, options):
                best, limit = found, order - 1
    return best, lowest


def _floor(
    data: Measurements,
    points: Points,
    row: np.ndarray,
    arithmetic: Arithmetic,
    limit: int,
    expected: int | None,
) -> tuple[int | None, float, bool]:
    """Raise the order until the residual stops falling, unless it plunges at the `expected` one.

    Return that order if the floor is one of rounding errors, the noise there, and whether the
    residual fades into it. It may lie above `data.rounding`: numbers often show more digits than
    they have.
    """
    rounding, highest_floor = data.rounding, SIX_DIGITS if data.exact else TEN_DIGITS
    top = highest_order(points.axis, limit + 2)
    top -= len(Differences(points.axis, top).centres) == top
    level_at = partial(_noise_level, points, row, arithmetic)
    if expected and 1 < expected <= top:
        level = level_at(expected)
        if level < AT_ROUNDING * rounding and level_at(expected - 1) > PLUNGE**2 * rounding:
            return expected, max(level, rounding / AT_ROUNDING), False
    levels, first = [1.0], 1
    for order in range(1, top + 1):
        levels.append(level_at(order))
        # No order beyond the `first` has brought a gain.
        while levels[first] > NO_GAIN * min(levels[first:]):
            first += 1
        level, flat = max(levels[first], rounding / AT_ROUNDING), order - first
        is_rounding = levels[order] < (PLUNGE if order == top else AT_ROUNDING) * rounding
        needed = 1 if level < PLUNGE * rounding or order == top else 2
        if is_rounding or (levels[first] < highest_floor and flat >= needed):
            return first, level, first > 1 and levels[first - 1] < PLUNGE * level
        if flat == FLAT_ORDERS:
            break
    return None, np.median(levels[-3:]), False


def _reproducing(
    data: Measurements, solver: OdeSolver, level: float, fades: bool, options: Options
) -> _Exact | None:
    """Merge the roots that noise of this `level` blurs, or else none, if the states then fit."""
    points, row = solver.points, solver.row
    tolerances = options.delta_r, options.delta_i
    noise = level * points.envelope * np.random.default_rng(0).standard_normal((2, len(points)))
    rows = np.vstack([row, row + solver.arithmetic.convert(noise)])
    roots = solver.roots_of(rows)
    moves = abs((roots - roots[0]).astype(complex)).max(axis=0)
    for blur in (BLUR * moves, None) if None in tolerances else (None,):
        clusters, rejected = classify(solver.roots, points.axis, blur, *tolerances)
        if not clusters:
            continue
        solver = replace(solver, clusters=clusters, rejected=rejected)
        plain = solver.solved(rows, roots)
        polished, left = solver.polished(rows[:2], plain[:2])
        if np.sqrt(np.mean(left[0] ** 2)) < BLUR * level or (any(tolerances) and not rejected):
            # The paper's weights need no polish unless rounding would show in their mean.
            change = abs((plain[1:] / plain[0] - 1).astype(float)).max()
            events = len(data.rows) if data.resampled else 1  # type: ignore[arg-type]
            is_accurate = options.weights != "residual" and change < VISIBLE_ROUNDING * events**0.5
            solver = replace(solver, polishes=not is_accurate)
        else:
            # Barely determined roots leave the polish no minimum to go to.
            misfit = (solver.model.at(plain[0])[0] - row).astype(float)
            if blur is not None or not abs(misfit / points.envelope).max() < NEARLY_REPRODUCES:
                continue
        best = polished if solver.polishes else plain
        shifts = abs(best[1] - best[0]).astype(float)[: len(solver.model.basis.massive)]
        return _Exact(solver, level, fades, shifts)
    return None


def _only_parameters_vary(solver: OdeSolver) -> bool:
    """Say whether all the variance of the data lies along the parameters of the states.

    Otherwise the mean is exact by construction, and the covariance must set the weights.
    """
    envelope = solver.points.envelope
    along = orthonormal(solver.model.at(solver.doubles)[1] / envelope)
    cov = solver.points.cov / np.outer(envelope, envelope)
    return (along.T @ cov @ along).trace() > (1 - COVARIANCE_ROUNDING) * cov.trace()


def _at_order(exact: OdeSolver, options: Options) -> tuple[OdeSolver, tuple[Discarded, ...]]:
    """With a lower order the states are effective ones. A higher one leaves spare roots."""
    points, order = exact.points, options.order or exact.order
    if order == exact.order:
        return exact, ()
    equation = paper_equation(points, order, options)
    solver = OdeSolver.of(points, exact.row, equation, options, exact.arithmetic)
    if order < exact.order:
        return solver, ()
    why = f"noise: {exact.order} roots already describe the data to its last digit"
    return exact, spare_roots(exact.roots, solver.roots, points.axis, why)


def _solution(data: Measurements, solver: OdeSolver, exact: _Exact, options: Options) -> Solution:
    """The `solver` is that of `exact`, unless the user has asked for fewer roots or digits."""
    points, model, envelope = solver.points, solver.model, solver.points.envelope
    parameters, values = solver.doubles, solver.precise.astype(float)
    predicted, tangent = model.at(parameters)
    if solver.order < exact.solver.order:
        response = solver.response()
    else:
        response = pseudo_inverse(tangent / envelope)[0] / envelope
    jacobian = finite(model.results_jacobian(parameters) @ response)
    # The points get the small independent errors without which no χ² exists.
    misfit = solver.row[0].astype(float) - predicted
    floor = np.maximum(1e-4 * points.sdev, BELOW_NOISE * envelope)
    floor *= max(AT_ROUNDING * abs(misfit / floor).max(), 1.0)
    chi2, dof = float(sum((misfit / floor) ** 2)), len(points) - len(parameters)
    solution = Solution(
        values,
        jacobian,
        np.zeros_like(jacobian),
        points=points,
        terms=model.basis.terms,
        seen=Estimate(points.mean, np.eye(len(points)), np.diag(floor)),
        start=values,
        chi2=chi2,
        dof=dof,
        Q=chance_of(chi2, dof),
        order=options.order or solver.order,
        noise_free=True,
        digits=solver.arithmetic.digits,
        precise=solver.arithmetic.export(solver.precise),
    )
    solution = _with_errors(solution, solver, data, options)
    # A mean over events has moved the results, so the points that a refinement fits move along.
    moved = model.at(model.parameters(solution.values))[0] + misfit
    solution = replace(solution, start=solution.values, seen=replace(solution.seen, values=moved))
    return solution.warned(*_limits(solution, exact, misfit, options), *_twins(solution, data))


def _with_errors(
    solution: Solution, solver: OdeSolver, data: Measurements, options: Options
) -> Solution:
    """If the rows are exact one by one, the results are the means over their solutions."""
    points, arithmetic = solver.points, solver.arithmetic
    is_linear = options.error_method == "linear"
    if data.resampled:
        events = solver.event_results(precise_events(data, points, arithmetic), solution.states)
        solution = with_event_errors(solution, events, data, options, arithmetic)
        if data.resampled != _CONFIGURATIONS:
            return solution
        if not all_finite(events.astype(float)):
            raise ODEError(
                "each configuration is an exact sum of exponentials, but not of the same kinds of "
                "states: pass one at a time, or say with resampled that the rows are events"
            )
        if is_linear:
            return replace(solution, events=None, precise_events=None)
        data = replace(data, resampled=None)
        fluctuations: Any = solution.fluctuations
    elif is_linear:
        # A covariance in doubles cannot carry the cancellations of an ill-conditioned solution.
        blurred = COVARIANCE_ROUNDING * (abs(solution.jacobian) @ points.sdev)
        return solution.with_noise(np.diag(blurred)[:, blurred > 0.01 * solution.sdev])
    else:
        fluctuations = solution.jacobian @ fluctuations_of(points, data)
    # Events made from configurations are averages, and no longer exact, so they follow linearly.
    events = solution.values + event_shifts(fluctuations, data, options)
    return with_event_errors(solution, events, data, options)


def _limits(solution: Solution, exact: _Exact, misfit: np.ndarray, options: Options) -> list[str]:
    """Return warnings of what the errors do not include."""
    order, shifts = exact.solver.order, exact.shifts
    if solution.order < order:
        return [
            f"the data holds {order} roots or more, so with order={solution.order} the "
            "heavier states are effective ones, off by more than their errors: raise the order "
            "or tmin"
        ]
    misses = abs(misfit / solution.points.envelope).max() > BLUR**2 * max(exact.level, 1e-15)
    if misses and (options.delta_r or options.delta_i):
        return ["the roots that delta_r and delta_i have merged are distinct: lower the tolerances"]
    massive = exact.solver.model.basis.massive
    masses = solution.values[massive]
    visible = shifts > np.maximum(VISIBLE_SHIFT * masses, 0.1 * solution.sdev[massive])
    if visible.any():
        return [
            f"the data has too few digits for {order} roots: masses from "
            f"{masses[visible].min():.3g} upwards may be off by up to "
            f"{10 * (shifts / masses).max():.0e} of their value or more, which their errors do "
            "not include; give more digits"
        ]
    if exact.fades or misses:
        return [
            f"the data's digits run out at {order} roots, so more states may hide below "
            "them, and the heaviest ones found may be effective: give more digits, or lower tmin"
        ]
    return []


def _twins(solution: Solution, data: Measurements) -> list[str]:
    """An average over samples whose mass varies holds close states that share its amplitude."""
    if data.resampled == _CONFIGURATIONS:
        return []
    states = solution.states
    each = zip(states.terms, states.masses, solution.errors.masses, states.amplitudes[0])
    for (term, mass, error, amplitude), other in combinations(each, 2):
        other_term, other_mass, other_error, other_amplitude = other
        # Masses that scatter by more than their gap come from no average.
        widest = min(VARYING_MASS * mass, 300 * (error + other_error))
        close = 2 * error < abs(mass - other_mass) < widest
        shared = abs(amplitude - other_amplitude) < 0.7 * abs(amplitude + other_amplitude)
        if close and shared and term == other_term:
            return [
                f"the masses {mass:.5g} and {other_mass:.5g} nearly coincide: if the data is "
                "an average over samples whose masses vary, they are one state, and you should "
                "pass those samples"
            ]
    return []
