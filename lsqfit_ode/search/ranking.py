"""The fits that a search has made, and the evidence for whatever is unusual in them.

Each unusual feature of a fit has a prior probability. The fit then competes, by its score with
these priors, against the best fit that lacks the feature:

    P(feature | data) = 1 / (1 + exp((score with it - score without it) / 2)).

A fit is set aside if one of its features is less likely than not. The others compete by their
windows and orders alone, since the data has settled that what they hold is there.

The lightest terms of a fit may be no levels.
Hadrons that wrap round the lattice, the vacuum, a floor of noise and noise that was made positive
all show as a root below the ground state. Such a root stays in the model, since it shifts the
levels if it is left out, and is marked `thermal`.

A term a exp(-m t) overtakes a heavier one, A exp(-M t), at t = ln(A/a) / (M - m). Its partner is
the state that it overtakes last. A level has an amplitude like its partner's. A term that is far
fainter at the source is a level only if the data establishes it, and if it is not the size of a
thermal term: of two hadrons with M = E₁ + E₂, one may wrap round, which adds
A exp(-E₁ t - E₂ (T - t)). That has m = E₁ - E₂, and equals its partner at t = T/2.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import expit

from ..data.weighting import Setup, scatter_share
from ..ode.axis import BACKWARD, NORMAL, OSCILLATING, Axis
from ..ode.basis import Term
from ..ode.linalg import chance_of
from ..ode.minimise import HEAVIEST, LIGHTEST
from ..ode.tolerances import TINY
from .candidates import CLEAR, FAINT, Candidate, Seed, best_of
from .score import RULES, score
from .solution import Solution

NEAR_LIMIT = 0.75
"""A mass within this ratio of `HEAVIEST` or `LIGHTEST` is on its way there."""

SAME_STATE = 0.75
"""Two fits have the same ground state if the ratio of its masses is above this."""

TWINS = 0.02
"""Two unresolved states within this relative gap are one."""

ALTERNATES = "states that do not oscillate describe the data as well"
POLE_OR_PAIR = "ordinary states describe the data as well"
THERMAL = "lighter than the ground state, and not significant"
INSIGNIFICANT = "its amplitude is not significant"
TOO_HEAVY = "too heavy to reach beyond the first time slice"
NO_DECAY = "does not decay within the window"
MERGED = "cannot be told apart from its neighbour"
UNDETERMINED = "a correlator has fewer time slices than amplitudes"

DEGENERATE = (TOO_HEAVY, NO_DECAY, MERGED, UNDETERMINED)
"""A fit with one of these is reported only if nothing else describes the data."""

UNEQUAL_HADRONS = 0.499999
"""A thermal term has m / M = 1/2 if its hadrons differ threefold in energy. Beyond it, the term is
as near to its partner as ordinary levels are to each other. A new root starts at exactly one half
and may stay there, so the limit lies just below, where rounding does not decide."""

LIGHT_TERM = "light term"
"""A warning with this code gives both readings of a light term."""

Numbers = Sequence[float] | np.ndarray


class FitsTried:
    def __init__(self, setup: Setup) -> None:
        self.points, self.options, self.sizes = setup.points, setup.options, setup.sizes
        self.axis, self.whitener = setup.axis, setup.whitener * np.sqrt(setup.chi2_scale)
        self.overconfidence = setup.overconfidence
        """χ² overstates by this factor what the data knows of a parameter."""
        self.candidates: list[Candidate] = []
        """These fits compete for the result."""
        self.free = self.candidates
        """These are the ODE's own solutions, whose amplitudes need not factorise."""
        self.factorises: bool | None = None
        """It is None unless the data is a matrix."""
        self.allows_thermal_terms = self.options.thermal in (None, True)
        is_odd = self.axis.mirrored and all(self.axis.period < 0)
        self.allows_constants = self.allows_thermal_terms and not is_odd
        """In antiperiodic data a constant cancels against its mirror image."""
        self._without_states = np.cumsum((self.whitener @ self.points.mean) ** 2)
        counts = self.axis.in_channel.T.cumsum(axis=0)
        self._room = (counts // (self.axis.multiplicity or 1)).min(axis=1)
        """A window of each size holds the amplitudes of so many states in every channel."""

    def score(self, chi2: float, size: int, parameters: int) -> float:
        return float(score(chi2, parameters * self.overconfidence, len(self.points) - size))

    def candidate(
        self,
        seed: Seed,
        parameters: np.ndarray,
        chi2: float,
        amplitudes: np.ndarray,
        lead: int,
        numbers: np.ndarray,
    ) -> Candidate:
        """Return the fit that a seed has led to. `numbers` has a row for each of its lists."""
        chi2 = float(chi2) if chi2 >= 0 else np.inf
        score = self.score(chi2, seed.size, len(parameters))
        return Candidate(
            seed.size,
            seed.terms,
            parameters,
            chi2,
            score,
            amplitudes,
            lead,
            *numbers.tolist(),
            signs=seed.signs,
        )

    def _lowest_chi2(self, fit: Candidate) -> float:
        """Return the lowest χ² among the fits of lower order in the same window."""
        lower = [c for c in self.candidates if c.size == fit.size and c.order < fit.order]
        alike = [c for c in lower if (c.signs is None) == (fit.signs is None)]
        # Where no factorised fit of the order below was made, the free one is at least as good.
        nearest = max((c.order for c in alike), default=0)
        rivals = [c.chi2 for c in lower if c.order > nearest or c in alike]
        return min(rivals, default=self._without_states[fit.size - 1])

    def enter(self, candidate: Candidate) -> Candidate:
        self.candidates.append(self.judged(candidate))
        return candidate

    def judged(self, fit: Candidate) -> Candidate:
        """Set the fit's chance, its thermal terms and its priors."""
        # The search adds a root at a time, or a state with both its roots.
        steps = fit.order if self.axis.multiplicity is None else len(fit.terms)
        gain = max(self._lowest_chi2(fit) - fit.chi2, 0)
        added = math.ceil(len(fit.parameters) / steps)
        fit.chance = chance_of(gain / self._share(fit) / self.overconfidence, added)
        if self.allows_thermal_terms:
            fit.terms = marked(
                fit.terms,
                fit.masses,
                fit.mass_errors,
                fit.amplitudes,
                fit.significance,
                self.axis,
                self.options.thermal,
            )
        fit.priors = dict(self._priors(fit))
        return fit

    def _share(self, fit: Candidate) -> float:
        """Roots that the user asks for are judged by the scatter that the data shows."""
        return scatter_share(fit.chi2, fit.dof) if self.options.order else 1.0

    def _priors(self, fit: Candidate) -> Iterator[tuple[str, float]]:
        """What the user has asked for is not unusual."""
        options, axis, terms = self.options, self.axis, fit.terms
        if limit := runaway(terms, fit.masses, axis):
            yield limit, RULES.doubtful_prior
        elif _has_merged_states(fit):
            yield MERGED, RULES.doubtful_prior
        elif fit.signs is None and len(terms) > self._room[fit.size - 1]:
            yield UNDETERMINED, RULES.doubtful_prior
        if fit.has_thermal_term and not options.thermal:
            yield THERMAL, RULES.unusual_prior
        if axis.multiplicity is None and fit.order > len(terms):
            yield POLE_OR_PAIR, RULES.unusual_prior
        if not options.oscillating and any(t.oscillating for t in terms):
            yield ALTERNATES, RULES.unusual_prior
        if faint := list(self._priors_of_faint_states(fit)):
            yield INSIGNIFICANT, min(faint)

    def _priors_of_faint_states(self, fit: Candidate) -> Iterator[float]:
        """A faint state that heads a tower or lies below others changes what they are."""
        for family, tower in fit.towers.items():
            sigmas = [
                fit.significance[i] for i in tower if fit.terms[i].pair or fit.terms[i].is_level
            ]
            padded = [np.inf, *sigmas, np.inf]
            for rank, sigma in enumerate(sigmas[:-1] or sigmas):
                if sigma >= FAINT or (family & OSCILLATING and not rank):
                    continue
                blurred = min(padded[rank], padded[rank + 2]) < CLEAR
                yield RULES.unusual_prior if blurred else RULES.doubtful_prior

    def weigh(self, fits: list[Candidate]) -> None:
        """Set the posteriors of each fit, and its objection, by its rivals among these."""
        for fit in fits:
            fit.posteriors = {name: self._posterior(fit, name, fits) for name in fit.priors}
            unlikely = (name for name, p in fit.posteriors.items() if not p > 0.5)
            fit.objection = next(unlikely, None if fit.chi2 < np.inf else INSIGNIFICANT)

    def _posterior(self, fit: Candidate, feature: str, fits: list[Candidate]) -> float:
        """Return P(feature | data). No window can speak against it for the slices that it cuts."""
        # A heavy oscillating root has two parameters, which take up any excess on two slices.
        later = {THERMAL: 0, ALTERNATES: 2}.get(feature, len(self.sizes))
        windows = self.sizes[: self.sizes.index(fit.size) + later + 1]
        if feature == INSIGNIFICANT:
            windows = [fit.size]
        rivals = [c for c in fits if c.size in windows and feature not in c.priors]
        if feature == THERMAL:
            # A far lighter ground state is the same term under another name.
            rivals = [c for c in rivals if c.ground_mass > SAME_STATE * fit.ground_mass]
        nothing = self.score(self._without_states[fit.size - 1], fit.size, 0)
        stretch = 1 / self._share(fit) - 1
        best = min([nothing, *(c.full_score + stretch * (c.chi2 - fit.chi2) for c in rivals)])
        return float(expit((best - fit.full_score) / 2))


def in_best_window(fits: list[Candidate], chosen: Candidate) -> Candidate:
    """A single fit starts late for fear of the states that it lacks. An average allows for those,
    so it takes the same states in the window where they have the best score."""
    wider = [
        c
        for c in fits
        if c.size > chosen.size and sorted(c.terms) == sorted(chosen.terms) and c.resolution > 1
    ]
    return best_of([chosen, *wider]) or chosen


def other_kinds(fits: list[Candidate], chosen: Candidate) -> Iterator[tuple[float, Candidate]]:
    """Yield the likely fits that differ from the chosen one by an oscillating tower or by a thermal
    term, each with its probability."""
    near = [c for c in fits if c.score < chosen.score + RULES.reach and not c.poor]
    for feature in (ALTERNATES, THERMAL):
        holders = [
            c
            for c in near
            if feature in c.priors and all(p > 0.5 or f == feature for f, p in c.posteriors.items())
        ]
        if not holders:
            continue
        other: Any = max(holders, key=lambda c: c.posteriors[feature])
        probability = other.posteriors[feature]
        if feature in chosen.priors:
            other = best_of(c for c in near if feature not in c.priors)
            probability = 1 - probability
        if other and probability > expit(-RULES.rival / 2):
            yield min(probability, 0.5), other


def mass_range(axis: Axis) -> tuple[float, float]:
    """A mass beyond these has run off towards a limit of the fit."""
    return LIGHTEST / NEAR_LIMIT / axis.extent, HEAVIEST * NEAR_LIMIT / axis.step


def runaway(terms: Sequence[Term], masses: Numbers, axis: Axis) -> str | None:
    lightest, heaviest = mass_range(axis)
    for term, mass in zip(terms, masses):
        if not term.constant and not lightest < mass < heaviest:
            return NO_DECAY if mass <= lightest else TOO_HEAVY
    return None


def _has_merged_states(fit: Candidate) -> bool:
    """Neighbours are merged if the data does not resolve them: they coincide, or hide each
    other."""
    masses, errors = fit.masses, fit.mass_errors
    for tower in fit.towers.values():
        for lower, upper in pairwise(i for i in tower if not fit.terms[i].pair):
            gap = masses[upper] - masses[lower]
            blurred = max(fit.significance[lower], fit.significance[upper]) < 1
            twins = gap < min(TWINS * masses[upper], FAINT * (errors[lower] + errors[upper]))
            # Excited states whose amplitudes add up may share their work without harm.
            if twins or (blurred and (fit.cancel(lower, upper) or lower == tower[0])):
                return True
    return False


@dataclass(frozen=True)
class LightTerm:
    """The lightest of some terms is compared with its partner."""

    partner: int
    amplitude: float
    """This is its ratio to the partner's at the source, in the channel where that is largest."""
    crossing: float
    """At this time it first overtakes its partner in any channel."""
    faint: bool
    """That ratio is too small for an ordinary level."""
    wraps: bool
    """It is faint, and has the size of a thermal term."""
    surely_wraps: bool
    """A level would hardly be so faint and so light as well."""
    flat: bool
    """Its mass is below the inverse period, so it changes by 13% at most, as no hadron does."""


def light_term(
    index: int, heavier: Sequence[int], masses: np.ndarray, amplitudes: np.ndarray, axis: Axis
) -> LightTerm:
    """Compare a term with `heavier` ones. `amplitudes` are at the source, as channel × term."""
    logs = np.log(abs(amplitudes) + TINY)
    # A light state in antiperiodic data is nearly cancelled by its mirror image.
    odd = axis.mirrored & (axis.period < 0)
    logs[odd] += np.log(TINY - np.expm1(np.outer(axis.period[odd], abs(masses))))
    excess = logs[:, heavier] - logs[:, [index]]
    gaps = np.maximum(masses[heavier] - masses[index], TINY)
    partners = (excess / gaps).argmax(axis=1)
    excess, gaps = excess[range(len(logs)), partners], gaps[partners]
    amplitude = np.exp(-excess.min())

    period = abs(axis.period)
    at_middle = np.where(period, gaps * period / 2 - excess, -np.inf)
    channel = at_middle.argmax() if axis.mirrored else excess.argmin()
    partner = heavier[partners[channel]]
    same_sign = np.sign(amplitudes[channel, [index, partner]]).prod() > 0
    faint = amplitude < RULES.faint_amplitude
    wraps = (
        axis.mirrored
        and faint
        and abs(at_middle[channel]) < np.log(RULES.thermal_size)
        and (same_sign or odd[channel])
    )
    far_below = masses[index] < UNEQUAL_HADRONS * masses[partner]
    surely = wraps and amplitude < RULES.tiny_amplitude and far_below
    flat = axis.mirrored and masses[index] * period.max() < 1
    return LightTerm(partner, amplitude, min(excess / gaps), faint, wraps, surely, flat)


def marked(
    terms: Sequence[Term],
    masses: Numbers,
    mass_errors: Numbers,
    amplitudes: np.ndarray,
    significance: Numbers,
    axis: Axis,
    asked: bool | None = False,
) -> tuple[Term, ...]:
    """Return the terms, with those marked as thermal that lie below the lightest established state.

    `amplitudes` are those at the source, as channel × term, and `significance` is that of each
    term's amplitude in errors. A constant is marked too if it is faint. If the user has `asked`
    for a thermal term, the lightest one need only be faint.
    """
    thermal = set()
    sizes = abs(amplitudes[0])
    for family in (NORMAL, BACKWARD):
        tower = tower_of(terms, masses, family)
        for rank, index in enumerate(tower[:-1]):
            mass, error, heavier = masses[index], mass_errors[index], tower[rank + 1 :]
            # Most terms end here: they decay, and no heavier state makes them faint.
            bright = sizes[index] > RULES.faint_amplitude * max(sizes[heavier])
            if bright and mass * axis.extent >= 1:
                break
            light = light_term(index, heavier, np.array(masses), amplitudes, axis)
            if terms[index].constant:
                if light.faint:
                    thermal.add(index)
                continue
            above = masses[light.partner]
            # A heavy effective state has a large amplitude too, but its mass is the looser one.
            looser = error * above > mass_errors[light.partner] * mass
            # A term that is near and blurs with its partner is a part of that state.
            apart = above - mass > FAINT * error or mass < UNEQUAL_HADRONS * above
            resolved = mass > RULES.resolved_mass * error
            established = resolved and significance[index] > FAINT and not (asked and rank == 0)
            doubtful = light.faint and looser and apart and not established
            if not (light.wraps or light.flat or doubtful):
                break
            thermal.add(index)
    return _with_thermal(terms, thermal)


def marked_solution(solution: Solution, asked: bool) -> Solution:
    """Mark a solution that no search has marked. Without noise every term is established, and only
    one that is surely thermal, or faint and `asked` for, is no level."""
    terms, axis, states = solution.terms, solution.axis, solution.states
    masses, amplitudes = states.masses, states.amplitudes
    if not solution.noise_free:
        errors = solution.errors
        significance = (abs(amplitudes) / (errors.amplitudes + TINY)).max(axis=0)
        terms = marked(terms, masses, errors.masses, amplitudes, significance, axis, asked)
    elif tower := [i for i in tower_of(terms, masses, NORMAL) if not terms[i].constant]:
        lightest, *heavier = tower
        light = heavier and light_term(lightest, heavier, masses, amplitudes, axis)
        if light and (light.surely_wraps or (asked and light.faint)):
            terms = _with_thermal(terms, {lightest})
    return replace(solution, terms=terms)


def _with_thermal(terms: Sequence[Term], thermal: set[int]) -> tuple[Term, ...]:
    return tuple(Term(*term[:-1], index in thermal) for index, term in enumerate(terms))


def tower_of(terms: Sequence[Term], masses: Numbers, family: int) -> list[int]:
    members = [i for i, term in enumerate(terms) if term.family == family and not term.pair]
    return sorted(members, key=masses.__getitem__)
