"""Constants, multiple poles and complex pairs in noisy data, where simple states point to them.

Simple states can imitate these at the edge of their range: a mass near zero, or two close masses
whose amplitudes cancel. χ² is then as good, but the masses are wrong and their errors far from
linear.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from ..core.arithmetic import Arithmetic
from ..core.axis import OSCILLATING, Axis
from ..core.basis import Term
from ..method.roots import classify, nonlinear_parameters
from .candidates import (
    COLLISION,
    EXOTIC_PENALTY,
    INSIGNIFICANT,
    NO_DECAY,
    Candidate,
    Seed,
    best_of,
    objection_to,
)

_State = tuple[Term, float, float]
"""A term with its mass and frequency."""

_CLOSE = 0.3
"""The relative gap below which two masses may be one."""

_FAR = 2.5
"""The ratio of two masses above which their cancelling is no sign of a multiple pole."""

_LOOSE = 0.03
"""Mass error × span of times above which a multiple pole could hide an ordinary gap."""

_FLAT = 1.5
"""Mass × time extent below which a state may be a constant."""

_DOUBT = 7.0
"""With the 2 that a parameter costs, what it must gain to be 3σ from zero."""

_RESOLVED_POWER = 6.0
"""In errors of the mass. χ² depends on the square of such a power, so this is only 3σ."""

_GLARING = 100.0
"""A fall in χ² that is beyond chance, however many models are tried."""

_MOST_MODELS = 40
"""Each is fitted in every window."""

_ROUNDS = 6
_FEWEST_CHECKS = 4
_BEAM = 3
_MOST_TERMS = 7
_ODE_ORDERS = range(2, 7)


class ExoticSearch:
    """Changes the most promising models one term at a time, for as long as that pays.

    `fit` fits and judges seeds, and adds them to `found`; `ode_roots` takes a size and an order.
    """

    def __init__(
        self,
        axis: Axis,
        sizes: list[int],
        found: list[Candidate],
        fit: Callable[[list[Seed]], list[Candidate]],
        ode_roots: Callable[[int, int], np.ndarray | None],
    ) -> None:
        self._axis, self._sizes, self._found = axis, sizes, found
        self._fit, self._ode_roots = fit, ode_roots
        self._tries: Counter[tuple[Term, ...]] = Counter()
        self._exotic: list[Candidate] = []
        self._budget = _MOST_MODELS

    def run(self) -> None:
        best = best_of(self._found)
        bar = np.inf if best is None else best.score
        if best is None or best.size < 0.67 * self._sizes[0] or best.poor:
            self._try(self._from_ode())
        suspects = [c for c in self._found if self._is_suspect(c, bar)]
        for candidate in _leaders(suspects):
            self._try(self._simplified(candidate))
        waiting = self._exotic[:]
        for _ in range(_ROUNDS):
            leader = best_of([c for c in self._exotic if self._imitation(c) is None])
            reach = min(bar + EXOTIC_PENALTY, np.inf if leader is None else leader.score + _DOUBT)
            leaders = _leaders([c for c in waiting if c.score < reach])[:1]
            if not leaders:
                break
            kind, known = sorted(leaders[0].terms), len(self._exotic)
            self._try([*self._simplified(leaders[0]), *self._changed(leaders[0])])
            waiting = [c for c in waiting if sorted(c.terms) != kind] + self._exotic[known:]
        self._judge_again()
        self._prefer_distinct_states()
        self._overrule_imitations(best)
        self._overrule_variations()

    def _is_suspect(self, candidate: Candidate, bar: float) -> bool:
        if candidate.objection is not None:
            doubtful = candidate.objection in (COLLISION, NO_DECAY) or _heads_cancel(candidate)
            return doubtful and candidate.score + EXOTIC_PENALTY - 2 < bar
        return candidate.score < bar + 2 and (
            _heads_cancel(candidate) or bool(self._flat(candidate))
        )

    def _try(self, models: Sequence[list[_State]]) -> None:
        for states in models:
            states = sorted(states, key=lambda state: (state[0].family, state[1]))
            terms = tuple(term for term, _, _ in states)
            self._tries[terms] += 1
            # A second start may find a better minimum.
            if all(term.simple for term in terms) or self._tries[terms] > 2:
                continue
            if self._budget <= 0 or len(terms) > _MOST_TERMS:
                continue
            self._budget -= 1
            masses = [mass for term, mass, _ in states if not term.constant]
            start = np.array(masses + [frequency for term, _, frequency in states if term.pair])
            for candidate in self._fit([Seed(size, terms, start) for size in self._sizes]):
                candidate.score += _surcharge(candidate)
                self._exotic.append(candidate)

    def _from_ode(self) -> list[list[_State]]:
        models = []
        for order in _ODE_ORDERS:
            roots = self._ode_roots(self._sizes[0], order)
            clusters = [] if roots is None else classify(roots, self._axis)[0]
            if roots is not None and clusters:
                start = nonlinear_parameters(roots[None], clusters, self._axis, Arithmetic())[0]
                models.append(_states(Seed(0, tuple(c.term for c in clusters), start)))
        return models

    def _simplified(self, candidate: Candidate) -> list[list[_State]]:
        """With a state that hardly decays held constant, or with two roots made one."""
        states, models = _states(candidate), []
        flat = self._flat(candidate)
        for parity in {states[index][0].family & OSCILLATING for index in flat}:
            level = [
                index
                for index, term in enumerate(candidate.terms)
                if (term.constant or index in flat) and term.family & OSCILLATING == parity
            ]
            # A mirrored constant has no powers of t.
            sloped = not self._axis.mirrored and sum(states[i][0].width for i in level) > 1
            for multiplicity in range(1, 2 + sloped):
                constant = Term(parity, multiplicity, constant=True)
                models.append(_replaced(states, level, (constant, 0.0, 0.0)))
        for index, (term, mass, frequency) in enumerate(states):
            if term.pair and self._off_axis(frequency) < mass:
                alternates = OSCILLATING * (frequency * self._axis.step > np.pi / 2)
                if term.family + alternates in self._axis.families:
                    real = Term(term.family + alternates, term.width)
                    models.append(_replaced(states, [index], (real, mass, 0.0)))
        close: list[int] = []
        for pair in _confusable(candidate):
            merged, middle, _ = _merged(states, pair)
            models.append(_replaced(states, pair, (merged, middle, 0.0)))
            if merged.multiplicity == 2 and not merged.oscillating:
                wave = (Term(merged.family, pair=True), middle, middle / 3)
                models.append(_replaced(states, pair, wave))
            if _are_close(candidate, pair) and pair[0] not in close:
                close += pair
        if len(close) > 2:
            poles = [_merged(states, pair) for pair in zip(close[::2], close[1::2])]
            models.insert(0, poles[1:] + _replaced(states, close, poles[0]))
        return models

    def _changed(self, candidate: Candidate) -> Iterator[list[_State]]:
        """With one root more or less."""
        states = _states(candidate)
        if candidate.offspring is not None:
            yield _states(candidate.offspring)
        for index, (term, mass, frequency) in enumerate(states):
            fixed = term.pair or (term.constant and self._axis.mirrored)
            for multiplicity in (term.multiplicity - 1, term.multiplicity + 1)[: 2 - fixed]:
                changed = (term._replace(multiplicity=multiplicity), mass, frequency)
                yield _replaced(states, [index], changed)[multiplicity == 0 :]

    def _flat(self, candidate: Candidate) -> list[int]:
        if self._axis.mirrored and (self._axis.period < 0).all():
            return []
        flat = []
        for index, (term, mass, frequency) in enumerate(_states(candidate)):
            limit = _FLAT * (2 if mass < 5 * candidate.mass_errors[index] else 1)
            if not term.constant and np.hypot(mass, frequency) * self._axis.extent < limit:
                flat.append(index)
        return flat

    def _off_axis(self, frequency: float) -> float:
        """The distance of a frequency from those of a normal and of an oscillating state."""
        return min(frequency, abs(np.pi / self._axis.step - frequency))

    def _imitation(self, candidate: Candidate) -> str | None:
        if self._flat(candidate):
            return NO_DECAY
        if any(_are_close(candidate, pair) for pair in _confusable(candidate)):
            return COLLISION
        pairs = [(mass, frequency) for term, mass, frequency in _states(candidate) if term.pair]
        return COLLISION if any(self._off_axis(w) < _CLOSE * mass for mass, w in pairs) else None

    def _judge_again(self) -> None:
        """A model may have been fitted before the simpler one that makes it needless."""
        for candidate in self._exotic:
            for other in self._exotic:
                extra = len(candidate.parameters) - len(other.parameters)
                if other.size == candidate.size and extra > 0 and other.order < candidate.order:
                    gain = other.chi2 - candidate.chi2 - 2 * max(extra - 2, 0)
                    candidate.gain = min(candidate.gain, gain)
            candidate.objection = candidate.objection or objection_to(candidate, self._axis)
            # A few late points fit any shape.
            unchecked = candidate.dof < _FEWEST_CHECKS and candidate.size < self._sizes[0]
            if candidate.objection is None and (unchecked or self._has_idle_power(candidate)):
                candidate.objection = INSIGNIFICANT

    def _has_idle_power(self, candidate: Candidate) -> bool:
        """A small highest power of t is only a shift of the mass, and makes the fit singular."""
        model = candidate.model(self._axis.take(slice(candidate.size)), None)
        coefficients = model.split(candidate.parameters)[1]
        tops = np.cumsum([term.width for term in candidate.terms]) - 1
        for term, top, error in zip(candidate.terms, tops, candidate.mass_errors):
            if term.multiplicity > 1 and not term.constant:
                slope = (term.multiplicity - 1) * coefficients[:, top]
                level = coefficients[:, top - 1] + slope * model.basis.anchors[0, top]
                if not (np.abs(slope) > _RESOLVED_POWER * error * np.abs(level)).any():
                    return True
        return False

    def _prefer_distinct_states(self) -> None:
        """In a loose fit a multiple pole also imitates distinct states, which are far commoner."""
        distinct = best_of([c for c in self._found if all(term.simple for term in c.terms)])
        for candidate in filter(self._is_loose, self._exotic):
            if distinct is not None and distinct.score < candidate.score + _DOUBT:
                candidate.objection = candidate.objection or COLLISION

    def _is_loose(self, candidate: Candidate) -> bool:
        return any(
            candidate.terms[head].multiplicity > 1
            and candidate.mass_errors[head] * np.ptp(self._axis.time) > _LOOSE
            for head in _heads(candidate)
        )

    def _overrule_imitations(self, best: Candidate | None) -> None:
        """An imitation is as exotic as its original, and must be significantly better."""
        originals = [c for c in self._exotic if self._imitation(c) is None]
        original = best_of(originals)
        if original is None:
            return
        for candidate in self._found:
            handicap = _DOUBT + EXOTIC_PENALTY * all(term.simple for term in candidate.terms)
            if candidate.objection is None and candidate.score + handicap > original.score:
                candidate.objection = self._imitation(candidate)
        # Where the data has plainly left the usual, exotic models compete on equal terms.
        imitated = best is not None and (best.objection is not None or _heads_cancel(best))
        usual = [c for c in self._found if c.size == original.size and c.objection is None]
        usual = [c for c in usual if all(term.simple for term in c.terms)]
        needed = all(c.chi2 > original.chi2 + _GLARING for c in usual) and not original.poor
        for candidate in originals:
            exotic_head = not all(term.simple for term in _head_terms(candidate))
            glaring = needed and usual and candidate.terms == original.terms
            if (glaring or (imitated and exotic_head)) and not self._is_loose(candidate):
                candidate.score -= EXOTIC_PENALTY - 2

    def _overrule_variations(self) -> None:
        """Worse descriptions of the same exotic ground state are no evidence on its mass."""
        best = best_of(self._found)
        if best is None or all(term.simple for term in _head_terms(best)):
            return
        for candidate in self._found:
            heads = _head_terms(candidate)
            unusual = _heads_cancel(candidate) or not all(term.simple for term in heads)
            differs = any(a != b and a.family == b.family for a in heads for b in _head_terms(best))
            worse = differs and candidate.score > best.score + 1
            if unusual and worse and candidate.objection is None:
                candidate.objection = COLLISION


def _surcharge(candidate: Candidate) -> float:
    """On the fitter's score. One multiple pole makes others likely, as in isospin breaking."""
    terms = candidate.terms
    further_poles = max(sum(term.multiplicity > 1 and not term.constant for term in terms) - 1, 0)
    doubts = sum(max(term.multiplicity + term.constant - 2, 0) for term in terms) / 2
    return further_poles * (1 - EXOTIC_PENALTY) + _DOUBT * (doubts + _heads_cancel(candidate))


def _leaders(candidates: list[Candidate]) -> list[Candidate]:
    """The best few that differ in their terms. Spare terms lead astray."""
    best: dict[tuple[Term, ...], Candidate] = {}
    for candidate in sorted(candidates, key=lambda c: c.score + len(c.terms)):
        best.setdefault(tuple(sorted(candidate.terms)), candidate)
    return list(best.values())[:_BEAM]


def _confusable(candidate: Candidate) -> list[tuple[int, int]]:
    """Neighbours in a tower that could be one: simple ones only if their amplitudes cancel."""
    terms, strengths = candidate.terms, candidate.strengths
    return [
        (lower, upper)
        for tower in candidate.towers.values()
        for lower, upper in pairwise(i for i in tower if not terms[i].constant)
        if strengths[lower] * strengths[upper] < 0 or terms[lower].width + terms[upper].width > 2
    ]


def _are_close(candidate: Candidate, pair: tuple[int, int]) -> bool:
    return candidate.masses[pair[0]] > (1 - _CLOSE) * candidate.masses[pair[1]]


def _merged(states: list[_State], pair: tuple[int, int]) -> _State:
    (first, low, _), (second, high, _) = (states[index] for index in pair)
    return Term(first.family, first.width + second.width), (2 * low + high) / 3, 0.0


def _heads(candidate: Candidate) -> list[int]:
    return [tower[0] for tower in candidate.towers.values()]


def _head_terms(candidate: Candidate) -> set[Term]:
    return {candidate.terms[head] for head in _heads(candidate)}


def _heads_cancel(candidate: Candidate) -> bool:
    masses = candidate.masses
    return any(
        lower in _heads(candidate) and masses[upper] < _FAR * masses[lower]
        for lower, upper in _confusable(candidate)
    )


def _states(seed: Seed) -> list[_State]:
    numbers = iter(seed.parameters.tolist())
    masses = [0.0 if term.constant else next(numbers) for term in seed.terms]
    frequencies = [next(numbers) if term.pair else 0.0 for term in seed.terms]
    return list(zip(seed.terms, masses, frequencies))


def _replaced(states: list[_State], removed: Sequence[int], new: _State) -> list[_State]:
    return [new] + [state for index, state in enumerate(states) if index not in removed]
