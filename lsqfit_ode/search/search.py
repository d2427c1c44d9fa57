"""The search: the ODE solved in every window, order after order, for as long as a root pays."""

from collections.abc import Iterator

import numpy as np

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

_SEARCH = SEARCH_TOLERANCE, SEARCH_RELATIVE_TOLERANCE, SEARCH_ROUNDS


def search(setup: Setup, exhaustive: bool = False) -> FitsTried:
    """Unless `exhaustive`, constrained fits that have no chance of being chosen are skipped."""
    fits_tried, options = FitsTried(setup), setup.options
    solve = solve_orders if setup.axis.multiplicity is None else solve_double_poles
    solve(fits_tried, options.order or HIGHEST_ORDER)
    try_simpler_models(fits_tried)
    fits_tried.free = fits = list(fits_tried.candidates)
    fits_tried.weigh(fits)
    if setup.points.grouping.pairs is not None:
        factorised = factorised_fits(fits_tried, exhaustive)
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
    points, asked = fits_tried.points, fits_tried.options.order is not None
    iteration = Iteration(points.axis, points.mean, fits_tried.whitener, fits_tried.sizes)
    # A root brings a mass and its amplitudes. One more point checks it, unless it was asked for.
    needed = points.axis.channels + (1 if asked else 2)
    windows = np.flatnonzero(np.array(fits_tried.sizes) >= needed)
    if not len(windows):
        return
    start = _plain_solution(fits_tried, iteration, windows, 1)
    stalled: set[int] = set()
    for order in range(1, highest + 1):
        solved = iteration.iterate(start, *_SEARCH)
        going, any_poor = [], False
        for row, candidate in enumerate(_candidates(fits_tried, iteration, solved)):
            pays = fits_tried.enter(candidate).chance < RULES.state_false_alarm or asked
            # A complex pair may need both its roots before it gains anything.
            hopeful = pays or (candidate.poor and candidate.size not in stalled)
            if not pays:
                stalled.add(candidate.size)
            if hopeful and candidate.dof >= needed:
                going.append(row)
                any_poor |= candidate.poor
        if not going or order == highest:
            return
        start = _with_another_root(fits_tried, iteration, solved.take(going))
        # A root at a time does not lead to a complex pair, or to both sides of a baryon.
        if any_poor or order + 1 == fits_tried.options.order:
            plain = _plain_solution(fits_tried, iteration, start.window, order + 1)
            keep_better(start, np.arange(len(going)), plain)


def solve_double_poles(fits_tried: FitsTried, highest: int) -> None:
    """Every state as (A + B t) exp(-M t), one after another for as long as that pays.

    The derivative of Σ A exp(-M t) by a parameter of the action is Σ (A' - A M' t) exp(-M t), so
    each mass is a double root of the ODE. Noise would split it, so the roots are held together.
    """
    axis, asked = fits_tried.axis, fits_tried.options.order is not None
    assert axis.multiplicity is not None
    needed = sum(axis.multiplicity) + (1 if asked else 2)
    seeds = [
        Seed(size, (Term(NORMAL, 2),), np.array([mass / axis.step]))
        for size in fits_tried.sizes
        if size >= needed
        for mass in FIRST_MASSES
    ]
    for _ in range(highest // 2):
        fits, seeds = list(map(fits_tried.judged, fit_constrained(fits_tried, seeds))), []
        for size in dict.fromkeys(fit.size for fit in fits):
            best = min((fit for fit in fits if fit.size == size), key=lambda fit: fit.full_score)
            hopeful = fits_tried.enter(best).chance < RULES.state_false_alarm or asked or best.poor
            if hopeful and best.dof >= needed:
                terms = tuple(Term(term.family, 2) for term in best.terms)
                families = np.array([[term.family for term in terms]])
                kinds, places = _new_roots(axis, families, np.array([best.masses]) * axis.step)
                seeds += [
                    Seed(size, (*terms, Term(kind, 2)), np.append(best.masses, place / axis.step))
                    for kind, place in zip(kinds.tolist(), places[0])
                ]


def _plain_solution(
    fits_tried: FitsTried, iteration: Iteration, windows: np.ndarray, order: int
) -> Solutions:
    sdev = np.hypot(fits_tried.points.sdev, fits_tried.points.error_floor)
    return iteration.evaluate(windows, iteration.plain_roots(windows, order, sdev))


def _new_roots(
    axis: Axis, families: np.ndarray, decay: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return families and mass × step for one more root, on top of each tower or below all
    states."""
    known, lightest = axis.families, decay.min(axis=1, keepdims=True)
    heaviest = np.where(families[..., None] == known, decay[..., None], -np.inf).max(axis=1)
    above = np.where(heaviest > 0, heaviest + HEAVIER_BY, lightest + PARTNER_BY)
    below = [family for family in known if not family & OSCILLATING]
    places = np.column_stack([above, *[lightest * LIGHTER_BY] * len(below)])
    return np.array([*known, *below]), places


def _with_another_root(fits_tried: FitsTried, iteration: Iteration, lower: Solutions) -> Solutions:
    (families, decay), known = iteration.states_of(lower.roots), iteration.axis.families
    kinds, places = _new_roots(iteration.axis, families, decay.real)
    new, count = iteration.root_of(kinds, places), len(kinds)
    roots = np.column_stack([np.repeat(lower.roots, count, axis=0), new.ravel()])
    trials = iteration.evaluate(np.repeat(lower.window, count), roots)
    promise = damped_step(trials.gram, DAMPING.first * trials.chi2)[1]
    expected = np.nan_to_num(trials.chi2 - promise, nan=np.inf).reshape(-1, count)
    if fits_tried.options.oscillating and OSCILLATING in known and families.shape[1] > 1:
        expected[~(families == OSCILLATING).any(axis=1), known.index(OSCILLATING)] = -np.inf
    return trials.take(expected.argmin(axis=1) + count * np.arange(len(expected)))


def _candidates(
    fits_tried: FitsTried, iteration: Iteration, solved: Solutions
) -> Iterator[Candidate]:
    axis, (batch, order) = iteration.axis, solved.roots.shape
    families, decay = iteration.states_of(solved.roots)
    roots = iteration.root_of(families, decay)
    unit = np.eye(order)[None].repeat(batch, axis=0)
    cov = solve_gram(solved.gram[:, 1:, 1:], unit) * fits_tried.overconfidence

    def variance(moves: np.ndarray) -> np.ndarray:
        """`moves` are the derivatives of some quantities by each d_i, as batch × d × quantity."""
        return np.abs((cov @ moves * moves).sum(axis=1))

    moves = by_root(unit, roots[:, None]) * iteration.decay_slope(families, decay, roots)[:, None]
    variances = solved.variances * fits_tried.overconfidence + variance(solved.amplitudes[:, 1:])
    linear = solved.amplitudes[:, 0]
    pulls = finite(np.abs(linear) / np.sqrt(variances)).reshape(batch, -1, order)
    significance = np.abs(by_root(pulls.max(axis=1), roots))
    growth = np.exp(decay.real * iteration.anchors[solved.window[:, None], families] / axis.step)
    amplitudes = linear.reshape(pulls.shape) * growth[:, None]
    # The frequency of a pair holds its (-1)^t.
    turn = np.abs(decay.imag)
    turn = np.where((turn > 0) & (families & OSCILLATING > 0), np.pi - turn, turn)
    errors = np.sqrt([variance(moves.real), variance(moves.imag)])
    numbers = np.stack([decay.real, turn, *errors, significance * axis.step], axis=1) / axis.step
    leads = pulls.sum(axis=2).argmax(axis=1)
    for row, window in enumerate(solved.window):
        # The upper root of a pair stands for both.
        upper, paired = roots[row].imag >= 0, roots[row].imag > 0
        terms = tuple(
            Term(family & BACKWARD, pair=True) if pair else Term(family)
            for family, pair in zip(families[row, upper].tolist(), paired[upper].tolist())
        )
        own = numbers[row][:, upper]
        parameters = np.concatenate([own[0], numbers[row, 1, paired], linear[row]])
        seed, chi2 = Seed(fits_tried.sizes[window], terms, parameters), solved.chi2[row]
        yield fits_tried.candidate(seed, chi2, amplitudes[row][:, upper], leads[row], own)
