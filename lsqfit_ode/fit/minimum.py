"""The solution with residual weights, whose fixed point is the minimum of χ² over the masses."""

from dataclasses import replace

import numpy as np

from ..data.held_out import cross_fitted_points
from ..data.weighting import Setup
from ..ode.amplitudes import polish
from ..ode.arithmetic import Arithmetic, arithmetic_with
from ..ode.basis import Basis
from ..ode.equation import Iteration
from ..ode.minimise import Objective, minimise, response_at
from ..ode.model import Factorisation, Model, StateTable
from ..ode.roots import classify, nonlinear_parameters, roots_of
from ..search.candidates import Seed
from ..search.ranking import TWINS, mass_range
from ..search.solution import Solution, solution_at
from .event_solver import precise_mean
from .resampling import in_chunks, match_states, resampled, sampled_points, with_event_errors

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


def minimum_solution(setup: Setup, seed: Seed, reweigh: bool = True) -> Solution:
    """With `reweigh`, the result is the same as if the user had asked for this window."""
    seed, options = _merged_within_tolerances(seed, setup), setup.options
    windows = [setup.leading(seed.size)]
    if seed.size < len(setup.points) and (reweigh or options.svdcut != "auto"):
        windows.insert(0, setup.window(seed.size))
    points = windows[0].points
    model = Model.of(seed.terms, points.axis)
    if seed.signs is not None and points.grouping.pairs is not None:
        model = replace(model, factorisation=Factorisation(points.grouping.pairs, seed.signs[None]))

    for setup in windows:
        parameters, is_sound = _minimum(model, setup.whitener, points.mean, seed.parameters)
        if is_sound:
            break
    held_out = cross_fitted_points(points, setup.weights, model.at(parameters)[1])
    if setup.weights.others:
        moved, is_sound = _minimum(model, setup.whitener, held_out.values, parameters)
        if is_sound:
            parameters = moved
        else:
            # A state is so loose that the correction, which is linear, would lose it.
            held_out = replace(held_out, values=points.mean)
    objective = Objective(model, setup.whitener, held_out.values)
    parameters, response = response_at(objective, parameters)
    response = response @ setup.whitener
    solution = solution_at(setup, model, parameters, response, held_out)
    if options.digits:
        solution = _with_digits(solution, setup, model, parameters, options.digits)
    if options.error_method == "linear":
        return solution.in_standard_order()
    if held_out.fluctuations is None:
        held_out = sampled_points(setup.data, points)

    def solve(events: np.ndarray) -> np.ndarray:
        start = parameters + (events - held_out.values) @ response.T
        return match_states(_event_states(objective, events, start, parameters), solution.states)

    events = in_chunks(solve, resampled(held_out, setup.data, options), 4 * response.size)
    solution = with_event_errors(solution, events, setup.data, options, held_out=held_out)
    return (
        replace(solution, precise=None) if setup.data.resampled else solution
    ).in_standard_order()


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
        families = np.array([term.family for term in terms])
        iteration = Iteration(axis, values, whitener, [len(values)])
        roots = iteration.root_of(families, start[: len(terms)] * axis.step)
        first = iteration.evaluate(np.zeros(1, int), roots[None])
        solved = iteration.iterate(first, FINAL_TOLERANCE, 0.0, FINAL_ROUNDS)
        (kinds,), (decay,) = iteration.states_of(solved.roots)
        if decay.dtype == complex or sorted(kinds) != sorted(families):
            return start, False
        order = kinds.argsort()[families.argsort().argsort()]
        amplitudes = solved.amplitudes[0, 0].reshape(-1, len(terms))
        found = np.append(decay[order] / axis.step, amplitudes[:, order])
    return found, not _lost(model, found[None]).any()


def _merged_within_tolerances(seed: Seed, setup: Setup) -> Seed:
    options, axis = setup.options, setup.axis
    if not (options.delta_r or options.delta_i) or seed.signs is not None:
        return seed
    basis = Basis(seed.terms, axis)
    roots = roots_of(seed.terms, *basis.split(seed.parameters[: basis.nonlinear_count]), axis)
    clusters, _ = classify(roots, axis, delta_r=options.delta_r, delta_i=options.delta_i)
    start = nonlinear_parameters(roots[None], clusters, axis, Arithmetic())[0]
    return Seed(seed.size, tuple(cluster.term for cluster in clusters), start)


def _lost(model: Model, parameters: np.ndarray) -> np.ndarray:
    """Say for each event and term whether its mass has run off, or has merged with another."""
    basis = model.basis
    masses = basis.split(parameters[:, : basis.nonlinear_count])[0]
    lightest, heaviest = mass_range(model.axis)
    lost = ~((lightest < masses) & (masses < heaviest))
    if model.factorisation is None:
        alike = np.array([[a == b for a in basis.terms] for b in basis.terms])
        close = np.abs(masses[:, None] - masses[..., None]) < TWINS / 2 * masses[..., None]
        lost |= (close & alike).sum(axis=2) > 1
    return lost & np.array([not term.constant for term in basis.terms])


def _event_states(
    objective: Objective, events: np.ndarray, start: np.ndarray, central: np.ndarray
) -> StateTable:
    """Return the minimum of each event, with NaN for the states that it has lost."""
    model = objective.model
    count, terms = model.basis.nonlinear_count, model.basis.terms
    start[:, :count] = start.clip(central / EVENT_START, central * EVENT_START)[:, :count]
    batch = Objective(model, objective.whitener, events)
    # Jackknife events lie close together, and need a tolerance to match.
    spread = np.mean((batch.target - objective.target) ** 2)
    parameters = minimise(batch, start, max(EVENT_TOLERANCE * spread, CHI2_FLOOR), EVENT_ROUNDS)
    states = StateTable(terms, model.results(parameters))
    for term, slots, lost in zip(terms, states.slots(), _lost(model, parameters).T):
        # A thermal term that has become a constant still does its work.
        if not term.thermal:
            states.flat[np.ix_(lost, slots)] = np.nan
    return states


def _with_digits(
    solution: Solution, setup: Setup, model: Model, parameters: np.ndarray, digits: int
) -> Solution:
    with arithmetic_with(digits) as arithmetic:
        values = precise_mean(setup.data, setup.points, arithmetic)
        values = values + arithmetic.convert(solution.seen.values - setup.points.mean)
        start = arithmetic.convert(parameters[None])
        accuracy = max(10.0 ** (8 - digits), 1e-100)
        polished, _ = polish(model, start, values, setup.whitener, arithmetic, 60, accuracy)
        precise = arithmetic.export(model.results(polished)[0])
    return replace(solution, digits=digits, precise=precise)
