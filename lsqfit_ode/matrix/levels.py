"""The levels of a matrix: each is the dominant state of one optimised correlator."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from ..data.measurements import Channel
from ..data.source import Source
from ..exceptions import ODEError
from ..fit.candidates import POOR_FIT
from ..fit.diagnostics import RIVAL
from ..fit.exotics import FLAT
from ..fit.fitter import Fitter
from ..fit.objections import LIGHTER, NO_DECAY
from ..fit.solution import Solution
from ..fit.windows import FEWEST_SLICES
from ..ode.axis import NORMAL
from ..ode.model import Model
from ..ode.tolerances import TINY
from ..options import Options
from .block_ode import LOOSEST_LEVEL, Eigenvectors, clear_times
from .hermitian import Hermitian
from .matrices import Matrices

LATE_START = 2.0
"""In units of ts. An optimised correlator that fits only from a later time has a fault before."""

RETREAT, RETREATS = 0.75, 5
"""Where a lighter state or a thermal term shows in an optimised correlator, its window is cut to
this share, at most so often."""

DOMINANT = 0.1
"""The lightest state with this share of the largest signal at ts is the level. A fainter one is
what is left of a lower level."""

FAR_LIGHTER = 3.0
"""A faint state that hardly decays, and is so many times lighter than the next, is thermal."""


@dataclass(frozen=True)
class Level:
    state: int
    """Of the eigenvectors."""
    source: Source
    fitter: Fitter
    solution: Solution
    term: int
    """The level among the states of the solution."""

    @property
    def options(self) -> Options:
        return self.fitter.options

    @property
    def mass(self) -> float:
        return float(self.solution.values[self.term])


def fitted_levels(
    source: Source, whole: Hermitian, vectors: Eigenvectors, options: Options, most: int
) -> list[Level]:
    """Lightest first, for as long as they are determined, and up to `most`."""
    found: list[Level] = []
    for state in range(min(len(vectors.rows), most)):
        channel = Channel((), vectors.matrices.times, 0)
        own = source.derived(channel, vectors.optimised(state))
        try:
            level = _level(state, own, _options_of_one(whole, vectors.matrices, options), vectors)
        except ODEError:
            if not found:
                raise
            break
        loose = level.solution.sdev[level.term] > LOOSEST_LEVEL * level.mass
        if found and (loose or not _is_sound(level)):
            break
        found.append(level)
    return sorted(found, key=lambda level: level.mass)


def holds_constant(source: Source, whole: Hermitian, options: Options) -> bool:
    """Whether the trace does, with each operator in units of its size at the last clear time."""
    matrices = whole.matrices
    count, size = len(matrices.times), matrices.size
    norms = np.abs(matrices.mean[clear_times(matrices)[-1]].diagonal()) + TINY
    trace = kron(eye_array(count), np.diag(1 / norms).reshape(1, size**2)) @ matrices.weights
    own = source.derived(Channel((), matrices.times, 0), csr_array(trace.real))
    try:
        found = Fitter(own.measurements, None, _options_of_one(whole, matrices, options)).solution()
    except ODEError:
        return False
    masses, span = found.values[: len(found.terms)], np.ptp(found.points.axis.time)
    # A constant that is not quite resolved as one shows as a state far lighter than the next.
    levels = masses[[term.family == NORMAL for term in found.terms]]
    flat = len(levels) > 1 and levels[0] * span < FLAT and FAR_LIGHTER * levels[0] < levels[1]
    return any(term.constant for term in found.terms) or bool(
        flat and _dominant(found, matrices.times[min(2, count - 1)]) > 0
    )


def _options_of_one(whole: Hermitian, matrices: Matrices, options: Options) -> Options:
    period = matrices.period or whole.two_sided or None
    return Options(
        tp=period,
        symmetric=None if period is None else not whole.two_sided,
        tmin=options.tmin,
        tmax=options.tmax,
        svdcut=options.svdcut,
        oscillating=options.oscillating,
    )


def _level(state: int, source: Source, options: Options, vectors: Eigenvectors) -> Level:
    """What is left of lighter levels, and thermal terms, grow with time: so the end retreats."""
    times = vectors.matrices.times
    late = LATE_START * (times[vectors.ts] + vectors.matrices.step)
    attempts = list(_attempts(state, source, options, times[vectors.ts], late))
    sound = [level for level in attempts if _is_sound(level)] or attempts[:1]
    return min(sound, key=lambda level: level.solution.sdev[level.term])


def _attempts(
    state: int, source: Source, options: Options, ts: float, late: float
) -> Iterator[Level]:
    data, given = source.measurements, options.tmax is not None
    for attempt in range(1 + RETREATS * (not given)):
        try:
            fitter = Fitter(data, None, options)
            solution = fitter.solution()
            level = Level(state, source, fitter, solution, _dominant(solution, ts))
        except ODEError:
            if not attempt:
                raise
            return
        yield level
        times, first = solution.points.axis.time, data.channels[0].times[0]
        early = times.min() <= late or options.tmin is not None
        tmax = first + data.step * int(RETREAT * (times.max() - first) / data.step)
        if (early and _is_sound(level)) or tmax < first + (FEWEST_SLICES + 1) * data.step:
            return
        options = replace(options, tmax=tmax)


def _dominant(solution: Solution, time: float) -> int:
    """The normal level that gives most of the signal at this time, or at the window's start."""
    axis, terms = solution.points.axis, solution.terms
    model = Model.of(terms, axis)
    nonlinear, linear = model.split(model.parameters(solution.start))
    nearest = int(np.abs(axis.time - time).argmin())
    parts = np.abs(model.basis.evaluate(nonlinear[None])[0][0, :, nearest] * linear[0])
    levels = [i for i, term in enumerate(terms) if term.simple and term.family == NORMAL]
    if not levels:
        raise ODEError("the leading optimised correlator holds no decaying state: check tp")
    largest = max(parts[model.basis.owner == i].sum() for i in levels)
    return next(i for i in levels if parts[model.basis.owner == i].sum() > DOMINANT * largest)


def _is_sound(level: Level) -> bool:
    solution = level.solution
    if solution.noise_free:
        return True
    usual = all(term.width == 1 for term in solution.terms) and solution.ground == level.term
    best, candidates = level.fitter.minimum[0], level.fitter.searched.candidates
    hidden = any(
        c.objection in (LIGHTER, NO_DECAY) and c.score < best.score - 2 * RIVAL for c in candidates
    )
    return usual and solution.Q > POOR_FIT and not hidden
