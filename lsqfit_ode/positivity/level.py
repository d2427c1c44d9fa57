"""The interval of one level in one correlator, or in several that share their states."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import gvar as gv
import numpy as np
from scipy.special import chdtrc, ndtr, stdtrit

from ..data.held_out import cross_fitted_points
from ..data.source import Source
from ..data.weighting import Setup
from ..exceptions import ODEError
from ..fit.fitter import Fitter
from ..ode.axis import NORMAL
from ..ode.linalg import all_finite, pseudo_inverse
from ..ode.model import Model, StateTable
from ..search.score import score
from ..search.solution import Solution
from .profile import BAND, OPEN, Interval, Profile, grid_about, grid_above

RULES = SimpleNamespace(first_windows=4, false_alarm=0.01)
"""Improved actions break positivity near the source, so the window is the best of the first few.
An assumption is ruled out there if noise would contradict it as strongly, in any level, with this
probability."""

ERRORS = 3
"""The ODE's mass of a state is trusted to within so many of its errors."""

NOT_POSITIVE = (
    "the data rules out positive amplitudes on the first slices, so the interval may miss the "
    "truth: use the same operator at both ends, or give a tmin beyond the reach of the action"
)
MORE_LEVELS = (
    "more levels lie below the threshold than count, so the interval may miss the truth: lower "
    "the threshold, or raise count for a matrix"
)


class Found(NamedTuple):
    energies: Interval
    row: dict[str, Any]
    """It has the amplitude's interval, the window and its χ², under their titles in a table."""
    ruled_out: str
    """This warning names the assumption that the first windows contradict, if any."""
    profile: Profile


class Level:
    """The ODE's fit gives the kinds of state, their signs, and the energy to start from."""

    def __init__(
        self, source: Source, fitter: Fitter, fits: list[Solution], term: int, sigmas: float
    ) -> None:
        """The level is the state `term` of the first fit. The others may have further kinds."""
        if fitter.exact or fitter.assumed_noise:
            raise ODEError("bounds need data with noise: initial_fit solves exact data")
        self.fit = fit = fits[0]
        if any(term.multiplicity > 1 for term in fit.terms):
            raise ODEError(
                "the data holds a double pole, or close states with amplitudes of both signs, "
                "which bound nothing: use model_average"
            )
        self._setup = setup = fitter.setup
        self._source, self._term = source, term
        self.mass, self.error = fit.values[term], fit.sdev[term]
        # Errors from few samples are uncertain themselves, as Student's t allows for.
        self._sigmas = stdtrit(setup.count - 1, ndtr(sigmas)) if setup.count else sigmas
        self._any_energy = grid_about(self.mass, setup.axis.step)
        self._other_towers = _other_towers(setup, fits, _signs(fit)[term])
        """This profile has the widest window, and the states that the threshold says nothing of."""
        self._any_positive = self._other_towers.allowing(self._any_energy)
        """This one also has normal states at all energies."""

        def score_of(size: int) -> float:
            chi2 = self._any_positive.leading(size).linearised(self.mass)[0] / setup.chi2_factor
            return score(chi2, 0, cut=len(setup.points) - size)

        self._first_size = min(setup.sizes[: RULES.first_windows], key=score_of)
        """The best of the first windows has this size. It is judged by positivity alone."""

    def bounded(
        self, threshold: float, neighbours: Sequence[Interval], with_amplitude: bool
    ) -> Found:
        """The other levels below the threshold lie in the intervals `neighbours`."""
        bands = [np.linspace(max(low, 0), min(high, threshold), BAND) for low, high in neighbours]
        if not all_finite(neighbours):
            bands.append(self._any_energy)
        above, guess = grid_above(threshold, self._setup.axis.step), min(self.mass, threshold)
        profile = self._other_towers.allowing(np.concatenate([above, *bands]))
        size, ruled_out = self._window(profile, guess, RULES.false_alarm / (1 + len(neighbours)))
        profile = profile.leading(size or self._first_size)
        times, quality = profile.axis.time, self._quality(profile, guess)
        energies = amplitudes = OPEN
        if size:
            profile, error, unseen = self._calibrated(profile)
            energies, best, chi2 = profile.energies(
                guess, self.error, (0, threshold), self._sigmas**2
            )
            if with_amplitude and all_finite(energies):
                sizes = _widened(*profile.amplitudes(energies, error, chi2), unseen[1])
                amplitudes = sorted(profile.signs[0] * sizes)
            energies = _widened(energies, best, unseen[0])
        ends = zip(("amplitude_lower", "amplitude_upper"), amplitudes if with_amplitude else ())
        row = dict(ends, tmin=times.min(), tmax=times.max(), **quality)
        return Found(energies, row, ruled_out, profile)

    def _window(self, profile: Profile, guess: float, false_alarm: float) -> tuple[int, str]:
        """Return the window's size, and the warning about why it had to start later, if it had to.

        The size is zero if every window contradicts an assumption.
        """

        @cache
        def contradicted(size: int) -> str:
            free = self._quality(self._any_positive.leading(size), self.mass)
            if not free["Q"] > false_alarm:
                return NOT_POSITIVE
            rise = (
                profile.leading(size).linearised(guess)[0] - free["chi2"] * self._setup.chi2_factor
            )
            # One more level would bring its energy and its amplitude.
            return MORE_LEVELS if chdtrc(2, max(rise, 0)) < false_alarm else ""

        first = self._first_size
        sound = (size for size in self._setup.sizes if size <= first and not contradicted(size))
        return next(sound, 0), contradicted(first)

    def _quality(self, profile: Profile, guess: float) -> dict[str, Any]:
        setup, size = self._setup, len(profile.axis)
        chi2, tangent = profile.linearised(guess)
        chi2 /= setup.chi2_factor
        dof = max(size - len(tangent) - setup.weights.dropped, 0)
        return {"chi2": chi2, "dof": dof, "Q": setup.leading(size).goodness(chi2, dof, tangent)}

    def _calibrated(self, profile: Profile) -> tuple[Profile, float, np.ndarray]:
        """Return the profile without the bias of skewed noise, the amplitude's error as χ² implies
        it, and the margins that the intervals of the energy and the amplitude gain in quadrature.

        The errors are those in a fit of the ODE's states. The margins come from a slow mode of the
        chain or an uncertain factor on the data, which the weights leave out.
        """
        fit, points = self.fit, self._setup.points.take(slice(len(profile.axis)))
        model = Model.of(fit.terms, points.axis)
        parameters = model.parameters(fit.values)
        tangent = model.at(parameters)[1]
        by_state = StateTable(fit.terms, model.results_jacobian(parameters).T)
        of_level = by_state.masses[:, self._term], by_state.amplitudes[:, 0, self._term]
        solver = of_level @ pseudo_inverse(tangent @ profile.whitener.T)[0]
        whitened = profile.whitener @ cross_fitted_points(points, self._setup.weights, tangent)
        actual = gv.var((solver @ whitened).gvars(points, self._source))
        implied = (solver**2).sum(axis=1)
        margins = self._sigmas * np.sqrt(np.maximum(actual - implied, 0))
        return replace(profile, target=whitened.values), np.sqrt(implied[1]), margins


def _other_towers(setup: Setup, fits: list[Solution], signs: np.ndarray) -> Profile:
    """Allow each thermal term of the `fits` near its mass, and their other towers anywhere."""
    axis, whitener = setup.axis, setup.whitener * np.sqrt(setup.chi2_factor)
    profile = Profile(axis, whitener, whitener @ setup.points.mean, signs, whitener[:0])
    families = {NORMAL}
    for fit in fits:
        for term, mass, error, signs in zip(fit.terms, fit.values, ERRORS * fit.sdev, _signs(fit)):
            if term.below_levels:
                highest = min(mass + error, (mass + fit.values[fit.ground]) / 2)
                energies = np.linspace(max(mass - error, 0), highest, BAND)
            elif term.family in families:
                continue
            else:
                families.add(term.family)
                energies = grid_about(mass, axis.step)
            profile = profile.allowing(energies, term.family, signs)
    return profile


def _signs(fit: Solution) -> np.ndarray:
    """Return the signs of the amplitudes, as term × correlator."""
    return np.where(fit.states.amplitudes.T < 0, -1.0, 1.0)


def _widened(interval: Interval, centre: float, margin: float) -> Any:
    """Add the margin in quadrature to the distance of each end from the centre."""
    return centre + np.hypot(np.subtract(interval, centre), margin) * [-1, 1]
