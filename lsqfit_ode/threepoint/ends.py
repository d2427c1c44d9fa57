"""One end of a three-point function: what its two-point functions say of the states there."""

from collections import Counter
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ..average.assumptions import Assumptions
from ..average.towers import Towers, fit_towers, for_towers
from ..data.inputs import Inputs
from ..data.source import Source
from ..exceptions import ODEError, WarningText, code_of, to_report
from ..fit.diagnostics import FEW_SLICES
from ..fit.fitter import Fitter
from ..fit.spectrum import spectrum_from
from ..ode.axis import NORMAL
from ..ode.basis import Term
from ..ode.linalg import invert_lower
from ..ode.tolerances import TINY
from ..options import Options, member_at
from ..results.final import finished
from ..search.solution import Solution
from .arguments import Keys, for_keys
from .cross_checks import forward_signal
from .phases import two_point_signal
from .rules import RULES

Gaussians = tuple[np.ndarray, np.ndarray]
"""Centres as component × quantity, and their derivatives by unit normals z along a last axis."""


class End:
    """The ODE's `fit` of the two-point functions, and the posterior of their `towers`.

    The first of them has the overlaps of the three-point function. `energies`, `overlaps` and
    `oscillating` are those of the ODE's forward states, which run from this end to the current.
    `states` are the forward ones of the towers, and `alternates` says which of those oscillate.
    """

    wrapped: list[int]
    """These of the ODE's forward states also reach the current the long way round the lattice.
    `with_images` finds them for each current."""

    def __init__(self, whole: Source, keys: Keys, known: Assumptions, options: Options) -> None:
        self.keys, name = keys, ", ".join(map(repr, keys))
        self.channels, self.notes, self.warnings = two_point_signal(whole.measurements, keys)
        options = for_keys(options, list(keys))
        options = replace(options, tdata=None, tsrc=None, axes=None, errors="linear")
        paths: list[Keys] = [(key,) for key in keys]
        if len(keys) == 1:
            by_key = {name: options.for_member(name, keys) for name in ("tp", "tmin", "tmax")}
            options, paths = replace(options, **by_key), [()]
            known = replace(known, positive=member_at(known.positive, keys))
        self.source = whole.subset([replace(c, path=p) for c, p in zip(self.channels, paths)])
        try:
            fitter = Fitter(self.source.measurements, None, options)
            fit, self.towers = _solved(fitter, known)
        except ODEError as error:
            raise ODEError(f"two-point function {name}: {error}") from None
        self.fit, self.source.measurements = fit, fitter.data
        self.states, self.alternates = _forward_states(self.towers.prior.terms)
        self.forward, self.oscillating = _forward_states(fit.terms)
        amplitudes = fit.central.amplitudes[0, self.forward]
        self.energies, self.overlaps = fit.start[self.forward], np.sqrt(abs(amplitudes))
        self.sign, self.period = np.sign(amplitudes[0]), float(fit.axis.period[0])
        self.spectrum = finished(spectrum_from(fit, self.source, options), options)
        self.signal = forward_signal(self.source, fit.axis, self.spectrum.levels[0], self.sign)
        self.warnings += [
            text if text in whole.measurements.warnings else WarningText(f"{name}: {text}", code)
            for text in to_report(self.spectrum._description.warnings)
            # The towers make up for a window of few slices.
            if (code := code_of(text)) != FEW_SLICES
        ]

    def model_inputs(self) -> Inputs:
        """These two are the same in every analysis that has these towers, whatever its current."""
        source, posterior = self.source, self.towers.posterior
        if source.inputs is None:
            source = Source(source.measurements, gvars=source.gvars)
        return source.model_inputs("end of a three-point function", posterior.mean[self.states], 2)

    @property
    def resolved(self) -> np.ndarray:
        """These are the places of the ODE's forward states among the `states`."""
        counts = np.bincount(self.oscillating, minlength=2)[self.alternates.astype(int)]
        return np.flatnonzero(self.towers.prior.rank[self.states] < counts)

    @property
    def lines(self) -> np.ndarray:
        """Each line to the current has its place among the `states`. The images come last."""
        return np.append(np.arange(len(self.states)), self.resolved[self.wrapped])

    @cached_property
    def ladder(self) -> np.ndarray:
        """State × step: a mass is that of its tower's head plus its distance from it."""
        unit = np.eye(len(self.states))
        return np.maximum(unit, unit[np.arange(len(unit)) - self.towers.prior.rank[self.states]])

    @cached_property
    def logarithms(self) -> Gaussians:
        """They are those of the `states`' steps, and then of their overlaps √|A|."""
        posterior, count = self.towers.posterior, len(self.states)
        slots = np.append(self.states, len(self.towers.prior.terms) + self.states)
        to_steps = block_diag(np.linalg.inv(self.ladder), np.eye(count))
        values = posterior.results[:, slots] @ to_steps.T + TINY
        slopes = to_steps @ posterior.scatter[:, slots] / values[..., None]
        powers = np.repeat([1, 0.5], count)
        return powers * np.log(np.abs(values)), powers[:, None] * slopes

    @cached_property
    def curves(self) -> Gaussians:
        """They are the model of the two-point functions at their fitted points."""
        posterior, factor = self.towers.posterior, invert_lower(self.towers.chi2_term.whitener)
        return posterior.curves @ factor.T, factor @ posterior.curve_scatter


def _solved(fitter: Fitter, known: Assumptions) -> tuple[Solution, Towers]:
    """Return a fit of the ODE whose states the towers hold, and the towers.

    Left to itself, a single fit may start too late to know the states that reach the current. So
    the one behind the towers is taken, unless the user has set the window.
    """
    narrow, towers = for_towers(fitter), None
    with narrow.explained():
        if not narrow.exact:
            # Only plain exponentials have vertices.
            fits = narrow.searched.candidates
            narrow.searched.candidates = [one for one in fits if _is_plain(one.terms)] or fits
            best = narrow.alternatives[0][1]
            towers = fit_towers(narrow, known, RULES.components) if _is_plain(best.terms) else None
    if towers is None:
        raise ODEError(
            "it is no noisy sum of plain exponentials with a normal ground state: look at "
            "initial_fit of it, and set tmin, tp or order"
        )
    if len(fitter.setup.sizes) == 1:
        fit = fitter.solution()
        if _is_plain(fit.terms) and Counter(fit.terms) <= Counter(towers.prior.terms):
            return fit, towers
    return replace(towers.fit, warnings=best.warnings), towers


def _is_plain(terms: tuple[Term, ...]) -> bool:
    return Term(NORMAL) in terms and all(term.width == 1 for term in terms)


def _forward_states(terms: tuple[Term, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return their places, and whether each oscillates. The ground state comes first. Constants
    and thermal terms do not reach the current."""
    places = np.flatnonzero([term.is_level and not term.backward for term in terms])
    return places, np.array([terms[place].oscillating for place in places])
