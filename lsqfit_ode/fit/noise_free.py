"""Data in which each event is a sum of exponentials to its last digit, like the paper's.

Its covariance is singular or zero, and χ² means nothing: rounding errors take the place of noise
in choosing the order and in telling which roots coincide.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..data.estimate import Estimate
from ..data.measurements import Measurements
from ..data.points import Points
from ..exceptions import ODEError
from ..limits import MAX_ORDER
from ..ode.arithmetic import Arithmetic, arithmetic_with
from ..ode.equation import Differences, Equation, highest_order
from ..ode.linalg import chance_of, finite, pseudo_inverse
from ..ode.model import Model
from ..ode.roots import Discarded, assign, classify, discard
from ..options import Options
from ..search.solution import Solution
from .event_solver import OdeSolver, paper_equation, precise_events, reference_row
from .resampling import resampled, sampled_points, with_event_errors

SIX_DIGITS = 1e-6
"""Numbers without errors count as rounded up to this relative noise, since text files often have
six digits. A solution must be as accurate."""

TEN_DIGITS = 1e-10
"""Numbers with errors must be this exact, since their noise may be as small as the former."""

BELOW_NOISE = 1e-9
"""No Monte Carlo noise is so small a share of the signal, and doubles can still reach it."""

COVARIANCE_ROUNDING = 1e-8
"""The relative accuracy of an error from a covariance in doubles: the root of their rounding."""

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
"""The relative shift of a mass by rounding that shows in its printed digits."""

VARYING_MASS = 0.05
"""The relative gap below which two states may be one with a varying mass."""

_CONFIGURATIONS = "configurations"
"""This stands in place of a kind of resampling if each configuration is solved like an event."""


class _Exact(NamedTuple):
    """The states that reproduce a row of the data to its last digit."""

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
    alternatives = [p for p in alternatives if data.exact or _looks_exact(data, p, options)]
    if not alternatives:
        return None, 1.0
    # The normal equations square a condition number that can reach 1/rounding.
    ample = max(int(-2 * np.log10(data.rounding)) + 16, options.digits or 0)
    with arithmetic_with(ample) as arithmetic:
        exact, lowest = _simplest(data, alternatives, options, arithmetic)
        if data.rows is not None and not data.resampled and data.binsize in (None, 1):
            # If masses vary between configurations, their mean shows each state several times.
            singly = replace(data, resampled=_CONFIGURATIONS)
            one = _simplest(singly, alternatives, options, arithmetic)[0]
            if one and (not exact or len(one.solver.roots) < len(exact.solver.roots)):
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
                    f"digits={options.digits} is too few for {len(solver.roots)} roots, which "
                    f"would be lost to rounding: give {ample}, or leave digits out"
                )
        solution, misfit = _solution(
            data, solver, len(solver.roots) == len(exact.solver.roots), options
        )
    solution = replace(solution, discarded=solver.discarded + spare)
    limits = _limits(solution, exact, misfit, options) + _twins(solution, data)
    return _judged(solution, misfit).in_standard_order().warned(*limits), exact.level


def _relative_equation(points: Points, order: int) -> Equation:
    """Its weights suit noise in proportion to the signal."""
    differences = Differences(points.axis, order)
    return Equation(differences, 1 / differences.in_reach(points.envelope).max(axis=1))


def _noise_level(points: Points, row: np.ndarray, order: int, arithmetic: Arithmetic) -> float:
    """Return the relative noise on the points that would explain the residual of the ODE."""
    equation = _relative_equation(points, order)
    table, _ = equation.system(row, arithmetic)
    coefficients = arithmetic.solve(table[:, :-1], -table[:, -1])[0]
    residual = (coefficients @ table[0, :-1] + table[0, -1]).astype(float)
    stencil = equation.differences.stencil(coefficients).astype(float)
    reach = equation.differences.in_reach(points.envelope) * equation.whitener[:, None]
    ratio = np.nan_to_num(residual / np.linalg.norm(reach * stencil, axis=1), nan=1.0)
    return float(np.linalg.norm(ratio) / np.sqrt(max(len(ratio) - order, 1)))


def _looks_exact(data: Measurements, points: Points, options: Options) -> bool:
    """This second test is in doubles, before any work in multiple precision."""
    order, doubles = highest_order(points.axis, 21) - 1, Arithmetic()
    row = reference_row(data, points, options, doubles)
    return order > 0 and _noise_level(points, row, order, doubles) < BELOW_NOISE


def _simplest(
    data: Measurements, alternatives: list[Points], options: Options, arithmetic: Arithmetic
) -> tuple[_Exact | None, float]:
    best, lowest, limit = None, 1.0, MAX_ORDER
    for points in alternatives:
        row = reference_row(data, points, options, arithmetic)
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
    if expected and 1 < expected <= top:
        at, before = (_noise_level(points, row, n, arithmetic) for n in (expected, expected - 1))
        if at < AT_ROUNDING * rounding and before > PLUNGE**2 * rounding:
            return expected, max(at, rounding / AT_ROUNDING), False
    levels = [1.0]
    for order in range(1, top + 1):
        levels.append(_noise_level(points, row, order, arithmetic))
        earlier = range(max(order - FLAT_ORDERS, 1), order + 1)
        first = next(n for n in earlier if levels[n] <= NO_GAIN * min(levels[n:]))
        is_rounding = levels[order] < (PLUNGE if order == top else AT_ROUNDING) * rounding
        needed = 1 if levels[first] < PLUNGE * rounding or order == top else 2
        if is_rounding or (levels[first] < highest_floor and order - first >= needed):
            level = max(levels[first], rounding / AT_ROUNDING)
            return first, level, first > 1 and levels[first - 1] < PLUNGE * level
        if order - first == FLAT_ORDERS:
            break
    return None, float(np.median(levels[-3:])), False


def _reproducing(
    data: Measurements, solver: OdeSolver, level: float, fades: bool, options: Options
) -> _Exact | None:
    """Merge the roots that noise of this `level` blurs, or else none, if the states then fit."""
    points, tolerances = solver.points, (options.delta_r, options.delta_i)
    noise = level * points.envelope * np.random.default_rng(0).standard_normal((2, len(points)))
    rows = np.concatenate([solver.row, solver.row + solver.arithmetic.convert(noise)])
    roots = solver.roots_of(rows)
    moves = np.abs((roots[1:] - roots[0]).astype(complex)).max(axis=0)
    for blur in (BLUR * moves, None) if None in tolerances else (None,):
        clusters, rejected = classify(solver.roots, points.axis, blur, *tolerances)
        if not clusters:
            continue
        solver = replace(solver, clusters=clusters, rejected=rejected)
        plain = solver.solved(rows, roots)
        polished, left = solver.polished(rows[:2], plain[:2])
        if np.sqrt(np.mean(left[0] ** 2)) < BLUR * level or (any(tolerances) and not rejected):
            # The paper's weights need no polish unless rounding would show in their mean.
            change = np.abs((plain[1:] - plain[0]).astype(float) / plain[0].astype(float)).max()
            events = len(data.rows) if data.resampled and data.rows is not None else 1
            is_accurate = options.weights != "residual" and change < VISIBLE_ROUNDING * events**0.5
            solver = replace(solver, polishes=not is_accurate)
        else:
            # Barely determined roots leave the polish no minimum to go to.
            misfit = (solver.model.predict(plain[:1])[0] - solver.row).astype(float)
            if blur is not None or not np.abs(misfit / points.envelope).max() < NEARLY_REPRODUCES:
                continue
        best = polished if solver.polishes else plain
        shifts = np.abs((best[1] - best[0]).astype(float))[: len(solver.model.basis.massive)]
        return _Exact(solver, level, fades, shifts)
    return None


def _only_parameters_vary(solver: OdeSolver) -> bool:
    """Otherwise the mean is exact by construction, and the covariance must set the weights."""
    points = solver.points
    tangent = solver.model.at(solver.doubles)[1] / points.envelope
    along = np.linalg.qr(finite(tangent).T)[0]
    cov = points.cov / np.outer(points.envelope, points.envelope)
    return bool(
        np.trace(cov) - np.trace(along.T @ cov @ along) < COVARIANCE_ROUNDING * np.trace(cov)
    )


def _at_order(exact: OdeSolver, options: Options) -> tuple[OdeSolver, tuple[Discarded, ...]]:
    """With a lower order the states are effective ones. A higher one leaves spare roots."""
    points, needed = exact.points, len(exact.roots)
    if options.order is None or options.order == needed:
        return exact, ()
    equation = paper_equation(points, options.order, options)
    solver = OdeSolver.of(points, exact.row, equation, options, exact.arithmetic)
    if options.order < needed:
        return solver, ()
    spare = np.delete(solver.roots, assign(exact.roots, solver.roots, points.axis))
    why = f"noise: {needed} roots already describe the data to its last digit"
    return exact, tuple(discard(root, points.axis, why) for root in spare)


def _solution(
    data: Measurements, solver: OdeSolver, complete: bool, options: Options
) -> tuple[Solution, np.ndarray]:
    """Also return what the states leave of the solver's row."""
    points, model, arithmetic = solver.points, solver.model, solver.arithmetic
    parameters, values = solver.doubles, solver.precise.astype(float)
    predicted, tangent = model.at(parameters)
    if complete:
        response = pseudo_inverse(tangent / points.envelope)[0] / points.envelope
    else:
        response = solver.response()
    jacobian = finite(model.results_jacobian(parameters) @ response)
    solution = Solution(
        values,
        jacobian,
        np.zeros((len(values), 0)),
        points=points,
        terms=model.basis.terms,
        seen=Estimate(points.mean, np.eye(len(points)), np.zeros((len(points), 0))),
        start=values,
        chi2=0.0,
        dof=len(points) - len(parameters),
        Q=1.0,
        order=options.order or len(solver.roots),
        noise_free=True,
        digits=arithmetic.digits,
        precise=arithmetic.export(solver.precise),
    )
    misfit = solver.row[0].astype(float) - predicted
    if data.resampled:
        return _from_events(solution, solver, data, options), misfit
    if options.error_method != "linear":
        # Events made from configurations are averages, and no longer exact.
        linear = replace(jacobian @ sampled_points(data, points), values=values)
        return with_event_errors(solution, resampled(linear, data, options), data, options), misfit
    # A covariance in doubles cannot carry the cancellations of an ill-conditioned solution.
    blurred = COVARIANCE_ROUNDING * (np.abs(jacobian) @ points.sdev)
    return solution.with_noise(np.diag(blurred)[:, blurred > 0.01 * solution.sdev]), misfit


def _from_events(
    solution: Solution, solver: OdeSolver, data: Measurements, options: Options
) -> Solution:
    """The results are the means over the user's events, or over the configurations."""
    rows = precise_events(data, solver.points, options, solver.arithmetic)
    results = solver.event_results(rows, solution.states)
    if data.resampled != _CONFIGURATIONS:
        by_event = replace(options, errors=data.resampled)
        solution = with_event_errors(solution, results, data, by_event, solver.arithmetic)
        return replace(solution, start=solution.values)
    mean = results.sum(axis=0) / len(results)
    values = mean.astype(float)
    if not np.isfinite(values).all():
        raise ODEError(
            "each configuration is an exact sum of exponentials, but not of the same kinds of "
            "states: pass one at a time, or say with resampled that the rows are events"
        )
    assert data.chain is not None
    method = replace(options, errors="bootstrap" if options.errors == "bootstrap" else "jackknife")
    fluctuations = data.chain.fluctuations((results.astype(float) - values).T)
    solution = replace(
        solution, values=values, start=values, precise=solver.arithmetic.export(mean)
    )
    solution, data = replace(solution, fluctuations=fluctuations), replace(data, resampled=None)
    solution = with_event_errors(solution, resampled(solution, data, method), data, method)
    return replace(solution, events=None) if options.error_method == "linear" else solution


def _judged(solution: Solution, misfit: np.ndarray) -> Solution:
    """Give the points the small independent errors without which no χ² exists."""
    points = solution.points
    scale = np.maximum(1e-4 * points.sdev, BELOW_NOISE * points.envelope)
    floor = scale * max(AT_ROUNDING * np.abs(misfit / scale).max(), 1.0)
    chi2 = float(((misfit / floor) ** 2).sum())
    model = Model.of(solution.terms, points.axis)
    at_start = model.at(model.parameters(solution.start))[0]
    padding = np.zeros((len(solution.values), len(points)))
    return replace(
        solution,
        noise=np.column_stack([padding, solution.noise]),
        seen=replace(solution.seen, values=at_start + misfit, noise=np.diag(floor)),
        chi2=chi2,
        Q=chance_of(chi2, solution.dof),
    )


def _limits(solution: Solution, exact: _Exact, misfit: np.ndarray, options: Options) -> list[str]:
    """Return warnings of what the errors do not include."""
    order, shifts = len(exact.solver.roots), exact.shifts
    if solution.order < order:
        return [
            f"the data holds {order} roots or more, so with order={solution.order} the "
            "heavier states are effective ones, off by more than their errors: raise the order "
            "or tmin"
        ]
    misses = np.abs(misfit / solution.points.envelope).max() > BLUR**2 * max(exact.level, 1e-15)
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
    values, errors = solution.states.masses, solution.errors.masses
    for (i, first), (j, second) in combinations(enumerate(solution.states.amplitudes[0]), 2):
        gap = abs(values[i] - values[j])
        close = gap < min(VARYING_MASS * values[i], 300 * (errors[i] + errors[j]))
        shared = abs(first - second) < 0.7 * abs(first + second)
        # Masses that scatter by more than their gap come from no average.
        if close and shared and gap > 2 * errors[i] and solution.terms[i] == solution.terms[j]:
            return [
                f"the masses {values[i]:.5g} and {values[j]:.5g} nearly coincide: if the data is "
                "an average over samples whose masses vary, they are one state, and you should "
                "pass those samples"
            ]
    return []
