"""How much each fitted model counts, and which one speaks best for all of them.

The information criterion of arXiv:2008.01069 is the start. It takes one of the models to be
true, whereas a real tower always has more states than a fit resolves, and the ones left out bias
the ground state. The constants below were set on the closure benchmark.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..core.axis import BACKWARD_OSCILLATING
from .candidates import DECISIVE_GAIN, Candidate, best_of

_KNOWN_STATE_BONUS = 14.0
"""A state that one window establishes is there in the others too, and needs no new evidence."""

_TEMPERATURE = 3.0
"""Above the 2 of a likelihood, so that a chance dip in χ² does not give one fit all the weight."""

_LOOSEST = 6.0
"""In typical errors. A looser fit would add its variance to the average, but no knowledge."""

_GROUND_STATE_PENALTY = 8.0
_MISSING_STATE = 4.0
_FURTHEST = 12.0
_NEEDED_GAIN = 7.0


def model_weights(candidates: Sequence[Candidate]) -> np.ndarray:
    """For models without an objection. They add up to one."""
    costs = _costs(candidates, _KNOWN_STATE_BONUS)
    weights = np.exp((costs.min() - costs) / _TEMPERATURE)
    errors = np.array([(_state(candidate, 0) or (0.0, 1.0))[1] for candidate in candidates])
    weights *= errors <= _LOOSEST / np.average(1 / errors, weights=weights)
    return weights / weights.sum()


def _costs(candidates: Sequence[Candidate], bonus: float) -> np.ndarray:
    orders = _orders(candidates)
    known = np.minimum(orders, _known_orders(candidates)).sum(axis=1)
    return [candidate.score for candidate in candidates] - bonus * known


def _orders(candidates: Sequence[Candidate]) -> np.ndarray:
    """Candidate × family: the number of roots."""
    orders = np.zeros((len(candidates), BACKWARD_OSCILLATING + 1), int)
    for row, candidate in enumerate(candidates):
        for term in candidate.terms:
            orders[row, term.family] += term.width
    return orders


def _known_orders(candidates: Sequence[Candidate]) -> np.ndarray:
    """By family, those of the largest fit that needs all its states."""
    decisive = [c for c in candidates if c.gain > DECISIVE_GAIN] or candidates
    return _orders([min(decisive, key=lambda c: (-c.order, -c.size))])[0]


def representative(candidates: Sequence[Candidate]) -> Candidate | None:
    """A good fit, without idle states, whose ground state and error are like the average's.

    The best fit alone is often one with too few states and too small an error.
    """
    best = best_of(candidates)
    if best is None or len(candidates) == 1:
        return best
    sound = [c for c in candidates if c.objection is None]
    weights = model_weights(sound)
    # One fit cannot hedge: a state that it lacks distorts the heaviest one that it has.
    costs = _costs(sound, 2 * _KNOWN_STATE_BONUS)
    costs += _GROUND_STATE_PENALTY * _divergences(sound, 0, weights, tolerance=0.25)
    if _known_orders(sound).max() > 2:
        costs += _divergences(sound, 1, weights, tolerance=1.0)
    close = [i for i, c in enumerate(sound) if c.score < best.score + _FURTHEST]
    needed = [i for i in close if sound[i].gain > _NEEDED_GAIN and _resolved(sound[i])]
    return sound[min(needed, key=costs.__getitem__)] if needed else best


def _resolved(candidate: Candidate) -> bool:
    """Whether every mass stands clear of its neighbours."""
    masses, errors = candidate.masses, candidate.mass_errors
    return all(
        masses[upper] - masses[lower] > max(errors[lower], errors[upper])
        for tower in candidate.towers.values()
        for lower, upper in pairwise(tower)
        if candidate.terms[lower].simple and candidate.terms[upper].simple
    )


def _divergences(
    candidates: list[Candidate], rank: int, weights: np.ndarray, tolerance: float
) -> np.ndarray:
    """Twice the Kullback-Leibler divergence of a state in each fit from its average."""
    states = [_state(candidate, rank) for candidate in candidates]
    held = np.array([state is not None for state in states])
    divergences = np.zeros(len(states))
    if weights[held].sum() > 0.5:
        masses, errors = np.array([state for state in states if state is not None]).T
        weights = weights[held] / weights[held].sum()
        shifts = (masses - weights @ masses) ** 2
        variance = (weights @ errors) ** 2 + weights @ shifts
        divergences[held] = np.log(errors**2 / variance) + (variance + shifts) / errors**2 - 1
        # Leaving a state out is no way to agree with the others about it.
        divergences[~held] = divergences[held].min() + _MISSING_STATE
    return np.maximum(divergences - tolerance, 0)


def _state(candidate: Candidate, rank: int) -> tuple[float, float] | None:
    """A mass and its error in the tower of the ground state. A constant does not count."""
    tower = candidate.towers[candidate.terms[candidate.ground].family]
    tower = [index for index in tower if not candidate.terms[index].constant]
    if rank >= len(tower):
        return None
    mass, error = candidate.masses[tower[rank]], candidate.mass_errors[tower[rank]]
    return mass, max(error, 1e-15 * mass) if error < 1e3 * mass else 1e3 * mass
