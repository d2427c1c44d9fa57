"""The average over whole towers of states: its window, and the states that it reports."""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..data.estimate import Estimate
from ..data.held_out import Chi2Term, cross_fitted_posterior
from ..data.points import FIXED_DEPTH
from ..data.weighting import Setup
from ..exceptions import ODEError
from ..fit.fitter import Fitter
from ..ode.axis import Axis
from ..ode.basis import Term
from ..ode.linalg import chance_of, finite, gram_of, square_root, triangular_factor
from ..options import member_at
from ..search.candidates import FAINT, POOR_FIT, best_of
from ..search.score import RULES as SEARCH
from ..search.solution import Solution
from ..search.windows import FEWEST_SLICES
from .assumptions import Assumptions
from .likeness import with_towers_of
from .posterior import Gaussians, Posterior, fitted_components, mixture_factor
from .prior import TowerPrior, amplitude_rows, towers_of

RULES = SimpleNamespace(
    # The prior has so many. With more, the closure families have the same coverage and widths.
    components=64,
    # With a smaller effective number of components, four times as many are fitted.
    enough=8,
    # The effective number of components, (Σw)²/Σw², below which one alone decides the result.
    converged=1.5,
    # A mass is reported if its error is at most this share of what the assumptions alone leave.
    determined=0.6,
    # The probability that data on every second slice is staggered, unless the user rules that
    # out. Its first excited state is then a parity partner.
    partner=0.1,
)

MOST_AMPLITUDES = 72
"""This counts those of all towers and correlators. With more, too few components carry weight."""

CURVE_INPUTS = 16
"""Each correlator's curve has so many model inputs beyond those that it shares with the reported
states. It is smooth, so that these hold all of its variance."""

Name = tuple[Term, int]
"""A state is known by its kind, and by its place among those of that kind."""


@dataclass(frozen=True)
class Towers:
    """The towers are fitted in one window, which is all that `setup` holds."""

    setup: Setup
    fit: Solution
    """The ODE's fit sets the scales of the prior. It may start one slice later."""
    prior: TowerPrior
    posterior: Posterior
    fits: bool
    rivals: Sequence[tuple[float, Solution]] = ()
    """These fits have other kinds of state, and come with their probabilities."""

    @property
    def assumptions(self) -> Assumptions:
        return self.prior.assumptions

    @property
    def gap(self) -> float:
        """The first gap of the ground state's tower is the given one, or else the ODE's."""
        return (self.assumptions.gap or self.prior.ground.gap)[0]

    @property
    def chi2_term(self) -> Chi2Term:
        return Chi2Term(self.setup.weights, len(self.setup.points), self.setup.chi2_factor)

    @property
    def strains_prior(self) -> bool:
        """Towers can fit a lattice artefact, but only with states far from the assumed ones.

        An optimised correlator holds few states, so there it also tells if few components fit.
        """
        parameters = len(self.setup.points) - self.fit.dof
        is_rare = self.assumptions.optimised and self.posterior.effective_count < RULES.enough
        return is_rare or chance_of(self.posterior.prior_chi2, parameters) < POOR_FIT

    @property
    def converged(self) -> bool:
        return self.posterior.effective_count >= RULES.converged


def obstacle(fit: Solution, order: int | None = None) -> str | None:
    """Return the reason why towers make no sense for this fit, if there is one."""
    if fit.noise_free:
        return "the data has no noise"
    if order:
        return "the order is given"
    if not (_is_plain(fit.terms, fit.axis) and any(term.is_level for term in fit.terms)):
        return "the data holds a multiple pole or a complex pair, or only a constant"
    families = {term.family for term in fit.terms if term.is_level}
    states = len(fit.terms) + Assumptions.extra_states * len(families)
    if states * len(amplitude_rows(fit.axis)) > MOST_AMPLITUDES:
        return "there are too many correlators for towers"
    return None


def for_towers(fitter: Fitter) -> Fitter:
    """Return the search from which the towers start.

    A window that the user has set is searched just as `in_window` searches a chosen one. Cancelling
    states imitate a multiple pole or a complex pair, and the towers hold such states. So those fits
    are left out, unless they are far ahead of all others.
    """
    if fitter.exact:
        return fitter
    if len(fitter.setup.sizes) == 1:
        fitter = _narrowed(fitter, fitter.setup.sizes[0])
    fits = fitter.searched.candidates
    plain = [fit for fit in fits if _is_plain(fit.terms, fitter.setup.axis)]
    best, best_plain = best_of(fits), best_of(plain)
    if (
        len(plain) == len(fits)
        or not (best and best_plain)
        or best_plain.score > best.score + 2 * SEARCH.reach
    ):
        return fitter
    chosen = fitter.with_setup(fitter.setup)
    chosen.searched = copy(fitter.searched)
    chosen.searched.candidates = plain
    return chosen


def _is_plain(terms: tuple[Term, ...], axis: Axis) -> bool:
    """Plain terms hold no complex pair, and no multiple pole that the user has not declared."""
    declared = axis.declared_multiplicity
    return not any(term.pair or term.multiplicity > declared for term in terms)


def _narrowed(fitter: Fitter, size: int) -> Fitter:
    """The ODE may leave out the first slice, which would often draw a root of its own."""
    points = fitter.setup.points.take(slice(size))
    later = points.depth > points.depth.min()
    slices = (points.axis.in_channel & later).sum(axis=1).min()
    sizes = [size, int(later.sum())] if slices > FEWEST_SLICES else [size]
    if sizes == fitter.setup.sizes:
        return fitter
    return fitter.with_setup(replace(fitter.setup.window(size), sizes=sizes))


def fit_towers(fitter: Fitter, known: Assumptions, components: int | None = None) -> Towers | None:
    """The window starts one step nearer to the source than that of the ODE's best fit, if the
    towers fit there. Nearer still, lattice artefacts that no tower holds would bend the result
    unnoticed. Where one component alone fits, the first slices hold something else, and up to two
    narrower windows are tried. Return None if no χ² is finite."""
    fitter = for_towers(fitter)
    is_given = fitter.setup.points.depth.min() > FIXED_DEPTH / 2
    sizes, best = fitter.setup.sizes[: 1 if is_given else None], fitter.alternatives[0][1]
    fitted = None
    for size in [size for size in sizes if size >= len(best.points)][-2:]:
        fitted = in_window(fitter, size, known, components) or fitted
        if fitted and fitted.fits and not fitted.strains_prior:
            break
    if fitted is None or fitted.converged or not fitted.fits:
        return fitted
    narrower = [size for size in sizes if size < len(fitted.setup.points)][:2]
    others = (in_window(fitter, size, known, components) for size in narrower)
    return next((one for one in others if one and one.converged and one.fits), fitted)


def in_window(
    fitter: Fitter, size: int, known: Assumptions, components: int | None = None
) -> Towers | None:
    """The ODE is solved anew in the window, so that a user who gives it gets the same result.

    Return None if that finds other kinds of state than in the best of all windows.
    """
    narrow, alternatives = _narrowed(fitter, size), fitter.alternatives
    best = alternatives[0][1]
    with suppress(ODEError):
        anew = for_towers(narrow).alternatives
        if _kinds(anew[0][1]) == _kinds(best):
            alternatives = anew
    (_, fit), *rivals = alternatives
    if fit is best and narrow is not fitter and len(best.points) != size:
        return None
    fitted_with = partial(_fitted, narrow.setup, [fit, best], known)
    count = components or RULES.components
    towers = fitted_with(count)
    if towers and towers.posterior.effective_count < RULES.enough:
        towers = fitted_with(4 * count)
    return towers and replace(towers, rivals=rivals)


def _kinds(fit: Solution) -> set[tuple[Any, ...]]:
    return {(term.family, term.is_level, term.width) for term in fit.terms}


def _fitted(setup: Setup, fits: list[Solution], known: Assumptions, count: int) -> Towers | None:
    """The first of the ODE's `fits` sets the scales. All set the standard: the towers must add no
    more χ² than they add points."""
    points, grouping, rows = setup.points, setup.points.grouping, amplitude_rows(setup.axis)
    towers = towers_of(fits[0], known.optimised)
    if known.like:
        towers = with_towers_of(known.like, towers)
    positive = []
    for channel, _ in rows:
        flag = member_at(known.positive, grouping.paths[grouping.channel_of.index(channel)])
        # The signs of its first few states say nothing of those of a derivative.
        positive.append(bool(flag) if (channel, 1) in rows else flag)
    prior = TowerPrior(towers, rows, positive, known, count)
    posterior = fitted_components(prior, points, setup.whitener * setup.chi2_factor**0.5)
    if posterior is None:
        return None
    chi2 = posterior.chi2 / setup.chi2_factor
    described = all(
        chance_of(setup.chi2_scale * max(chi2 - fit.chi2, 0), len(points) - fit.dof) > POOR_FIT
        for fit in fits
        if len(fit.points) <= len(points)
    )
    return Towers(setup, fits[0], prior, posterior, described)


def may_hide_partners(axis: Axis) -> bool:
    """On even times alone, or odd ones, an oscillating state looks like a normal one."""
    return axis.may_oscillate and axis.step % 2 == 0 and not any(axis.time % 1)


def averaged(towers: Towers, times: np.ndarray) -> tuple[Solution, Estimate, Estimate, np.ndarray]:
    """Return the reported states, the model at these `times` in each channel, the posterior means
    of the prior's modes, and the distribution of each mass.

    The leading columns of the noise belong to the modes. The distribution is (weight, mass, error)
    × state × component.
    """
    setup, fit, axis = towers.setup, towers.fit, towers.setup.axis
    shown = _reported(towers)
    terms = tuple(term for term, _ in shown)
    weights, centres, scatter = _with_rivals(towers, shown, axis.at(times, range(axis.channels)))
    # The quantities before `size` are the results, and the others are the whitened model.
    size = -len(axis)
    mean, whole = weights @ centres[:, :size], gram_of(mixture_factor(weights, centres, scatter))
    cov, with_model = np.hsplit(whole[:size], [size])
    means = cross_fitted_posterior(mean, with_model, whole[size:, size:], [towers.chi2_term])

    reported, modes = len(shown) * (1 + len(towers.prior.rows)), towers.posterior.scatter.shape[2]
    # The ground state comes first, so that it follows the modes most closely.
    ground = [term.is_level for term in terms].index(True)
    order = np.r_[ground, :ground, ground + 1 : len(cov) - modes]
    noise = _model_noise(
        (cov - gram_of(with_model))[np.ix_(order, order)],
        cov[order[:reported], -modes:],
        means.noise[order],
        CURVE_INPUTS * axis.channels,
    )
    # The mass of a constant keeps the error that the fit gave it.
    of_constants = np.zeros(len(order))
    for index, term in enumerate(terms):
        if term.constant:
            of_constants[index] = fit.sdev[fit.terms.index(term)]
    results = replace(means[:-modes], noise=noise[order.argsort()]).with_noise(of_constants)
    states = results[:reported].mapped(partial(in_model_order, terms, axis))

    # The covariance H of the whitened model is also its derivative by the whitened data. Data that
    # follows the assumptions has the covariance (1 - H)⁻¹ and the residuals (1 - H) × data, so χ²
    # has the mean N - tr H. The trace counts the parameters that the data determines.
    variances, directions = np.linalg.eigh(finite(towers.posterior.model_cov))
    parameters = max(round(np.minimum(variances, 1).sum()), 1)
    chi2 = towers.posterior.chi2_of_mean / setup.chi2_factor
    dof = max(len(axis) - parameters - setup.weights.dropped, 0)
    solution = replace(
        fit,
        **vars(states),
        points=setup.points,
        terms=terms,
        start=states.values,
        chi2=chi2,
        dof=dof,
        Q=setup.goodness(chi2, dof, directions[:, -parameters:].T),
        digits=None,
    )
    masses = (centres[:, :size] + (means.values - mean)).T[: len(shown)]
    errors = np.linalg.norm(scatter[:, : len(shown)], axis=2).T
    mixture = np.stack(np.broadcast_arrays(weights, masses, errors))
    return solution, results[reported:], means[-modes:], mixture


def _with_rivals(towers: Towers, shown: list[Name], grid: Axis) -> tuple[np.ndarray, ...]:
    """Return the weights, centres and scatter of the components of all readings of the data.

    Their quantities are the masses and amplitudes of the states that are `shown`, the model on the
    `grid`, the modes, and the whitened model. One that a reading lacks keeps its mean and error.
    """
    known = replace(towers.assumptions, like=None)
    readings = [
        (probability, rival, shown)
        for probability, fit in towers.rivals
        if not obstacle(fit)
        and (rival := _fitted(towers.setup, [fit], known, RULES.components))
        and rival.fits
    ]
    if may_hide_partners(grid):
        # If the first excited state is a partner, each excited level is the next state up.
        next_up = [(term, rank + term.is_level * bool(rank)) for term, rank in shown]
        readings.append((RULES.partner, towers, next_up))
    readings.insert(0, (1 - sum(reading[0] for reading in readings), towers, shown))

    width = 1 + max(one.posterior.scatter.shape[2] for _, one, _ in readings)
    parts: list[tuple[np.ndarray, ...]] = []
    for probability, reading, states in readings:
        prior, posterior = reading.prior, reading.posterior
        quantities = zip(
            _picked(prior, states, posterior.results, posterior.scatter),
            posterior.model_at(prior, grid),
            _picked(prior, towers.prior.names, *posterior.modes),
            (posterior.curves, posterior.curve_scatter),
        )
        centres, scatter = map(np.hstack, quantities)
        scatter = np.pad(scatter, ((0, 0), (0, 0), (0, width - scatter.shape[2])))
        if not parts:
            ours = centres, scatter
        else:
            lacking = np.isnan(centres[0])
            centres[:, lacking] = (towers.posterior.weights @ ours[0])[lacking]
            scatter[:, lacking] = 0
            scatter[:, lacking, -1] = towers.posterior.sdev(ours)[lacking]
        parts.append((probability * posterior.weights, centres, scatter))
    return tuple(map(np.concatenate, zip(*parts)))


def _picked(
    prior: TowerPrior, states: list[Name], centres: np.ndarray, scatter: np.ndarray
) -> Gaussians:
    """Take these `states` from quantities that are row × state. One that is lacking becomes NaN."""
    names = prior.names
    rows = range(0, centres.shape[1], len(names))
    slots = np.array([row + names.index(s) if s in names else -1 for row in rows for s in states])
    return np.where(slots < 0, np.nan, centres[:, slots]), scatter[:, slots]


def _model_noise(
    cov: np.ndarray, with_modes: np.ndarray, added: np.ndarray, of_curves: int
) -> np.ndarray:
    """Return a factor of `cov` + `added` `added`ᵀ, whose leading columns are the prior's modes.

    If the model were linear, a result would follow the modes by its covariance `with_modes` alone.
    The rows of those covariances are made orthonormal in turn, and carry the triangular factor of
    the reported results. So the first follows the modes in the linear direction, with its whole
    model error. What is left of the curves is given by `of_curves` principal components, relative
    to the error at each time, so that no rounding error changes the number of columns.
    """
    reported = len(with_modes)
    leading, rest = np.hsplit(triangular_factor(square_root(cov)), [reported])
    directions, lengths = np.linalg.qr(finite(with_modes.T))
    on_modes = leading @ (directions * np.copysign(1, np.diag(lengths))).T
    count = of_curves + reported * bool(added.size)
    principal = square_root(gram_of(rest) + gram_of(added))[:, -count:]
    # The sign of an eigenvector is arbitrary.
    return np.hstack([on_modes, principal * np.copysign(1, principal[-1])])


def in_model_order(terms: tuple[Term, ...], axis: Axis, results: np.ndarray) -> np.ndarray:
    """Rearrange the first axis from the posterior's order of results to that of a `StateTable`.

    Frequencies are zero, and so are the slopes in a channel of simple poles.
    """
    rows = amplitude_rows(axis)
    masses, *amplitudes = np.split(results, 1 + len(rows))
    by_row, zeros = dict(zip(rows, amplitudes)), 0 * masses
    coefficients = [
        by_row.get((channel, power), zeros)[state]
        for channel in range(axis.channels)
        for state, term in enumerate(terms)
        for power in range(term.width)
    ]
    return np.concatenate([masses, zeros, coefficients])


def _reported(towers: Towers) -> list[Name]:
    """Return the head of each tower that the ODE has found, and the lowest states above it that the
    data determines and shows.

    The amplitude of one state says little, since its neighbours can take its place. So it counts as
    shown if it and those above it add to the data, on the slices where they are clearest.
    """
    prior, posterior, axis = towers.prior, towers.posterior, towers.setup.axis
    errors = posterior.sdev((posterior.results, posterior.scatter))
    # The points are ordered by falling distance from the source.
    earliest = axis.take(slice(-4 * axis.channels, None))
    shown: list[Name] = []
    for state in np.flatnonzero(prior.resolved):
        if prior.rank[state]:
            is_determined = errors[state] <= RULES.determined * prior.mass_errors[state]
            if not is_determined or prior.names[state - 1] not in shown:
                continue
            excess = posterior.model_at(prior, earliest, prior.ladder[:, state])
            if not any(abs(posterior.weights @ excess[0]) > FAINT * posterior.sdev(excess)):
                continue
        shown.append(prior.names[state])
    return shown
