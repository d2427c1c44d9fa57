"""Warnings about a solution of noisy data: one for each cause, in plain words, with what to try."""

from collections.abc import Iterable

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
from ..search.ranking import DEGENERATE, LIGHT_TERM, MERGED, light_term, tower_of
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
"""Fits with fewer degrees of freedom are no evidence against that."""

FEW_SAMPLES = 30
"""With fewer, a 2σ interval of Student's t covers less than 94.5%, and weights are noisy."""

UNSEEN_AUTOCORRELATION = 1.7
"""If this factor is missing from the variance of the ground state, a warning says so."""

SHARE_OF_MASS = 0.3
"""A sample with a larger share of the ground state's variance decides its error alone."""

SHARE_OF_DATA = 0.5
"""So does one with this share of the variance of the data, on average over its points."""

OUTLIER = 20.0
"""An outlier must also have so many times its fair share of a variance, which is 4.5σ."""


def _unstable(cause: str, code: str = _UNSTABLE) -> WarningText:
    return WarningText(f"no stable ground state: {cause}", code)


def search_warnings(
    chosen: Candidate, candidates: list[Candidate], quoted: float, slices: int | None
) -> list[str]:
    """What the rival models say about the ground state, whose final error is `quoted`.

    `slices` is the number of points that stand out from the noise, unless the user set the fit.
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
        *_no_room(chosen, max(c.size for c in candidates), slices),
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


def _no_room(chosen: Candidate, widest: int, slices: int | None) -> list[str]:
    # A multiple pole counts as the distinct states that it may imitate.
    used = max(len(chosen.parameters), 2 * chosen.order)
    tower = chosen.towers[chosen.terms[chosen.ground].family]
    cancelling = any(chosen.cancel(tower[0], index) for index in tower)
    cramped = (chosen.size <= used + 1 and widest <= used + 2) or (
        cancelling and widest < used + RULES.few_slices
    )
    if chosen.order > 1 and cramped:
        return [
            f"too few time slices: {widest} points leave no room to look for a state beyond the "
            f"{len(chosen.terms)} found, which may stand for several; widen the window, or add "
            "other operators"
        ]
    sharp = sum(term.is_level for term in chosen.terms) > 1 and chosen.resolution > RULES.sharp
    towers = len({term.oscillating for term in chosen.terms})
    if slices is not None and slices < RULES.plateau_slices * towers and not sharp:
        text = (
            f"too few time slices: {slices} points above the noise cannot show that excited states "
            "have died out, so the masses may lie high; quote model_average(data), which "
            "allows for them"
        )
        return [WarningText(text, FEW_SLICES)]
    return []


def _instability(chosen: Candidate, rivals: list[Candidate], quoted: float) -> list[str]:
    if chosen.terms[chosen.ground].constant:
        return []
    advice = "look at scan(data), and add samples or other operators"
    for c in [c for c in rivals if c.terms[c.ground].is_level and not c.objection]:
        # A fit that lacks a state is expected to lie high.
        explained = c.order < chosen.order and c.ground_mass > chosen.ground_mass
        # A constant is a thermal term with one freedom less, and with an error that is too small.
        explained |= any(t.constant for t in c.terms) and not any(t.constant for t in chosen.terms)
        if chosen.distance_from(c) > DISAGREEMENT and not explained:
            cause = f"another window or order fits as well with mass {c.ground_mass:.4g}"
            return [_unstable(f"{cause}; {advice}")]
    if chosen.ground_mass < RULES.resolved_mass * max(chosen.ground_error, quoted):
        cause = "it is barely resolved, and its error is not linear"
        return [_unstable(f"{cause}; {advice}", BARELY_RESOLVED)]
    return []


def structure_warnings(solution: Solution) -> list[str]:
    """Warn of terms that are rarely physical in noisy data."""
    warnings, terms, ground = [], solution.terms, solution.ground
    if all(term.constant or term.thermal for term in terms):
        warnings.append(
            "the data shows no level, only a constant: subtract the vacuum term, or add samples; "
            "if it rises with a negative energy, fit its inverse"
        )
    if terms[ground].family == NORMAL and any(term.pair for term in terms[:ground]):
        warnings.append(
            "a complex pair decays more slowly than the lightest of `masses`: see `states`, and "
            "check the data and tp; noise makes such a pair of a double pole, for which give "
            "multiplicity=2"
        )
    # Unless its mass is sharp, the data allows a pole the splitting of ordinary close states.
    span = np.ptp(solution.axis.time)
    declared = solution.axis.multiplicity is not None
    if (
        not declared
        and terms[ground].multiplicity > 1
        and solution.sdev[ground] * span * RULES.sharp > 1
    ):
        warnings.append(
            "the ground state was fitted as (A + B t) exp(-M t), which two states of opposite sign "
            "can imitate: if you expect such a term, give multiplicity=2; if not, its mass is too "
            "high by far more than its error, so add other operators"
        )
    return warnings


def average_warnings(average: Solution) -> list[str]:
    """An average can have another ground state, or a far looser one, than its best model."""
    ground = average.ground
    said = any(code_of(text) in (_UNSTABLE, BARELY_RESOLVED) for text in average.warnings)
    loose = average.values[ground] < RULES.resolved_mass * average.sdev[ground]
    if loose and not said and average.terms[ground].is_level:
        return [_unstable("its error is too wide to be linear; look at scan(data), or add samples")]
    return []


def factorises(solution: Solution, pairs: np.ndarray) -> bool:
    """Say whether free amplitudes are products of overlaps, within their errors."""
    if not all(term.width == 1 for term in solution.terms):
        return False
    amplitudes, errors = solution.states.amplitudes, solution.errors.amplitudes
    overlaps, signs = overlaps_of(amplitudes, pairs)
    miss = np.abs(amplitudes - overlaps[pairs[:, 0]] * overlaps[pairs[:, 1]] * signs)
    agrees = miss <= PRESENT * errors + 1e-6 * np.abs(amplitudes).max(axis=1, keepdims=True)
    # In noisy data the heavier states are effective ones, which stand for several.
    return bool(agrees.all() if solution.noise_free else agrees[:, 0].all())


def sharing_warnings(solution: Solution) -> list[str]:
    """Warn of members of a joint fit that no chain of shared states links to the first."""
    grouping = solution.points.grouping
    keys = list(dict.fromkeys(path[:1] for path in grouping.paths))
    if len(keys) < 2 or solution.factorised or keys == [("real",), ("imag",)]:
        return []
    member_of = np.array([[path[:1] == key for path in grouping.paths] for key in keys])
    holds = member_of @ _own_states(solution)[list(grouping.channel_of)]
    # A member that is all noise is no evidence either way.
    known = np.flatnonzero(holds.any(axis=1))
    parts = groups(holds[known] @ holds[known].T)
    return [
        f"{describe(keys[known[part[0]]])} shares no states with {describe(keys[known[0]])}: a "
        "joint fit gains nothing and mixes their spectra; fit them separately, or with fit_many"
        for part in parts[1:2]
    ]


def _own_states(solution: Solution) -> np.ndarray:
    """Channel × term: a channel's ground state, and the states that it measures well.

    A loose excited state of one member will settle on any mass that another member offers.
    """
    states = solution.states
    size, errors = abs(states.coefficients), solution.errors.coefficients
    if solution.noise_free:
        errors = ROUNDING * size.max(axis=1, keepdims=True)
    sigmas = np.maximum.reduceat(size / (errors + TINY), states.starts[:-1], axis=1)
    masses = np.where(sigmas > PRESENT, states.masses, np.inf)
    is_ground = (sigmas > PRESENT) & (masses == masses.min(axis=1, keepdims=True))
    return is_ground | (sigmas > RULES.well_measured)


def few_samples(data: Measurements, count: float | None) -> list[str]:
    """Bins that we chose are few only if the chain is short, which has a warning of its own."""
    if data.chain is not None and data.chain.window > 1:
        count = data.chain.count
    if count is None or count >= FEW_SAMPLES:
        return []
    return [
        f"too few samples: with {count:.0f}, the errors are themselves uncertain by "
        f"{(2 * (count - 1)) ** -0.5:.0%} and not Gaussian, and the choice of window and order is "
        "noisy; gather more, or lower binsize"
    ]


def sample_warnings(setup: Setup, solution: Solution) -> list[str]:
    """They follow from each sample's effect on the ground state."""
    data, gradient = setup.data, solution.jacobian[solution.ground]
    warnings, chain = few_samples(data, setup.count), data.chain
    if data.rows is None or chain is None or data.resampled == "bootstrap" or not gradient.any():
        return warnings
    if solution.fluctuations is None:
        effects = solution.points.fold(data.rows) @ gradient
    else:
        effects = chain.deviations(solution.fluctuations[solution.ground])
    warnings += _outlier_warnings(effects, data.rows[:, data.sdev > 0], chain.given_binsize or 1)
    unseen = of_series(effects).shortfall(chain.window) / chain.widening
    if unseen > UNSEEN_AUTOCORRELATION and not data.warnings:
        warnings.append(
            "autocorrelation: the ground state is still correlated from sample to sample, and its "
            f"error may be {np.sqrt(unseen):.1f} times too small; bin more coarsely (binsize)"
        )
    return warnings


def _outlier_warnings(effects: np.ndarray, rows: np.ndarray, binsize: int) -> list[str]:
    """The weights learn to ignore one wild sample, so the data itself is looked at too."""
    series = np.column_stack([effects, rows])
    squares = (series - series.mean(axis=0)) ** 2
    shares = squares / (squares.sum(axis=0) + TINY)
    for share, of_what, least in (
        (shares[:, 0], "the ground state's variance", SHARE_OF_MASS),
        (shares.mean(axis=1), "the data's variance", SHARE_OF_DATA),
    ):
        if share.max() > max(least, OUTLIER / len(share)):
            return [
                f"the errors are not Gaussian: sample {share.argmax() * binsize} alone "
                f"makes up {share.max():.0%} of {of_what}; check it for an exceptional "
                "configuration"
            ]
    return []


def events_as_configurations(data: Measurements, candidates: Iterable[Candidate]) -> list[str]:
    """Jackknife or bootstrap events scatter far less than configurations, so nothing fits them."""
    if data.rows is None or data.resampled:
        return []
    fits = [(c.chi2 / c.dof, c.order) for c in candidates if c.dof >= EVENTS_DOF]
    lowest = min(fits, default=(0.0, 0))[0]
    # A missing state lets χ² fall steeply with order and window; roughness sets a floor.
    floor = [order for ratio, order in fits if ratio < EVENTS_DOF * lowest]
    if (
        lowest < EVENTS_CHI2 * len(data.rows) + EVENTS_DOF
        or min(len(set(floor)) - 1, len(floor) - EVENTS_DOF) < 1
    ):
        return []
    text = (
        f"the mean is {np.sqrt(lowest):.0f} times rougher than its errors allow, in every window: "
        "if the rows are events and not configurations, pass resampled='jackknife' or "
        "'bootstrap'; otherwise check tp"
    )
    return [WarningText(text, ROOT_CAUSE)]


def thermal_warnings(solution: Solution, asked: bool | None) -> list[str]:
    """Both readings, where a level cannot be told from a term that is none.

    `asked` is the option `thermal`.
    """
    terms, axis, ground = solution.terms, solution.axis, solution.ground
    # The mean over events of a loose state's amplitude is that of its wildest event.
    masses, amplitudes = solution.central.masses, solution.central.amplitudes
    tower = tower_of(terms, masses, terms[ground].family)
    if ground not in tower or (asked is not None and not asked):
        return []
    rank = tower.index(ground)
    causes = (
        "a hadron that wraps round the lattice, a floor of noise or noise that was made positive"
    )
    for index in reversed(tower[:rank]):
        light = light_term(index, tower[rank:], masses, amplitudes, axis)
        if terms[index].constant:
            # The error of its mass is the least mass that the data would have noticed.
            is_sure = asked or light.wraps or solution.sdev[index] * axis.extent < 1
            mass = f"below {FAINT * solution.sdev[index]:.1g}"
        else:
            # Even if asked for, a resolved term of the wrong size may hold a part of a level.
            resolved = masses[index] > RULES.resolved_mass * solution.sdev[index]
            plausible = light.wraps or not (axis.mirrored and resolved)
            is_sure, mass = light.surely_wraps or (asked and plausible), f"{masses[index]:.2g}"
        if not is_sure:
            text = (
                f"a lighter state is not excluded: a term of mass {mass}, with "
                f"{light.amplitude:.1g} of the next amplitude, is listed under thermal, and the "
                f"ground state is near {masses[ground]:.3g}. If that term comes from {causes}, "
                "give thermal=True. If it is a state, it is the ground state: give thermal=False"
            )
            return [WarningText(text, LIGHT_TERM)]
    if terms[ground].is_level and axis.mirrored and masses[ground] * axis.extent < 1:
        text = (
            f"the lightest state may be thermal: at mass {masses[ground]:.2g} it hardly decays, "
            "like a vacuum term, and then the fit shows no level; subtract that term or lower "
            "tmin, and otherwise give thermal=False"
        )
        return [WarningText(text, LIGHT_TERM)]
    if ground != tower[-1]:
        light = light_term(ground, tower[rank + 1 :], masses, amplitudes, axis)
        # A heavy state that dies out at once can have any amplitude, and is no other reading.
        has_plateau = light.crossing > axis.time.min() + FEWEST_SLICES * axis.step
        if light.amplitude < RULES.tiny_amplitude and has_plateau:
            text = (
                f"the lightest state may be thermal: it is listed as the ground state, at mass "
                f"{masses[ground]:.4g}, but has {light.amplitude:.1g} of the next amplitude, as "
                f"for {causes}; if so, the ground state is at {masses[light.partner]:.4g}: give "
                "thermal=True, and otherwise thermal=False"
            )
            return [WarningText(text, LIGHT_TERM)]
    return []
