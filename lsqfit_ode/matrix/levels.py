"""The levels of a matrix: each is the dominant state of one optimised correlator.

The correlator of an oscillating level is multiplied by (-1)^t, and that of a backward one runs in
T - t. So in its own correlator every level is a normal state, and all are fitted as any data is.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.source import Source
from ..exceptions import ODEError
from ..fit.diagnostics import DISAGREEMENT
from ..fit.fitter import Fitter
from ..ode.axis import NORMAL, OSCILLATING
from ..ode.basis import Term
from ..options import Options
from ..search.candidates import POOR_FIT
from ..search.solution import Solution
from ..search.windows import FEWEST_SLICES
from .block_ode import Eigenvectors
from .leakage import stands_apart
from .matrices import LEAST_SIGNAL, LINEAR_SIGNAL, RULES, state_signal
from .modes import Modes

RETREATS = 0.75 ** np.arange(1, 6)
"""Where a lighter level shows in an optimised correlator, its window is cut to these shares."""


@dataclass(frozen=True)
class Level:
    vectors: Eigenvectors
    state: int
    """Its place among the eigenvectors."""
    kind: Term
    """What it is in the matrix."""
    sign: float
    """The sign of its amplitudes on the diagonal."""
    source: Source
    """Its optimised correlator."""
    fitter: Fitter
    solution: Solution
    term: int
    """Its place among the states of the solution."""

    @property
    def options(self) -> Options:
        return self.fitter.options

    @property
    def mean(self) -> float:
        return float(self.solution.values[self.term])

    @property
    def sdev(self) -> float:
        return float(self.solution.sdev[self.term])

    @property
    def last_time(self) -> float:
        return float(self.solution.axis.time.max())

    @property
    def is_sound(self) -> bool:
        """The fit is good, has simple poles only, and no level below this one."""
        solution = self.solution
        simple = all(term.width == 1 for term in solution.terms)
        return solution.noise_free or (
            simple and solution.ground == self.term and solution.Q > POOR_FIT
        )

    @property
    def amplitude(self) -> float:
        return self.solution.states.amplitudes[0, self.term]

    def refitted(self, **window: Any) -> "Level":
        fitter = Fitter(self.source.measurements, None, replace(self.options, **window))
        solution = fitter.solution()
        return replace(
            self, fitter=fitter, solution=solution, term=_dominant(solution, self.vectors)
        )


def is_determined(mass: Any, lower: list[Any]) -> bool:
    """A tower ends before a level that is too wide, or that blurs with one of the `lower`."""
    return mass.sdev <= RULES.widest_level * mass.mean and stands_apart(mass, lower)


def tower(modes: Modes, vectors: Eigenvectors, family: int, options: Options) -> Iterator[Level]:
    """Yield normal or oscillating levels for as long as they are determined.

    The ground state of the matrix is never held back, and a refusal of its fit is raised.
    """
    alternates = vectors.alternating(LEAST_SIGNAL if options.oscillating else LINEAR_SIGNAL)
    (rates, signs), lower = vectors.decay(), list[Level]()
    negative, step = signs < 0, vectors.side.step
    members = negative & alternates if family == OSCILLATING else ~negative & ~alternates
    for state in np.flatnonzero(members).tolist():
        is_ground = not lower and family | vectors.side.family == NORMAL
        # Only the ground state's correlator can be told what lies below it.
        of_level = options if is_ground else replace(options, thermal=None)
        try:
            level = fitted_level(modes, vectors, state, family, of_level)
        except ODEError:
            if is_ground:
                raise
            return
        # A state that is heavier than its eigenvalue allows is noise mixed with other levels.
        if (
            lower
            and (level.mean - DISAGREEMENT * level.sdev) * step > rates[state] + 1 / LINEAR_SIGNAL
        ):
            continue
        if not (is_ground or (level.is_sound and is_determined(level, lower))):
            return
        lower.append(level)
        yield level


def optimised_correlator(modes: Modes, vectors: Eigenvectors, state: int, family: int) -> Source:
    """v† H(t) v is data like any other. It ends before the signal from another source shows."""
    count, period = vectors.clean_times(state), vectors.side.period
    times, values = vectors.matrices.times[:count], vectors.optimised[state, :count]
    if family == OSCILLATING:
        values = values * (-1.0) ** np.rint(times - times[vectors.t0])[:, None]
        period *= (-1) ** round(abs(period))
    return modes.correlator(times, values, period)


def fitted_level(
    modes: Modes, vectors: Eigenvectors, state: int, family: int, options: Options
) -> Level:
    """What is left of lighter levels grows with time, so the window is cut until the fit is sound.

    Of `options`, only those apply that say how to fit one correlator and are no window.
    """
    source, side = optimised_correlator(modes, vectors, state, family), vectors.side
    times, tp = vectors.matrices.times, source.implied["tp"]
    options = Options(
        tp=tp,
        symmetric=True if tp else None,
        svdcut=options.svdcut,
        thermal=options.thermal,
        # The eigenvector has removed the other tower as far as it can, so none is asked for.
        oscillating=False if options.oscillating is False else None,
    )
    sign = side.sign * ((-1.0) ** round(times[vectors.t0]) if family == OSCILLATING else 1)
    fitter = Fitter(source.measurements, None, options)
    solution, kind = fitter.solution(), Term(family | side.family)
    attempts = [
        Level(vectors, state, kind, sign, source, fitter, solution, _dominant(solution, vectors))
    ]
    late = RULES.late_start * (times[vectors.ts] + side.step)
    for slices in (RETREATS * np.searchsorted(times, attempts[0].last_time)).astype(int):
        level = attempts[-1]
        is_good = level.is_sound and level.solution.axis.time.min() <= late
        # A shorter window would only hide that a constant does not decay.
        if is_good or level.solution.terms[level.term].constant or slices <= FEWEST_SLICES:
            break
        try:
            attempts.append(level.refitted(tmax=times[slices]))
        except ODEError:
            break
    sound = [level for level in attempts if level.is_sound] or attempts[:1]
    return min(sound, key=lambda level: level.sdev)


def _dominant(solution: Solution, vectors: Eigenvectors) -> int:
    """This normal level gives most of the signal at t0, or at the window's start."""
    axis, terms = solution.axis, solution.terms
    time = np.clip(vectors.matrices.times[vectors.t0], axis.time.min(), axis.time.max())
    normal = [i for i, term in enumerate(terms) if term.width == 1 and term.family == NORMAL]
    if not normal:
        raise ODEError("the leading optimised correlator holds no decaying state: check tp")
    states = solution.central
    parts = state_signal(states.masses, time, axis.period[0])
    signals = {i: abs(states.of(i).item() * parts[i]) for i in normal}
    largest = max(signals.values())
    # An eigenvector amplifies heavy states at the source, beside which any level can seem faint.
    levels = [i for i in normal if terms[i].is_level or signals[i] == largest]
    return next(i for i in levels if signals[i] >= RULES.dominant_share * largest)
