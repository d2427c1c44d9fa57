"""The levels of a matrix: each is the dominant state of one optimised correlator.

The correlator of an oscillating level is multiplied by (-1)^t, and that of a backward one runs in
T - t. So in its own correlator every level is a normal state, and all are fitted as any data is.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from operator import attrgetter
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

RETREATS = 0.75 ** np.arange(1, 6)
"""Where a lighter level shows in an optimised correlator, its window is cut to these shares."""


@dataclass(eq=False)
class Level:
    """Making a level fits its optimised correlator, the `source`, with these `options`."""

    vectors: Eigenvectors
    state: int
    """This is its place among the eigenvectors."""
    kind: Term
    """It is this kind of state in the matrix."""
    sign: float
    """Its amplitudes on the diagonal have this sign."""
    source: Source
    options: Options

    def __post_init__(self) -> None:
        self.fitter = Fitter(self.source.measurements, None, self.options)
        self.solution = fit = self.fitter.solution()
        self.first_time = min(fit.axis.time)
        self.last_time = max(fit.axis.time)
        near_t0 = np.clip(self.vectors.reference_time, self.first_time, self.last_time)
        self.term = term = _dominant(fit, near_t0)
        """This is its place among the states of the solution."""
        self.mean = fit.values[term]
        self.sdev = fit.sdev[term]
        self.amplitude = fit.states.amplitudes[0, term]
        self.is_constant = fit.terms[term].constant
        is_simple = all(one.width == 1 for one in fit.terms)
        self.is_sound = fit.noise_free or (is_simple and fit.ground == term and fit.Q > POOR_FIT)
        """The fit is good, has simple poles only, and no level below this one."""

    def refitted(self, **window: Any) -> "Level":
        return replace(self, options=replace(self.options, **window))

    def contradicts(self, mean: float, sdev: float) -> bool:
        """Another analysis has found a mass for this level that disagrees with its own."""
        return abs(mean - self.mean) > DISAGREEMENT * np.hypot(sdev, self.sdev)


def is_determined(mass: Any, lower: list[Any]) -> bool:
    """A tower ends before a level that is too wide, or that blurs with one of the `lower`."""
    return mass.sdev <= RULES.widest_level * mass.mean and stands_apart(mass, lower)


def tower(vectors: Eigenvectors | None, family: int, options: Options) -> Iterator[Level]:
    """Yield normal or oscillating levels for as long as they are determined, if any are solved.

    The ground state of the matrix is never held back, and a refusal of its fit is raised.
    """
    if vectors is None:
        return
    alternates = vectors.alternating(LEAST_SIGNAL if options.oscillating else LINEAR_SIGNAL)
    rates, is_negative = vectors.decay()
    oscillates = family == OSCILLATING
    side = vectors.side
    lower: list[Level] = []
    for state in np.flatnonzero((alternates == oscillates) & (is_negative == oscillates)):
        is_ground = not lower and family == side.family == NORMAL
        # Only the ground state's correlator can be told what lies below it.
        of_level = options if is_ground else replace(options, thermal=None)
        try:
            level = fitted_level(vectors, state, family, of_level)
        except ODEError:
            if is_ground:
                raise
            return
        # A state that is heavier than its eigenvalue allows is noise mixed with other levels.
        heaviest = (rates[state] + 1 / LINEAR_SIGNAL) / side.step
        if lower and level.mean - DISAGREEMENT * level.sdev > heaviest:
            continue
        if not (is_ground or (level.is_sound and is_determined(level, lower))):
            return
        lower.append(level)
        yield level


def fitted_level(vectors: Eigenvectors, state: Any, family: int, options: Options) -> Level:
    """Fit v† H(t) v like any other data, up to where the signal from another source shows.

    What is left of lighter levels grows with time, so the window is cut until the fit is sound.
    Of `options`, only those apply that say how to fit one correlator and are no window.
    """
    side = vectors.side
    times = vectors.clean_times(state)
    values = vectors.optimised[state, : len(times)]
    sign = side.sign
    period = side.period
    if family == OSCILLATING:
        values = values * (-1.0) ** np.rint(times - vectors.reference_time)[:, None]
        sign *= (-1) ** round(vectors.reference_time)
        period *= (-1) ** round(period)
    options = Options(
        tp=period or None,
        symmetric=True if period else None,
        svdcut=options.svdcut,
        thermal=options.thermal,
        # The eigenvector has removed the other tower as far as it can, so none is asked for.
        oscillating=False if options.oscillating is False else None,
    )
    source = side.modes.correlator(times, values, period)
    level = Level(vectors, state, Term(family | side.family), sign, source, options)
    attempts = [level]
    late = RULES.late_start * (times[vectors.ts] + side.step)
    with suppress(ODEError):
        for slices in map(int, RETREATS * np.searchsorted(times, level.last_time)):
            is_good = level.is_sound and level.first_time <= late
            # A shorter window would only hide that a constant does not decay.
            if is_good or level.is_constant or slices <= FEWEST_SLICES:
                break
            level = level.refitted(tmax=times[slices])
            attempts.append(level)
    sound = [one for one in attempts if one.is_sound]
    return min(sound, key=attrgetter("sdev"), default=attempts[0])


def _dominant(solution: Solution, time: float) -> int:
    """Return the lightest normal level with a fair share of the signal at this time."""
    states = solution.central
    normal = [i for i, term in enumerate(states.terms) if term.width == 1 and term.family == NORMAL]
    if not normal:
        raise ODEError("the leading optimised correlator holds no decaying state: check tp")
    signals = abs(states.amplitudes[0] * state_signal(states.masses, time, solution.axis.period[0]))
    # An eigenvector amplifies heavy states at the source, beside which any level can seem faint.
    # A term that is no level must have the largest signal.
    largest = max(signals[normal])
    return next(
        i
        for i in normal
        if signals[i] >= largest * (RULES.dominant_share if states.terms[i].is_level else 1)
    )
