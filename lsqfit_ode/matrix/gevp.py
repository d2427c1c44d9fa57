"""`gevp`: masses from the plateaus of the principal correlators."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import gvar as gv
import numpy as np
from scipy.sparse import csr_array, vstack

from ..exceptions import ODEError, warn_of
from ..fit.data_checks import few_samples
from ..fit.diagnostics import DISAGREEMENT, UNSEEN
from ..options import Options
from .block_ode import without
from .levels import Level
from .mixing import mixing_errors, order_errors
from .plateaus import plateaus, reference_vectors, sound_levels
from .principal import Principal, shifted
from .problem import CLOSE_LEVELS, Problem
from .result import GEVP


def gevp(
    data: Any,
    t0: float | None = None,
    *,
    ts: float | None = None,
    tp: float | str | None = "auto",
    tdata: Any = None,
    tmin: float | None = None,
    tmax: float | None = None,
    resampled: str | None = None,
    binsize: int | None = None,
    nconf: int | None = None,
    srcs: Sequence[Any] | None = None,
    keyfmt: str = "{s1}{s2}",
    shift: bool | None = None,
    tsrc: Any = None,
    axes: str | None = None,
    snks: Sequence[Any] | None = None,
) -> GEVP:
    """Masses from the generalised eigenvalue problem C(t) v = λ(t) C(t0) v.

    Parameters
    ----------
    data
        A whole source × sink matrix in any form that `initial_fit` takes. An element may stand
        in for its transpose.
    t0 : number, optional
        By default most of the way to where noise swallows a direction of the matrix.
    ts : number, optional
        The time at which the states are told apart and `vectors` are taken; by default one step
        after a given `t0`, or up to twice a chosen one.
        At other times, a state is the one with the most similar eigenvector.
    tmin, tmax : number, optional
        The window of the plateaus, which for each state also ends where its signal does. With
        `tmin`, a mass is one correlated fit of a constant. Without, it is the average over all
        starts from `t0` on (half of a chosen one),
        with and without a decaying correction, and their spread is part of
        its error.
    shift : bool, optional
        Solve for C(t) - C(t + 1), in which a constant cancels. By default if the data holds one
        and `t0` is not given.
    tp, tdata, resampled, binsize, nconf, srcs, keyfmt, tsrc, axes, snks
        As for `initial_fit`. Errors are always propagated linearly.

    Returns
    -------
    GEVP

    Raises
    ------
    ODEError
        If the data is no whole, Hermitian matrix, or the ground state has too little signal.

    Warns
    -----
    ODEWarning
        If sources were pruned because C(t0) is not positive definite, or a plateau is poor.
    """
    given = {k: v for k, v in locals().items() if k not in ("data", "t0", "ts", "shift", "tmin")}
    result = gevp_of(Problem(data, Options(**given)), t0, ts, shift, tmin)
    warn_of(result.warnings)
    return result


def gevp_of(problem: Problem, t0: Any, ts: Any, shift: Any, tmin: Any) -> GEVP:
    options, plain = replace(problem.options, tmin=tmin), problem.source.measurements
    if isinstance(tmin, Mapping) or isinstance(options.tmax, Mapping):
        raise ODEError("the GEVP has one window for all elements: give tmin and tmax as numbers")
    if not isinstance(shift, bool | np.bool_ | None):
        raise ODEError(f"shift={shift!r} is not valid: give True, False or None")
    whole, layout = problem.whole, problem.layout
    assert layout is not None
    last, warning_texts, notes = (
        whole.last_time(options),
        [*plain.warnings, *whole.warnings],
        [*plain.notes, *whole.notes],
    )
    if whole.two_sided and options.tmax is None:
        warning_texts.append(
            "the backward signal is no mirror image, and the GEVP ignores it: only "
            f"t ≤ {last:g} was used; give tmax to say how far the forward signal is clean"
        )
    with np.errstate(all="ignore"):
        levels = _block_levels(problem)
        constant = bool(levels) and problem.block.shift
        shift = constant and t0 is None if shift is None else bool(shift)
        if constant and not shift:
            notes.append("the data seems to hold a constant, which shift=True removes")
        notes += ["a constant was removed by the shift C(t) - C(t + 1)"] * shift
        matrices = without(whole.matrices, whole.excluded)
        matrices = shifted(matrices) if shift else matrices
        modes = matrices.factor.shape[1]
        # Too few samples behind GVars show in the rank of their covariance.
        count = plain.count or (modes + 1 if 2 < modes < (plain.sdev > 0).sum() / 2 else None)
        # An effective mass alone cannot tell a thermal bend from its approach to a plateau.
        ends = [min(float(level.solution.points.axis.time.max()), last) for level in levels]
        ends = ends * (options.tmax is None and tmin is None) + [last] * matrices.size
        gaps = np.diff(sorted(level.mass for level in levels))
        tried, gap = [], gaps.min() if len(gaps) else 0.0
        for vectors, pruning in reference_vectors(matrices, t0, ts, last, layout.srcs, gap):
            principal = Principal(vectors)
            # A late t0 keeps close levels apart, and the plateaus need not wait for it.
            first = matrices.times[vectors.t0] / (2 if t0 is None else 1) if tmin is None else tmin
            flats, drifts = plateaus(principal, first, ends, count, options)
            tried.append((flats, principal, [*pruning, *drifts]))
            if sound_levels(flats) >= max(min(len(flats) - 1, len(levels)), 1):
                break
        flats, principal, found = max(tried, key=lambda attempt: sound_levels(attempt[0]))
        vectors = principal.reference
        # Solving anew at every time keeps distant levels apart.
        states, plain_masses = [flat.state for flat in flats], [flat.mass for flat in flats]
        mixing = mixing_errors(vectors, states, plain_masses, CLOSE_LEVELS)
    if not flats:
        raise ODEError(
            "the ground state has too few effective masses above the noise after t0="
            f"{matrices.times[vectors.t0]:g} to form a plateau at a positive mass: lower t0, "
            "widen the window (tmin, tmax), or gather more samples"
        )
    result = GEVP()
    result._principal, result._source, result._layout = principal, problem.source, layout
    result._rows, result._notes, result._goodness = vectors.rows, tuple(notes), [f.Q for f in flats]
    result._order = [*(flat.state for flat in flats), *range(len(flats), len(vectors.rows))]
    result.srcs, result.shift = layout.srcs, shift
    result.times = matrices.times[
        matrices.times <= (last if whole.two_sided and options.tmax is None else np.inf)
    ]
    result.t0, result.ts = (_tidy(float(matrices.times[i])) for i in (vectors.t0, vectors.ts))
    result.tp = _tidy(whole.matrices.period) or None
    result.windows = [(_tidy(flat.window[0]), _tidy(flat.window[1])) for flat in flats]
    gradients = csr_array(vstack([flat.gradient for flat in flats]))
    masses = problem.source.tied(np.array(plain_masses), gradients)
    extra = np.hypot(mixing, [flat.extra_error for flat in flats])
    normals = problem.source.model_inputs("GEVP", np.array(plain_masses), 2 * len(flats)).gvars
    masses = masses + normals[: len(flats)] * extra
    # A far looser neighbour draws a warning, and does not spoil a level's own error.
    lacking, own = order_errors(masses), gv.sdev(masses)
    result.masses = masses + normals[len(flats) :] * np.minimum(lacking, own)
    found += _uncertain_numbering(np.diff(masses), lacking > own)
    found += _missed_levels(result.masses, levels)
    result.warnings = list(map(str, [*warning_texts, *found, *few_samples(plain, count)]))
    return result


def _block_levels(problem: Problem) -> list[Level]:
    try:
        return [] if problem.source.measurements.exact else problem.block.levels
    except ODEError:
        return []


def _uncertain_numbering(gaps: np.ndarray, spoilt: np.ndarray) -> list[str]:
    swapping = (gv.mean(gaps) < UNSEEN * gv.sdev(gaps)) & (spoilt[1:] | spoilt[:-1])
    return [
        f"the numbering of the levels is uncertain from E{level} on, since a neighbour is loose "
        "enough to change places with it: lower t0, or gather more samples"
        for level in np.flatnonzero(swapping)[:1]
    ]


def _missed_levels(masses: np.ndarray, levels: list[Level]) -> list[str]:
    """A state that the operators barely tell from its neighbour leaves no trace in a plateau."""
    for index, (mass, level) in enumerate(zip(masses, sorted(levels, key=lambda one: one.mass))):
        error = np.hypot(mass.sdev, level.solution.sdev[level.term])
        if mass.mean - level.mass > DISAGREEMENT * error:
            return [
                f"the GEVP may have missed a state: the block ODE puts E{index} lower, at "
                f"{level.mass:.4g}; quote model_average(data), or add operators"
            ]
    return []


def _tidy(time: float) -> float:
    return time if time % 1 else int(time)
