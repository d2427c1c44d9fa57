"""Warnings about a solution of noisy data: one for each cause, in plain words, with what to try."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ..data.chain import of_series
from ..data.measurements import Measurements, describe
from ..data.weighting import Setup
from ..exceptions import ROOT_CAUSE, WarningText, code_of
from ..ode.axis import NORMAL
from ..ode.linalg import groups
from ..ode.model import overlaps_of
from ..ode.tolerances import TINY
from ..search.candidates import CLEAR, FAINT, Candidate, best_of
from ..search.ranking import DEGENERATE, MERGED, light_term, tower_of
from ..search.score import RULES
from ..search.solution import Solution
from ..search.windows import FEWEST_SLICES

PRESENT = 4.0
"""An amplitude of so many errors shows a state to be in one member of a joint fit."""

DISAGREEMENT = 3.5
"""A rival's ground state disagrees if it lies so many errors away."""

_UNSTABLE = "unstable"
BARELY_RESOLVED = "barely resolved"
"""A warning with this code is about the error of one fit, which an average judges anew."""

FEW_SLICES = "few slices"
"""An average over towers settles a warning with this code."""


ROUNDING = 1e-7
"""This share of a member's largest amplitude stands for the errors of data without noise."""

EVENTS_CHI2 = 0.1
"""Events taken for N configurations raise χ²/dof to N or more. They are suspected if no fit stays
below this share of it."""

EVENTS_DOF = 4
"""Fits with fewer degrees of freedom are no evidence against that suspicion."""

FEW_SAMPLES = 30
"""With fewer samples, weights are noisy and 2σ of Student's t cover less than 94.5%."""

UNSEEN_AUTOCORRELATION = 1.7
"""If this factor is missing from the variance of the ground state, a warning says so."""

SHARE_OF_MASS = 0.3
"""A sample with a larger share of the ground state's variance decides its error alone."""

SHARE_OF_DATA = 0.5
"""So does one with this share of the variance of the data, on average over its points."""

OUTLIER = 20.0
"""An outlier must also have so many times its fair share of a variance, which is 4.5σ."""

NO_FACTORISATION = WarningText(
    "the amplitudes do not factorise into overlaps, so the members were fitted with shared masses "
    "only: check srcs, the normalisation of each member, and for nearly degenerate states",
    "no factorisation",
)


def _unstable(cause: str, code: str = _UNSTABLE) -> WarningText:
    return WarningText(f"no stable ground state: {cause}", code)


def search_warnings(
    chosen: Candidate, candidates: list[Candidate], quoted: float, slices: float
) -> list[str]:
    """Report what the rival models say about the ground state, whose final error is `quoted`.

    So many `slices` stand out from the noise. The number is infinite if the user set the fit.
    """
    family = chosen.terms[chosen.ground].family
    rivals = [c for c in candidates if c.terms[c.ground].family == family and c is not chosen]
    bar = (best_of(candidates) or chosen).score
    doubtful = [
        f"the only fit that describes the data has a doubtful term ({feature}): look at "
        "scan(data), and try another window"
        for feature in chosen.priors
        if feature in DEGENERATE
    ]
    return [
        *doubtful[:1],
        *_lighter_state(chosen, [c for c in rivals if c.score < bar - RULES.rival]),
        *_no_room(chosen, chosen.towers[family], max(c.size for c in candidates), slices),
        *_instability(chosen, [c for c in rivals if c.score < bar + RULES.rival], quoted),
    ]


def _lighter_state(chosen: Candidate, better: list[Candidate]) -> list[str]:
    below = chosen.ground_mass - FAINT * chosen.ground_error
    lighter = [
        (c.score, c.ground_mass)
        for c in better
        if c.ordinary and MERGED not in c.priors and not chosen.has_thermal_term
        if c.significance[c.ground] < CLEAR and c.ground_mass < below
    ]
    return [
        f"a lighter state is not excluded: one near mass {mass:.2g} improves the fit but is not "
        "significant; look at scan(data), or add samples or other operators"
        for _, mass in sorted(lighter)[:1]
    ]


def _no_room(chosen: Candidate, tower: list[int], widest: int, slices: float) -> Iterator[str]:
    """The `tower` is that of the ground state, and the `widest` window has so many points."""
    # A multiple pole counts as the distinct states that it may imitate.
    used = max(len(chosen.parameters), 2 * chosen.order)
    cancelling = any(chosen.cancel(tower[0], index) for index in tower)
    cramped = (chosen.size <= used + 1 and widest <= used + 2) or (
        cancelling and widest < used + RULES.few_slices
    )
    sharp = sum(term.is_level for term in chosen.terms) > 1 and chosen.resolution > RULES.sharp
    towers = len({term.oscillating for term in chosen.terms})
    if chosen.order > 1 and cramped:
        yield (
            f"too few time slices: {widest} points leave no room to look for a state beyond the "
            f"{len(chosen.terms)} found, which may stand for several; widen the window, or add "
            "other operators"
        )
    elif slices < RULES.plateau_slices * towers and not sharp:
        yield WarningText(
            f"too few time slices: {slices} points above the noise cannot show that excited states "
            "have died out, so the masses may lie high; quote model_average(data), which "
            "allows for them",
            FEW_SLICES,
        )


def _instability(chosen: Candidate, rivals: list[Candidate], quoted: float) -> list[str]:
    if chosen.terms[chosen.ground].constant:
        return []
    advice = "look at scan(data), and add samples or other operators"
    for rival in rivals:
        # A fit that lacks a state is expected to lie high.
        explained = rival.order < chosen.order and rival.ground_mass > chosen.ground_mass
        # A constant is a thermal term with one freedom less, and with an error that is too small.
        explained |= any(t.constant for t in rival.terms) and not any(
            t.constant for t in chosen.terms
        )
        is_sound = rival.terms[rival.ground].is_level and not rival.objection
        if is_sound and not explained and chosen.distance_from(rival) > DISAGREEMENT:
            mass = rival.ground_mass
            return [
                _unstable(f"another window or order fits as well with mass {mass:.4g}; {advice}")
            ]
    if chosen.ground_mass < RULES.resolved_mass * max(chosen.ground_error, quoted):
        cause = f"it is barely resolved, and its error is not linear; {advice}"
        return [_unstable(cause, BARELY_RESOLVED)]
    return []


def structure_warnings(solution: Solution) -> Iterator[str]:
    """Warn of terms that are rarely physical in noisy data."""
    terms, axis, ground = solution.terms, solution.axis, solution.ground
    if all(term.below_levels for term in terms):
        yield (
            "the data shows no level, only a constant: subtract the vacuum term, or add samples; "
            "if it rises with a negative energy, fit its inverse"
        )
    if terms[ground].family == NORMAL and any(term.pair for term in terms[:ground]):
        yield (
            "a complex pair decays more slowly than the lightest of `masses`: see `states`, and "
            "check the data and tp; noise makes such a pair of a double pole, for which give "
            "multiplicity=2"
        )
    # Unless its mass is sharp, the data allows a pole the splitting of ordinary close states.
    is_loose = solution.sdev[ground] * np.ptp(axis.time) * RULES.sharp > 1
    if terms[ground].multiplicity > 1 and is_loose and not axis.multiplicity:
        yield (
            "the ground state was fitted as (A + B t) exp(-M t), which two states of opposite sign "
            "can imitate: if you expect such a term, give multiplicity=2; if not, its mass is too "
            "high by far more than its error, so add other operators"
        )


def average_warnings(average: Solution) -> list[str]:
    """An average can have another ground state, or a far looser one, than its best model."""
    ground = average.ground
    said = any(code_of(text) in (_UNSTABLE, BARELY_RESOLVED) for text in average.warnings)
    loose = average.values[ground] < RULES.resolved_mass * average.sdev[ground]
    if loose and not said and average.terms[ground].is_level:
        return [_unstable("its error is too wide to be linear; look at scan(data), or add samples")]
    return []


def checked_for_factorisation(solution: Solution) -> Solution:
    """Check whether amplitudes that were fitted freely are products of overlaps."""
    pairs = solution.points.grouping.pairs
    if pairs is None or NO_FACTORISATION in solution.warnings:
        return solution
    if all(term.width == 1 for term in solution.terms):
        amplitudes, errors = solution.states.amplitudes, solution.errors.amplitudes
        overlaps, signs = overlaps_of(amplitudes, pairs)
        miss = abs(amplitudes - overlaps[pairs].prod(axis=1) * signs)
        agrees = miss <= PRESENT * errors + 1e-6 * abs(amplitudes).max(axis=1, keepdims=True)
        # In noisy data the heavier states are effective ones, which stand for several.
        if np.all(agrees if solution.noise_free else agrees[:, 0]):
            return replace(solution, factorised=True)
    return solution.warned(NO_FACTORISATION)


def sharing_warnings(solution: Solution) -> Iterator[str]:
    """Warn of members of a joint fit that no chain of shared states links to the first."""
    grouping = solution.points.grouping
    members = [path[:1] for path in grouping.paths]
    keys = list(dict.fromkeys(members))
    if len(keys) < 2 or solution.factorised or keys == [("real",), ("imag",)]:
        return
    belongs = [[member == key for member in members] for key in keys]
    holds = belongs @ _own_states(solution).take(grouping.channel_of, axis=0)
    # A member that is all noise is no evidence either way.
    known = [keys[part[0]] for part in groups(holds @ holds.T) if holds[part].any()]
    if len(known) > 1:
        yield (
            f"{describe(known[1])} shares no states with {describe(known[0])}: a "
            "joint fit gains nothing and mixes their spectra; fit them separately, or with fit_many"
        )


def _own_states(solution: Solution) -> np.ndarray:
    """Mark each channel's ground state and the states that it measures well, as channel × term.

    A loose excited state of one member will settle on any mass that another member offers.
    """
    states = solution.states
    size, errors = abs(states.coefficients), solution.errors.coefficients
    if solution.noise_free:
        errors = ROUNDING * size.max(axis=1, keepdims=True)
    sigmas = np.maximum.reduceat(size / (errors + TINY), states.starts[:-1], axis=1)
    lightest = np.where(sigmas > PRESENT, states.masses, np.inf).min(axis=1, keepdims=True)
    return sigmas > np.where(states.masses == lightest, PRESENT, RULES.well_measured)


def few_samples(data: Measurements, count: float | None) -> list[str]:
    """Bins that we chose are few only if the chain is short, which has a warning of its own."""
    if data.chain and data.chain.window > 1:
        count = data.chain.count
    if count is None or count >= FEW_SAMPLES:
        return []
    return [
        f"too few samples: with {count:.0f}, the errors are themselves uncertain by "
        f"{(2 * (count - 1)) ** -0.5:.0%} and not Gaussian, and the choice of window and order is "
        "noisy; gather more, or lower binsize"
    ]


def sample_warnings(setup: Setup, solution: Solution) -> Iterator[str]:
    """Warn of what shows in each sample's effect on the ground state."""
    data, gradient = setup.data, solution.jacobian[solution.ground]
    yield from few_samples(data, setup.count)
    rows, chain = data.rows, data.chain
    if rows is None or not chain or data.resampled == "bootstrap" or not gradient.any():
        return
    if solution.fluctuations is None:
        effects = solution.points.fold(rows) @ gradient
    else:
        effects = chain.deviations(solution.fluctuations[solution.ground])
    # The weights learn to ignore one wild sample, so the data itself is looked at too.
    series = np.column_stack([effects, rows[:, data.sdev > 0]])
    squares = (series - series.mean(axis=0)) ** 2
    shares = squares / (squares.sum(axis=0) + TINY)
    for share, of_what, least in (
        (shares[:, 0], "the ground state's variance", SHARE_OF_MASS),
        (shares.mean(axis=1), "the data's variance", SHARE_OF_DATA),
    ):
        if share.max() > max(least, OUTLIER / len(share)):
            sample = share.argmax() * (chain.given_binsize or 1)
            yield (
                f"the errors are not Gaussian: sample {sample} alone makes up {share.max():.0%} "
                f"of {of_what}; check it for an exceptional configuration"
            )
            break
    unseen = of_series(effects).shortfall(chain.window) / chain.widening
    if unseen > UNSEEN_AUTOCORRELATION and not data.warnings:
        yield (
            "autocorrelation: the ground state is still correlated from sample to sample, and its "
            f"error may be {np.sqrt(unseen):.1f} times too small; bin more coarsely (binsize)"
        )


def events_as_configurations(data: Measurements, candidates: Iterable[Candidate]) -> Iterator[str]:
    """Jackknife or bootstrap events scatter far less than configurations, so nothing fits them."""
    fits = [(c.chi2 / c.dof, c.order) for c in candidates if c.dof >= EVENTS_DOF]
    if data.rows is None or data.resampled or not fits:
        return
    lowest = min(fits)[0]
    # A missing state lets χ² fall steeply with order and window; roughness sets a floor.
    orders = [order for ratio, order in fits if ratio < EVENTS_DOF * lowest]
    is_floor = len(orders) > EVENTS_DOF and len(set(orders)) > 1
    if is_floor and lowest >= EVENTS_CHI2 * len(data.rows) + EVENTS_DOF:
        yield WarningText(
            f"the mean is {np.sqrt(lowest):.0f} times rougher than its errors allow, in every "
            "window: if the rows are events and not configurations, pass resampled='jackknife' or "
            "'bootstrap'; otherwise check tp",
            ROOT_CAUSE,
        )


def thermal_doubt(solution: Solution, asked: bool | None) -> str | None:
    """Give both readings where a level cannot be told from a term that is none.

    `asked` is the option `thermal`.
    """
    terms, axis, ground = solution.terms, solution.axis, solution.ground
    # The mean over events of a loose state's amplitude is that of its wildest event.
    masses, amplitudes = solution.central.masses, solution.central.amplitudes
    tower = tower_of(terms, masses, terms[ground].family)
    if ground not in tower or asked not in (None, True):
        return None
    rank, ground_mass = tower.index(ground), masses[ground]
    causes = (
        "a hadron that wraps round the lattice, a floor of noise or noise that was made positive"
    )
    for index in reversed(tower[:rank]):
        light = light_term(index, tower[rank:], masses, amplitudes, axis)
        error = solution.sdev[index]
        if terms[index].constant:
            # The error of its mass is the least mass that the data would have noticed.
            is_sure = asked or light.wraps or error * axis.extent < 1
            mass = f"below {FAINT * error:.1g}"
        else:
            # Even if asked for, a resolved term of the wrong size may hold a part of a level.
            resolved = axis.mirrored and masses[index] > RULES.resolved_mass * error
            is_sure = light.surely_wraps or (asked and (light.wraps or not resolved))
            mass = f"{masses[index]:.2g}"
        if not is_sure:
            return (
                f"a lighter state is not excluded: a term of mass {mass}, with "
                f"{light.amplitude:.1g} of the next amplitude, is listed under thermal, and the "
                f"ground state is near {ground_mass:.3g}. If that term comes from {causes}, "
                "give thermal=True. If it is a state, it is the ground state: give thermal=False"
            )
    if terms[ground].is_level and axis.mirrored and ground_mass * axis.extent < 1:
        return (
            f"the lightest state may be thermal: at mass {ground_mass:.2g} it hardly decays, "
            "like a vacuum term, and then the fit shows no level; subtract that term or lower "
            "tmin, and otherwise give thermal=False"
        )
    if heavier := tower[rank + 1 :]:
        light = light_term(ground, heavier, masses, amplitudes, axis)
        # A heavy state that dies out at once can have any amplitude, and is no other reading.
        has_plateau = light.crossing > axis.time.min() + FEWEST_SLICES * axis.step
        if light.amplitude < RULES.tiny_amplitude and has_plateau:
            return (
                f"the lightest state may be thermal: it is listed as the ground state, at mass "
                f"{ground_mass:.4g}, but has {light.amplitude:.1g} of the next amplitude, as "
                f"for {causes}; if so, the ground state is at {masses[light.partner]:.4g}: give "
                "thermal=True, and otherwise thermal=False"
            )
    return None
