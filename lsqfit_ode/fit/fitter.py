"""From measurements to a solution: the order in which the choices are made."""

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
from ..ode.roots import Discarded, assign, discard, roots_of
from ..options import Options
from ..search.candidates import Candidate, choose
from ..search.constrained import require_compatible, require_multiplicities, split_pole_warnings
from ..search.ranking import (
    DEGENERATE,
    INSIGNIFICANT,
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
from .event_solver import condition_numbers
from .minimum import minimum_solution
from .noise_free import solve_noise_free
from .paper_weights import paper_solution

LEAST_ASSUMED_NOISE = 1e-10
"""The relative error given to data without errors is no smaller: a fit in doubles would see its own
rounding."""

SAME_MINIMUM = 1e-3
"""Two fits of one model in one window whose masses agree so well lead to the same minimum."""

NO_FACTORISATION = WarningText(
    "the amplitudes do not factorise into overlaps, so the members were fitted with shared masses "
    "only: check srcs, the normalisation of each member, and for nearly degenerate states",
    "no factorisation",
)


class Fitter:
    """A fit and an average of the same data share this. It has either a `setup` or an `exact`."""

    setup: Setup
    """Noisy data has this, ready for the search."""
    exact: Solution | None = None
    """Data without noise has this solution."""
    assumed_noise: float | None = None
    """Data that has no errors, and is not exact either, is given this relative error."""

    def __init__(self, data: Measurements, layout: MatrixLayout | None, options: Options) -> None:
        data = data.dense()
        self.data, self.options = data, options
        self.symmetry_warnings: list[str] = []
        # Copies share these, since a search in narrower windows mostly finds the same fit again.
        self._minima: list[tuple[Candidate, Solution]] = []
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
        self._warnings = grouping.warnings
        if may_be_noise_free(data):
            self.exact, scatter = _noise_free(data, grouping, options)
            if self.exact is not None:
                self._warnings += tuple(source_warnings(data))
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
        """What an average starts from: a fit for each likely choice of the kinds of state.

        Each has its probability, and the chosen one comes first.
        """
        if self.exact:
            return [(1.0, self.solution())]
        best, solution = self._settled(for_average=True)
        odds, solutions = [1.0], [replace(solution, warnings=self.warnings_for(best, solution))]
        for probability, fit in other_kinds(self.searched.candidates, best):
            other = self._linear(fit)
            if not _runaway(other) and np.isfinite(other.sdev).all():
                odds.append(probability / (1 - probability))
                solutions.append(other)
        return [(weight / sum(odds), one) for weight, one in zip(odds, solutions)]

    def _linear(self, fit: Candidate) -> Solution:
        for other, solution in self._minima:
            same = (fit.size, fit.dof, fit.terms) == (other.size, other.dof, other.terms)
            if same and np.allclose(fit.masses, other.masses, rtol=SAME_MINIMUM):
                return solution
        options = replace(self.options, errors="linear", weights="residual")
        solution = minimum_solution(replace(self.setup, options=options), fit)
        self._minima.append((fit, solution))
        return solution

    def _settled(self, for_average: bool) -> tuple[Candidate, Solution]:
        """The search stops early, so a mass of the fit that is picked may be on its way out."""
        fits = self.searched.candidates
        while True:
            best = choose(fits, self.options.order)
            best = in_best_window(fits, best) if for_average else best
            solution = self._linear(best)
            limit = _runaway(solution)
            if limit is None or limit in best.priors or sum(not c.objection for c in fits) < 2:
                break
            best.objection = limit
        data, axis = self.data, solution.axis
        fails = best.poor or limit or not best.priors.keys().isdisjoint(DEGENERATE)
        is_open = not axis.period.any() and axis.multiplicity is None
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
            size, order = (guide.size, guide.order) if guide else (setup.sizes[0], 0)
            solution = paper_solution(setup, size, options.order or order, guide)
            solution = _with_thermal_terms(solution, options)
            return _checked_for_factorisation(solution.warned(*self._doubts(guide, solution)))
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
        setup, options = self.setup, self.options
        if best is not None:
            searched, points = self.searched, setup.points
            if not self._misplaced:
                yield from diagnostics.events_as_configurations(setup.data, searched.free)
            if searched.factorises is False:
                yield NO_FACTORISATION
            seen = len(np.unique(points.axis.time[np.abs(points.mean) > SIGNAL * points.sdev]))
            error = solution.sdev[solution.ground]
            slices = None if options.order else seen
            yield from diagnostics.search_warnings(best, searched.candidates, error, slices)
            yield from split_pole_warnings(searched, best)
            yield from diagnostics.structure_warnings(solution)
        yield from diagnostics.thermal_warnings(solution, options.thermal)
        yield from diagnostics.sample_warnings(setup, solution)

    def _finished(self, solution: Solution) -> Solution:
        """Make the checks that every solution passes, and add the warnings about the data."""
        if not (np.isfinite(solution.values).all() and np.isfinite(solution.sdev).all()):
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
        noise = np.zeros((len(solution.values), len(solution.points)))
        seen = replace(solution.seen, noise=np.diag(solution.points.sdev))
        return replace(solution, noise=noise, seen=seen)


def solve(data: Measurements, layout: MatrixLayout | None, options: Options) -> Solution:
    return Fitter(data, layout, options).solution()


def _noise_free(
    data: Measurements, grouping: Grouping, options: Options
) -> tuple[Solution | None, float]:
    """Return the solution if the data is a sum of exponentials, and otherwise its relative
    scatter."""
    free_roots = replace(options, multiplicity=None)
    alternatives = [
        without_tail(fold_points(data, grouping, symmetry, free_roots), options, noisy=False)
        for symmetry in hypotheses(data, options)
    ]
    _require_enough_points(max(alternatives, key=len), options)
    usable = [p for p in alternatives if highest_order(p.axis, MAX_ORDER) >= (options.order or 1)]
    solution, scatter = solve_noise_free(data, usable, options)
    if solution is not None:
        require_multiplicities(solution, options)
        solution = _checked_for_factorisation(_with_thermal_terms(solution, options))
    return solution, scatter


def _runaway(solution: Solution) -> str | None:
    return runaway(solution.terms, solution.central.masses, solution.axis)


def _checked_for_factorisation(solution: Solution) -> Solution:
    """Check whether amplitudes that were fitted freely factorise."""
    pairs = solution.points.grouping.pairs
    if pairs is None or NO_FACTORISATION.code in map(code_of, solution.warnings):
        return solution
    if diagnostics.factorises(solution, pairs):
        return replace(solution, factorised=True)
    return solution.warned(NO_FACTORISATION)


def _with_thermal_terms(solution: Solution, options: Options) -> Solution:
    """The roots of this solution are all free, so that none can be asked for or ruled out."""
    if options.thermal is None or options.thermal:
        solution = marked_solution(solution, bool(options.thermal))
    has_term = any(term.thermal or term.constant for term in solution.terms)
    if options.thermal is not None and has_term != options.thermal:
        raise ODEError(
            f"thermal={options.thermal} cannot be honoured: the ODE's solution has "
            f"{'a constant' if has_term else 'no such term'}, and only noisy data with the default "
            "weights can be held to another; leave thermal out"
        )
    return solution


def _left_out(searched: FitsTried, best: Candidate, solution: Solution) -> tuple[Discarded, ...]:
    """Return the roots of the ODE, at the user's order, that the states do not account for."""
    axis = solution.axis
    kept = roots_of(solution.terms, solution.states.masses, solution.states.frequencies, axis)
    if len(kept) >= solution.order:
        return ()
    full = [c for c in searched.free if (c.size, c.order) == (best.size, solution.order)]
    if not full:
        unknown = Discarded(complex("nan"), complex("nan"), "the window has no room for this root")
        return (unknown,) * (solution.order - len(kept))
    roots = roots_of(full[0].terms, full[0].masses, full[0].frequencies, axis)
    extra = np.delete(roots, assign(kept, roots, axis))
    return tuple(discard(root, axis, full[0].objection or INSIGNIFICANT) for root in extra)


def _require_enough_points(points: Points, options: Options) -> None:
    order = options.order or 1
    shortest = min(len(member) for member in points.axis.members)
    possible = min(highest_order(points.axis, order), shortest)
    if (multiplicity := points.axis.multiplicity) is not None:
        # Each state has a mass, and one or two coefficients in each channel.
        by_channel = min(len(m) // k for m, k in zip(points.axis.members, multiplicity))
        possible = 2 * min(len(points) // (1 + sum(multiplicity)), by_channel)
    if possible < order and options.order and possible:
        raise ODEError(
            f"order={order} is too high for a window of {len(points)} points, which allows "
            f"{possible} at most: lower the order or widen the window"
        )
    if possible < order or (not options.order and len(points) < points.axis.channels + 2):
        raise ODEError(
            f"the window holds only {len(points)} points, too few to fit and check a state: "
            "widen it (tmin, tmax)"
        )


def _with_assumed_errors(data: Measurements, level: float) -> Measurements:
    size = np.abs(data.mean)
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
    axis, channel_of = points.axis, points.grouping.channel_of
    periods = tuple(float(axis.period[channel]) for channel in channel_of)
    return Symmetry(periods, axis.two_sided), fitter.symmetry_warnings
