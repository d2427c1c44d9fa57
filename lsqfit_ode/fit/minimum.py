"""The solution with residual weights, whose fixed point is the minimum of χ² over the masses."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..data.held_out import cross_fitted_points
from ..data.weighting import Setup
from ..ode.amplitudes import polish
from ..ode.arithmetic import arithmetic_with
from ..ode.basis import families_of
from ..ode.equation import Iteration
from ..ode.minimise import Objective, minimise, response_at
from ..ode.model import Factorisation, Model, StateTable
from ..ode.roots import classify, nonlinear_parameters
from ..search.candidates import Candidate, Seed
from ..search.ranking import TWINS, mass_range
from ..search.solution import Solution, solution_at
from .event_solver import precise_mean, roots_of_states
from .resampling import (
    DOUBLES,
    event_shifts,
    fluctuations_of,
    in_chunks,
    match_states,
    with_event_errors,
)

FINAL_TOLERANCE = 1e-4
"""A reported fit comes within 0.01σ of the minimum, from where one Newton step is made."""

FINAL_ROUNDS = 500
"""So many rounds take a loose state, or overlaps, to the end of a curved valley."""

EVENT_START = 1.5
"""An event's masses start within this factor of the mean's, since a linear step may overshoot."""

EVENT_TOLERANCE = 1e-5
"""With this share of the χ² between events and mean, each is solved to 0.3% of their scatter."""

CHI2_FLOOR = 1e-10
"""A smaller gain in χ² is lost in rounding."""

EVENT_ROUNDS = 40
"""Events start near their minimum, so one that needs more has lost a state."""


def minimum_solution(setup: Setup, fit: Candidate, reweigh: bool = True) -> Solution:
    """Take a fit of the search to its minimum, and give it errors.

    With `reweigh`, the result is the same as if the user had asked for this window.
    """
    data, options = setup.data, setup.options
    seed = _merged_within_tolerances(fit, setup)
    windows = [setup.leading(seed.size)]
    if seed.size < len(setup.points) and (reweigh or options.svdcut != "auto"):
        windows.insert(0, setup.window(seed.size))
    points = windows[0].points
    model = Model.of(seed.terms, points.axis)
    if seed.signs is not None:
        pairs: Any = points.grouping.pairs
        model = replace(model, factorisation=Factorisation(pairs, seed.signs[None]))

    for setup in windows:
        whitener = setup.whitener
        parameters, is_sound = _minimum(model, whitener, points.mean, seed.parameters)
        if is_sound:
            break
    held_out = cross_fitted_points(points, setup.weights, model.at(parameters)[1])
    if setup.weights.others:
        moved, is_sound = _minimum(model, whitener, held_out.values, parameters)
        if is_sound:
            parameters = moved
        else:
            # A state is so loose that the correction, which is linear, would lose it.
            held_out = replace(held_out, values=points.mean)
    parameters, response = response_at(Objective(model, whitener, held_out.values), parameters)
    response = response @ whitener
    solution = solution_at(setup, model, parameters, response, held_out)
    if options.digits:
        solution = _with_digits(solution, setup, model, parameters, options.digits)

    def solve_events(shifts: np.ndarray) -> np.ndarray:
        events = Objective(model, whitener, held_out.values + shifts)
        start = parameters + shifts @ response.T
        count = model.basis.nonlinear_count
        start[:, :count] = start.clip(parameters / EVENT_START, parameters * EVENT_START)[:, :count]
        # Jackknife events lie close together, and need a tolerance to match.
        tolerance = max(EVENT_TOLERANCE * np.mean((shifts @ whitener.T) ** 2), CHI2_FLOOR)
        minima = minimise(events, start, tolerance, EVENT_ROUNDS)
        return match_states(_without_lost_states(model, minima), solution.states)

    if options.error_method != "linear":
        by_sample = held_out.fluctuations
        if by_sample is None:
            by_sample = fluctuations_of(points, data)
        events = in_chunks(solve_events, event_shifts(by_sample, data, options), 4 * response.size)
        solution = with_event_errors(solution, events, data, options, by_sample=by_sample)
    return solution.in_standard_order()


def _minimum(
    model: Model, whitener: np.ndarray, values: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Return the parameters at the minimum, and whether it has kept the model's states.

    The ODE finds ordinary states. Any others are held to a constraint, and need `minimise`.
    """
    axis, terms = model.axis, model.basis.terms
    if model.factorisation or not all(term.simple and not term.thermal for term in terms):
        objective = Objective(model, whitener, values)
        found = minimise(objective, start[None], FINAL_TOLERANCE**2, FINAL_ROUNDS)[0]
    else:
        families = families_of(terms)
        iteration = Iteration(axis, values, whitener, [len(values)])
        roots = iteration.root_of(families, start[: len(terms)] * axis.step)
        first = iteration.evaluate(np.zeros(1, int), roots[None])
        solved = iteration.iterate(first, FINAL_TOLERANCE, 0.0, FINAL_ROUNDS)
        kinds, decay = iteration.states_of(solved.roots[0])
        if decay.dtype == complex or sorted(kinds) != sorted(families):
            return start, False
        order = kinds.argsort()[families.argsort().argsort()]
        amplitudes = solved.amplitudes[0, 0].reshape(-1, len(terms))
        found = np.append(decay[order] / axis.step, amplitudes[:, order])
    return found, not _lost(model, found).any()


def _merged_within_tolerances(fit: Candidate, setup: Setup) -> Seed:
    """Merge the roots that lie within the user's `delta_r` and `delta_i` of each other."""
    axis = setup.axis
    tolerances = setup.options.delta_r, setup.options.delta_i
    if not any(tolerances) or fit.signs is not None:
        return fit
    roots = roots_of_states(fit, axis)
    clusters, _ = classify(roots, axis, None, *tolerances)
    start = nonlinear_parameters(roots[None], clusters, axis, DOUBLES)[0]
    return Seed(fit.size, tuple(cluster.term for cluster in clusters), start)


def _lost(model: Model, parameters: np.ndarray) -> np.ndarray:
    """Say for each term whether its mass has run off, or has merged with another.

    Events, if any, come first.
    """
    basis, terms = model.basis, model.basis.terms
    masses = basis.split(parameters[..., : basis.nonlinear_count])[0]
    lightest, heaviest = mass_range(model.axis)
    is_kept = (lightest < masses) & (masses < heaviest)
    if model.factorisation is None:
        alike = [[a == b for a in terms] for b in terms]
        close = abs(1 - masses[..., None, :] / masses[..., None]) < TWINS / 2
        is_kept &= (close & alike).sum(axis=-1) < 2
    return ~(is_kept | [term.constant for term in terms])


def _without_lost_states(model: Model, parameters: np.ndarray) -> StateTable:
    """Return the states of each event, with NaN for those that it has lost."""
    states = StateTable(model.basis.terms, model.results(parameters))
    for term, slots, lost in zip(states.terms, states.slots(), _lost(model, parameters).T):
        # A thermal term that has become a constant still does its work.
        if not term.thermal:
            states.flat[np.ix_(lost, slots)] = np.nan
    return states


def _with_digits(
    solution: Solution, setup: Setup, model: Model, parameters: np.ndarray, digits: int
) -> Solution:
    """Polish the minimum with so many digits."""
    with arithmetic_with(digits) as arithmetic:
        row = precise_mean(setup.data, setup.points, arithmetic)
        row += arithmetic.convert(solution.seen.values - setup.points.mean)
        start = arithmetic.convert(parameters[None])
        accuracy = max(10.0 ** (8 - digits), 1e-100)
        polished, _ = polish(model, start, row, setup.whitener, arithmetic, 60, accuracy)
        precise = arithmetic.export(model.results(polished)[0])
    return replace(solution, digits=digits, precise=precise)
