"""From measurements to a solution: the order in which the choices are made."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..data.events import no_samples
from ..data.layout import MatrixLayout
from ..data.measurements import Measurements
from ..data.points import Grouping, Points, Symmetry, fold_points, group_channels
from ..data.screening import may_be_noise_free, source_warnings
from ..data.weighting import Setup
from ..exceptions import ROOT_CAUSE, ODEError, WarningText, code_of
from ..limits import MAX_ORDER
from ..ode.equation import highest_order
from ..ode.linalg import all_finite
from ..ode.roots import Discarded
from ..options import Options
from ..search.candidates import Candidate, choose
from ..search.constrained import require_compatible, require_multiplicities, split_pole_warnings
from ..search.ranking import (
    DEGENERATE,
    INSIGNIFICANT,
    LIGHT_TERM,
    FitsTried,
    in_best_window,
    marked_solution,
    other_kinds,
    runaway,
)
from ..search.search import search
from ..search.solution import Solution
from ..search.symmetry import (
    contradictions,
    decide_symmetry,
    hypotheses,
    keeps_rising,
    rising_refusal,
    zero_warnings,
)
from ..search.windows import SIGNAL, before_rectified_noise, window_sizes, without_tail
from ..threads import numerics
from . import diagnostics
from .event_solver import condition_numbers, roots_of_states, spare_roots
from .minimum import minimum_solution
from .noise_free import solve_noise_free
from .paper_weights import paper_solution

LEAST_ASSUMED_NOISE = 1e-10
"""The relative error given to data without errors is no smaller: a fit in doubles would see its own
rounding."""

SAME_MINIMUM = 1e-3
"""Two fits of one model in one window whose masses agree so well lead to the same minimum."""


class Fitter:
    """A fit and an average of the same data share this. It has either a `setup` or an `exact`."""

    setup: Setup
    """Noisy data has this, ready for the search."""
    exact: Solution | None = None
    """Data without noise has this solution."""
    assumed_noise: float | None = None
    """Data that has no errors, and is not exact either, is given this relative error."""

    def __init__(self, data: Measurements, layout: MatrixLayout | None, options: Options) -> None:
        self.data = data = data.dense()
        self.options = options
        self.symmetry_warnings: list[str] = []
        # Copies share these, since a search in narrower windows mostly finds the same fit again.
        self._minima: dict[tuple, list[tuple[list[float], Solution]]] = defaultdict(list)
        self._misplaced = source_warnings(data) or contradictions(data, options)
        with self.explained():
            self._prepare(layout)

    @contextmanager
    def explained(self) -> Iterator[None]:
        """A refusal names the faults of the data, which are its likely cause."""
        try:
            with numerics():
                yield
        except ODEError as error:
            faults = [*filter(code_of, self.data.warnings), *self._misplaced]
            if "searched" in vars(self) and ROOT_CAUSE not in map(code_of, faults):
                faults += diagnostics.events_as_configurations(self.data, self.searched.free)
            if not faults or str(error).startswith(faults[0]):
                raise
            raise ODEError("; ".join([*dict.fromkeys(faults), f"as it is, {error}"])) from None

    def _prepare(self, layout: MatrixLayout | None) -> None:
        data, options = self.data, self.options
        if options.error_method != "linear" and data.rows is None:
            raise no_samples(options)
        require_compatible(options)
        grouping = group_channels(data, layout, options)
        if may_be_noise_free(data):
            self.exact, scatter = _noise_free(data, grouping, options)
            if self.exact:
                self._warnings = (*grouping.warnings, *source_warnings(data))
                return
            if data.exact:
                self.assumed_noise = max(scatter, LEAST_ASSUMED_NOISE)
                data = _with_assumed_errors(data, self.assumed_noise)
                grouping = group_channels(data, layout, options)
        symmetry, self.symmetry_warnings = decide_symmetry(data, options)
        options, lifted = before_rectified_noise(data, symmetry, options)
        points = without_tail(fold_points(data, grouping, symmetry, options), options)
        _require_enough_points(points, options)
        self.setup = Setup.of(data, points, options, window_sizes(points, options.order))
        if not self.setup.has_signal:
            raise ODEError(
                "the data has no errors and is no sum of exponentials, so it seems to be one "
                "configuration alone: pass all configurations, as in read('run/corr.*'), or GVars"
                if self.assumed_noise
                else "the data in the window is consistent with pure noise: lower tmin, or gather "
                "more samples"
            )
        self._warnings = (
            # Without errors, a peak may be noise, and must not hide that errors are missing.
            *(map(str, self._misplaced) if self.assumed_noise else self._misplaced),
            *data.warnings,
            *lifted,
            *grouping.warnings,
            *self.symmetry_warnings,
            *zero_warnings(data, symmetry),
        )

    def with_setup(self, setup: Setup) -> "Fitter":
        """Return the same data and symmetry in other windows."""
        other = copy(self)
        for cached in ("searched", "alternatives"):
            vars(other).pop(cached, None)
        other.setup = setup
        return other

    @cached_property
    def searched(self) -> FitsTried:
        return search(self.setup)

    @cached_property
    def alternatives(self) -> list[tuple[float, Solution]]:
        """An average starts from these fits, one for each likely choice of the kinds of state.

        Each has its probability, and the chosen one comes first.
        """
        if self.exact:
            return [(1.0, self.solution())]
        best, solution = self._settled(for_average=True)
        odds = [1.0]
        solutions = [replace(solution, warnings=self.warnings_for(best, solution))]
        for probability, fit in other_kinds(self.searched.candidates, best):
            other = self._linear(fit)
            if not _runaway(other) and all_finite(other.sdev):
                odds.append(probability / (1 - probability))
                solutions.append(other)
        return [(weight / sum(odds), one) for weight, one in zip(odds, solutions)]

    def _linear(self, fit: Candidate) -> Solution:
        """Return the minimum of a fit with linear errors."""
        known = self._minima[fit.size, fit.dof, fit.terms]
        for masses, solution in known:
            if np.allclose(fit.masses, masses, rtol=SAME_MINIMUM):
                return solution
        options = replace(self.options, errors="linear")
        solution = minimum_solution(replace(self.setup, options=options), fit)
        known.append((fit.masses, solution))
        return solution

    def _settled(self, for_average: bool) -> tuple[Candidate, Solution]:
        """Choose a fit, and take it to its minimum.

        The search stops early, so a mass may only run off there. Then the next fit is chosen.
        """
        fits = self.searched.candidates
        while True:
            best = choose(fits, self.options.order)
            if for_average:
                best = in_best_window(fits, best)
            solution = self._linear(best)
            limit = _runaway(solution)
            if not limit or limit in best.priors or sum(not c.objection for c in fits) < 2:
                break
            best.objection = limit
        data, axis = self.data, solution.axis
        fails = best.poor or limit or best.priors.keys() & DEGENERATE
        is_open = not (axis.period.any() or axis.multiplicity)
        if fails and is_open and all(keeps_rising(data, channel) for channel in data.channels):
            raise rising_refusal(data.channels[0])
        return best, solution

    def solution(self) -> Solution:
        with self.explained():
            solution = self._finished(self.exact or self._solve_noisy())
            if not self.options.condition:
                return solution
            return replace(solution, condition=condition_numbers(self.data, solution, self.options))

    def _solve_noisy(self) -> Solution:
        setup, options = self.setup, self.options
        if options.weights != "residual":
            is_given = options.order and len(setup.sizes) == 1
            guide = None if is_given else choose(self.searched.candidates, options.order)
            solution = _with_thermal_terms(paper_solution(setup, guide), options.thermal)
            solution = solution.warned(*self._doubts(guide, solution))
            return diagnostics.checked_for_factorisation(solution)
        best, solution = self._settled(for_average=False)
        if options.error_method != "linear":
            solution = minimum_solution(setup, best)
        solution = replace(solution, discarded=_left_out(self.searched, best, solution))
        return solution.warned(*self._doubts(best, solution))

    def warnings_for(self, fit: Candidate, solution: Solution) -> tuple[str, ...]:
        """Return the warnings that hold for any average which starts from this fit."""
        doubts = tuple(self._doubts(fit, solution))
        return self._finished(replace(solution, warnings=doubts)).warnings

    def _doubts(self, best: Candidate | None, solution: Solution) -> Iterator[str]:
        """Yield the warnings about a solution. Without a `best` fit, no search was made."""
        setup, points = self.setup, self.setup.points
        if best:
            searched = self.searched
            if not self._misplaced:
                yield from diagnostics.events_as_configurations(setup.data, searched.free)
            if searched.factorises is False:
                yield diagnostics.NO_FACTORISATION
            above_noise = set(points.axis.time[abs(points.mean) > SIGNAL * points.sdev])
            slices = np.inf if self.options.order else len(above_noise)
            error = solution.sdev[solution.ground]
            yield from diagnostics.search_warnings(best, searched.candidates, error, slices)
            yield from split_pole_warnings(searched, best)
            yield from diagnostics.structure_warnings(solution)
        if doubt := diagnostics.thermal_doubt(solution, self.options.thermal):
            yield WarningText(doubt, LIGHT_TERM)
        yield from diagnostics.sample_warnings(setup, solution)

    def _finished(self, solution: Solution) -> Solution:
        """Make the checks that every solution passes, and add the warnings about the data."""
        if not all_finite([solution.values, solution.sdev]):
            raise ODEError(
                "the amplitudes at t = 0 are beyond the range of doubles: rescale the data, or "
                "shift tdata towards zero"
            )
        solution = solution.warned(*self._warnings, *diagnostics.sharing_warnings(solution))
        if self.assumed_noise is None:
            return solution
        solution = solution.warned(
            "the data has no errors, but is no exact sum of exponentials: it scatters by about "
            f"{self.assumed_noise:.0e}, so the ground state is uncertain by at least "
            f"{solution.sdev[solution.ground]:.0e} although its error is zero; if this is one "
            "configuration alone, pass all of them, and otherwise GVars"
        )
        seen = replace(solution.seen, noise=np.diag(solution.points.sdev))
        return replace(solution, noise=np.zeros_like(solution.jacobian), seen=seen)


def solve(data: Measurements, layout: MatrixLayout | None, options: Options) -> Solution:
    return Fitter(data, layout, options).solution()


def _noise_free(
    data: Measurements, grouping: Grouping, options: Options
) -> tuple[Solution | None, float]:
    """Return the solution if the data is a sum of exponentials, or else its relative scatter."""
    free_roots = replace(options, multiplicity=None)
    alternatives = [
        without_tail(fold_points(data, grouping, symmetry, free_roots), options, noisy=False)
        for symmetry in hypotheses(data, options)
    ]
    _require_enough_points(max(alternatives, key=len), options)
    usable = [p for p in alternatives if highest_order(p.axis, MAX_ORDER) >= (options.order or 1)]
    solution, scatter = solve_noise_free(data, usable, options)
    if solution:
        require_multiplicities(solution, options)
        solution = diagnostics.checked_for_factorisation(
            _with_thermal_terms(solution, options.thermal)
        )
    return solution, scatter


def _runaway(solution: Solution) -> str | None:
    return runaway(solution.terms, solution.central.masses, solution.axis)


def _with_thermal_terms(solution: Solution, thermal: bool | None) -> Solution:
    """The roots of this solution are all free, so that none can be asked for or ruled out."""
    if thermal is None:
        return marked_solution(solution, False)
    if thermal:
        solution = marked_solution(solution, True)
    if thermal != any(term.below_levels for term in solution.terms):
        raise ODEError(
            f"thermal={thermal} cannot be honoured: the ODE's solution has "
            f"{'no such term' if thermal else 'a constant'}, and only noisy data with the default "
            "weights can be held to another; leave thermal out"
        )
    return solution


def _left_out(searched: FitsTried, best: Candidate, solution: Solution) -> tuple[Discarded, ...]:
    """Return the roots of the ODE, at the user's order, that the states do not account for."""
    axis, order = solution.axis, solution.order
    kept = roots_of_states(solution.states, axis)
    for full in searched.free:
        if full.size == best.size and full.order == order:
            why = full.objection or INSIGNIFICANT
            return spare_roots(kept, roots_of_states(full, axis), axis, why)
    unknown = Discarded(complex("nan"), complex("nan"), "the window has no room for this root")
    return (unknown,) * (order - len(kept))


def _require_enough_points(points: Points, options: Options) -> None:
    axis, size, order = points.axis, len(points), options.order or 1
    lengths = list(map(len, axis.members))
    if axis.multiplicity:
        # Each state has a mass, and one or two coefficients in each channel.
        by_channel = np.floor_divide(lengths, axis.multiplicity)
        possible = 2 * min(size // (1 + sum(axis.multiplicity)), *by_channel)
    else:
        possible = min(highest_order(axis, order), *lengths)
    if 0 < possible < order:
        raise ODEError(
            f"order={order} is too high for a window of {size} points, which allows "
            f"{possible} at most: lower the order or widen the window"
        )
    if not possible or (not options.order and size < axis.channels + 2):
        raise ODEError(
            f"the window holds only {size} points, too few to fit and check a state: "
            "widen it (tmin, tmax)"
        )


def _with_assumed_errors(data: Measurements, level: float) -> Measurements:
    """The errors are this share of the signal, and do not dip where it changes sign."""
    size = abs(data.mean)
    for channel in data.channels:
        part = size[channel.span]
        part[1:-1] = np.maximum(part[1:-1], np.sqrt(part[:-2]) * np.sqrt(part[2:]))
    return replace(data, cov=np.diag((level * size) ** 2), precise=None)


@numerics()
def settle_symmetry(
    data: Measurements, layout: MatrixLayout | None, options: Options
) -> tuple[Symmetry, list[str]]:
    """Return the symmetry, and warnings if it is in doubt."""
    if len(hypotheses(data, options)) == 1 or not may_be_noise_free(data):
        symmetry, doubts = decide_symmetry(data, options, may_rise=True)
        return symmetry, contradictions(data, options) + doubts
    # Without noise there is no χ² to decide by: the symmetry comes with the solution.
    fitter = Fitter(data, layout, options)
    points = (fitter.exact or fitter.setup).points
    periods = points.axis.period.take(points.grouping.channel_of).tolist()
    return Symmetry(tuple(periods), points.axis.two_sided), fitter.symmetry_warnings
