"""`gevp` takes masses from the plateaus of the principal correlators."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from ..fit.diagnostics import few_samples
from ..ode.axis import NORMAL
from ..ode.tolerances import TIME_TOLERANCE
from ..options import Options
from ..results.final import analysis, finished
from ..search.candidates import FAINT
from .block import Block, sides_of, until
from .block_ode import Eigenvectors, clear_times, later_time, leading_count, reference_index
from .elements import NotHermitian, WholeMatrix
from .leakage import mixing_errors, order_errors, stands_apart
from .levels import fitted_level
from .matrices import (
    LEAST_SIGNAL,
    LINEAR_SIGNAL,
    RULES,
    BlockMatrices,
    significance,
    state_signal,
)
from .plateaus import SHORTEST_PLATEAU, Plateau, fit_plateau
from .problem import Problem
from .result import GEVP, effective_masses, principal_correlators

_PRUNED = (
    "C(t0) is not positive definite beyond its errors at t0={:g}, so the sources {} were pruned: "
    "lower t0, or take them out of srcs"
)


@analysis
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
    thermal: bool | None = None,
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
        starts from half of `t0` on, of fits with a decaying correction, and their spread is part
        of its error.
    shift : bool, optional
        Solve for C(t) - C(t + 1), in which a constant cancels. By default if the data holds one.
    thermal : bool, optional
        As for `initial_fit`. A thermal term that is not constant is allowed for in the plateaus.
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
    # `tmin` starts the plateaus. It must not cut the early times that give the eigenvectors.
    options = Options.among(locals() | {"tmin": None})
    return gevp_of(Problem(data, options), t0, ts, shift, tmin)


def gevp_of(problem: Problem, t0: Any, ts: Any, shift: Any, tmin: Any) -> GEVP:
    options = problem.options
    data = problem.source.measurements
    if isinstance(tmin, Mapping) or isinstance(options.tmax, Mapping):
        raise ODEError("the GEVP has one window for all elements: give tmin and tmax as numbers")
    Options(tmin=tmin)
    if not isinstance(shift, bool | np.bool_ | None):
        raise ODEError(f"shift={shift!r} is not valid: give True, False or None")
    if options.double_poles:
        raise ODEError("the GEVP has no double poles: leave multiplicity out, or use initial_fit")
    whole = _square_matrix(problem)
    block = problem.sound_block
    shifted = bool(block and block.shift if shift is None else shift)
    # A shift that was asked for along with a thermal term is meant to remove that term.
    thermal = block and block.has_thermal_term and not (shift and options.thermal)
    gaps: Any = np.diff([level.mean for level in block.levels]) if block else []
    # Where the chosen t0 leaves no plateau, an infinite gap asks for the earliest.
    for gap in (min(gaps, default=0.0), np.inf):
        vectors = _reference(whole, shifted, options.tmax, t0, ts, gap)
        if plateaus := _plateaus(problem, vectors, tmin, thermal):
            break
    else:
        raise ODEError(
            "the ground state has too few effective masses above the noise to form a plateau at a "
            "positive mass: lower t0, widen the window (tmin, tmax), or gather more samples"
        )
    # At early times, a light state with much contamination can look heavier than the next.
    order = np.argsort([plateau.mean for plateau in plateaus])
    plateaus = [plateaus[state] for state in order]
    masses = whole.modes.gvars(np.array([plateau.values for plateau in plateaus]))
    means = gv.mean(masses)
    # Solving anew at every time keeps distant levels apart.
    errors = mixing_errors(vectors, order, means, RULES.close_levels)
    if block and shifted:
        errors[0] = np.hypot(errors[0], block.remnant_error)
    normals = problem.source.model_inputs("GEVP", means, 2 * len(means)).gvars.reshape(2, -1)
    masses += normals[0] * np.hypot(errors, [plateau.model_error for plateau in plateaus])
    masses += normals[1] * order_errors(masses)

    vectors = vectors.in_order([*order, *range(len(order), len(vectors.vectors))])
    notes = {
        "a constant was removed by the shift C(t) - C(t + 1)": shifted,
        "the plateaus allow for a thermal term, which bends the effective masses": thermal,
        "the backward states are in model_average": whole.two_sided,
    }
    result = GEVP._of(whole, vectors)._with(
        masses=masses,
        shift=shifted,
        windows=[plateau.window for plateau in plateaus],
        _Q=[plateau.Q for plateau in plateaus],
        _notes=[*whole.notes, *filter(notes.get, notes)],
        warnings=[],
    )
    kept = *result._operators, *whole.matrices.excluded
    lost = [src for i, src in enumerate(whole.srcs) if i not in kept]
    result = result._warned(
        *data.warnings,
        *whole.warnings,
        *([_PRUNED.format(result.t0, lost)] if lost else ()),
        *(_block_warnings(result, block) if block else ()),
        *few_samples(data, whole.modes.count),
    )
    return finished(result, options, t0=t0, ts=ts, shift=shift, tmin=tmin)


def _square_matrix(problem: Problem) -> WholeMatrix:
    if problem.layout is None:
        raise NotHermitian(
            "the GEVP needs a source × sink matrix: pass a mapping with the keys LL, LS, SL and "
            "SS, an array sample × source × sink × time, or name the sources with srcs"
        )
    for first, second in problem.layout.missing():
        raise NotHermitian(
            f"the GEVP needs the whole matrix, but the element of {first!r} and {second!r} is "
            "missing: add it, or use initial_fit, which can do without"
        )
    return problem.whole


def _reference(
    whole: WholeMatrix, shift: bool, tmax: Any, t0: Any, ts: Any, gap: float
) -> Eigenvectors:
    """Solve for the eigenvectors at the user's times, or else at chosen ones.

    Once t0 times the least `gap` between two levels exceeds one, a later t0 only adds noise.
    """
    side = sides_of(whole, shift)[0]
    times = side.times
    if len(times) < 2:
        raise ODEError("the GEVP is left with one time slice: give more, or leave shift out")
    matrices = BlockMatrices(side)

    def index_of(name: str, time: Any, allowed: np.ndarray) -> int:
        distances = abs(allowed - (time if isinstance(time, Real) else np.nan))
        if not distances.min() < TIME_TOLERANCE * side.step:
            raise ODEError(
                f"{name}={time!r} is not a time at which the GEVP can be set up: choose one of "
                f"t = {allowed[0]:g}…{allowed[-1]:g}"
            )
        return distances.argmin()

    if t0 is None:
        clear = clear_times(BlockMatrices(until(side, tmax, shift)))
        first = clear[times[clear] * gap >= 1].min(initial=reference_index(clear, 1))
        later = later_time(matrices, first, clear)
    else:
        first = index_of("t0", t0, times[:-1])
        later = first + 1
    if ts is not None:
        later = index_of("ts", ts, times)
    if later <= first:
        raise ODEError(f"ts={ts} is not later than t0={times[first]:g}: raise it")
    pivots = matrices.usable(first, LEAST_SIGNAL)
    if not pivots:
        raise ODEError(
            f"C(t0) is not positive definite beyond its errors at t0={times[first]:g}, for any "
            "source: lower t0, and check the diagonal's signs"
        )
    return Eigenvectors.of(matrices, pivots, first, later)


def _plateaus(problem: Problem, vectors: Eigenvectors, tmin: Any, thermal: Any) -> list[Plateau]:
    """Each state has one, up to the first whose effective masses are too few or too rough."""
    side = vectors.side
    times = vectors.side.times
    values = principal_correlators(vectors)
    # The last digit of the data gives λ an error too, which grows with the largest eigenvalue.
    norms = abs(vectors.vectors) @ np.sqrt(abs(vectors.matrices.mean[vectors.t0].diagonal()))
    rounding = np.diag(side.rounding * abs(values[..., 0]).max(axis=0))
    at_t0 = effective_masses(values[..., :1], side)[:, vectors.t0, 0]
    # A late t0 keeps close levels apart, and the plateaus need not wait for it.
    first = vectors.reference_time / 2 if tmin is None else tmin
    slack = TIME_TOLERANCE * side.step
    tmax = problem.options.tmax
    found: list[Plateau] = []
    for state, principal in enumerate(values):
        last: Any = vectors.clean_times(state)[-1] if tmax is None else tmax
        terms = np.zeros((len(times), 2))
        if thermal:
            terms += _thermal_term(problem, vectors, state)
        principal = np.hstack([principal, rounding * norms[state] ** 2])
        principal[:, 0] -= terms[:, 0]
        masses = effective_masses(np.hstack([principal, terms]), side)
        clear = significance(principal) > LINEAR_SIGNAL
        kept = np.flatnonzero((times[:-1] >= first - slack) & (times[1:] <= last + slack))
        count = leading_count(clear[kept] & clear[kept + 1] & (masses[kept, 0] > 0))
        if count < (SHORTEST_PLATEAU if tmin is None else 1):
            break
        kept = kept[count - 1 :: -1]
        gap = _gap_above_basis(at_t0, state, abs(first) + side.step) if tmin is None else None
        masses, nuisances = np.hsplit(masses[kept], [-2])
        plateau = fit_plateau(times[kept], masses, nuisances, side.modes, gap)
        if plateau.mean <= 0 or not stands_apart(plateau, found):
            break
        found.append(plateau)
    return found


def _gap_above_basis(masses: np.ndarray, state: int, first: float) -> float:
    """What contaminates a principal correlator lies above the basis, however close its levels.

    States that take longer than half the `first` time to die out would have shown as levels.
    """
    known = masses[np.isfinite(masses)]
    spacing = np.ptp(known) / (len(known) - 1) if len(known) > 1 else masses[state]
    return np.fmax(known.max(initial=0) - masses[state] + spacing, 2 / first)


def _thermal_term(problem: Problem, vectors: Eigenvectors, state: int) -> Any:
    """Return that term in λ(t), and its change if its mass is higher by twice its error.

    They are time × 2, or zero without such a term. Both come from the fit of the state's optimised
    correlator, which has the normalisation of λ.
    """
    side = vectors.side
    options = replace(problem.options, thermal=state == 0 or None)
    try:
        level = fitted_level(vectors, state, NORMAL, options)
    except ODEError:
        return 0
    solution = level.solution
    mass = solution.values[0]
    error = solution.sdev[0]
    kind = solution.terms[0]
    # What is left of lower levels in that correlator is absent from λ.
    below = problem.block.levels[0].mean - (FAINT * error if state else 0)
    if level.term == 0 or not mass < below or kind.is_level or kind.pair:
        return 0
    higher = min(mass + 2 * error, (mass + level.mean) / 2)
    fitted, heavier = (state_signal(one, side.times, side.period) for one in (mass, higher))
    change = heavier * fitted[-1] / heavier[-1] - fitted
    return solution.states.amplitudes[0, 0] * np.transpose([fitted, change])


def _block_warnings(result: GEVP, block: Block) -> list[str]:
    """The block ODE sees what leaves no trace in a plateau."""
    if block.options.oscillating is not False and block.vectors.alternating(LINEAR_SIGNAL).any():
        return [
            "the GEVP has no place for the oscillating states that the data holds, and they "
            "disturb its plateaus: quote model_average(data)"
        ]
    if block.shift and not result.shift:
        return ["the GEVP has kept a constant term, which lowers its masses: leave shift out"]
    return [
        f"the GEVP may have missed a state or added one: the block ODE puts E{rank} at "
        f"{level.mean:.4g}; quote model_average(data), or add operators"
        for rank, (mass, level) in enumerate(zip(result.masses, block.levels))
        if level.contradicts(mass.mean, mass.sdev)
    ][:1]
