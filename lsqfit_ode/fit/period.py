"""Decide between time symmetries by fitting, where mirror pairs cannot."""

from dataclasses import replace

import numpy as np

from ..data.measurements import Measurements
from ..data.points import Symmetry, fold_points, group_channels
from ..data.weighting import Setup
from ..ode.tolerances import TINY
from ..options import Options
from .candidates import Candidate, best_of
from .exotics import EXOTIC_MARGIN
from .search import rough_search, search
from .symmetry import FOLDED, ODD_PERIOD, Hypothesis, contradictions
from .windows import ROUGH_WINDOWS, window_sizes, without_tail

ALIKE, APART = 4.0, 2.0
"""Two symmetries that fit alike within the first, with masses further apart in errors than the
second, draw a warning."""

_Fit = tuple[float, Hypothesis, Candidate | None]
"""A hypothesis between its score and its best model."""


def decide_symmetry(
    data: Measurements, choices: list[Hypothesis], options: Options
) -> tuple[Symmetry, list[str]]:
    """Returns the choice, and warnings if it is in doubt."""
    if len(choices) == 1:
        return choices[0].symmetry, contradictions(data, options)
    undecided = np.flatnonzero(np.ptp([c.symmetry.periods for c in choices], axis=0)).tolist()
    # The rough fits below know simple poles only.
    doubled = [options.for_member("multiplicity", channel.path) == 2 for channel in data.channels]
    undecided = [i for i in undecided if not doubled[i]] or undecided
    precision = np.abs(data.mean) / (data.sdev + 1e-6 * np.abs(data.mean) + TINY)
    best = max(undecided, key=lambda i: np.median(precision[data.channels[i].span][-4:]))
    channel = replace(data.channels[best], path=())
    single = data.subset([channel])
    grouping = group_channels(single, None)
    plain = Options(tmax=float(channel.times[-1]), svdcut=options.svdcut)
    whole = fold_points(single, grouping, Symmetry((0.0,)), plain)
    if len(without_tail(whole, Options())) < len(whole) and not options.symmetric:
        # The signal is lost in the noise long before a backward one could matter.
        return choices[0].symmetry, []
    if channel.rectified is not None:
        return choices[0].symmetry, []

    def fit(choice: Hypothesis, roughly: bool) -> _Fit:
        symmetry = Symmetry((choice.symmetry.periods[best],), choice.symmetry.two_sided)
        points = fold_points(single, grouping, symmetry, plain)
        setup = Setup.of(single, points, plain, window_sizes(points, None, ROUGH_WINDOWS))
        found = best_of((rough_search if roughly else search)(setup).candidates)
        missing = 2 * (len(whole) - len(setup.points))
        score = np.inf if found is None else found.score + EXOTIC_MARGIN * (not found.ordinary)
        return score + missing + choice.penalty, choice, found

    for roughly in (True, False):
        fits: list[_Fit] = []
        for choice in choices:
            # No fit gets far below χ² = dof, so a good one leaves a penalised rival no chance.
            hopeless = choice.penalty + len(whole) + ALIKE - np.sqrt(2 * len(whole))
            if choice.penalty <= FOLDED + ODD_PERIOD or min(entry[0] for entry in fits) > hopeless:
                fits.append(fit(choice, roughly))
        fits.sort(key=lambda entry: entry[0])
        _, choice, found = fits[0]
        # An unusual period or a short window may only be hiding a constant or a multiple pole.
        usual = choice.penalty <= FOLDED + ODD_PERIOD
        if found and not found.poor and usual and 2 * found.size > len(whole):
            break
    return fits[0][1].symmetry, _symmetry_warnings(fits, best, channel.extent is not None)


def _symmetry_warnings(fits: list[_Fit], channel: int, known: bool) -> list[str]:
    score, choice, found = fits[0]
    if choice.symmetry.two_sided:
        return (
            []
            if known
            else [
                "the data has a backward signal, but its period cannot be read off: give tp, since "
                "the backward amplitudes depend on it"
            ]
        )
    for rival_score, rival, other in fits[1:]:
        if (
            found is None
            or other is None
            or rival_score > score + ALIKE
            or rival.symmetry.two_sided
        ):
            continue
        shift = abs(found.masses[found.ground] - other.masses[other.ground])
        if shift > APART * max(found.mass_errors[found.ground], other.mass_errors[other.ground]):
            chosen, second = (f"{h.symmetry.periods[channel]:g}" for h in (choice, rival))
            names = (f"tp={None if name == '0' else name}" for name in (chosen, second))
            return [f"the data fits {' and '.join(names)} alike, with different masses: give tp"]
    return []
