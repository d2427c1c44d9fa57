"""How much each fitted model counts, and which one speaks best for all of them.

The information criterion of arXiv:2008.01069 is the start. It takes one of the models to be
true, whereas a real tower always has more states than a fit resolves, and the ones left out bias
the ground state. The corrections below were set on the closure benchmark.
"""

import math
from collections.abc import Sequence

import numpy as np

from .candidates import WORTHWHILE_GAIN, Candidate, best_of

_STATE_BONUS = 6.0
"""One more state on top of a tower is expected, and needs no evidence."""

_SLICE_BONUS = 3
"""Each point kept earns one more unit, up to this many in a time slice."""

_GLARING = 3e3
"""A gain in χ² beyond which more tells nothing new."""

_TEMPERATURE = 3.0
_DIVERGENCE_PENALTIES = (8.0, 2.0)
"""For the ground state and the first excited one."""

_MISSING_STATE = 4.0


def model_weights(candidates: Sequence[Candidate], channels: int) -> np.ndarray:
    """For models without an objection. They add up to one."""
    costs = np.array([_cost(candidate, channels) for candidate in candidates])
    weights = np.exp((costs.min() - costs) / _TEMPERATURE)
    return weights / weights.sum()


def _cost(candidate: Candidate, channels: int) -> float:
    ground = _state(candidate, 0)
    families = [term.family for term in candidate.terms]
    return (
        candidate.score
        - _STATE_BONUS * (len(families) - len(set(families)))
        - candidate.size * min(1, _SLICE_BONUS / channels)
        # Where the last state is glaring, the next one is not negligible.
        + math.log1p(min(max(0.0, candidate.gain), _GLARING))
        # A loose fit adds its error to the average, but no knowledge.
        + (2 * math.log(ground[1]) if ground else 0.0)
    )


def representative(candidates: Sequence[Candidate], channels: int) -> Candidate | None:
    """A good fit, without idle states, whose ground state and error are like the average's.

    The best fit alone is often one with too few states and too small an error.
    """
    best = best_of(candidates)
    if best is None:
        return None
    sound = [c for c in candidates if c.objection is None]
    weights = model_weights(sound, channels)
    costs = np.array([candidate.score for candidate in sound])
    for rank, penalty in enumerate(_DIVERGENCE_PENALTIES):
        costs += penalty * _divergences([_state(c, rank) for c in sound], weights)
    eligible = [
        (cost, index)
        for index, (cost, c) in enumerate(zip(costs, sound))
        if c is best or (c.gain > WORTHWHILE_GAIN and c.score < best.score + 12)
    ]
    return sound[min(eligible)[1]]


def _divergences(states: list[tuple[float, float] | None], weights: np.ndarray) -> np.ndarray:
    """Twice the Kullback-Leibler divergence of each fit's Gaussian from the average's."""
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
    return divergences


def _state(candidate: Candidate, rank: int) -> tuple[float, float] | None:
    """A mass and its error in the tower of the ground state. A constant does not count."""
    tower = candidate.towers()[candidate.terms[candidate.ground].family]
    tower = [index for index in tower if not candidate.terms[index].constant]
    if rank >= len(tower):
        return None
    mass, error = candidate.masses[tower[rank]], candidate.mass_errors[tower[rank]]
    return mass, max(error, 1e-15 * mass) if error < 1e3 * mass else 1e3 * mass
