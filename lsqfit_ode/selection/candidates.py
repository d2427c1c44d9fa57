"""Fitted models that compete for the result."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.special import chdtrc

from ..core.axis import NORMAL, Axis
from ..core.basis import Basis, Term
from ..core.model import Factorisation, Model
from ..tuning.selection import POOR_FIT


@dataclass(eq=False)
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

    @cached_property
    def ordinary(self) -> bool:
        """Without a constant, a multiple pole or a complex pair."""
        return all(term.simple for term in self.terms)

    def model(self, axis: Axis, pairs: np.ndarray | None) -> Model:
        """On an axis that holds just the window."""
        factorisation = None
        if self.signs is not None and pairs is not None:
            factorisation = Factorisation(pairs, self.signs[None])
        return Model(Basis(self.terms, axis), axis, factorisation)


@dataclass(kw_only=True, eq=False)
class Candidate(Seed):
    """The lists have an entry for each term."""

    chi2: float
    dof: int
    score: float
    """χ² + 2 × parameters + 2 × points cut (arXiv:2008.01069)."""
    masses: list[float]
    mass_errors: list[float]
    frequencies: list[float]
    frequency_errors: list[float]
    significance: list[float]
    """Of the amplitude in the window, with everything else free to vary."""
    strengths: list[float]
    """The amplitude at the start of the window, in the most precise channel."""
    chance: float = 0.0
    """That noise lowers χ² as far below that of the best lower order in the same window."""
    objection: str | None = None

    @cached_property
    def Q(self) -> float:
        return float(chdtrc(self.dof, self.chi2)) if self.dof > 0 else 1.0

    @property
    def poor(self) -> bool:
        return not self.Q > POOR_FIT

    @cached_property
    def towers(self) -> dict[int, list[int]]:
        """The terms of each family, lightest first."""
        towers: dict[int, list[int]] = {}
        for index in sorted(range(len(self.terms)), key=self.masses.__getitem__):
            towers.setdefault(self.terms[index].family, []).append(index)
        return towers

    @cached_property
    def resolution(self) -> float:
        """The least ratio of a gap to the errors of the masses that it separates."""
        ratios = [np.inf]
        for tower in self.towers.values():
            ladder = [(0.0, 0.0)] + [
                (self.masses[i], self.mass_errors[i]) for i in tower if self.terms[i].simple
            ]
            ratios += [(b - a) / max(da, db, 1e-300) for (a, da), (b, db) in pairwise(ladder)]
        return min(ratios)

    @cached_property
    def ground(self) -> int:
        """The lightest normal level, or failing that the lightest state of any kind."""
        levels = [i for i in self.towers.get(NORMAL, ()) if not self.terms[i].constant]
        return (levels or next(iter(self.towers.values())))[0]


def best_of(candidates: Iterable[Candidate]) -> Candidate | None:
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
