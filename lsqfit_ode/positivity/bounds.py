"""`bounds`: its options, its levels, and its warnings."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, Unpack

import gvar as gv
import numpy as np

from ..average.assumptions import Assumptions
from ..average.model_average import average_of, lasting_warnings
from ..data.measurements import is_pair
from ..exceptions import ODEError
from ..matrix.problem import Problem
from ..options import Keywords, Options, is_finite_number, is_integer, plain
from ..results.final import analysis, finished
from .level import ERRORS, MORE_LEVELS, Found, Level
from .profile import OPEN
from .result import Bounds

MOST_SIGMAS = 7
"""Beyond it, the probability of missing the truth is lost in rounding."""

PLOTTED = 25
"""The plot of χ² has so many energies, and a third as many thresholds."""

_OF_ONE_FIT = (
    "order",
    "weights",
    "errors",
    "nboot",
    "seed",
    "digits",
    "delta_r",
    "delta_i",
    "amplitude_derivatives",
    "condition",
)

_OPEN = (
    "the data does not bound {}: the threshold may lie below that level, or the data does not tell "
    "it from its neighbours; raise the threshold, lower count, or add samples"
)


@analysis
def bounds(
    data: Any, threshold: Any, count: int = 1, sigmas: float = 2, **options: Unpack[Keywords]
) -> Bounds:
    """Bound the levels without priors, in correlators with the same operator at both ends.

    The confidence intervals assume that the amplitudes within each tower have one sign, and that
    only `count` levels lie below the `threshold`.

    Parameters
    ----------
    data, **options
        As for `initial_fit`, without the options that choose how one fit is solved.
    threshold : number or GVar
        An energy, such as that of Nπ at rest. A GVar is lowered by `sigmas` of its errors.
    count : int
        The number of levels below the threshold. More than one need a square matrix.
    sigmas : number
        The confidence, as that of a Gaussian within so many errors.

    Returns
    -------
    Bounds
    """
    return bounds_of(Problem(data, Options(**options)), threshold, count, sigmas)


def bounds_of(problem: Problem, threshold: Any, count: Any = 1, sigmas: Any = 2) -> Bounds:
    threshold = _checked_threshold(threshold, count, sigmas)
    _require_positive_form(problem)
    levels, beyond = _levels_of(problem, count, sigmas)
    found = _bounded(levels, threshold, len(problem.source.measurements.channels) == 1)
    rows = [
        {"state": f"E{index}", "lower": one.energies[0], "upper": one.energies[1], **one.row}
        for index, one in enumerate(found)
    ]
    warnings = list(problem.whole.warnings if _is_square(problem) else ())
    warnings += map(str, lasting_warnings(levels[0].fit))
    if ruled_out := [one.ruled_out for one in found if one.ruled_out]:
        warnings.append(ruled_out[0])
    elif beyond < threshold:
        warnings.append(MORE_LEVELS)
    elif unbounded := [row["state"] for row in rows if math.isinf(row["upper"] - row["lower"])]:
        warnings.append(_OPEN.format(" and ".join(unbounded)))

    def average() -> list[Any]:
        try:
            return list(average_of(problem, "towers", Assumptions()).levels[:count])
        except ODEError:
            return []

    curves = partial(_curves, levels, found, threshold)
    result = Bounds(plain(rows), threshold, sigmas, warnings, average, curves)
    result._source = problem.source
    return finished(result, problem.options, threshold=threshold, count=count, sigmas=sigmas)


def _checked_threshold(threshold: Any, count: Any, sigmas: Any) -> float:
    if not is_integer(count) or count < 1:
        raise ODEError(f"count={count!r} is not valid: give a number of levels, 1 or more")
    if not isinstance(sigmas, Real) or not 0 < float(sigmas) <= MOST_SIGMAS:
        raise ODEError(f"sigmas={sigmas!r} is not valid: give a positive number to {MOST_SIGMAS}")
    energy = threshold
    if isinstance(threshold, gv.GVar):
        energy = threshold.mean - sigmas * threshold.sdev
    if not (is_finite_number(energy) and energy > 0):
        raise ODEError(
            f"threshold={threshold!r} is not valid: give a positive energy in the units of the "
            "masses, below which only count levels lie"
        )
    return float(energy)


def _require_positive_form(problem: Problem) -> None:
    options, layout = problem.options, problem.layout
    if unused := options.given_among(_OF_ONE_FIT):
        raise ODEError(f"bounds come from no single fit: leave {' and '.join(unused)} out")
    if options.double_poles:
        raise ODEError("double poles have no positive amplitudes to bound: use model_average")
    keys = {key for channel in problem.source.measurements.channels for key in channel.path}
    pairs = filter(is_pair, keys)
    is_mixed = any(a != b for a, b in (layout.positions.values() if layout else pairs))
    if (is_mixed or keys & {"imag", "LS", "SL"}) and not _is_square(problem):
        raise ODEError(
            "off-diagonal elements and imaginary parts have amplitudes of both signs, which bound "
            "nothing: give a diagonal element, or the whole square matrix"
        )


def _is_square(problem: Problem) -> bool:
    return problem.layout is not None and not problem.layout.missing()


def _levels_of(problem: Problem, count: int, sigmas: float) -> tuple[list[Level], float]:
    """Return the levels to bound, and an energy that the next one of a matrix does not exceed."""
    if not _is_square(problem):
        if count > 1:
            raise ODEError(f"count={count} needs a square matrix with an operator for each level")
        with problem.fitter.explained():
            fits = [fit for _, fit in problem.fitter.alternatives]
        return [Level(problem.source, problem.fitter, fits, fits[0].ground, sigmas)], math.inf
    tmin: Any = problem.options.tmin
    if isinstance(tmin, Mapping) or isinstance(problem.options.tmax, Mapping):
        raise ODEError("the levels of a matrix mix all its elements: give one tmin and one tmax")
    found = problem.block.levels
    if count > len(found):
        raise ODEError(
            f"count={count} is too high: the matrix determines only {len(found)} levels, so lower "
            "count and the threshold"
        )
    kept = [one if tmin is None else one.refitted(tmin=tmin) for one in found[:count]]
    levels = [Level(one.source, one.fitter, [one.solution], one.term, sigmas) for one in kept]
    return levels, min((one.mean + ERRORS * one.sdev for one in found[count:]), default=math.inf)


def _bounded(
    levels: Sequence[Level], threshold: float, with_amplitude: bool = False
) -> list[Found]:
    """Each level is bounded in its own correlator, where the others may appear too.

    Those first lie within the ODE's errors, and then anywhere in the intervals that this gave them.
    """
    intervals = [(level.mass - level.error, level.mass + level.error) for level in levels]
    for _ in range(min(len(levels), 2)):
        found = [
            level.bounded(threshold, intervals[:i] + intervals[i + 1 :], with_amplitude)
            for i, level in enumerate(levels)
        ]
        lower, upper = np.transpose([one.energies for one in found])
        # The levels are in order, so each is also bounded by its neighbours.
        intervals = [(max(lower[: i + 1]), min(upper[i:])) for i in range(len(levels))]
    return [one._replace(energies=interval) for one, interval in zip(found, intervals)]


def _curves(levels: Sequence[Level], found: list[Found], threshold: float) -> dict[str, Any]:
    """Return the rise of χ² round each interval, and the intervals for other thresholds."""
    rises = []
    for one in found:
        lower, upper = np.clip(one.energies, 0, threshold)
        energies = lower + (upper - lower) * np.linspace(-0.5, 1.5, PLOTTED)
        energies = energies[(energies >= 0) & (energies <= threshold)]
        chi2 = np.array(list(map(one.profile.chi2, energies)))
        rises.append([energies, chi2 - chi2.min()])
    mass = levels[-1].mass
    lowest = min(mass, (threshold + mass) / 2)
    thresholds = lowest + np.linspace(0, 2, PLOTTED // 3 + 1)[1:] * abs(threshold - lowest)
    intervals = [
        [OPEN if one.ruled_out else list(one.energies) for one in _bounded(levels, other)]
        for other in thresholds
    ]
    return plain({"chi2": rises, "thresholds": thresholds, "intervals": intervals})
