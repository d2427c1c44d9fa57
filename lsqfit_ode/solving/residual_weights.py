"""The solution with residual weights, whose fixed point is the minimum of χ² over the masses."""

from dataclasses import replace

import numpy as np

from ..core.arithmetic import Arithmetic
from ..core.minimise import HEAVIEST, LIGHTEST, Objective, minimise
from ..core.precision import arithmetic_with
from ..core.sensitivity import settle
from ..intake.points import Points
from ..method.amplitudes import polish
from ..method.roots import classify, nonlinear_parameters, roots_of
from ..selection.candidates import NO_DECAY, TOO_HEAVY, Seed, in_standard_order
from ..statistics.propagation import propagate
from ..statistics.resampling import (
    in_chunks,
    match_states,
    resampled_points,
    result_slots,
    with_event_errors,
)
from ..statistics.setup import Setup
from ..statistics.solution import Solution
from ..statistics.weights import Weights
from .precise_input import precise_mean


def minimum_solution(setup: Setup, seed: Seed, reweigh: bool = True) -> Solution:
    """With `reweigh`, the result is the same as if the user had asked for this window."""
    seed = _merged_within_tolerances(seed, setup)
    attempts = [(setup.points.take(slice(seed.size)), setup.weights)]
    if seed.size < len(setup.points) and (reweigh or setup.options.svdcut != "auto"):
        attempts.insert(0, setup.window(seed.size))
    # Overlaps cannot be projected out, and creep along curved valleys.
    tolerance, steps = (1e-3, 60) if seed.signs is None else (1e-6, 500) if reweigh else (1e-4, 120)
    for points, weights in attempts:
        objective = _objective(seed, points, weights)
        found, converged = minimise(objective, seed.parameters[None], tolerance, steps=steps)
        if setup.options.svdcut != "auto" or (converged[0] and not _lost(objective, found).any()):
            break
    ordered = in_standard_order(replace(seed, parameters=found[0]), objective.model)
    objective = _objective(ordered, points, weights)
    parameters, response = settle(objective, ordered.parameters)
    response = response @ objective.whitener
    solution = propagate(setup, points, weights, objective.model, parameters, response)
    if setup.options.digits:
        solution = _with_digits(solution, setup, objective, parameters)
    if setup.options.error_method == "linear":
        return solution
    event_points = resampled_points(setup.data, points, setup.options)

    def solve(events: np.ndarray) -> np.ndarray:
        start = parameters + (events - points.mean) @ response.T
        return _event_results(objective, events, start, parameters, solution.values)

    events = in_chunks(solve, event_points, 4 * response.size)
    resampled = with_event_errors(solution, event_points, events, setup.data, setup.options)
    return replace(resampled, precise=None) if setup.data.resampled else resampled


def runaway(solution: Solution) -> str | None:
    """The objection to a fit in which a mass has reached a limit."""
    axis = solution.points.axis
    masses = [mass for term, mass in zip(solution.terms, solution.start) if term.simple]
    if any(mass * axis.step > 0.9 * HEAVIEST for mass in masses):
        return TOO_HEAVY
    return NO_DECAY if any(mass * axis.extent < 2 * LIGHTEST for mass in masses) else None


def _objective(seed: Seed, points: Points, weights: Weights) -> Objective:
    whitener = np.ascontiguousarray(weights.whitener[: len(points), : len(points)])
    model = seed.model(points.axis, points.grouping.pairs)
    return Objective(model, whitener, (whitener @ points.mean)[None])


def _merged_within_tolerances(seed: Seed, setup: Setup) -> Seed:
    options, axis = setup.options, setup.points.axis
    if not (options.delta_r or options.delta_i) or seed.signs is not None:
        return seed
    basis = seed.model(axis, None).basis
    roots = roots_of(seed.terms, *basis.split(seed.parameters[: basis.nonlinear_count]), axis)
    clusters, _ = classify(roots, axis, delta_r=options.delta_r, delta_i=options.delta_i)
    start = nonlinear_parameters(roots[None], clusters, axis, Arithmetic())[0]
    return Seed(seed.size, tuple(cluster.term for cluster in clusters), start)


def _lost(objective: Objective, parameters: np.ndarray) -> np.ndarray:
    """Event × term: whether a mass has run off, or has merged with another."""
    basis, axis = objective.model.basis, objective.model.axis
    masses = basis.split(parameters[:, : basis.nonlinear_count])[0]
    lost = (masses * axis.step > 0.99 * HEAVIEST) | (masses * axis.extent < 1.01 * LIGHTEST)
    if objective.model.factorisation is None:
        alike = np.array([[a == b for a in basis.terms] for b in basis.terms])
        close = np.abs(masses[:, None] - masses[..., None]) < 0.01 * masses[..., None]
        lost |= (close & alike).sum(axis=2) > 1
    return lost & np.array([not term.constant for term in basis.terms])


def _event_results(
    objective: Objective,
    events: np.ndarray,
    start: np.ndarray,
    central: np.ndarray,
    reference: np.ndarray,
) -> np.ndarray:
    model = objective.model
    count, terms = model.basis.nonlinear_count, model.basis.terms
    start[:, :count] = np.clip(start[:, :count], central[:count] / 1.5, central[:count] * 1.5)
    batch = replace(objective, target=events @ objective.whitener.T)
    # Jackknife events lie close together, and need a tolerance to match.
    spread = np.mean((batch.target - objective.target) ** 2)
    parameters, _ = minimise(batch, start, max(1e-5 * spread, 1e-10), steps=40)
    results = model.results(parameters)
    for slots, lost in zip(result_slots(terms, model.axis.channels), _lost(batch, parameters).T):
        results[np.ix_(lost, slots)] = np.nan
    return match_states(results, terms, reference, terms, model.axis.channels)


def _with_digits(
    solution: Solution, setup: Setup, objective: Objective, parameters: np.ndarray
) -> Solution:
    digits = setup.options.digits or 0
    with arithmetic_with(digits) as arithmetic:
        values = precise_mean(setup.data, solution.points, arithmetic)
        start = arithmetic.convert(parameters[None])
        accuracy = max(10.0 ** (8 - digits), 1e-100)
        model = objective.model
        polished, _ = polish(model, start, values, objective.whitener, arithmetic, 60, accuracy)
        return replace(
            solution, digits=digits, precise=arithmetic.export(model.results(polished)[0])
        )
