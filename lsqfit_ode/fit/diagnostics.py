"""Warnings about a solution of noisy data: one for each cause, in plain words, with what to try."""

from collections.abc import Iterator

import numpy as np

from ..exceptions import WarningText, code_of
from ..ode.axis import NORMAL
from ..ode.basis import Term
from ..ode.overlaps import overlaps_of
from ..ode.tolerances import TINY
from .candidates import CLEAR, FAINT, POOR_FIT, SHARP, Candidate, best_of
from .objections import LIGHTER, NO_DECAY
from .solution import Solution

PRESENT = 4.0
"""In errors: an amplitude that shows a state to be in one member of a joint fit."""

RIVAL = 5.0
"""In the information criterion: how near to the best a fit counts as its rival, and by how much
one with a lighter state must beat it. Noise does that in 1% of windows."""

DISAGREEMENT = 3.5
"""In errors: the distance of a rival's ground state."""

UNSEEN, LEAST_MASS_TO_ERROR = 2.0, 7.0
"""Amplitude and mass over their errors, below which the ground state is not linear in the data."""

OUTSHONE = 4.0
"""The significance of the next state over that of a ground state which may be noise."""

THERMAL = 100.0
"""The amplitude of the next state over that of the lightest. Local operators reach 30."""

LOOSE_POLE = 0.005
"""Error of a multiple pole's mass × span of times. The splitting that the data allows goes as its
square root, and from here on it is that of ordinary close states. An estimate: four times below
the two false poles of the closure family `both_signs` on seed 2."""

CANCELLING_ROOM = 5
"""Spare points within which states of opposite sign can hide another."""

PLATEAU_SLICES = 8
"""Points above the noise. With fewer, a single fit is over 4σ high in some per cent."""

_UNSTABLE = "unstable"
FEW_SLICES = "few slices"
"""The code of a doubt that an average over towers settles."""


def _unstable(cause: str) -> WarningText:
    return WarningText(f"no stable ground state: {cause}", _UNSTABLE)


def fit_warnings(solution: Solution) -> list[str]:
    if solution.Q >= POOR_FIT:
        return []
    return [
        f"the fit is poor (χ²/dof {solution.chi2:.3g}/{solution.dof}, Q = {solution.Q:.1g}), so "
        "its errors cannot be trusted: raise tmin or the order, and check tp"
    ]


def search_warnings(
    chosen: Candidate, candidates: list[Candidate], quoted: float, slices: int | None
) -> list[str]:
    """What the rival models say about the ground state, whose final error is `quoted`.

    `slices` is the number of points that stand out from the noise, unless the user set the fit.
    """
    family = chosen.terms[chosen.ground].family
    rivals = [c for c in candidates if c.terms[c.ground].family == family and c is not chosen]
    bar = (best_of(candidates) or chosen).score
    causes = _instabilities(chosen, [c for c in rivals if not c.objection], bar, quoted)
    return [
        *_lighter_state(chosen, rivals, bar),
        *_no_room(chosen, max(c.size for c in candidates), slices),
        *map(_unstable, list(causes)[:1]),
    ]


def _lighter_state(chosen: Candidate, rivals: list[Candidate], bar: float) -> list[str]:
    below = chosen.masses[chosen.ground] - FAINT * chosen.mass_errors[chosen.ground]
    lighter = [
        (c.score, mass)
        for c in rivals
        if c.objection in (LIGHTER, NO_DECAY) and c.score < bar - RIVAL
        if c.significance[c.ground] < CLEAR and (mass := c.masses[c.ground]) < below
    ]
    return [
        f"a lighter state is not excluded: one near mass {mass:.2g} improves the fit but is not "
        "significant; look at scan(data), or add samples or other operators"
        for _, mass in sorted(lighter)[:1]
    ]


def _no_room(chosen: Candidate, widest: int, slices: int | None) -> list[str]:
    # A multiple pole counts as the distinct states that it may imitate.
    used = max(chosen.size - chosen.dof, 2 * chosen.order)
    tower = chosen.towers[chosen.terms[chosen.ground].family]
    cancelling = len({chosen.strengths[index] > 0 for index in tower}) > 1
    cramped = (chosen.size <= used + 1 and widest <= used + 2) or (
        cancelling and widest <= used + CANCELLING_ROOM
    )
    if chosen.order > 1 and cramped:
        return [
            f"too few time slices: {widest} points leave no room to look for a state beyond the "
            f"{len(chosen.terms)} found, which may stand for several; widen the window, or add "
            "other operators"
        ]
    sharp = len(tower) > 1 and chosen.resolution > SHARP
    if slices is not None and slices < PLATEAU_SLICES and not sharp:
        text = (
            f"too few time slices: {slices} points above the noise cannot show that excited states "
            "have died out, so the masses may lie high; quote model_average(data), which "
            "allows for them"
        )
        return [WarningText(text, FEW_SLICES)]
    return []


def _instabilities(
    chosen: Candidate, rivals: list[Candidate], bar: float, quoted: float
) -> Iterator[str]:
    ground = chosen.ground
    if chosen.terms[ground].constant:
        return
    mass, error = chosen.masses[ground], chosen.mass_errors[ground]
    tower = chosen.towers[chosen.terms[ground].family]
    own = chosen.significance[ground]
    for above in tower[tower.index(ground) + 1 :][:1]:
        if own < CLEAR and chosen.significance[above] > OUTSHONE * (own + FAINT):
            yield (
                f"the lightest state is faint ({own:.1f}σ) beside the one at mass "
                f"{chosen.masses[above]:.4g}, and may be noise; lower tmax, or add samples"
            )
    advice = "look at scan(data), and quote model_average(data) at most"
    for c in rivals:
        apart = abs(c.masses[c.ground] - mass) / max(error, c.mass_errors[c.ground], TINY)
        # A fit that lacks a state is expected to lie high.
        explained = c.order < chosen.order and c.masses[c.ground] > mass
        if c.score < bar + RIVAL and apart > DISAGREEMENT and not explained:
            other = c.masses[c.ground]
            yield f"another window or order fits as well with mass {other:.4g}; {advice}"
    if own < UNSEEN or mass < LEAST_MASS_TO_ERROR * max(error, quoted):
        yield f"it is barely resolved, and its error is not linear; {advice}"


def structure_warnings(solution: Solution) -> list[str]:
    """Terms that are rarely physical in noisy data."""
    found, terms, ground = [], solution.terms, solution.ground
    if any(term.constant for term in terms):
        found.append(
            "the data holds a constant term, listed in masses as zero and left out of levels: if "
            "you expect none, it is a vacuum or thermal contribution, or tp is wrong"
        )
    if terms[ground].family == NORMAL and any(term.pair for term in terms[:ground]):
        found.append(
            "a complex pair decays more slowly than the lightest of `masses`: see `states`, and "
            "check the data and tp"
        )
    span = np.ptp(solution.points.axis.time)
    if terms[ground].multiplicity > 1 and solution.sdev[ground] * span > LOOSE_POLE:
        found.append(
            "the ground state is a loose multiple pole, which states of opposite sign imitate: if "
            "you expect none, its mass is too high by far more than its error; add other operators"
        )
    if terms[ground : ground + 2] == (Term(), Term()):
        column = sum(term.width for term in terms[:ground])
        own, above = np.abs(solution.coefficients(solution.start)[:, column : column + 2]).T
        own_error, error = solution.coefficients(solution.sdev)[:, column : column + 2].T
        if (THERMAL * np.maximum(own - own_error, own / 2) < above - error).all():
            found.append(
                f"the lightest state may be thermal: its amplitude is {(own / above).max():.0e} of "
                f"that at mass {solution.values[ground + 1]:.4g}, as for a particle that wraps "
                "round the lattice or noise that was made positive; if so, levels[1] is your "
                "ground state, or lower tmax"
            )
    return found


def average_warnings(average: Solution) -> list[str]:
    """An average can have another ground state, or a far looser one, than its best model."""
    ground, said = average.ground, _UNSTABLE in map(code_of, average.warnings)
    loose = average.values[ground] < LEAST_MASS_TO_ERROR * average.sdev[ground]
    if loose and not said and not average.terms[ground].constant:
        return [_unstable("its error is too wide to be linear; look at scan(data), or add samples")]
    return []


def factorises(solution: Solution, pairs: np.ndarray) -> bool:
    """Whether free amplitudes are products of overlaps, within their errors."""
    if not all(term.width == 1 for term in solution.terms):
        return False
    found, errors = (solution.coefficients(x) for x in (solution.values, solution.sdev))
    overlaps, signs = overlaps_of(found, pairs)
    miss = np.abs(found - overlaps[pairs[:, 0]] * overlaps[pairs[:, 1]] * signs)
    agrees = miss <= PRESENT * errors + 1e-6 * np.abs(found).max(axis=1, keepdims=True)
    # In noisy data the heavier states are effective ones, which stand for several.
    return bool(agrees.all() if solution.noise_free else agrees[:, 0].all())
