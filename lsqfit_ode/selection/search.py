"""The search over windows and orders."""

from dataclasses import dataclass

import numpy as np

from ..core.arithmetic import Arithmetic
from ..core.linalg import invert_lower
from ..method.differences import Differences
from ..method.equation import residual_weighted_roots
from ..method.roots import classify, nonlinear_parameters
from ..statistics.setup import Setup
from ..statistics.weighting import chi2_scale, overconfidence
from .candidates import (
    WORTHWHILE_GAIN,
    Candidate,
    Seed,
    best_of,
    has_twins,
    objection_to,
)
from .exotic_search import ExoticSearch
from .fitter import Fitter

_HIGHEST_AUTOMATIC_ORDER = 14
_HIGHEST_ROUGH_ORDER = 5
_FACTORISATION_MARGIN = 12.0
_OUT_OF_REACH = 25.0
"""A difference in score beyond which a model has no weight."""


@dataclass(frozen=True)
class Survey:
    """Every model that was fitted."""

    candidates: list[Candidate]
    factorises: bool | None
    """None if that was not asked."""


class Search:
    """Grows models state by state in every window, from the ODE's roots and from a grid."""

    def __init__(self, setup: Setup) -> None:
        points, weights, options = setup.points, setup.weights, setup.options
        whitener = weights.whitener * np.sqrt(chi2_scale(weights, setup.count))
        fitter = Fitter(points, whitener, setup.sizes, overconfidence(points, weights))
        self.fitter, self.points, self.options = fitter, fitter.points, options
        self.top = options.order or _HIGHEST_AUTOMATIC_ORDER
        self._factor = invert_lower(fitter.whitener)
        self._found: list[Candidate] = []

    def run(self, exhaustive: bool = False) -> Survey:
        """Unless `exhaustive`, fits that have no chance of being chosen may be skipped."""
        if exhaustive or not self._solved_directly():
            self._climb(self.fitter.first_seeds(), with_ode=True)
            sizes = self.fitter.sizes
            ExoticSearch(self.points.axis, sizes, self._found, self._fit, self.ode_roots).run()
        free = list(self._found)
        if self.points.grouping.pairs is None:
            return Survey(free, None)
        self._climb_factorised(free, exhaustive)
        factorised = self._found[len(free) :]
        rival, best = best_of(free), best_of(factorised)
        if best is None:
            return Survey(free, False)
        if rival is not None:
            # One free state near the source stands for several factorised ones, at less cost.
            margin = _FACTORISATION_MARGIN + len(rival.parameters) * (not best.poor)
            if min(c.score for c in factorised if not has_twins(c)) > rival.score + margin:
                return Survey(free, False)
        return Survey(factorised, True)

    def run_roughly(self) -> Survey:
        """A few simple states only: enough to tell whether the data can be described at all."""
        self.top = _HIGHEST_ROUGH_ORDER
        self._climb(self.fitter.first_seeds())
        return Survey(self._found, None)

    def ode_roots(self, size: int, order: int) -> np.ndarray | None:
        """With residual weights, from the early points of the most precise channels."""
        axis = self.points.axis
        precision = np.abs(self.points.mean) / np.linalg.norm(self._factor, axis=1)
        members = [member[member < size] for member in axis.members]
        members.sort(key=lambda member: -precision[member].sum())
        reach = max(40, 4 * order) * (8 if axis.two_sided else 1)
        chosen: list[np.ndarray] = []
        for member in members:
            if len(chosen) < 2 or sum(map(len, chosen)) < order * (len(chosen) + 2):
                chosen.append(member[:reach])
        index = np.concatenate(chosen)
        differences = Differences(axis.take(index), order)
        if len(differences.centres) < order:
            return None
        factor = self._factor[index]
        return residual_weighted_roots(differences, self.points.mean[index], factor @ factor.T)

    def _ode_seed(self, size: int, order: int) -> Seed | None:
        roots = self.ode_roots(size, order)
        if roots is None:
            return None
        clusters, rejected = classify(roots, self.points.axis)
        if rejected:
            return None
        start = nonlinear_parameters(roots[None], clusters, self.points.axis, Arithmetic())[0]
        return Seed(size, tuple(cluster.term for cluster in clusters), start)

    def _solved_directly(self) -> bool:
        """With window and order given, a sound solution of the ODE needs no search."""
        if not self.options.order or len(self.fitter.sizes) > 1:
            return False
        seed = self._ode_seed(self.fitter.sizes[0], self.options.order)
        if seed is None or not all(term.simple for term in seed.terms):
            return False
        found = self._fit([seed], gain=0.0, breed=False)
        if found and found[0].objection is None and not found[0].poor:
            return True
        self._found.clear()
        return False

    def _fit(
        self, seeds: list[Seed], gain: float | None = None, breed: bool = True
    ) -> list[Candidate]:
        """The best fit in each window, judged and recorded."""
        spare = 0 if self.options.order else 1
        seeds = [s for s in seeds if s.order <= self.top and self._dof(s) >= spare]
        best: dict[int, Candidate] = {}
        for candidate in self.fitter.fit(seeds, breed):
            if candidate.size not in best or candidate.score < best[candidate.size].score:
                best[candidate.size] = candidate
        for candidate in best.values():
            candidate.gain = self._gain(candidate) if gain is None else gain
            candidate.objection = objection_to(candidate, self.points.axis)
        self._found.extend(best.values())
        return list(best.values())

    def _dof(self, seed: Seed) -> int:
        if seed.signs is not None:
            return seed.size - len(seed.parameters)
        nonlinear = sum(term.pair + (not term.constant) for term in seed.terms)
        return seed.size - nonlinear - seed.order * self.points.axis.channels

    def _gain(self, candidate: Candidate) -> float:
        """Expressed as for one more state of a single correlator, which has two parameters."""
        target, order = self.fitter.target[: candidate.size], candidate.order
        rivals = [(float(target @ target), 0)]
        lower = [c for c in self._found if c.size == candidate.size and c.order < order]
        alike = [c for c in lower if (c.signs is None) == (candidate.signs is None)]
        size = len(candidate.parameters)
        rivals += [(c.chi2, len(c.parameters)) for c in alike if len(c.parameters) < size]
        if not alike:
            # The factorised fits of lower order were skipped; free ones are at least as good.
            rivals += [(c.chi2, self._width * c.order) for c in lower]
        chi2, parameters = min(rivals)
        gain = (chi2 - candidate.chi2) / self.fitter.overconfidence
        if self.options.order and candidate.chi2 < 1e-3 * candidate.dof:
            # The data scatters far less than its errors say, as noiseless test data does.
            gain *= 1e-3 * candidate.dof / (candidate.chi2 + 1e-12)
        return gain - 2 * max(size - parameters - 2, 0)

    def _climb(self, seeds: list[Seed], with_ode: bool = False) -> None:
        """Add states in each window for as long as that pays."""
        stalled: set[int] = set()
        while seeds:
            rung, seeds = self._fit(seeds), []
            for candidate in rung:
                pays = candidate.gain > WORTHWHILE_GAIN or self.options.order is not None
                if candidate.offspring and (
                    pays or (candidate.poor and candidate.size not in stalled)
                ):
                    seeds.append(candidate.offspring)
                if not pays:
                    stalled.add(candidate.size)
            poor = [c for c in rung if c.poor and c.order < self.top]
            if with_ode and poor and seeds:
                # One more root is most likely to succeed where the last ones just fail.
                frontier = min(poor, key=lambda candidate: candidate.size)
                seed = self._ode_seed(frontier.size, frontier.order + 1)
                if seed is not None and all(term.simple for term in seed.terms):
                    seeds.append(seed)

    def _climb_factorised(self, free: list[Candidate], exhaustive: bool) -> None:
        """Order by order, from the free fit of that order and from the last factorised one."""
        simple = [c for c in free if all(term.simple for term in c.terms)]
        starts = [c for c in simple if c.order == 1 or not c.objection]
        if not exhaustive and not self.options.order:
            starts = self._worth_factorising(starts)
        seeds: list[Seed] = []
        for order in range(1, self.top + 1):
            fresh = [self.fitter.factorised(c) for c in starts if c.order == order]
            rung = self._fit(seeds + fresh)
            best = best_of(self._found[len(free) :])
            if best is not None and not best.poor and not (exhaustive or self.options.order):
                # Nearer to the source, ever more states would only stand in for each other.
                rung = [c for c in rung if c.order < best.order + 2]
            seeds = [
                c.offspring
                for c in rung
                if c.offspring and (c.gain > WORTHWHILE_GAIN or self.options.order)
            ]

    def _worth_factorising(self, free: list[Candidate]) -> list[Candidate]:
        """Not those that fail even with free amplitudes, nor windows that cut far too much."""
        good = [c for c in free if not c.poor]
        if not good:
            return free
        # Were the factorisation true, χ² would rise by one for each parameter that it saves.
        expected = {id(c): c.score - (len(c.parameters) - self._width * c.order) for c in good}
        bar = min(expected.values()) + 2 * _OUT_OF_REACH
        sizes = {c.size for c in good if expected[id(c)] < bar}
        return [c for c in free if c.size in sizes and c.chi2 < 3 * c.dof + _OUT_OF_REACH]

    @property
    def _width(self) -> int:
        """The parameters of a factorised state."""
        return 1 + len(self.points.grouping.srcs or ())
