"""Warnings about a solution of noisy data, in plain words and with what to try."""

import numpy as np

from ..core.axis import NORMAL
from ..core.overlaps import overlaps_of
from ..exceptions import Doubt, code_of
from ..intake.autocorrelation import measure_autocorrelation
from ..intake.measurements import Measurements
from ..statistics.setup import Setup
from ..statistics.solution import Solution
from ..tuning.selection import POOR_FIT
from .candidates import Candidate
from .objections import LIGHTER, NO_DECAY

FEW_SAMPLES = 15
_UNSTABLE = "unstable"
_LEAST_MASS_TO_ERROR = 7
_FEW_FOR_MANY_POINTS = 30


def _unstable(cause: str) -> Doubt:
    return Doubt(f"no stable ground state: {cause}", _UNSTABLE)


def ground_index(solution: Solution) -> int:
    """Terms are in standard order, so this is the lightest of the first family, pairs aside."""
    return next((i for i, term in enumerate(solution.terms) if not term.pair), 0)


def fit_warnings(solution: Solution) -> list[str]:
    if solution.Q >= POOR_FIT:
        return []
    return [
        f"the fit is poor (χ²/dof {solution.chi2:.3g}/{solution.dof}, Q = {solution.Q:.1g}), so "
        "its errors cannot be trusted: raise tmin or the order, and check tp"
    ]


def search_warnings(chosen: Candidate, candidates: list[Candidate], quoted: float) -> list[str]:
    """What the rival models say about the ground state, whose final error is `quoted`."""
    ground = chosen.ground
    mass, error = chosen.masses[ground], chosen.mass_errors[ground]
    family = chosen.terms[ground].family
    found = []
    bar = min([c.score for c in candidates if c.objection is None], default=chosen.score)
    rivals = [c for c in candidates if c.terms[c.ground].family == family and c is not chosen]
    lighter = [
        c
        for c in rivals
        if c.objection in (LIGHTER, NO_DECAY)
        and c.score < bar - 5
        and c.significance[c.ground] < 5
        and c.masses[c.ground] < mass - 3 * error
    ]
    if lighter:
        rival = min(lighter, key=lambda c: c.score)
        found.append(
            f"a lighter state is not excluded: one near mass {rival.masses[rival.ground]:.2g} "
            "improves the fit but is not significant; look at scan(data), or add samples or "
            "other operators"
        )
    widest = max(c.size for c in candidates)
    # A multiple pole counts as the distinct states that it may imitate.
    used = max(chosen.size - chosen.dof, 2 * chosen.order)
    tower = chosen.towers[family]
    cramped = chosen.size <= used + 1 and widest <= used + 2
    # States of opposite sign cancel, and can hide each other in a longer window too.
    cancelling = len({chosen.strengths[index] > 0 for index in tower}) > 1 and widest <= used + 5
    if chosen.order > 1 and (cramped or cancelling):
        found.append(
            f"too few time slices: {widest} points leave no room to look for a state beyond the "
            f"{len(chosen.terms)} found, which may stand for several; widen the window, or add "
            "other operators"
        )
    disagreeing = [
        c
        for c in rivals
        if c.objection is None
        and c.score < bar + 5
        and abs(c.masses[c.ground] - mass) > 3.5 * max(error, c.mass_errors[c.ground])
    ]
    if chosen.terms[ground].constant:
        return found
    strength = [chosen.significance[index] for index in tower]
    if len(tower) > 1 and strength[0] < 5 and strength[1] > 4 * strength[0] + 10:
        found.append(
            _unstable(
                f"the lightest state is faint ({strength[0]:.1f}σ) beside the one at mass "
                f"{chosen.masses[tower[1]]:.4g}, and may be noise; lower tmax, or add samples"
            )
        )
    loose = mass < _LEAST_MASS_TO_ERROR * max(error, quoted)
    if disagreeing or chosen.significance[ground] < 2 or loose:
        cause = (
            "another window or order fits as well with mass "
            f"{disagreeing[0].masses[disagreeing[0].ground]:.4g}"
            if disagreeing
            else "it is barely resolved, and its error is not linear"
        )
        found.append(
            _unstable(f"{cause}; look at scan(data), and quote model_average(data) at most")
        )
    return found


def structure_warnings(solution: Solution) -> list[str]:
    """Terms that are rarely physical in noisy data."""
    found = []
    ground = ground_index(solution)
    if any(term.constant for term in solution.terms):
        found.append(
            "the data holds a constant term, listed as a state of mass zero: if you expect none, "
            "it is a vacuum or thermal contribution, or tp is wrong"
        )
    if ground > 0 and solution.terms[ground].family == NORMAL:
        found.append(
            "a complex pair decays more slowly than the lightest of `masses`: see `states`, and "
            "check the data and tp"
        )
    return found


def average_warnings(average: Solution) -> list[str]:
    """An average can have another ground state, or a far looser one, than its best model."""
    found, ground = structure_warnings(average), ground_index(average)
    loose = average.values[ground] < _LEAST_MASS_TO_ERROR * average.sdev[ground]
    said = _UNSTABLE in map(code_of, average.warnings)
    if loose and not said and not average.terms[ground].constant:
        found.append(_unstable("the fits disagree widely about it; look at scan(data)"))
    return found


def factorises(solution: Solution, pairs: np.ndarray) -> bool:
    """Whether free amplitudes are products of overlaps, within their errors."""
    if not all(term.width == 1 for term in solution.terms):
        return False
    found, errors = (solution.coefficients(x).T for x in (solution.values, solution.sdev))
    overlaps, signs = overlaps_of(found.T, pairs)
    products = (overlaps[pairs[:, 0]] * overlaps[pairs[:, 1]] * signs).T
    agrees = np.abs(found - products) <= 4 * errors + 1e-6 * np.abs(found).max(axis=0)
    # In noisy data the heavier states are effective ones, which stand for several.
    return bool(agrees.all() if solution.noise_free else agrees[0].all())


def sample_warnings(setup: Setup, solution: Solution, gradient: np.ndarray) -> list[str]:
    """From each sample's effect on the ground state; `gradient` is its derivative by the points."""
    data, size, found = setup.data, len(solution.points), []
    if setup.count is not None and setup.count < FEW_SAMPLES:
        found.append(
            f"too few samples: with {setup.count:.0f}, the errors are themselves uncertain by "
            f"{(2 * (setup.count - 1)) ** -0.5:.0%} and not Gaussian; gather more, or lower binsize"
        )
    elif data.chain is None and (setup.count or np.inf) < min(_FEW_FOR_MANY_POINTS, size / 3):
        found.append(
            f"too few samples: with {setup.count:.0f} for {size} points, the choice of window and "
            "order is noisy, which the errors leave out; compare with scan(data), or gather more"
        )
    if data.rows is None or data.resampled == "bootstrap" or not gradient.any():
        return found
    by_entry = solution.points.unfold(gradient[None], len(data.mean))[0]
    effects = data.rows @ by_entry
    found += _outlier_warnings(data, effects)
    remaining = _unseen_autocorrelation(data, solution, by_entry)
    if remaining > 1.7 and not data.warnings:
        found.append(
            "autocorrelation: the ground state is still correlated from sample to sample, and its "
            f"error may be {np.sqrt(remaining):.1f} times too small; bin more coarsely (binsize)"
        )
    return found


def _outlier_warnings(data: Measurements, effects: np.ndarray) -> list[str]:
    """The weights learn to ignore one wild sample, so the data itself is looked at too."""
    assert data.rows is not None
    series = np.column_stack([effects, data.rows[:, data.sdev > 0]])
    squares = (series - series.mean(axis=0)) ** 2
    shares = squares / (squares.sum(axis=0) + 1e-300)
    for share, of_what, least in (
        (shares[:, 0], "the ground state's variance", 0.3),
        (shares.mean(axis=1), "the data's variance", 0.5),
    ):
        if share.max() > max(least, 20 / len(share)):
            return [
                f"the errors are not Gaussian: sample {share.argmax() * (data.binsize or 1)} alone "
                f"makes up {share.max():.0%} of {of_what}; check it for an exceptional "
                "configuration"
            ]
    return []


def _unseen_autocorrelation(data: Measurements, solution: Solution, gradient: np.ndarray) -> float:
    """The ground state's variance with the slowest modes, over the variance that we report."""
    rows = data.rows if data.chain is None else data.chain
    assert rows is not None
    effects = rows @ gradient
    slowness = 2 * measure_autocorrelation(effects[:, None], with_tail=True).tau
    if data.chain is None:
        return slowness
    variance = slowness * effects.var(ddof=1) / len(effects)
    return float(variance / (solution.sdev[ground_index(solution)] ** 2 + 1e-300))
