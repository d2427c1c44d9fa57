"""The states in one row of noise-free data, which set the structure for all events."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arithmetic import Arithmetic
from ..core.model import Model
from ..intake.points import Points
from ..method.roots import Cluster, assign, classify
from ..options import Options
from ..tuning.exact import BLUR, VISIBLE_ROUNDING
from .event_solver import OdeSolver
from .exactness import Exactness, relative_equation


@dataclass(frozen=True)
class Reference:
    solver: OdeSolver
    values: np.ndarray
    roots: np.ndarray
    clusters: list[Cluster]
    rejected: dict[int, str]
    parameters: np.ndarray
    needs_polish: bool = False
    rounding_shifts: np.ndarray | None = None
    """How far the rounding of the data moves the masses."""

    @property
    def model(self) -> Model:
        return self.solver.model(self.clusters)


def exact_reference(
    points: Points,
    values: np.ndarray,
    found: Exactness,
    events: int,
    options: Options,
    arithmetic: Arithmetic,
) -> Reference | None:
    """None if no set of states reproduces the row."""
    order = found.order or 1
    solver = OdeSolver.of(points, order, options, arithmetic)
    if options.weights == "residual":
        solver = replace(solver, equation=relative_equation(points, order))
    draws = np.random.default_rng(0).standard_normal((2, len(points)))
    shaken = values + arithmetic.convert(found.level * points.envelope * draws)
    rows = np.concatenate([values, shaken])
    all_roots = solver.roots(rows)
    roots = all_roots[0].astype(complex)
    all_roots = np.array(
        [row[assign(roots, row.astype(complex), points.axis)] for row in all_roots]
    )
    moves = np.abs((all_roots[1:] - all_roots[0]).astype(complex)).max(axis=0)
    by_hand = options.delta_r is not None and options.delta_i is not None
    for blur in (None,) if by_hand else (BLUR * moves, None):
        clusters, rejected = classify(roots, points.axis, blur, options.delta_r, options.delta_i)
        if not clusters:
            continue
        model = solver.model(clusters)
        plain = solver.parameters(rows, all_roots, clusters)
        best, needed = plain, options.weights == "residual" or _is_visible(plain, events)
        if needed or rejected or not model.basis.simple:
            polished, misfit = solver.polished(model, plain[:2], rows[:2])
            merged = (options.delta_r or options.delta_i) and not rejected
            if np.sqrt(np.mean(misfit[0] ** 2)) < 100 * found.level or merged:
                best = polished if needed else plain
            elif blur is None and _nearly_reproduces(model, plain[:1], values, points):
                # Barely determined roots leave the polish no minimum to go to.
                needed = False
            else:
                continue
        shifts = np.abs((best[1] - best[0]).astype(float))[: len(model.basis.massive)]
        return Reference(solver, values, roots, clusters, rejected, best[:1], needed, shifts)
    return None


def _nearly_reproduces(
    model: Model, parameters: np.ndarray, values: np.ndarray, points: Points
) -> bool:
    misfit = (model.predict(parameters)[0] - values).astype(float) / points.envelope
    return bool(np.abs(misfit).max() < 1e-7)


def _is_visible(shaken: np.ndarray, events: int) -> bool:
    """Whether rounding would show in the doubles of the mean, so that it calls for a polish."""
    change = np.abs((shaken[1:] - shaken[0]).astype(float) / shaken[0].astype(float))
    return not change.max() < VISIBLE_ROUNDING * np.sqrt(events)


def truncated(exact: Reference, order: int, options: Options) -> Reference | None:
    """With fewer roots than the data holds."""
    points, values = exact.solver.points, exact.values
    solver = OdeSolver.of(points, order, options, exact.solver.arithmetic)
    precise_roots = solver.roots(values)
    roots = precise_roots[0].astype(complex)
    clusters, rejected = classify(roots, points.axis, None, options.delta_r, options.delta_i)
    if not clusters:
        return None
    parameters = solver.parameters(values, precise_roots, clusters)
    return Reference(solver, values, roots, clusters, rejected, parameters)


def solved_again(reference: Reference, arithmetic: Arithmetic) -> Reference:
    """The same states, computed with another number of digits."""
    solver = replace(reference.solver, arithmetic=arithmetic)
    roots = solver.roots(reference.values)
    roots = roots[:, assign(reference.roots, roots[0].astype(complex), solver.points.axis)]
    parameters = solver.parameters(reference.values, roots, reference.clusters)
    if reference.needs_polish:
        parameters = solver.polished(reference.model, parameters, reference.values)[0]
    return replace(reference, solver=solver, parameters=parameters)
