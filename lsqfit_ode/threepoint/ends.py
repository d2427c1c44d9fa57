"""One end of a three-point function: what its two-point functions say of the states there."""

from collections import Counter
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..average.assumptions import Assumptions
from ..average.posterior import Gaussians
from ..average.towers import Towers, fit_towers, for_towers
from ..data.inputs import Inputs
from ..data.source import Source
from ..exceptions import ODEError, WarningText, code_of, to_report
from ..fit.diagnostics import FEW_SLICES
from ..fit.fitter import Fitter
from ..fit.spectrum import spectrum_from
from ..ode.basis import Term
from ..ode.linalg import invert_lower
from ..ode.tolerances import TINY
from ..options import PER_CORRELATOR, Options, member_at
from ..results.final import finished
from ..search.solution import Solution
from .arguments import Keys, for_keys
from .phases import two_point_signal
from .rules import RULES


class End:
    """One end has the ODE's `fit` of its two-point functions, and the posterior of their `towers`.

    The first of those functions has the overlaps of the three-point function. Only forward states
    run from the end to the current.

    Attributes
    ----------
    forward, oscillating, energies, overlaps
        The places of the ODE's forward states among its terms, and what they are.
    states, alternates
        The places of the towers' forward states, and whether each oscillates.
    period
        It is zero unless the states have mirror images.
    wrapped
        These of the ODE's forward states also reach the current the long way round the lattice.
        `with_images` finds them for each current.
    """

    wrapped: list[int]

    def __init__(self, whole: Source, keys: Keys, known: Assumptions, options: Options) -> None:
        self.keys = keys
        self.channels, self.notes, self.warnings = two_point_signal(whole.measurements, keys)
        options = replace(
            for_keys(options, keys), tdata=None, tsrc=None, axes=None, errors="linear"
        )
        depth = 1
        if len(keys) == 1:
            # A single correlator and its settings go without their key.
            depth = 0
            options = replace(options, **{n: options.for_member(n, keys) for n in PER_CORRELATOR})
            known = replace(known, positive=member_at(known.positive, keys))
        channels = [replace(channel, path=channel.path[:depth]) for channel in self.channels]
        self.source = source = whole.subset(channels)
        name = ", ".join(map(repr, keys))
        try:
            fitter = Fitter(source.measurements, None, options)
            fit, self.towers = _solved(fitter, known)
        except ODEError as error:
            raise ODEError(f"two-point function {name}: {error}") from None
        self.fit = fit
        source.measurements = fitter.data
        self.states, self.alternates = _forward_states(self.towers.prior.terms)
        self.forward, self.oscillating = _forward_states(fit.terms)
        amplitudes = fit.central.amplitudes[0, self.forward]
        self.energies = fit.start[self.forward]
        self.overlaps = abs(amplitudes) ** 0.5
        self.sign = np.sign(amplitudes[0])
        self.period = fit.axis.period[0] * fit.axis.mirrored
        self.spectrum = finished(spectrum_from(fit, source, options), options)
        self.warnings += [
            text if text in whole.measurements.warnings else WarningText(f"{name}: {text}", code)
            for text in to_report(self.spectrum._description.warnings)
            # The towers make up for a window of few slices.
            if (code := code_of(text)) != FEW_SLICES
        ]

    def model_inputs(self) -> Inputs:
        """These two are the same in every analysis that has these towers, whatever its current."""
        source = self.source
        if source.inputs is None:
            source = Source(source.measurements, gvars=source.gvars)
        masses = self.towers.posterior.mean[self.states]
        return source.model_inputs("end of a three-point function", masses, 2)

    @property
    def resolved(self) -> np.ndarray:
        """These are the places of the ODE's forward states among the `states`."""
        prior = self.towers.prior
        is_resolved = prior.rank < list(map(self.fit.terms.count, prior.terms))
        return np.flatnonzero(is_resolved[self.states])

    @property
    def lines(self) -> np.ndarray:
        """Each line to the current has its place among the `states`. The images come last."""
        return np.r_[: len(self.states), self.resolved[self.wrapped]]

    @cached_property
    def logarithms(self) -> Gaussians:
        """Each line has three: of the mass of its tower's head, of its gap to that head, and of its
        overlap √|A|. They are laid out as component × line × 3."""
        prior, posterior = self.towers.prior, self.towers.posterior
        states = self.states[self.lines]
        results = np.dstack([posterior.results, posterior.scatter])
        masses, heads = results[:, states], results[:, states - prior.rank[states]]
        parts = np.stack([heads, masses - heads, results[:, len(prior.terms) + states]], axis=2)
        values = parts[..., 0] + TINY
        powers = [1, 1, 0.5]
        return powers * np.log(abs(values)), (powers / values)[..., None] * parts[..., 1:]

    @property
    def ground(self) -> list[np.ndarray]:
        """These `Gaussians` are the logarithms of the ground state's mass and overlap."""
        return [table[:, 0, ::2] for table in self.logarithms]

    @cached_property
    def curves(self) -> Gaussians:
        """They are the model of the two-point functions at their fitted points."""
        posterior = self.towers.posterior
        factor = invert_lower(self.towers.chi2_term.whitener)
        return posterior.curves @ factor.T, factor @ posterior.curve_scatter


def _solved(fitter: Fitter, known: Assumptions) -> tuple[Solution, Towers]:
    """Return a fit of the ODE whose states the towers hold, and the towers.

    Left to itself, a single fit may start too late to know the states that reach the current. So
    the one behind the towers is taken, unless the user has set the window.
    """
    narrow = for_towers(fitter)
    towers = None
    with narrow.explained():
        if not narrow.exact:
            # Only plain exponentials have vertices.
            fits = narrow.searched.candidates
            narrow.searched.candidates = [one for one in fits if _is_plain(one.terms)] or fits
            best = narrow.alternatives[0][1]
            if _is_plain(best.terms):
                towers = fit_towers(narrow, known, RULES.components)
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
    """Plain terms are simple exponentials, and one of them is a normal level."""
    return Term() in terms and all(term.width == 1 for term in terms)


def _forward_states(terms: tuple[Term, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return their places, and whether each oscillates. The ground state comes first. Constants
    and thermal terms do not reach the current."""
    places = np.flatnonzero([term.is_level and not term.backward for term in terms])
    return places, np.array([terms[place].oscillating for place in places])
