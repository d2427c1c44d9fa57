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

_TEMPERATURE = 3.0
_DIVERGENCE_PENALTY = 8.0


def model_weights(candidates: Sequence[Candidate], channels: int) -> np.ndarray:
    """For models without an objection. They add up to one."""
    costs = np.array([_cost(candidate, channels) for candidate in candidates])
    weights = np.exp((costs.min() - costs) / _TEMPERATURE)
    return weights / weights.sum()


def _cost(candidate: Candidate, channels: int) -> float:
    families = [term.family for term in candidate.terms]
    return (
        candidate.score
        - _STATE_BONUS * (len(families) - len(set(families)))
        - candidate.size * min(1, _SLICE_BONUS / channels)
        # Where the last state is glaring, the next one is not negligible.
        + math.log1p(min(max(0.0, candidate.gain), 1e12))
        # A loose fit adds its error to the average, but no knowledge.
        + 2 * math.log(_lightest(candidate)[1])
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
    masses, errors = np.array([_lightest(candidate) for candidate in sound]).T
    shifts = (masses - weights @ masses) ** 2
    variance = (weights @ errors) ** 2 + weights @ shifts
    # Twice the Kullback-Leibler divergence of each fit's Gaussian from the average's.
    divergence = np.log(errors**2 / variance) + (variance + shifts) / errors**2 - 1
    costs = [c.score + _DIVERGENCE_PENALTY * d for c, d in zip(sound, divergence)]
    eligible = [
        (cost, index)
        for index, (cost, c) in enumerate(zip(costs, sound))
        if c is best or (c.gain > WORTHWHILE_GAIN and c.score < best.score + 12)
    ]
    return sound[min(eligible)[1]]


def _lightest(candidate: Candidate) -> tuple[float, float]:
    """The mass and error of the ground state, or beside a constant those of the next state."""
    massive = [i for i, term in enumerate(candidate.terms) if not term.constant]
    if not massive:
        return 0.0, 1.0
    ground = candidate.ground
    index = ground if ground in massive else min(massive, key=candidate.masses.__getitem__)
    mass, error = candidate.masses[index], candidate.mass_errors[index]
    return mass, max(error, 1e-15 * mass) if error < 1e3 * mass else 1e3 * mass
