"""The search: the ODE solved in every window, order after order, for as long as a root pays."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..data.weighting import Setup
from ..ode.axis import BACKWARD, NORMAL, OSCILLATING, Axis
from ..ode.basis import Term
from ..ode.equation import DAMPING, Iteration, Solutions, by_root
from ..ode.linalg import finite, solve_gram
from ..ode.minimise import damped_step, keep_better
from .candidates import Candidate, Seed, best_of
from .constrained import (
    SEARCH_RELATIVE_TOLERANCE,
    SEARCH_ROUNDS,
    SEARCH_TOLERANCE,
    factorised_fits,
    fit_constrained,
    try_simpler_models,
)
from .ranking import FitsTried
from .score import RULES

HIGHEST_ORDER = 14
"""No data in doubles holds more roots."""

HEAVIER_BY = 0.7
"""A new root starts so many inverse steps above the heaviest state of its tower."""

PARTNER_BY = 0.5
"""The first root of a new tower starts so many inverse steps above the lightest state."""

LIGHTER_BY = 0.5
"""A root below all others starts at this share of the lightest mass."""

FIRST_MASSES = (0.1, 0.4, 1.2)
"""A single double pole starts from each of these masses × step, and the best fit is kept."""


def search(setup: Setup, exhaustive: bool = False) -> FitsTried:
    """Unless `exhaustive`, constrained fits that have no chance of being chosen are skipped."""
    fits_tried, options = FitsTried(setup), setup.options
    solve = solve_orders if setup.axis.multiplicity is None else solve_double_poles
    solve(fits_tried, options.order or HIGHEST_ORDER)
    try_simpler_models(fits_tried)
    fits_tried.free = fits = list(fits_tried.candidates)
    fits_tried.weigh(fits)
    if (pairs := setup.points.grouping.pairs) is not None:
        factorised = factorised_fits(fits_tried, pairs, exhaustive)
        fits, fits_tried.factorises = factorised or fits, bool(factorised)
    if options.thermal:
        fits = _preferring(fits, [c for c in fits if c.has_thermal_term])
    if options.oscillating:
        fits = _preferring(fits, [c for c in fits if any(term.oscillating for term in c.terms)])
    fits_tried.candidates = fits
    return fits_tried


def _preferring(fits: list[Candidate], asked: list[Candidate]) -> list[Candidate]:
    return asked if best_of(asked) else fits


def solve_orders(fits_tried: FitsTried, highest: int) -> None:
    """Order N starts from the roots of order N - 1 and one more, or from the paper's solution."""
    points, asked = fits_tried.points, fits_tried.options.order
    # A root brings a mass and its amplitudes. One more point checks it, unless it was asked for.
    needed = points.axis.channels + (1 if asked else 2)
    windows = np.flatnonzero(np.array(fits_tried.sizes) >= needed)
    if not len(windows):
        return
    iteration = Iteration(points.axis, points.mean, fits_tried.whitener, fits_tried.sizes)
    sdev = np.hypot(points.sdev, points.error_floor)
    solutions = iteration.evaluate(windows, iteration.plain_roots(windows, 1, sdev))
    stalled: set[int] = set()
    for order in range(1, highest + 1):
        iteration.iterate(solutions, SEARCH_TOLERANCE, SEARCH_RELATIVE_TOLERANCE, SEARCH_ROUNDS)
        going, any_poor = [], False
        for row, fit in enumerate(_candidates(fits_tried, iteration, solutions)):
            pays = fits_tried.enter(fit).chance < RULES.state_false_alarm or asked
            # A complex pair may need both its roots before it gains anything.
            if (pays or (fit.poor and fit.size not in stalled)) and fit.dof >= needed:
                going.append(row)
                any_poor |= fit.poor
            if not pays:
                stalled.add(fit.size)
        if not going or order == highest:
            return
        solutions = _with_another_root(fits_tried, iteration, solutions.take(going))
        # A root at a time does not lead to a complex pair, or to both sides of a baryon.
        if any_poor or order + 1 == asked:
            windows = solutions.window
            plain = iteration.evaluate(windows, iteration.plain_roots(windows, order + 1, sdev))
            keep_better(solutions, np.arange(len(going)), plain)


def solve_double_poles(fits_tried: FitsTried, highest: int) -> None:
    """Fit every state as (A + B t) exp(-M t), one after another for as long as that pays.

    The derivative of Σ A exp(-M t) by a parameter of the action is Σ (A' - A M' t) exp(-M t), so
    each mass is a double root of the ODE. Noise would split it, so the roots are held together.
    """
    axis, asked = fits_tried.axis, fits_tried.options.order
    multiplicity: Any = axis.multiplicity
    needed = sum(multiplicity) + (1 if asked else 2)

    def seed(size: int, families: Iterable[int], decay: ArrayLike) -> Seed:
        return Seed(
            size, tuple(Term(family, 2) for family in families), np.divide(decay, axis.step)
        )

    sizes = [size for size in fits_tried.sizes if size >= needed]
    seeds = [seed(size, [NORMAL], [mass]) for size in sizes for mass in FIRST_MASSES]
    for _ in range(highest // 2):
        fits = map(fits_tried.judged, fit_constrained(fits_tried, seeds))
        seeds = []
        for size, rivals in groupby(fits, key=lambda fit: fit.size):
            best = fits_tried.enter(min(rivals, key=lambda fit: fit.full_score))
            if (best.chance < RULES.state_false_alarm or asked or best.poor) and best.dof >= needed:
                families = [term.family for term in best.terms]
                decay = np.multiply(best.masses, axis.step)
                kinds, places = _new_roots(axis, np.array(families), decay)
                for kind, place in zip(kinds, places):
                    seeds.append(seed(size, [*families, kind], [*decay, place]))


def _new_roots(axis: Axis, families: np.ndarray, decay: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Return families and mass × step for one more root, on top of each tower or below all
    states."""
    known, lightest = axis.families, decay.min(axis=-1, keepdims=True)
    heaviest = (np.equal.outer(families, known) * decay[..., None]).max(axis=-2)
    above = np.where(heaviest > 0, heaviest + HEAVIER_BY, lightest + PARTNER_BY)
    below = [family for family in known if not family & OSCILLATING]
    return [*known, *below], np.hstack([above] + [lightest * LIGHTER_BY] * len(below))


def _with_another_root(fits_tried: FitsTried, iteration: Iteration, lower: Solutions) -> Solutions:
    """Give each solution the new root that promises the lowest χ²."""
    families, decay = iteration.states_of(lower.roots)
    kinds, places = _new_roots(iteration.axis, families, decay.real)
    count, new = len(kinds), iteration.root_of(kinds, places)
    roots = np.column_stack([lower.roots.repeat(count, axis=0), new.ravel()])
    trials = iteration.evaluate(lower.window.repeat(count), roots)
    promise = damped_step(trials.gram, DAMPING.first * trials.chi2)[1]
    expected = np.nan_to_num(trials.chi2 - promise, nan=np.inf).reshape(places.shape)
    if fits_tried.options.oscillating and OSCILLATING in kinds and families.shape[1] > 1:
        expected[(families != OSCILLATING).all(axis=1), kinds.index(OSCILLATING)] = -np.inf
    return trials.take(expected.argmin(axis=1) + count * np.arange(len(expected)))


def _candidates(
    fits_tried: FitsTried, iteration: Iteration, solved: Solutions
) -> Iterator[Candidate]:
    """Read off the states. Their errors follow from those of the changes d_i of the polynomial."""
    step, roots = iteration.axis.step, solved.roots
    families, decay = iteration.states_of(roots)
    unit = np.eye(roots.shape[1])[None]
    cov = solve_gram(solved.gram[:, 1:, 1:], unit)

    def errors(moves: np.ndarray, variance: np.ndarray | float = 0.0) -> np.ndarray:
        """Add to a `variance` that from the derivatives `moves`, as batch × d × quantity."""
        variance = variance + abs((cov @ moves * moves).sum(axis=1))
        return np.sqrt(variance * fits_tried.overconfidence)

    linear = solved.amplitudes[:, 0]
    pulls = finite(abs(linear) / errors(solved.amplitudes[:, 1:], solved.variances))
    pulls = pulls.reshape(len(roots), iteration.axis.channels, -1)
    significance = abs(by_root(pulls.max(axis=1, keepdims=True), roots))[:, 0]
    leads = pulls.sum(axis=2).argmax(axis=1)
    masses, turn = decay.real / step, abs(decay.imag)
    growth = np.exp(masses * iteration.anchors[solved.window[:, None], families])
    amplitudes = linear.reshape(pulls.shape) * growth[:, None]
    # The frequency of a pair holds its (-1)^t.
    frequencies = np.where((turn > 0) & (families & OSCILLATING), np.pi - turn, turn) / step
    moves = by_root(unit, roots) * iteration.decay_slope(families, decay, roots)[:, None] / step
    numbers = np.stack([masses, frequencies, errors(moves.real), errors(moves.imag), significance])
    for row, window in enumerate(solved.window):
        # The upper root of a pair stands for both.
        upper, paired = roots[row].imag >= 0, roots[row].imag > 0
        terms = tuple(
            Term(family & BACKWARD, pair=True) if pair else Term(family)
            for family, pair in zip(families[row, upper].tolist(), paired[upper])
        )
        parameters = np.concatenate([masses[row, upper], frequencies[row, paired], linear[row]])
        seed = Seed(fits_tried.sizes[window], terms, parameters)
        yield fits_tried.candidate(
            seed,
            parameters,
            solved.chi2[row],
            amplitudes[row][:, upper],
            leads[row],
            numbers[:, row, upper],
        )
