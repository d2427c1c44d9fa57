"""Data in which each event is a sum of exponentials to its last digit, like the paper's.

Its covariance is singular or zero, and χ² means nothing: rounding errors take the place of noise
in choosing the order and in telling which roots coincide.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from ..core.arithmetic import Arithmetic, arithmetic_with
from ..core.differences import highest_order
from ..core.linalg import finite, pseudo_inverse
from ..core.model import Model
from ..core.roots import Cluster, Discarded, assign, classify, discard
from ..intake.measurements import Measurements
from ..limits import MAX_ORDER
from ..options import Options
from .exactness import Exactness, looks_exact, measure_exactness, relative_equation
from .ode_solver import OdeSolver, reference_row
from .points import Points
from .precise_input import precise_events
from .resampling import resampled_points, with_event_errors
from .solution import Solution

_BLUR = 20.0
"""Roots coincide if they are closer than this many times what rounding moves them."""


@dataclass(frozen=True)
class _Reference:
    """The solution of one row, which sets the structure for all."""

    solver: OdeSolver
    values: np.ndarray
    roots: np.ndarray
    clusters: list[Cluster]
    rejected: dict[int, str]
    parameters: np.ndarray
    needs_polish: bool = False

    @property
    def model(self) -> Model:
        return self.solver.model(self.clusters)


def solve_noise_free(
    data: Measurements, alternatives: list[Points], options: Options
) -> tuple[Solution | None, float]:
    """Under the time symmetry that needs the fewest roots. Also returns the lowest noise seen."""
    if not data.exact:
        doubles = Arithmetic()
        alternatives = [
            p for p in alternatives if looks_exact(p, reference_row(data, p, options, doubles))
        ]
    if not alternatives:
        return None, 1.0
    # The normal equations square a condition number that can reach 1/rounding.
    digits = options.digits or int(-2 * np.log10(data.rounding)) + 16
    with arithmetic_with(digits) as arithmetic:
        best: tuple[_Reference, Exactness] | None = None
        lowest = 1.0
        for points in alternatives:
            values = reference_row(data, points, options, arithmetic)
            limit = MAX_ORDER if best is None else (best[1].order or 1) - 1
            floor = 1e-6 if data.exact else 1e-10
            found = measure_exactness(points, values, data.rounding, floor, arithmetic, limit)
            lowest = min(lowest, found.level)
            just_determined = options.order == highest_order(points.axis, MAX_ORDER + 1)
            if found.order is None and best is None and just_determined:
                found = Exactness(options.order, data.rounding)
            if found.order is not None and found.order <= limit:
                reference = _exact_reference(points, values, found, options, arithmetic)
                best = best if reference is None else (reference, found)
        return (None if best is None else _solution(data, *best, options)), lowest


def _exact_reference(
    points: Points, values: np.ndarray, found: Exactness, options: Options, arithmetic: Arithmetic
) -> _Reference | None:
    """None if no set of states reproduces the row."""
    order = found.order or 1
    solver = OdeSolver.of(points, order, options, arithmetic)
    if options.weights == "residual":
        solver = replace(solver, equation=relative_equation(points, order))
    shaken = values + arithmetic.convert(_rounding_errors(points, found.level, 2))
    precise_roots = solver.roots(np.concatenate([values, shaken]))
    roots = precise_roots[0].astype(complex)
    moves = [
        np.abs(
            (row[assign(roots, row.astype(complex), points.axis)] - precise_roots[0]).astype(
                complex
            )
        )
        for row in precise_roots[1:]
    ]
    by_hand = options.delta_r is not None and options.delta_i is not None
    for blur in (None,) if by_hand else (_BLUR * np.max(moves, axis=0), None):
        clusters, rejected = classify(roots, points.axis, blur, options.delta_r, options.delta_i)
        if not clusters:
            continue
        model = solver.model(clusters)
        plain = solver.parameters(values, precise_roots[:1], clusters)
        parameters = solver.polished(model, plain, values)
        misfit = (model.predict(parameters)[0] - values).astype(float) / points.envelope
        merged = (options.delta_r or options.delta_i) and not rejected
        if np.sqrt(np.mean(misfit**2)) < 100 * found.level or merged:
            change = np.abs((parameters - plain).astype(float)) / np.abs(plain.astype(float))
            # With the paper's weights, polish only where a double would show the difference.
            needed = options.weights == "residual" or not (change < 1e-14).all()
            parameters = parameters if needed else plain
            return _Reference(solver, values, roots, clusters, rejected, parameters, needed)
    return None


def _rounding_errors(points: Points, level: float, rows: int) -> np.ndarray:
    return level * points.envelope * np.random.default_rng(0).standard_normal((rows, len(points)))


def _truncated(exact: _Reference, order: int, options: Options) -> _Reference | None:
    points, values = exact.solver.points, exact.values
    solver = OdeSolver.of(points, order, options, exact.solver.arithmetic)
    precise_roots = solver.roots(values)
    roots = precise_roots[0].astype(complex)
    clusters, rejected = classify(roots, points.axis, None, options.delta_r, options.delta_i)
    if not clusters:
        return None
    parameters = solver.parameters(values, precise_roots, clusters)
    return _Reference(solver, values, roots, clusters, rejected, parameters)


def _solution(
    data: Measurements, exact: _Reference, found: Exactness, options: Options
) -> Solution | None:
    order, points = options.order or len(exact.roots), exact.solver.points
    if not (data.exact or data.resampled or _noise_moves_only_parameters(exact)):
        return None
    reference = _truncated(exact, order, options) if order < len(exact.roots) else exact
    if reference is None:
        return None
    solver, model, arithmetic = reference.solver, reference.model, reference.solver.arithmetic
    parameters = reference.parameters[0].astype(float)
    precise = model.results(reference.parameters)[0]
    values = precise.astype(float)
    predicted, tangent = (part[0] for part in model.predict(parameters[None]))
    if reference is exact:
        response = pseudo_inverse(tangent / points.envelope)[0] / points.envelope
    else:
        row = reference.values[0].astype(float)
        response = solver.response(row, reference.roots, reference.clusters, parameters)
    jacobian = finite(model.results_jacobian(parameters) @ response)
    solution = Solution(
        points,
        model.basis.terms,
        values,
        jacobian,
        np.zeros((len(values), 0)),
        np.zeros((len(points), 0)),
        start=values,
        chi2=0.0,
        dof=len(points) - len(parameters),
        Q=1.0,
        order=order,
        noise_free=True,
        digits=arithmetic.digits,
        precise=arithmetic.export(precise),
        discarded=_discarded(reference, order, options),
    )
    misfit = reference.values[0].astype(float) - predicted
    if options.error_method == "linear":
        # A covariance in doubles cannot carry the cancellations of an ill-conditioned solution.
        blurred = 1e-8 * (np.abs(jacobian) @ points.sdev)
        unreliable = blurred > 0.01 * solution.sdev
        solution = replace(solution, noise=np.diag(blurred)[:, unreliable])
    else:
        solution = _with_events(solution, reference, data, options)
    return _judged(solution, misfit).warned(*_limits(solution, reference, exact, found, misfit))


def _with_events(
    solution: Solution, reference: _Reference, data: Measurements, options: Options
) -> Solution:
    solver, points = reference.solver, solution.points
    if not data.resampled:
        # Events made from configurations are averages, and no longer exact.
        event_points = resampled_points(data, points, options)
        events = solution.values + (event_points - points.mean) @ solution.jacobian.T
        return with_event_errors(solution, event_points, events, data, options)
    event_points = precise_events(data, points, options, solver.arithmetic)
    events = solver.event_results(
        event_points, reference.roots, reference.clusters, solution.values, reference.needs_polish
    )
    solution = with_event_errors(solution, event_points.astype(float), events, data, options)
    return replace(
        solution,
        start=solution.values,
        precise=solver.arithmetic.export(events.sum(axis=0) / len(events)),
        precise_events=solver.arithmetic.export(events),
    )


def _judged(solution: Solution, misfit: np.ndarray) -> Solution:
    """Give the points the small independent errors without which no χ² exists."""
    points = solution.points
    scale = np.maximum(1e-4 * points.sdev, 1e-9 * points.envelope)
    floor = scale * max(3 * np.abs(misfit / scale).max(), 1.0)
    chi2 = float(((misfit / floor) ** 2).sum())
    model = Model.of(solution.terms, points.axis)
    at_start = model.predict(model.parameters(solution.start)[None])[0][0]
    padding = np.zeros((len(solution.values), len(points)))
    return replace(
        solution,
        noise=np.column_stack([padding, solution.noise]),
        point_noise=np.diag(floor),
        offset=points.mean - at_start - misfit,
        chi2=chi2,
        Q=float(chdtrc(solution.dof, chi2)) if solution.dof > 0 else 1.0,
    )


def _noise_moves_only_parameters(exact: _Reference) -> bool:
    """Otherwise the mean is exact by construction, and the covariance must set the weights."""
    points = exact.solver.points
    tangent = exact.model.predict(exact.parameters.astype(float))[1][0] / points.envelope
    along = np.linalg.qr(finite(tangent).T)[0]
    cov = points.cov / np.outer(points.envelope, points.envelope)
    return bool(np.trace(cov) - np.trace(along.T @ cov @ along) < 1e-8 * np.trace(cov))


def _discarded(reference: _Reference, order: int, options: Options) -> tuple[Discarded, ...]:
    points, arithmetic = reference.solver.points, reference.solver.arithmetic
    left_out = [(reference.roots[index], why) for index, why in reference.rejected.items()]
    if order > len(reference.roots):
        roots = OdeSolver.of(points, order, options, arithmetic).roots(reference.values)
        roots = roots[0].astype(complex)
        extra = np.delete(roots, assign(reference.roots, roots, points.axis))
        why = f"noise: {len(reference.roots)} roots already describe the data to its last digit"
        left_out += [(root, why) for root in extra]
    return tuple(discard(root, points.axis, why) for root, why in left_out)


def _limits(
    solution: Solution,
    reference: _Reference,
    exact: _Reference,
    found: Exactness,
    misfit: np.ndarray,
) -> list[str]:
    """Warnings of what the errors do not include."""
    points, arithmetic = solution.points, reference.solver.arithmetic
    if reference is not exact:
        return [
            f"the data holds {found.order} roots, so with order={solution.order} the heavier "
            "states are effective ones, off by more than their errors: raise the order or tmin"
        ]
    if np.abs(misfit / points.envelope).max() > 1e4 * max(found.level, 1e-15):
        return ["the roots that delta_r and delta_i have merged are distinct: lower the tolerances"]
    basis = reference.model.basis
    tangent = arithmetic.transform(
        reference.model.predict(reference.parameters)[1], 1 / points.envelope
    )
    noise = arithmetic.convert(_rounding_errors(points, found.level, 1) / points.envelope)
    shifts = np.abs(arithmetic.solve(tangent, noise)[0, : len(basis.massive)].astype(float))
    masses = solution.values[basis.massive]
    visible = shifts > np.maximum(1e-5 * masses, 0.1 * solution.sdev[basis.massive])
    if not visible.any():
        return []
    return [
        f"the data has too few digits for {found.order} roots: masses from "
        f"{masses[visible].min():.3g} upwards may be off by up to "
        f"{10 * (shifts / masses).max():.0e} of their value, which their errors do not include; "
        "give more digits"
    ]
