"""Fitted models that compete for the result."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from statistics import mode

import numpy as np

from ..exceptions import ODEError
from ..ode.axis import NORMAL
from ..ode.basis import Term
from ..ode.linalg import chance_of
from ..ode.tolerances import TINY
from .score import RULES

POOR_FIT = 1e-3
"""A fit with a lower Q is poor."""

FAINT = 3.0
"""An amplitude below so many errors, with all else free, needs further evidence."""

CLEAR = 5.0
"""An amplitude above so many errors, with all else free, is sure."""

FITS_WELL = 0.02
"""A fit with a higher Q gives no reason to look further."""


@dataclass(eq=False)
class Seed:
    """A fit to the leading `size` points starts from these values."""

    size: int
    terms: tuple[Term, ...]
    parameters: np.ndarray
    """The nonlinear ones suffice, unless the amplitudes factorise."""
    signs: np.ndarray | None = field(default=None, kw_only=True)
    """Each state has a sign if the amplitudes factorise."""

    @cached_property
    def order(self) -> int:
        return sum(term.width for term in self.terms)

    @cached_property
    def ordinary(self) -> bool:
        """An ordinary fit has no constant, multiple pole or complex pair."""
        return all(term.simple for term in self.terms)

    @property
    def has_thermal_term(self) -> bool:
        return any(term.below_levels for term in self.terms)


@dataclass(eq=False)
class Candidate(Seed):
    """The lists have an entry for each term."""

    chi2: float
    score: float
    """This score leaves out the `priors` of the fit's kinds of state."""
    amplitudes: np.ndarray
    """They are those at the source, as channel × term."""
    lead: int
    """The amplitudes are most significant in this channel."""
    masses: list[float]
    frequencies: list[float]
    mass_errors: list[float]
    frequency_errors: list[float]
    significance: list[float]
    """Each amplitude in the window has so many errors, with everything else free to vary."""
    chance: float = 0.0
    """With this probability, noise lowers χ² as far below the best lower order in the window."""
    objection: str | None = None
    """The data gives too little evidence for this unusual feature."""
    priors: dict[str, float] = field(default_factory=dict)
    """Each unusual feature has this probability before the data."""
    posteriors: dict[str, float] = field(default_factory=dict)
    """It has this probability given the data."""

    @property
    def dof(self) -> int:
        return self.size - len(self.parameters)

    @property
    def full_score(self) -> float:
        return self.score - 2 * math.log(math.prod(self.priors.values()))

    @cached_property
    def Q(self) -> float:
        return chance_of(self.chi2, self.dof)

    @property
    def poor(self) -> bool:
        return not self.Q > POOR_FIT

    @cached_property
    def towers(self) -> dict[int, list[int]]:
        """Return the terms of each family, lightest first."""
        towers: dict[int, list[int]] = {}
        for index in sorted(range(len(self.terms)), key=self.masses.__getitem__):
            towers.setdefault(self.terms[index].family, []).append(index)
        return towers

    @cached_property
    def resolution(self) -> float:
        """Return the least ratio of a gap to the errors of the masses that it separates."""
        ratios = [np.inf]
        for tower in self.towers.values():
            ladder = [(0.0, 0.0)] + [
                (self.masses[i], self.mass_errors[i]) for i in tower if self.terms[i].is_level
            ]
            ratios += [(b - a) / max(da, db, TINY) for (a, da), (b, db) in pairwise(ladder)]
        return min(ratios)

    @cached_property
    def ground(self) -> int:
        """Return the lightest normal level, or failing that the lightest state of any kind."""
        levels = [i for i in self.towers.get(NORMAL, ()) if not self.terms[i].below_levels]
        return (levels or next(iter(self.towers.values())))[0]

    @property
    def ground_mass(self) -> float:
        return self.masses[self.ground]

    @property
    def ground_error(self) -> float:
        return self.mass_errors[self.ground]

    def cancel(self, first: int, second: int) -> bool:
        """Say whether the amplitudes of two terms have opposite signs."""
        positive = self.amplitudes[self.lead] > 0
        return positive[first] != positive[second]

    def distance_from(self, other: "Candidate") -> float:
        """Return the distance between the ground states, in the larger of their errors."""
        error = max(self.ground_error, other.ground_error, TINY)
        return abs(self.ground_mass - other.ground_mass) / error


def best_of(candidates: Iterable[Candidate]) -> Candidate | None:
    admissible = [candidate for candidate in candidates if candidate.objection is None]
    return min(admissible, key=lambda candidate: candidate.score, default=None)


def choose(candidates: list[Candidate], order: int | None = None) -> Candidate:
    """Choose the highest order that the data establishes, in the latest window that shows it.

    The fit with the best score often has too few states and too small an error, since each state
    that it lacks shifts those that it has. So among the fits that the score cannot tell apart, the
    most cautious is reported, unless the states are so sharp that a missing one would have shown.
    """
    best = best_of(candidates)
    if best is None:
        reasons = [candidate.objection for candidate in candidates]
        cause = f"the usual objection to a root: {mode(reasons)}" if reasons else "too few points"
        raise ODEError(
            f"no state could be established ({cause}): check tp and the data, widen the window, "
            "or gather more samples"
        )
    sound = [c for c in candidates if c.objection is None]
    near = [c for c in sound if c.score < best.score + RULES.reach]
    established = [c for c in near if c.chance < RULES.state_false_alarm and c.resolution > 1]
    # The roots that the user asks for need no evidence.
    asked = near + [c for c in sound if c.size == best.size and not c.poor] if order else []
    highest = max(established + asked, key=lambda c: c.order, default=best)
    near = established if highest in established else asked
    near = [c for c in near if c.order == highest.order] or [best]
    complete = [c for c in near if c.resolution > RULES.sharp and c.Q > FITS_WELL]
    if complete:
        return min(complete, key=lambda c: (-c.size, c.score))
    least_error = min(c.ground_error for c in near)
    near = [c for c in near if not c.ground_error > RULES.widest_error * least_error]
    return min(near, key=lambda c: (c.size, c.score))
