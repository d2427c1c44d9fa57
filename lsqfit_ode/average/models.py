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
from ..fit import diagnostics
from ..fit.candidates import Candidate, best_of, choose
from ..fit.fitter import Fitter, Prepared, finish, noisy_warnings, prepare, solve
from ..fit.minimum import minimum_solution
from ..fit.search import SearchResult, search
from ..fit.solution import Solution
from ..fit.windows import SCANNED_WINDOWS, window_sizes
from ..ode.tolerances import TIME_TOLERANCE
from ..options import Options

NEGLIGIBLE_FIT = 5e-3
"""The weight of a fit, relative to the best, below which it is not listed or averaged."""


@dataclass(frozen=True)
class Models:
    solutions: list[Solution]
    weights: np.ndarray
    warnings: tuple[str, ...]
    linear: list[Solution]
    """The same with linear errors. In resampled events a loose state may stand in for any other,
    so the scatter of a fit with little weight could swamp an average."""
    chosen: Solution
    """The one that `initial_fit` gives."""
    rejected: tuple[tuple[Any, int, str], ...] = ()
    """The tmin, the order and the reason of each fit that gave no solution."""


def akaike_weights(scores: Sequence[float]) -> np.ndarray:
    """exp(-AIC/2), normalised, with AIC = χ² + 2 parameters + 2 points cut (arXiv:2008.01069)."""
    weights = np.exp((min(scores) - np.array(scores)) / 2)
    return weights / weights.sum()


def likely_models(fitter: Fitter) -> Models:
    """The minima of χ² that carry weight, best first."""
    prepared, order = fitter.prepared, fitter.options.order
    if prepared.setup is None:
        solution = fitter.solution()
        return Models([solution], np.ones(1), solution.warnings, [solution], solution)
    best, chosen = fitter.minimum
    sound = [c for c in fitter.searched.candidates if c.objection is None]
    sound = [c for c in sound if c.order == order] or sound
    weights = akaike_weights([c.score for c in sound])
    kept = [i for i in np.argsort(-weights) if weights[i] > NEGLIGIBLE_FIT * weights.max()]
    setup = replace(prepared.setup, options=replace(fitter.options, weights="residual"))
    models = _solved(
        prepared, setup, fitter.searched, best, [sound[i] for i in kept], weights[kept], chosen
    )
    return replace(models, chosen=replace(chosen, warnings=models.warnings))


def scanned_models(
    data: Measurements,
    layout: MatrixLayout | None,
    options: Options,
    tmins: Sequence[float] | None,
    orders: Sequence[int] | None,
) -> Models:
    """Good and bad fits alike, by order and then by tmin."""
    widest = replace(options, order=max(orders)) if orders else options
    with np.errstate(all="ignore"):
        prepared = prepare(data, layout, replace(widest, tmin=min(tmins)) if tmins else widest)
        setup = prepared.setup
        if setup is None or options.weights != "residual":
            return _grid(data, layout, options, tmins, orders)
        if tmins is None:
            sizes = window_sizes(setup.points, None, SCANNED_WINDOWS)
            setup = replace(setup, sizes=sizes)
        else:
            setup = replace(setup, sizes=_sizes_for(tmins, setup.points))
        searched = search(setup, exhaustive=True)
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
            (float(setup.points.axis.time[: c.size].min()), c.order, c.objection)
            for c in ordered
            if c.objection is not None
        )
        weights = akaike_weights([c.score for c in sound])
        models = _solved(prepared, setup, searched, best, sound, weights)
        return replace(models, rejected=rejected)


def _sizes_for(tmins: Sequence[float], points: Points) -> list[int]:
    axis = points.axis
    period = np.abs(axis.period[axis.channel])
    reaches_end = (period > 0) & (axis.time.max() > period / 2)
    distance = np.where(reaches_end, np.minimum(axis.time, period - axis.time), axis.time)
    sizes = {int((distance >= tmin - TIME_TOLERANCE * axis.step).sum()) for tmin in tmins}
    return sorted(sizes - {0}, reverse=True)


def _solved(
    prepared: Prepared,
    setup: Setup,
    searched: SearchResult,
    best: Candidate,
    candidates: list[Candidate],
    weights: np.ndarray,
    chosen: Solution | None = None,
) -> Models:
    def solved(options: Options) -> list[Solution]:
        found = [minimum_solution(replace(setup, options=options), c, False) for c in candidates]
        exact = prepared.assumed_noise is not None
        return (
            [replace(solution, noise=0 * solution.noise) for solution in found] if exact else found
        )

    options = replace(setup.options, order=None, condition=False)
    linear = solved(replace(options, errors="linear"))
    solutions = linear if options.error_method == "linear" else solved(options)
    usable = np.flatnonzero([np.isfinite(s.sdev).all() for s in solutions])
    chosen = chosen or minimum_solution(replace(setup, options=options), best, False)
    # Among several models, a doubt about one of them is no doubt about the result.
    judged = finish(replace(chosen, warnings=()), prepared, setup.data, options)
    warnings = (
        *judged.warnings,
        *diagnostics.fit_warnings(judged),
        *noisy_warnings(setup, searched, best, chosen),
    )
    solutions, linear = ([each[i] for i in usable] for each in (solutions, linear))
    return Models(solutions, weights[usable] / weights[usable].sum(), warnings, linear, chosen)


def _grid(
    data: Measurements,
    layout: MatrixLayout | None,
    options: Options,
    tmins: Sequence[float] | None,
    orders: Sequence[int] | None,
) -> Models:
    """Where there is no search to look into: noise-free data, and the paper's weights."""
    first = solve(data, layout, options)
    times = np.unique(first.points.axis.time)
    if tmins is None:
        tmins = times[: max(len(times) // 2, 1)][:12].tolist() if options.tmin is None else []
    solutions, rejected = [], []
    for order in orders or range(1, first.order + 1 + (not first.noise_free)):
        for tmin in tmins or [options.tmin]:
            try:
                solutions.append(solve(data, layout, replace(options, order=order, tmin=tmin)))
            except ODEError as error:
                rejected.append((tmin, order, str(error)))
    solutions = solutions or [first]
    scores = [s.chi2 - 2 * s.dof if not s.noise_free else _rank(s) for s in solutions]
    return Models(
        solutions, akaike_weights(scores), first.warnings, solutions, first, tuple(rejected)
    )


def _rank(solution: Solution) -> float:
    """Without a χ², the most complete solution in the widest window takes all the weight."""
    return -100.0 * (1000 * sum(term.width for term in solution.terms) + len(solution.points))
