"""The generalised eigenvalue problem of a correlator matrix: its times, sources and plateaus."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from ..exceptions import ODEError
from ..intake.matrix import MatrixLayout
from ..intake.measurements import Measurements
from ..intake.points import Points, Symmetry, fold_points, group_channels
from ..options import Options
from ..selection.sample_checks import few_samples
from ..solving.settled_symmetry import settle_symmetry
from ..statistics.weighting import sample_count
from ..tuning.selection import POOR_FIT
from .eigenvectors import LINEAR_SIGNAL, Eigensystem, Matrices, independent_sources
from .local_mass import ratio_masses
from .plateau import fit_plateau

_LEAST_PIVOT = 2.0
"""The signal to noise below which a direction of C(t0) is pruned."""

_LEAST_LIKENESS = 0.6
_SHORTEST_PLATEAU = 3

_LOOSEST = 0.5
"""The relative doubt about its plateau beyond which an excited state is not reported."""


@dataclass(frozen=True)
class Level:
    """The plateau of one state."""

    mass: float
    gradient: np.ndarray
    """By the elements of the matrix."""
    extra_error: float
    window: tuple[float, float]
    Q: float


@dataclass(frozen=True)
class Principal:
    points: Points
    times: np.ndarray
    t0: float
    ts: float
    period: float
    sign: float
    """The matrix is this times the points."""
    sources: list[int]
    """Those that were not pruned."""
    system: Eigensystem
    effective: np.ndarray
    effective_slopes: np.ndarray
    """State × time: the derivative by the logarithm of the ratio of two eigenvalues."""
    levels: list[Level]
    """Of the leading states."""
    warnings: tuple[str, ...]


def solve_principal(
    data: Measurements, layout: MatrixLayout, options: Options, t0: Any, ts: Any
) -> Principal:
    with np.errstate(all="ignore"):
        points, last, doubts = _folded(data, layout, options)
        times, matrices = _matrices(points, data, last)
        start = _chosen_t0(matrices, times) if t0 is None else _index_of("t0", t0, times[:-1])
        reference = start + 1 if ts is None else _index_of("ts", ts, times)
        if reference <= start:
            raise ODEError(f"ts={ts} is not later than t0={times[start]:g}: raise it")
        sources, pruning = _usable_sources(matrices, start, times[start], layout.srcs)
        system = Eigensystem(matrices.of_sources(sources), start, reference)
        period = float(points.axis.period[0])
        principal = Principal(
            points,
            times,
            float(times[start]),
            float(times[reference]),
            period,
            np.sign(matrices.mean @ points.mean),
            sources,
            system,
            *ratio_masses(system.values, times, period),
            levels=[],
            warnings=(*data.warnings, *doubts, *pruning),
        )
        return _lightest_first(_with_levels(principal, matrices, data, options))


def _folded(
    data: Measurements, layout: MatrixLayout, options: Options
) -> tuple[Points, float, list[str]]:
    """The points at all times, the last time at which the problem makes sense, and warnings."""
    count = len(layout.srcs)
    given = {tuple(sorted(position)) for position in layout.positions.values()}
    for i, j in zip(*np.triu_indices(count)):
        if (i, j) not in given:
            raise ODEError(
                f"the GEVP needs the whole matrix, but the element of {layout.srcs[i]!r} and "
                f"{layout.srcs[j]!r} is missing: add it, or use initial_fit, which can do without"
            )
    grouping = group_channels(data, layout)
    if grouping.pairs is None:
        raise ODEError(
            "the GEVP needs a symmetric matrix, but an element differs from its transpose: check "
            "their normalisation and sign, or pass only one of the two"
        )
    whole = replace(options, tmin=None, tmax=None)
    symmetry, doubts = settle_symmetry(data, layout, whole)
    if len(set(symmetry.periods)) > 1:
        raise ODEError(
            "the GEVP needs one time symmetry for all elements, but they have the periods "
            f"{sorted(set(symmetry.periods))}: give tp=None with a tmax before the backward "
            "signal, or use initial_fit"
        )
    last = abs(symmetry.periods[0]) / 2 or np.inf
    if symmetry.two_sided:
        symmetry, doubts = Symmetry((0.0,) * len(symmetry.periods)), []
        last = last / 2 if options.tmax is None else np.inf
        if options.tmax is None:
            doubts = [
                "the backward signal is no mirror image, and the GEVP ignores it: only "
                f"t ≤ {last:g} was used; give tmax to say how far the forward signal is clean"
            ]
    return fold_points(data, grouping, symmetry, whole), last, doubts


def _matrices(points: Points, data: Measurements, last: float) -> tuple[np.ndarray, Matrices]:
    """At the times that all elements have, and with the sign that makes the diagonal positive."""
    axis, pairs = points.axis, points.grouping.pairs
    assert pairs is not None
    ticks = np.rint(axis.time / axis.step * 1024)
    shared, holders = np.unique(ticks[axis.time <= last + 1e-6 * axis.step], return_counts=True)
    shared = shared[holders == axis.channels]
    if len(shared) < 2:
        raise ODEError("the elements share fewer than two time slices: give all the same times")
    index = np.zeros((len(shared), pairs.max() + 1, pairs.max() + 1), int)
    for (i, j), member in zip(pairs, axis.members):
        index[:, i, j] = index[:, j, i] = member[np.isin(ticks[member], shared)]
    diagonal = points.mean[index.diagonal(axis1=1, axis2=2)]
    sizes = np.abs(diagonal) ** 0.5
    # Rounding gives exact data a noise level too, below which an eigenvalue means nothing.
    floor = np.zeros(len(points))
    floor[index] = 8 * max(data.rounding, 1e-16) * sizes[:, :, None] * sizes[:, None, :]
    negative = (diagonal[: max(len(diagonal) // 4, 2)] < 0).mean() > 0.75
    mean = -points.mean if negative else points.mean
    cov = points.cov * data.inflation + np.diag(floor**2)
    return axis.time[index[:, 0, 0]], Matrices(index, mean, cov)


def _index_of(name: str, time: Any, times: np.ndarray) -> int:
    wanted = float(time) if isinstance(time, Real) else np.nan
    found = np.flatnonzero(np.isclose(times, wanted, rtol=1e-9, atol=1e-9))
    if not len(found):
        raise ODEError(
            f"{name}={time!r} is not a time at which the GEVP can be set up: choose one of "
            f"t = {times[0]:g}…{times[-1]:g}"
        )
    return int(found[0])


def _chosen_t0(matrices: Matrices, times: np.ndarray) -> int:
    """A quarter of the way to where noise swallows the first direction of the matrix."""
    # The slice at the source holds contact terms.
    candidates = np.arange(int(times[0] <= 0 and len(times) > 2), max(len(times) * 2 // 3, 2))
    candidates = candidates[candidates < len(times) - 1]
    for significance in (LINEAR_SIGNAL, _LEAST_PIVOT):
        kept = [independent_sources(matrices, t, significance) for t in candidates.tolist()]
        ranks = np.array(list(map(len, kept)))
        candidates = candidates[ranks == ranks.max()]
    return int(candidates[len(candidates) // 4])


def _usable_sources(
    matrices: Matrices, index: int, time: float, srcs: tuple[Any, ...]
) -> tuple[list[int], list[str]]:
    kept = independent_sources(matrices, index, _LEAST_PIVOT)
    fault = f"C(t0) is not positive definite beyond its errors at t0={time:g}"
    if not kept:
        raise ODEError(f"{fault}, for any source: lower t0, and check the signs of the diagonal")
    pruned = [src for i, src in enumerate(srcs) if i not in kept]
    if not pruned:
        return kept, []
    return kept, [
        f"{fault}, so the sources {pruned} were pruned: lower t0, or take them out of srcs"
    ]


def _with_levels(
    principal: Principal, matrices: Matrices, data: Measurements, options: Options
) -> Principal:
    """Plateaus from the ground state up, as far as the states have one."""
    count = None if data.exact else sample_count(data, principal.points)
    levels: list[Level] = []
    found = []
    for state in range(len(principal.sources)):
        level = _level(principal, state, matrices, count, options)
        if level is None or (levels and level.extra_error > _LOOSEST * level.mass):
            break
        levels.append(level)
        # Without noise every drift is significant, however small.
        if level.Q < POOR_FIT and level.extra_error > (1e-3 if data.exact else 1e-5) * level.mass:
            found.append(
                f"the state near mass {level.mass:.3g} has no plateau (Q = {level.Q:.1g}), so its "
                "error was widened to cover the drift: raise tmin or t0, check tp, or add operators"
            )
    if not levels:
        raise ODEError(
            f"the ground state has too few effective masses above the noise after "
            f"t0={principal.t0:g} to form a plateau: lower t0, widen the window (tmin, tmax), or "
            "gather more samples"
        )
    found += few_samples(data, count)
    return replace(principal, levels=levels, warnings=(*principal.warnings, *found))


def _lightest_first(principal: Principal) -> Principal:
    """At early times, a light state with much contamination can look heavier than the next."""
    levels = principal.levels
    ranked = sorted(range(len(levels)), key=lambda state: levels[state].mass)
    order = [*ranked, *range(len(levels), len(principal.sources))]
    return replace(
        principal,
        system=principal.system.renumbered(order),
        effective=principal.effective[order],
        effective_slopes=principal.effective_slopes[order],
        levels=[levels[state] for state in ranked],
    )


def _level(
    principal: Principal, state: int, matrices: Matrices, count: float | None, options: Options
) -> Level | None:
    system, times, masses = principal.system, principal.times, principal.effective[state]
    relative = np.nan_to_num(system.value_jacobian[state] / system.values[state, :, None], posinf=0)
    noise = np.sqrt(np.abs(((relative @ matrices.cov) * relative).sum(axis=1)))
    clear = (noise < 1 / LINEAR_SIGNAL) & (system.likeness[state] > _LEAST_LIKENESS)
    window = _window(clear, np.isfinite(masses), principal, options)
    fixed = options.tmin is not None
    if len(window) < (1 if fixed else _SHORTEST_PLATEAU):
        return None
    slopes = principal.effective_slopes[state, window, None]
    jacobian = slopes * (relative[window] - relative[window + 1])
    cov = jacobian @ matrices.cov @ jacobian.T
    gap = None if fixed else _gap(principal, state)
    plateau = fit_plateau(times[window], masses[window], cov, count, gap)
    mass, gradient = float(plateau.response @ masses[window]), plateau.response @ jacobian
    # What the GVars of the data do not carry: rounding, and autocorrelation beyond the bins.
    uncarried = gradient @ (matrices.cov - principal.points.cov) @ gradient
    extra = plateau.extra_variance + max(uncarried, 0)
    if plateau.Q < POOR_FIT:
        late = window[plateau.first :]
        excess = np.abs(masses[late] - mass) - np.sqrt(np.diag(cov))[plateau.first :]
        extra += (2 * max(excess.max(), 0)) ** 2
    span = float(times[window[plateau.first]]), float(times[window[-1] + 1])
    return Level(mass, gradient, float(np.sqrt(extra)), span, plateau.Q)


def _window(
    clear: np.ndarray, defined: np.ndarray, principal: Principal, options: Options
) -> np.ndarray:
    """The effective masses from tmin or t0 on, until the first that is lost in the noise."""
    times = principal.times
    slack = 1e-6 * (times[1] - times[0])
    first = principal.t0 if options.tmin is None else options.tmin
    last = np.inf if options.tmax is None else options.tmax
    inside = np.flatnonzero((times[:-1] >= first - slack) & (times[1:] <= last + slack))
    usable = clear[inside] & clear[inside + 1] & defined[inside]
    return inside[np.logical_and.accumulate(usable)]


def _gap(principal: Principal, state: int) -> float:
    """To the next state, or for the highest to the one below; for a lone state, its own mass."""
    masses = principal.effective[:, np.searchsorted(principal.times, principal.t0)]
    gaps = np.abs(np.diff(masses[np.isfinite(masses)]))
    return float(gaps[min(state, len(gaps) - 1)] if len(gaps) else masses[state])
