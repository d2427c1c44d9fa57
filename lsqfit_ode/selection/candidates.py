"""Fitted models that compete for the result, and the rules by which they are judged."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..core.axis import NORMAL, Axis
from ..core.basis import Basis, Term
from ..core.minimise import HEAVIEST, LIGHTEST
from ..core.model import Factorisation, Model

WORTHWHILE_GAIN = 4.0
"""The fall in χ² that pays for the two parameters of a state."""

DECISIVE_GAIN = 12.0
"""The fall in χ² that establishes a state whose own amplitude is not significant."""

EXOTIC_PENALTY = 8.0
"""What a constant, a complex pair or a multiple pole must gain beyond its parameters."""

_CLEAR = 5.0

INSIGNIFICANT = "its amplitude is not significant"
LIGHTER = "lighter than the ground state, and not significant"
TOO_HEAVY = "too heavy to reach beyond the first time slice"
NO_DECAY = "does not decay within the window"
COLLISION = "cannot be told apart from its neighbour"


@dataclass
class Seed:
    """A start for a fit to the leading `size` points."""

    size: int
    terms: tuple[Term, ...]
    parameters: np.ndarray
    """The nonlinear ones suffice, unless the amplitudes factorise."""
    signs: np.ndarray | None = None
    """Of each state, if the amplitudes factorise."""

    @cached_property
    def order(self) -> int:
        return sum(term.width for term in self.terms)

    def model(self, axis: Axis, pairs: np.ndarray | None) -> Model:
        """On an axis that holds just the window."""
        factorisation = None
        if self.signs is not None and pairs is not None:
            factorisation = Factorisation(pairs, self.signs[None])
        return Model(Basis(self.terms, axis), axis, factorisation)


@dataclass
class Candidate(Seed):
    chi2: float = np.inf
    score: float = np.inf
    """χ² + 2 × parameters + 2 × points cut (arXiv:2008.01069), plus penalties."""
    masses: list[float] = field(default_factory=list)
    mass_errors: list[float] = field(default_factory=list)
    significance: list[float] = field(default_factory=list)
    """Of each state's amplitude in the window, with everything else free to vary."""
    strengths: list[float] = field(default_factory=list)
    """Each state's amplitude at the start of the window, in the most precise channel."""
    gain: float = np.inf
    """The fall in χ² from the best model of lower order in the same window."""
    objection: str | None = None
    offspring: Seed | None = None
    """A start with one more state."""

    @property
    def dof(self) -> int:
        return self.size - len(self.parameters)

    @property
    def poor(self) -> bool:
        return self.chi2 > self.dof + 3.5 * (2 * self.dof + 1) ** 0.5

    @cached_property
    def towers(self) -> dict[int, list[int]]:
        """The terms of each family, lightest first."""
        towers: dict[int, list[int]] = {}
        for index in sorted(range(len(self.terms)), key=self.masses.__getitem__):
            towers.setdefault(self.terms[index].family, []).append(index)
        return towers

    @cached_property
    def ground(self) -> int:
        """The lightest normal state, or failing that the lightest of any family."""
        towers = self.towers
        return towers.get(NORMAL, next(iter(towers.values())))[0]


def objection_to(candidate: Candidate, axis: Axis) -> str | None:
    """Why a model must not be reported, however good its χ²."""
    masses, significance = candidate.masses, candidate.significance
    if not np.isfinite(candidate.chi2):
        return INSIGNIFICANT
    for term, mass, error in zip(candidate.terms, masses, candidate.mass_errors):
        if mass * axis.step > HEAVIEST * (0.6 if error * axis.step > 1 else 0.9):
            return TOO_HEAVY
        if not term.constant and mass * axis.extent < 5 * LIGHTEST:
            return NO_DECAY
    if has_twins(candidate):
        return COLLISION
    towers = candidate.towers
    for tower in towers.values():
        for lower, upper in pairwise(tower):
            if _collide(candidate, lower, upper):
                return COLLISION
        # Between two clear states, a faint one is no blur of either: it mimics something else.
        for lower, middle, upper in zip(tower, tower[1:], tower[2:]):
            if (
                significance[middle] < 2.5
                and min(significance[lower], significance[upper]) > _CLEAR
            ):
                return INSIGNIFICANT
    for family, tower in towers.items():
        # Two states that blur each other are faint together. A faint one alone may be a fluke.
        blurred = len(tower) > 1 and significance[tower[1]] < _CLEAR
        if significance[tower[0]] < 3 and candidate.gain < DECISIVE_GAIN * (1 if blurred else 2.5):
            return LIGHTER if family == NORMAL and len(tower) > 1 else INSIGNIFICANT
        if candidate.gain < DECISIVE_GAIN and any(significance[i] < 1.5 for i in tower[1:-1]):
            return INSIGNIFICANT
    return None


def has_twins(candidate: Candidate) -> bool:
    """Two factorised states of one mass mimic a ground state whose amplitudes do not factorise."""
    tower = [] if candidate.signs is None else candidate.towers.get(NORMAL, [])[:2]
    if len(tower) < 2:
        return False
    lower, upper = (candidate.masses[index] for index in tower)
    error = sum(candidate.mass_errors[index] for index in tower)
    return upper - lower < min(0.02 * upper, 3 * error)


def _collide(candidate: Candidate, lower: int, upper: int) -> bool:
    """Two states that merge while their amplitudes cancel are a multiple pole or a complex pair."""
    if candidate.terms[lower].pair or candidate.terms[upper].pair:
        return False
    gap = 1 - candidate.masses[lower] / max(candidate.masses[upper], 1e-300)
    opposite = candidate.strengths[lower] * candidate.strengths[upper] < 0
    blurred = max(candidate.significance[lower], candidate.significance[upper]) < 1
    return blurred and (opposite or gap < 0.02)


def best_of(candidates: Sequence[Candidate]) -> Candidate | None:
    admissible = [candidate for candidate in candidates if candidate.objection is None]
    return min(admissible, key=lambda candidate: candidate.score, default=None)


def in_standard_order(seed: Seed, model: Model) -> Seed:
    """The same model with its terms by family, and lightest first."""
    nonlinear, linear = model.split(seed.parameters)
    masses, frequencies = model.basis.split(nonlinear)
    order = np.lexsort((masses, np.array([term.family for term in seed.terms])))
    terms = tuple(seed.terms[index] for index in order)
    columns = np.concatenate([np.flatnonzero(model.basis.owner == index) for index in order])
    parameters = np.concatenate(
        [
            masses[order][[not term.constant for term in terms]],
            frequencies[order][[term.pair for term in terms]],
            linear[:, columns].ravel(),
        ]
    )
    return Seed(seed.size, terms, parameters, None if seed.signs is None else seed.signs[order])
