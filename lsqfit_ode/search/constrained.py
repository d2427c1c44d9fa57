"""Fits that hold the ODE's solution to a constraint: merged roots, or factorised amplitudes.

Noise splits a multiple root, and moves a constant's root off zero. χ² is then as good, but the
masses are wrong and their errors far from linear. So roots that the data cannot tell apart are
fitted as one, as within the tolerances δ_R and δ_I of arXiv:1907.09926; here the errors set them.

Two close states whose amplitudes cancel imitate a double pole, since
A [exp(-(M - δ) t) - exp(-(M + δ) t)] = 2 A δ t exp(-M t) (1 + δ² t² / 6 + …).
The data sees δ only through δ² t², so that is what must be consistent with zero.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ..exceptions import ODEError
from ..ode.axis import BACKWARD, NORMAL, OSCILLATING
from ..ode.basis import Basis, Term, families_of
from ..ode.linalg import finite, lengths
from ..ode.minimise import Objective, minimise
from ..ode.model import Factorisation, Model, StateTable, overlaps_of
from ..options import Options
from .candidates import CLEAR, Candidate, Seed, best_of
from .ranking import (
    DEGENERATE,
    MERGED,
    NO_DECAY,
    POLE_OR_PAIR,
    THERMAL,
    FitsTried,
    mass_range,
    tower_of,
)
from .score import RULES, score
from .solution import Solution

SEARCH_TOLERANCE = 0.1
"""While models are compared, χ² need only be known to well below one."""

SEARCH_RELATIVE_TOLERANCE = 0.02
"""A fit that is far off loses anyway, so this share of its excess in χ² does not matter."""

SEARCH_ROUNDS = 15
"""A root that is still moving after these rounds is one that the data does not determine."""

CONSTRAINED_ROUNDS = 30
"""Overlaps cannot be projected out and creep along curved valleys, so they need more rounds."""

_LEAST_PIVOT = 1e-15
"""With unit columns and this pivot, a parameter without effect gets a huge but finite error."""

UNRESOLVED = 6.0
"""Roots within so many errors may be one. χ² is smooth in the square of their gap, hence 2 × 3σ."""

NO_SLOPE = 1e-6
"""A correlator without noise has a simple pole if B × the span of times is below this share of
A."""


def fit_constrained(fits_tried: FitsTried, seeds: list[Seed]) -> list[Candidate]:
    """Return a fit for each seed, not yet entered in `fits_tried`."""
    batches = defaultdict(list)
    for seed in seeds:
        batches[tuple(term[1:] for term in seed.terms)].append(seed)
    fits: dict[Seed, Candidate] = {}
    for batch in batches.values():
        fits.update(zip(batch, _fit_alike(fits_tried, batch)))
    return [fits[seed] for seed in seeds]


def _fit_alike(fits_tried: FitsTried, seeds: list[Seed]) -> Iterator[Candidate]:
    """The seeds differ only in their windows and in the families of their terms."""
    points, axis = fits_tried.points, fits_tried.axis
    inside = np.greater.outer([seed.size for seed in seeds], range(len(points)))
    families = np.array([families_of(seed.terms) for seed in seeds])
    basis = Basis(seeds[0].terms, axis, families, inside)
    pairs: Any = points.grouping.pairs
    signs = np.array([seed.signs for seed in seeds])
    model = Model(basis, axis, None if seeds[0].signs is None else Factorisation(pairs, signs))
    objective = Objective(model, fits_tried.whitener, points.mean, inside)
    start = np.array([seed.parameters for seed in seeds])
    parameters = minimise(objective, start, SEARCH_TOLERANCE, CONSTRAINED_ROUNDS)
    both = objective.linearise(parameters)
    nonlinear, linear = model.split(parameters)
    errors, linear_errors = model.split(_errors(both[:, 1:]) * np.sqrt(fits_tried.overconfidence))
    pulls = np.nan_to_num(abs(linear) / linear_errors)
    leads = pulls.sum(axis=2).argmax(axis=1)
    if model.factorisation:
        # A = ±Z² has twice the relative error of Z, and only the diagonal has its sign.
        pulls /= 2
        leads[:] = np.equal(*pairs.T).argmax()
    significance = np.maximum.reduceat(pulls.max(axis=1), basis.starts, axis=1)
    numbers = np.stack([*basis.split(nonlinear), *basis.split(errors), significance], axis=1)
    amplitudes = StateTable(basis.terms, model.results(parameters)).amplitudes
    chi2 = (both[:, 0] ** 2).sum(axis=1)
    return map(fits_tried.candidate, seeds, parameters, chi2, amplitudes, leads, numbers)


def _errors(jacobian: np.ndarray) -> np.ndarray:
    """Return √diag (JᵀJ)⁻¹: with J = QR, these are the lengths of the rows of R⁻¹."""
    norms = lengths(jacobian)
    triangle = np.linalg.qr(finite(jacobian / norms).mT, mode="r")
    diagonal = np.einsum("bii->bi", triangle)
    diagonal[abs(diagonal) < _LEAST_PIVOT] = _LEAST_PIVOT
    return (lengths(np.linalg.inv(triangle)) / norms)[..., 0]


def factorised_fits(fits_tried: FitsTried, pairs: np.ndarray, exhaustive: bool) -> list[Candidate]:
    """Return fits with the amplitudes ±Z Z, or none if the amplitudes do not factorise."""
    starts = [c for c in fits_tried.free if c.order == len(c.terms) and c.chi2 < np.inf]
    rival = best_of(fits_tried.free)
    if rival and not (rival.poor or exhaustive or fits_tried.options.order):
        # Were the factorisation true, χ² would rise by one for each parameter that it saves.
        saved = len(pairs) - len(np.unique(pairs))
        bar = rival.score - saved * rival.order + 2 * RULES.reach
        starts = [c for c in starts if c.score - saved * c.order < bar]
    seeds = []
    for free in sorted(starts, key=lambda c: c.order):
        masses, amplitudes = np.split(free.parameters, [-free.amplitudes.size])
        overlaps, signs = overlaps_of(amplitudes.reshape(len(pairs), -1), pairs)
        seeds.append(Seed(free.size, free.terms, np.append(masses, overlaps), signs=signs))
    candidates = list(map(fits_tried.enter, fit_constrained(fits_tried, seeds)))
    fits_tried.weigh(candidates)
    best = best_of(candidates)
    if not best:
        return []
    if not rival:
        return candidates
    # Near the source one free state can replace several factorised ones, which favours the free
    # fit. So beside a good factorised fit, each free parameter counts one and a half times.
    surplus = 0 if best.poor else len(rival.parameters) / 2
    bar = score(rival.score, surplus) + RULES.reach
    # Two states of one mass mimic one whose amplitudes do not factorise.
    competes = any(c.score <= bar and MERGED not in c.priors for c in candidates)
    return candidates if competes else []


def try_simpler_models(fits_tried: FitsTried) -> None:
    """Fit the likely models again with close roots merged, or with another thermal term."""
    fits = fits_tried.candidates
    fitted = set(map(_kinds, fits))
    proposals: dict[Candidate, list[Seed]] = {}
    while True:
        for fit in fits[len(proposals) :]:
            proposals[fit] = list(_simpler_models(fit, fits_tried))
        hopeful = fits if fits_tried.options.thermal else _hopeful(fits)
        seeds = {_kinds(seed): seed for fit in hopeful for seed in proposals[fit]}
        new = [seed for kinds, seed in seeds.items() if kinds not in fitted]
        if not new:
            return _mark_imitations(fits_tried)
        fitted.update(seeds)
        for fit in fit_constrained(fits_tried, new):
            fits_tried.enter(fit)


def _hopeful(fits: list[Candidate]) -> Iterator[Candidate]:
    """A simpler model has no lower χ², so it can win only if a fit would without its priors."""
    bar = min((c.full_score for c in fits), default=np.inf) + RULES.reach
    plain = [(c.size, c.full_score) for c in fits if not c.priors.keys() & {THERMAL, POLE_OR_PAIR}]
    for fit in fits:
        if fit.score <= min([bar] + [score for size, score in plain if size >= fit.size]):
            yield fit


def _kinds(seed: Seed) -> tuple:
    return seed.size, *sorted(term[:-1] for term in seed.terms)


def _simpler_models(fit: Candidate, fits_tried: FitsTried) -> Iterator[Seed]:
    """A fit whose roots coincide also gets the prior for that."""
    options = fits_tried.options
    for roots, term, mass, surely in close_roots(fit, fits_tried):
        if (surely or fit.terms[roots[0]].pair) and fit.priors.keys().isdisjoint(DEGENERATE):
            fit.priors[NO_DECAY if term.constant else MERGED] = RULES.doubtful_prior
        if surely:
            yield replaced(fit, roots, term, mass)
    thermal = [i for i, term in enumerate(fit.terms) if term.thermal]
    if thermal and min(fit.significance[i] for i in thermal) < CLEAR:
        # This rival shows what the term is worth.
        yield replaced(fit, thermal)
    # Equal hadrons at rest give a constant, where a free mass takes up part of the ground state.
    has_room = fit.dof > fits_tried.axis.channels and fit.order < (options.order or np.inf)
    has_constant = any(term.constant for term in fit.terms)
    if (
        (thermal or (options.thermal and has_room))
        and fits_tried.allows_constants
        and not has_constant
    ):
        yield replaced(fit, thermal, Term(constant=True))


def replaced(
    fit: Candidate, gone: Sequence[int], new: Term | None = None, mass: float = 0.0
) -> Seed:
    """Return the start for a model with the term `new` in the place of those that are `gone`."""
    states = [(new, mass, 0.0)] if new else []
    states += [
        s for i, s in enumerate(zip(fit.terms, fit.masses, fit.frequencies)) if i not in gone
    ]
    masses = [mass for term, mass, _ in states if not term.constant]
    frequencies = [frequency for term, _, frequency in states if term.pair]
    terms = tuple(term._replace(thermal=False) for term, _, _ in states)
    return Seed(fit.size, terms, np.array(masses + frequencies))


def close_roots(
    fit: Candidate, fits_tried: FitsTried
) -> Iterator[tuple[list[int], Term, float, bool]]:
    """Yield terms that may be one, that term and its mass, and whether an ordinary gap is ruled
    out."""
    axis, terms = fits_tried.axis, fit.terms
    masses, errors = fit.masses, fit.mass_errors
    may_merge = fits_tried.options.multiplicity is None

    def is_sure(distance: float, error: float, mass: float) -> bool:
        # A heavier state is seen for a shorter time, in which a wider gap passes for none.
        ordinary = RULES.ordinary_gap / axis.span * max(mass / max(min(masses), 1 / axis.span), 1)
        allowed = UNRESOLVED * error
        return distance < allowed and distance * (distance + allowed) < ordinary**2

    for i, (term, frequency) in enumerate(zip(terms, fit.frequencies)):
        if not term.pair:
            continue
        error = 2 * np.hypot(errors[i], fit.frequency_errors[i])
        distance = 2 * min(frequency, abs(np.pi / axis.step - frequency))
        family = term.family | (OSCILLATING if distance < 2 * frequency else NORMAL)
        if distance < UNRESOLVED * error:
            surely = may_merge and family in axis.families and is_sure(distance, error, masses[i])
            yield [i], Term(family, term.width), masses[i], surely
    for family in fit.towers:
        tower = tower_of(terms, masses, family)
        lightest = next((k for k in tower if not terms[k].constant), None)
        if (
            lightest is not None
            and fits_tried.allows_constants
            and masses[lightest] * axis.span < RULES.ordinary_gap
        ):
            forward = family & ~BACKWARD
            zeros = [lightest] + [k for k in fit.towers.get(forward, ()) if terms[k].constant]
            # A mirrored constant has no powers of t.
            powers = 1 if axis.mirrored else sum(terms[k].multiplicity for k in zeros)
            mass = masses[lightest]
            surely = mass <= mass_range(axis)[0] or is_sure(mass, errors[lightest], 0)
            yield zeros, Term(forward, powers, constant=True), 0.0, surely
        for a, b in pairwise(tower):
            lower, upper = terms[a], terms[b]
            # Two states whose amplitudes add up imitate one, and no power of t.
            add_up = lower.simple and upper.simple and not fit.cancel(a, b)
            gap, error = masses[b] - masses[a], errors[a] + errors[b]
            if may_merge and gap < UNRESOLVED * error and not (add_up or lower.constant):
                pole = Term(family, lower.width + upper.width)
                yield [a, b], pole, masses[a] + gap / 2, is_sure(gap, error, masses[a])


def _mark_imitations(fits_tried: FitsTried) -> None:
    """A narrower window no longer shows that roots coincide, which does not make them distinct."""
    merged = [
        c
        for c in fits_tried.candidates
        if any((t.constant and not t.thermal) or t.multiplicity > 1 for t in c.terms)
    ]
    best = min(merged, key=lambda c: c.full_score, default=None)
    if best is None or best.poor:
        return
    for fit in fits_tried.candidates:
        if fit.ordinary and fit.size <= best.size and fit.score > best.score:
            for roots, term, _, _ in close_roots(fit, fits_tried):
                nearest = abs(np.subtract(best.masses, fit.masses[roots[0]])).argmin()
                if best.terms[nearest] == term:
                    fit.priors[MERGED] = RULES.doubtful_prior


def split_pole_warnings(fits_tried: FitsTried, chosen: Candidate) -> list[str]:
    """The two lightest levels may be close, and a double pole describe the data as well."""
    axis = fits_tried.axis
    levels = [i for i in chosen.towers.get(NORMAL, ()) if chosen.terms[i].is_level][:2]
    if fits_tried.options.multiplicity is not None or chosen.signs is not None or len(levels) < 2:
        return []
    lower, upper = (chosen.masses[i] for i in levels)
    cancel = (np.sign(chosen.amplitudes[:, levels]).prod(axis=1) < 0).any()
    if not cancel or (upper - lower) * np.ptp(axis.time[: chosen.size]) > RULES.ordinary_gap:
        return []
    merged = replaced(chosen, levels, Term(NORMAL, 2), (lower + upper) / 2)
    # The split may also have made up for the slopes of the other states.
    doubled = tuple(Term(t.family, 2) if t.is_level else t for t in merged.terms)
    seeds = [merged, Seed(chosen.size, doubled, merged.parameters)]
    seeds = [s for s in seeds if len(s.parameters) + s.order * axis.channels <= chosen.size]
    pole = min(fit_constrained(fits_tried, seeds), key=lambda c: c.score, default=None)
    # A pole on the lower level only repeats it, and leaves the ground state as it is.
    if (
        not pole
        or pole.score > chosen.score + RULES.reach
        or 4 * pole.masses[0] < 3 * lower + upper
    ):
        return []
    return [
        f"the levels at {lower:.4g} and {upper:.4g} may be one double pole, (A + B t) exp(-M t) "
        f"with M = {pole.masses[0]:.4g}, as in a QED correction or a summed three-point "
        "function: if so, give multiplicity=2, or {key: 2} for those correlators; if not, "
        "multiplicity=1"
    ]


def require_compatible(options: Options) -> None:
    """Refuse the options that belong to the ODE with free roots."""
    if options.multiplicity is None:
        return
    names = ["weights", "delta_r", "delta_i"]
    if options.double_poles:
        names += ["amplitude_derivatives", "condition"]
    for name in options.given_among(names):
        raise ODEError(
            f"{name}={getattr(options, name)!r} needs roots that are free, and multiplicity "
            "holds them: leave one of the two options out"
        )
    if options.double_poles and options.order and options.order % 2:
        raise ODEError(
            f"order={options.order} counts roots, and with multiplicity=2 each state has two: "
            f"give order={2 * options.order} for {options.order} of them"
        )


def require_multiplicities(solution: Solution, options: Options) -> None:
    """Without noise the data itself says what its poles are, and the option must agree."""
    if options.multiplicity is None:
        return
    grouping = solution.points.grouping
    agrees = True
    for index, term in enumerate(solution.terms):
        agrees &= term.multiplicity <= (2 if options.double_poles else 1)
        for path, channel in zip(grouping.paths, grouping.channel_of):
            if term.multiplicity == 2 and options.for_member("multiplicity", path) != 2:
                amplitude, slope = abs(solution.states.of(index)[channel, :2])
                agrees &= slope * np.ptp(solution.axis.time) <= NO_SLOPE * amplitude
    if not agrees:
        raise ODEError(
            f"multiplicity={options.multiplicity!r} cannot be honoured: the data has no noise, and "
            "holds higher poles than that; leave multiplicity out"
        )
