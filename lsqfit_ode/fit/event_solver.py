"""The paper's algorithm for many events: roots, matched to a reference, then amplitudes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..data.measurements import Measurements
from ..data.points import Points
from ..ode.amplitudes import amplitude_design, fit_coefficients, polish
from ..ode.arithmetic import Arithmetic
from ..ode.axis import Axis
from ..ode.basis import Basis, Term
from ..ode.equation import Differences, Equation, amplitude_weights
from ..ode.model import Model, StateTable
from ..ode.roots import (
    ROOT_ROUNDING,
    Cluster,
    Discarded,
    assign,
    classify,
    discard,
    nonlinear_parameters,
    roots_of,
)
from ..ode.tolerances import DOUBLE_DIGITS
from ..options import Options
from ..search.candidates import Candidate
from ..search.solution import Solution
from .resampling import in_chunks, match_states, reassigned

POLISH_STEPS = 8
"""Gauss-Newton steps on exact data double the digits, so that few are needed."""

POLISHED = 1e-10
"""The polish ends after this relative step. What is left is of the order of its square."""


@dataclass(frozen=True)
class OdeSolver:
    """This is the paper's algorithm, with the roots of one row of data grouped into states.

    All other rows continue these roots. Arrays have a leading axis for events.
    """

    points: Points
    equation: Equation
    amplitude_whitener: np.ndarray
    arithmetic: Arithmetic
    row: np.ndarray
    roots: np.ndarray
    clusters: list[Cluster]
    rejected: dict[int, str]
    """Each of the other roots has the reason why it is no state."""
    polishes: bool = False
    """A least-squares fit follows, with relative weights, which suit rounding errors."""

    @classmethod
    def of(
        cls,
        points: Points,
        row: np.ndarray,
        equation: Equation,
        options: Options,
        arithmetic: Arithmetic,
    ) -> Self:
        whitener = _amplitude_whitener(points, equation.differences.order, options)
        roots = arithmetic.roots(equation.solve(row, arithmetic))[0].astype(complex)
        states = classify(roots, points.axis, None, options.delta_r, options.delta_i)
        return cls(points, equation, whitener, arithmetic, row, roots, *states)

    @property
    def order(self) -> int:
        return len(self.roots)

    @cached_property
    def model(self) -> Model:
        return Model.of([cluster.term for cluster in self.clusters], self.points.axis)

    @cached_property
    def parameters(self) -> np.ndarray:
        return self.solved(self.row, self.roots_of(self.row))

    @property
    def doubles(self) -> np.ndarray:
        """These are the parameters of the row, in doubles."""
        return self.parameters[0].astype(float)

    @property
    def precise(self) -> np.ndarray:
        """These are the results of the row, with all their digits."""
        return self.model.results(self.parameters)[0]

    @property
    def discarded(self) -> tuple[Discarded, ...]:
        axis = self.points.axis
        return tuple(discard(self.roots[i], axis, why) for i, why in self.rejected.items())

    def roots_of(self, rows: np.ndarray) -> np.ndarray:
        """Each root takes the place of the one that it continues."""
        roots = self.arithmetic.roots(self.equation.solve(rows, self.arithmetic))
        return np.array([z[assign(self.roots, z.astype(complex), self.points.axis)] for z in roots])

    def solved(self, rows: np.ndarray, roots: np.ndarray) -> np.ndarray:
        """Return the parameters of the model."""
        model, arithmetic = self.model, self.arithmetic
        nonlinear = nonlinear_parameters(roots, self.clusters, model.axis, arithmetic)
        parameters = fit_coefficients(model, nonlinear, rows, self.amplitude_whitener, arithmetic)
        return self.polished(rows, parameters)[0] if self.polishes else parameters

    def polished(self, rows: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the parameters after the polish, and the relative residuals."""
        weights = 1 / self.points.envelope
        return polish(
            self.model, parameters, rows, weights, self.arithmetic, POLISH_STEPS, POLISHED
        )

    def response(self) -> np.ndarray:
        """Return the derivative of the parameters by the row, from central differences.

        The step takes half of the digits, and so lies far below any noise.
        """
        steps = self.points.envelope / 10 ** ((self.arithmetic.digits or DOUBLE_DIGITS) / 2)
        rows = self.row + self.arithmetic.convert(np.vstack([np.diag(steps), -np.diag(steps)]))
        above, below = np.split(self.solved(rows, self.roots_of(rows)), 2)
        return (above - below).astype(float).T / (2 * steps)

    def regrouped(self, kept: list[Cluster], roots: np.ndarray, loose: list[int]) -> Self:
        """The `kept` clusters stay, and the `loose` ones among the `roots` are classified anew."""
        found, rejected = classify(roots[loose], self.points.axis) if loose else ([], {})
        clusters = [Cluster(one.term, tuple(loose[i] for i in one.roots)) for one in found]
        rejected = {loose[index]: why for index, why in rejected.items()}
        return replace(self, clusters=kept + clusters, rejected=rejected)

    def event_results(self, events: np.ndarray, reference: StateTable) -> np.ndarray:
        """Return event × result, laid out like the `reference`."""
        # A constant or a multiple pole is one in every event, wherever its roots fall there.
        kept = [cluster for cluster in self.clusters if is_merged(cluster.term)]
        loose = [root for one in self.clusters if one not in kept for root in one.roots]
        size = len(reference.flat)

        def solve(rows: np.ndarray) -> np.ndarray:
            roots = self.roots_of(rows)
            doubles = roots.astype(complex)
            usual = (self._regions(doubles) == self._regions(self.roots))[:, loose].all(axis=1)
            # An event whose roots stand for other kinds of signal gets a solver of its own.
            batches: list[tuple[OdeSolver, Any]] = [(self, np.flatnonzero(usual))]
            batches += [
                (self.regrouped(kept, doubles[i], loose), [i]) for i in np.flatnonzero(~usual)
            ]
            results = np.full((len(rows), size), np.nan, rows.dtype)
            for solver, which in batches:
                if solver.clusters and len(which):
                    model = solver.model
                    found = model.results(solver.solved(rows[which], roots[which]))
                    results[which] = match_states(StateTable(model.basis.terms, found), reference)
            return results

        # A number of many digits takes the room of some twenty doubles.
        entries = len(self.points) * size * (20 if self.arithmetic.digits else 4)
        return reassigned(in_chunks(solve, events, entries), reference.terms)

    def _regions(self, roots: np.ndarray) -> np.ndarray:
        """Label each root. The label changes when it comes to stand for another kind of signal."""
        edges = [-4, 0] if self.points.axis.mirrored else [-2, -1, 0]
        is_complex = np.abs(roots.imag) > ROOT_ROUNDING * np.abs(roots)
        return np.where(is_complex, 1j * np.sign(roots.imag), np.digitize(roots.real, edges))


def is_merged(term: Term) -> bool:
    return term.constant or term.multiplicity > 1


def roots_of_states(states: StateTable | Candidate, axis: Axis) -> np.ndarray:
    return roots_of(states.terms, states.masses, states.frequencies, axis)


def spare_roots(kept: np.ndarray, roots: np.ndarray, axis: Axis, why: str) -> tuple[Discarded, ...]:
    """Discard those of the `roots` that continue none of the `kept` ones."""
    return tuple(discard(root, axis, why) for root in np.delete(roots, assign(kept, roots, axis)))


def paper_equation(points: Points, order: int, options: Options) -> Equation:
    weights = "diagonal" if options.weights == "residual" else options.weights
    return Equation.weighted(Differences(points.axis, order), weights, points.floored_cov)


def condition_numbers(data: Measurements, solution: Solution, options: Options) -> dict[str, float]:
    """Return the condition numbers of the paper's mass and amplitude matrices.

    They are those of the `reference_row`.
    """
    from ..ode.multiprecision import working_precision

    points, axis, order = solution.points, solution.axis, solution.order
    # The paper's amplitudes are those at t = 0.
    anchors = np.zeros((1, solution.central.starts[-1]))
    model = Model(Basis(solution.terms, axis, anchors=anchors), axis)
    masses = model.split(model.parameters(solution.start)[None])[0]
    with working_precision(max(options.digits or 0, 60 + 8 * order)) as arithmetic:
        row = reference_row(data, points, arithmetic)
        table, instruments = paper_equation(points, order, options).system(row, arithmetic)
        design = amplitude_design(model, arithmetic.convert(masses))[0]
        design = arithmetic.transform(design, _amplitude_whitener(points, order, options))
        return {
            "mass": arithmetic.condition_number(instruments[0], table[0, :-1]),
            "amplitude": arithmetic.condition_number(design, design),
        }


def _amplitude_whitener(points: Points, order: int, options: Options) -> np.ndarray:
    derivatives = order if options.amplitude_derivatives else 0
    return amplitude_weights(points.axis, points.floored_cov, derivatives)


def reference_row(data: Measurements, points: Points, arithmetic: Arithmetic) -> np.ndarray:
    """An average of events with different masses is no sum of exponentials, so take one event."""
    if data.resampled:
        return precise_events(data, points, arithmetic, 1)
    return precise_mean(data, points, arithmetic)


def precise_mean(data: Measurements, points: Points, arithmetic: Arithmetic) -> np.ndarray:
    """Return the points of the mean, laid out as one event."""
    rows = arithmetic.convert(_with_all_digits(data.mean[None], data, arithmetic))
    return points.fold(rows.mean(axis=0, keepdims=True))


def precise_events(
    data: Measurements, points: Points, arithmetic: Arithmetic, count: int | None = None
) -> np.ndarray:
    """Return the points of the user's events, or of the first `count` of them."""
    return points.fold(arithmetic.convert(_with_all_digits(data.rows, data, arithmetic)[:count]))


def _with_all_digits(doubles: Any, data: Measurements, arithmetic: Arithmetic) -> np.ndarray:
    """The input rows replace the `doubles` if they hold more digits, and these can be used."""
    return doubles if data.precise is None or arithmetic.digits is None else data.precise
