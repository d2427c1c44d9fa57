"""The interval of one level in one correlator, or in several that share their states."""

from collections.abc import Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple

import gvar as gv
import numpy as np
from scipy.special import chdtrc, ndtr, stdtrit

from ..data.held_out import cross_fitted_points
from ..data.source import Source
from ..exceptions import ODEError, code_of
from ..fit.diagnostics import BARELY_RESOLVED, FEW_SLICES
from ..fit.fitter import Fitter
from ..ode.axis import NORMAL
from ..ode.linalg import pseudo_inverse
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


class Found(NamedTuple):
    energies: Interval
    row: dict[str, Any]
    """It has the amplitude's interval, the window and its χ², under their titles in a table."""
    ruled_out: str
    """The first windows contradict this assumption, if any."""
    profile: Profile


class Level:
    """The ODE's fit gives the kinds of state, their signs, and the energy to start from."""

    def __init__(
        self, source: Source, fitter: Fitter, fits: list[Solution], term: int, sigmas: float
    ) -> None:
        """The level is the state `term` of the first fit. The others may have further kinds."""
        if fitter.exact or fitter.assumed_noise:
            raise ODEError("bounds need data with noise: initial_fit solves exact data")
        self._source, self._fits, self._term = source, fits, term
        setup, fit = self._setup, self._fit = fitter.setup, fits[0]
        if any(term.multiplicity > 1 for term in fit.terms):
            raise ODEError(
                "the data holds a double pole, or close states with amplitudes of both signs, "
                "which bound nothing: use model_average"
            )
        self.mass, self.error = float(fit.values[self._term]), float(fit.sdev[self._term])
        of_one_fit = (FEW_SLICES, BARELY_RESOLVED)
        self.warnings = [str(text) for text in fit.warnings if code_of(text) not in of_one_fit]
        self._chi2_factor = setup.chi2_factor
        # Errors from few samples are uncertain themselves, as Student's t allows for.
        self._sigmas = float(stdtrit(setup.count - 1, ndtr(sigmas))) if setup.count else sigmas

    @cached_property
    def _other_towers(self) -> Profile:
        """This profile has the widest window, and the states that the threshold says nothing of."""
        points, whitener = self._setup.points, self._setup.whitener * np.sqrt(self._chi2_factor)
        own_signs, nothing = _signs(self._fit)[self._term], np.zeros((0, len(points)))
        profile = Profile(points.axis, whitener, whitener @ points.mean, own_signs, nothing)
        families = {NORMAL}
        for fit in self._fits:
            for term, mass, error, signs in zip(fit.terms, fit.values, fit.sdev, _signs(fit)):
                if term.constant or term.thermal:
                    highest = min(mass + ERRORS * error, (mass + fit.values[fit.ground]) / 2)
                    energies = np.linspace(max(mass - ERRORS * error, 0), highest, BAND)
                    profile = profile.allowing(energies, term.family, signs)
                elif term.family not in families:
                    families.add(term.family)
                    profile = profile.allowing(
                        grid_about(mass, points.axis.step), term.family, signs
                    )
        return profile

    def bounded(
        self, threshold: float, neighbours: Sequence[Interval], with_amplitude: bool
    ) -> Found:
        """The other levels below the threshold lie in the intervals `neighbours`."""
        step, guess = self._setup.axis.step, min(self.mass, threshold)
        bands = [np.linspace(max(low, 0), min(high, threshold), BAND) for low, high in neighbours]
        if not np.isfinite(neighbours).all():
            bands.append(grid_about(self.mass, step))
        profile = self._other_towers.allowing(np.concatenate([grid_above(threshold, step), *bands]))
        size, ruled_out = self._window(profile, guess, RULES.false_alarm / (1 + len(neighbours)))
        profile = profile.leading(size or self._positive_window)
        quality, energies, amplitudes = self._quality(profile, guess), OPEN, OPEN
        if size:
            profile, errors, unseen = self._calibrated(profile)
            rise = self._sigmas**2
            energies, best, least = profile.energies(guess, self.error, (0, threshold), rise)
            if with_amplitude and np.isfinite(energies).all():
                sizes, best_size = profile.amplitudes(energies, errors[1], least + rise)
                lower, upper = _widened(sizes, best_size, self._sigmas * unseen[1])
                amplitudes = (lower, upper) if profile.signs[0] > 0 else (-upper, -lower)
            energies = _widened(energies, best, self._sigmas * unseen[0])
        row = (
            dict(zip(("amplitude_lower", "amplitude_upper"), amplitudes)) if with_amplitude else {}
        )
        window = {"tmin": float(profile.axis.time.min()), "tmax": float(profile.axis.time.max())}
        return Found(energies, row | window | quality, ruled_out, profile)

    @cached_property
    def _any_positive(self) -> Profile:
        """This profile also has normal states at all energies."""
        return self._other_towers.allowing(grid_about(self.mass, self._setup.axis.step))

    @cached_property
    def _positive_window(self) -> int:
        """Return the size of the best of the first windows, judged by positivity alone."""
        sizes = self._setup.sizes

        def score_of(size: int) -> float:
            chi2 = self._any_positive.leading(size).linearised(self.mass)[0] / self._chi2_factor
            return float(score(chi2, 0, cut=sizes[0] - size))

        return min(sizes[: RULES.first_windows], key=score_of)

    def _window(self, profile: Profile, guess: float, false_alarm: float) -> tuple[int, str]:
        """Return the window's size, and the assumption for which it had to start later, if any.

        The size is zero if every window contradicts an assumption.
        """

        def contradicted(size: int) -> str:
            free = self._quality(self._any_positive.leading(size), self.mass)
            if not free["Q"] > false_alarm:
                return "positivity"
            rise = profile.leading(size).linearised(guess)[0] - free["chi2"] * self._chi2_factor
            # One more level would bring its energy and its amplitude.
            return "threshold" if chdtrc(2, max(rise, 0)) < false_alarm else ""

        first = self._positive_window
        if not (cause := contradicted(first)):
            return first, ""
        later = (size for size in self._setup.sizes if size < first and not contradicted(size))
        return next(later, 0), cause

    def _quality(self, profile: Profile, guess: float) -> dict[str, Any]:
        setup, size = self._setup, len(profile.axis)
        chi2, tangent = profile.linearised(guess)
        chi2, dof = chi2 / self._chi2_factor, max(size - len(tangent) - setup.weights.dropped, 0)
        return {"chi2": chi2, "dof": dof, "Q": setup.leading(size).goodness(chi2, dof, tangent)}

    def _calibrated(self, profile: Profile) -> tuple[Profile, np.ndarray, np.ndarray]:
        """Return the profile without the bias of skewed noise, and two pairs of errors.

        Both are for the level's energy and amplitude in a fit of the ODE's states: those that χ²
        implies, and what the data adds to them in quadrature. That is a slow mode of the chain or
        an uncertain factor on the data, which the weights leave out.
        """
        fit, points = self._fit, self._setup.points.take(slice(len(profile.axis)))
        model = Model.of(fit.terms, points.axis)
        parameters = model.parameters(fit.values)
        tangent, slopes = model.at(parameters)[1], model.results_jacobian(parameters)
        by_state = StateTable(fit.terms, slopes.T)
        of_level = np.array([by_state.masses, by_state.amplitudes[:, 0]])[..., self._term]
        solver = of_level @ pseudo_inverse(tangent @ profile.whitener.T)[0]
        held_out = cross_fitted_points(points, self._setup.weights, tangent)
        profile = profile.shifted(held_out.values - points.mean)
        actual = gv.var((solver @ profile.whitener @ held_out).gvars(points, self._source))
        implied = (solver**2).sum(axis=1)
        return profile, np.sqrt(implied), np.sqrt(np.maximum(actual - implied, 0))


def _signs(fit: Solution) -> np.ndarray:
    """Return the signs of the amplitudes, as term × correlator."""
    return np.where(fit.states.amplitudes.T < 0, -1.0, 1.0)


def _widened(interval: Interval, centre: float, error: float) -> Interval:
    below, above = np.hypot(np.array(interval) - centre, error)
    return float(centre - below), float(centre + above)
