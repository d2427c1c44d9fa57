"""Many solutions of the same data: over orders and windows, each with its weight."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.layout import MatrixLayout
from ..data.measurements import Measurements
from ..data.points import Points
from ..data.weighting import Setup
from ..exceptions import ODEError
from ..fit.fitter import Fitter, solve
from ..fit.minimum import minimum_solution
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
    solutions: list[Solution]
    weights: np.ndarray
    warnings: tuple[str, ...]
    linear: list[Solution]
    """These have linear errors. In resampled events a loose state may stand in for any other, so
    the scatter of a fit with little weight could swamp an average."""
    rejected: tuple[tuple[Any, int, str], ...] = ()
    """Each fit that gave no solution has its tmin, its order and the reason here."""


def likely_models(fitter: Fitter, chosen: Solution) -> Models:
    """Return the minima of χ² that carry weight, best first, with the warnings of `chosen`."""
    order = fitter.options.order
    if fitter.exact:
        return Models([chosen], np.ones(1), chosen.warnings, [chosen])
    sound = [c for c in fitter.searched.candidates if c.objection is None]
    sound = [c for c in sound if c.order == order] or sound
    sound = [c for c in sound if c.resolution > 1] or sound
    weights = probabilities([c.score for c in sound])
    kept = [i for i in np.argsort(-weights) if weights[i] > NEGLIGIBLE_FIT * weights.max()]
    return _solved(fitter, [sound[i] for i in kept], weights[kept], chosen.warnings)


def scanned_models(
    data: Measurements,
    layout: MatrixLayout | None,
    options: Options,
    tmins: Sequence[float] | None,
    orders: Sequence[int] | None,
) -> Models:
    """A scan lists good and bad fits alike, by order and then by tmin."""
    widest = replace(options, order=max(orders)) if orders else options
    fitter = Fitter(data, layout, replace(widest, tmin=min(tmins)) if tmins else widest)
    if fitter.exact or options.weights != "residual":
        return _grid(data, layout, options, tmins, orders)
    setup = fitter.setup
    with fitter.explained():
        if tmins is None:
            sizes = window_sizes(setup.points, None, SCANNED_WINDOWS)
        else:
            sizes = _sizes_for(tmins, setup.points)
        fitter.searched = searched = search(replace(setup, sizes=sizes), exhaustive=True)
        wanted = [c for c in searched.candidates if not orders or c.order in orders]
        if best_of(wanted) is None:
            # As in `initial_fit`, the roots beyond what the data holds are left out.
            wanted = searched.candidates
        best = choose(wanted)
        cells: dict[tuple[int, int], Candidate] = {}
        for candidate in sorted(wanted, key=lambda c: (c.objection is None, -c.score)):
            cells[candidate.order, -candidate.size] = candidate
        ordered = [cells[cell] for cell in sorted(cells)]
        sound = [c for c in ordered if c.objection is None]
        rejected = tuple(
            (float(setup.axis.time[: c.size].min()), c.order, c.objection)
            for c in ordered
            if c.objection is not None
        )
        weights = probabilities([c.score for c in sound])
        chosen = minimum_solution(replace(setup, options=_of_one_model(setup)), best, False)
        warnings = tuple(fitter.warnings_for(best, chosen))
        return replace(_solved(fitter, sound, weights, warnings), rejected=rejected)


def _sizes_for(tmins: Sequence[float], points: Points) -> list[int]:
    axis = points.axis
    period = np.abs(axis.period[axis.channel])
    reaches_end = (period > 0) & (axis.time.max() > period / 2)
    distance = np.where(reaches_end, np.minimum(axis.time, period - axis.time), axis.time)
    sizes = {int((distance >= tmin - TIME_TOLERANCE * axis.step).sum()) for tmin in tmins}
    return sorted(sizes - {0}, reverse=True)


def _of_one_model(setup: Setup) -> Options:
    return replace(setup.options, order=None, weights="residual")


def _solved(
    fitter: Fitter, candidates: list[Candidate], weights: np.ndarray, warnings: tuple[str, ...]
) -> Models:
    setup = fitter.setup

    def solved(options: Options) -> list[Solution]:
        minima = [minimum_solution(replace(setup, options=options), c, False) for c in candidates]
        if fitter.assumed_noise is None:
            return minima
        return [replace(solution, noise=np.zeros_like(solution.noise)) for solution in minima]

    options = _of_one_model(setup)
    linear = solved(replace(options, errors="linear"))
    solutions = linear if options.error_method == "linear" else solved(options)
    usable = np.flatnonzero([np.isfinite(s.sdev).all() for s in solutions])
    solutions, linear = ([each[i] for i in usable] for each in (solutions, linear))
    return Models(solutions, weights[usable] / weights[usable].sum(), warnings, linear)


def _grid(
    data: Measurements,
    layout: MatrixLayout | None,
    options: Options,
    tmins: Sequence[float] | None,
    orders: Sequence[int] | None,
) -> Models:
    """Noise-free data and the paper's weights have no search, so each cell is fitted."""
    first = solve(data, layout, options)
    times = np.unique(first.points.axis.time)
    if tmins is None:
        tmins = (
            times[: max(len(times) // 2, 1)][: RULES.windows].tolist()
            if options.tmin is None
            else []
        )
    solutions, rejected = [], []
    highest = first.order if first.noise_free else first.order + 1
    for order in orders or range(1, highest + 1):
        for tmin in tmins or [options.tmin]:
            try:
                solutions.append(solve(data, layout, replace(options, order=order, tmin=tmin)))
            except ODEError as error:
                rejected.append((tmin, order, str(error)))
    solutions = solutions or [first]
    scores = np.array([one.chi2 - 2 * one.dof for one in solutions], float)
    if first.noise_free:
        # Without a χ², the solution with the most roots in the widest window has all the weight.
        ranks = [(sum(term.width for term in one.terms), len(one.points)) for one in solutions]
        scores = np.array([0 if rank == max(ranks) else np.inf for rank in ranks])
    return Models(solutions, probabilities(scores), first.warnings, solutions, tuple(rejected))
