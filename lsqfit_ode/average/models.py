"""Many solutions of the same data: over orders and windows, each with its weight."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from operator import attrgetter
from typing import Any

import numpy as np

from ..data.weighting import Setup
from ..exceptions import ODEError
from ..fit.fitter import Fitter
from ..fit.minimum import minimum_solution
from ..matrix.problem import Problem
from ..ode.axis import Axis
from ..ode.linalg import all_finite
from ..ode.tolerances import TIME_TOLERANCE
from ..options import Options
from ..search.candidates import Candidate, best_of, choose
from ..search.score import RULES, probabilities
from ..search.search import search
from ..search.solution import Solution
from ..search.windows import SCANNED_WINDOWS, window_sizes

NEGLIGIBLE_FIT = 5e-3
"""A fit with less than this share of the best one's weight is not listed or averaged."""


@dataclass(frozen=True)
class Models:
    solutions: Sequence[Solution]
    weights: np.ndarray
    warnings: tuple[str, ...]
    linear: Sequence[Solution]
    """These have linear errors. In resampled events a loose state may stand in for any other, so
    the scatter of a fit with little weight could swamp an average."""
    rejected: Sequence[tuple[Any, int, str]] = ()
    """Each fit that gave no solution has its tmin, its order and the reason here."""


def likely_models(fitter: Fitter, chosen: Solution) -> Models:
    """Return the minima of χ² that carry weight, best first, with the warnings of `chosen`."""
    if fitter.exact:
        return Models([chosen], np.ones(1), chosen.warnings, [chosen])
    sound = [c for c in fitter.searched.candidates if c.objection is None]
    sound = [c for c in sound if c.order == fitter.options.order] or sound
    sound = [c for c in sound if c.resolution > 1] or sound
    sound.sort(key=attrgetter("score"))
    worst = sound[0].score - 2 * np.log(NEGLIGIBLE_FIT)
    return _solved(fitter, [c for c in sound if c.score < worst], chosen.warnings)


def scanned_models(problem: Problem, tmins: list[Any] | None, orders: Any) -> Models:
    """A scan lists good and bad fits alike, by order and then by tmin."""
    options = problem.options
    fitter_with = partial(Fitter, problem.source.measurements, problem.layout)
    earliest = min(tmins or [options.tmin])
    fitter = fitter_with(replace(options, order=orders and max(orders), tmin=earliest))
    if fitter.exact or options.weights != "residual":
        return _grid(fitter_with, options, tmins, orders)
    setup = fitter.setup
    with fitter.explained():
        if tmins:
            sizes = _sizes_for(tmins, setup.axis)
        else:
            sizes = window_sizes(setup.points, None, SCANNED_WINDOWS)
        fitter.searched = search(replace(setup, sizes=sizes), exhaustive=True)
        found = fitter.searched.candidates
        wanted = [c for c in found if c.order in (orders or ())]
        # As in `initial_fit`, the roots beyond what the data holds are left out.
        wanted = wanted if best_of(wanted) else found
        best = choose(wanted)
        # Each cell keeps its best sound fit.
        rising = sorted(wanted, key=lambda c: (c.order, -c.size, not c.objection, -c.score))
        cells = {(c.order, c.size): c for c in rising}.values()
        rejected = [
            (float(setup.axis.time[: c.size].min()), c.order, c.objection)
            for c in cells
            if c.objection
        ]
        warnings = fitter.warnings_for(best, _minimum(setup, best))
        models = _solved(fitter, [c for c in cells if not c.objection], warnings)
        return replace(models, rejected=rejected)


def _sizes_for(tmins: Sequence[float], axis: Axis) -> list[int]:
    """Count the points that lie each tmin or further from the source, either way round."""
    time, period = axis.time, np.abs(axis.period[axis.channel])
    reaches_end = (period > 0) & (time.max() > period / 2)
    distance = np.where(reaches_end, np.minimum(time, period - time), time)
    sizes = {int(sum(distance >= tmin - TIME_TOLERANCE * axis.step)) for tmin in tmins}
    return sorted(sizes - {0}, reverse=True)


def _minimum(setup: Setup, candidate: Candidate, **changes: Any) -> Solution:
    """Every model keeps the weights of the widest window, by which it was scored."""
    options = replace(setup.options, order=None, weights="residual", **changes)
    return minimum_solution(replace(setup, options=options), candidate, False)


def _solved(fitter: Fitter, candidates: list[Candidate], warnings: tuple[str, ...]) -> Models:
    """Solve each candidate, and leave out those whose errors are not finite."""
    usable = []
    for candidate in candidates:
        solution = linear = _minimum(fitter.setup, candidate, errors="linear")
        if fitter.options.error_method != "linear":
            solution = _minimum(fitter.setup, candidate)
        if fitter.assumed_noise:
            solution, linear = (replace(one, noise=0 * one.noise) for one in (solution, linear))
        if all_finite(solution.sdev):
            usable.append((solution, linear, candidate.score))
    solutions, linears, scores = zip(*usable)
    return Models(solutions, probabilities(scores), warnings, linears)


def _grid(
    fitter_with: Callable[[Options], Fitter],
    options: Options,
    tmins: Sequence[Any] | None,
    orders: Sequence[int] | None,
) -> Models:
    """Noise-free data and the paper's weights have no search, so each cell is fitted."""
    first = fitter_with(options).solution()
    if tmins is None and options.tmin is None:
        times = np.unique(first.axis.time).tolist()
        tmins = times[: np.clip(len(times) // 2, 1, RULES.windows)]
    solutions, rejected = [], []
    highest = first.order if first.noise_free else first.order + 1
    for order, tmin in product(orders or range(1, highest + 1), tmins or [options.tmin]):
        try:
            solutions.append(fitter_with(replace(options, order=order, tmin=tmin)).solution())
        except ODEError as error:
            rejected.append((tmin, order, str(error)))
    solutions = solutions or [first]
    scores = [one.chi2 - 2 * one.dof for one in solutions]
    if first.noise_free:
        # Without a χ², the solution with the most roots in the widest window has all the weight.
        ranks = [(sum(term.width for term in one.terms), len(one.points)) for one in solutions]
        scores = [0 if rank == max(ranks) else np.inf for rank in ranks]
    return Models(solutions, probabilities(scores), first.warnings, solutions, rejected)
