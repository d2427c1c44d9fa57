"""The window of the insertions, and their weights beside the two-point data."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.measurements import Measurements
from ..data.points import Grouping, Points
from ..data.weighting import Setup, choose_weights, sample_count
from ..exceptions import ODEError
from ..ode.axis import Axis
from ..options import Options
from ..search.score import score
from .insertions import Insertions
from .rules import RULES

NEAREST = 2
"""The insertion stays so many steps from source and sink, since lattice currents and actions reach
over one."""

WINDOWS = 4
"""At most so many margins are tried. Any data fits once few points are left."""


def best_window(
    data: Measurements,
    insertions: Insertions,
    options: Options,
    given: np.ndarray | None,
    two_points: list[Points],
    fitted: Callable[[Insertions, Setup], Any],
) -> tuple[list[float], Any]:
    """Return the margins of the least score, and their fit.

    `fitted` makes the fit of a window, which has its own part of the score as `cost`. Unless they
    are `given`, the margins begin where the `two_points` of each end do. But they leave half of the
    longest separation, the middle of the shortest, and any current that sits at a few fixed times.
    """
    step, lengths, distances = insertions.step, insertions.separation, insertions.distances
    farthest = distances.max(axis=1)
    if insertions.folded:
        farthest[:] = distances.min(axis=0).max()
    widest = np.minimum(min(lengths.max() / 2, lengths.min()) / 2 // step * step, farthest)
    starts = [points.axis.time.min() for points in two_points]
    first = np.minimum(starts, widest).clip(NEAREST * step) if given is None else given
    least, best = np.inf, None
    for inwards in range(WINDOWS if given is None else 1):
        margins = farthest.clip(first, first + inwards * step).tolist()
        window = insertions.within(margins)
        price = score(0, 0, len(insertions) - len(window), RULES.narrower**inwards)
        # A window is not tried if it would lose even with a χ² of one for each point.
        if len(window) < 2 or least < price + len(window):
            break
        fit = fitted(window, _joint_setup(data, two_points, window, options))
        if fit.cost + price < least:
            least, best = fit.cost + price, (margins, fit)
    if best is None:
        raise ODEError(
            "fewer than two insertions lie {:g} from the source and {:g} from the sink: give "
            "longer separations, or a smaller margin".format(*margins)
        )
    return best


def _joint_setup(
    data: Measurements, two_points: list[Points], insertions: Insertions, options: Options
) -> Setup:
    """The insertions follow the `two_points` of each end, and so are weighed given those.

    The data holds the ends' correlators in their order, and then the three-point functions.
    """
    parts, channels = [], 0
    for points in two_points:
        # Each point gets two slots, as the insertions have. A single entry goes half into each.
        repeats = 2 // points.index.shape[1]
        index = np.tile(points.index, repeats) + data.channels[channels].start
        weight = np.tile(points.weight, repeats) / repeats
        parts.append((index, weight, points.axis.channel + channels, points.axis.time))
        channels += len(points.grouping.paths)
    halves = np.full(insertions.entries.shape, 0.5)
    parts.append((insertions.entries, halves, insertions.member + channels, insertions.time))
    index, weight, members, time = map(np.concatenate, zip(*parts))
    present, channel = np.unique_inverse(members)
    axis = Axis(channel, time, np.zeros(len(present)), data.step)
    points = Points(axis, Grouping((), (), ()), index, weight, time, data.mean, data.cov)
    points = replace(points, mean=points.fold(data.mean), cov=points.fold(points.fold(data.cov).T))
    count = sample_count(data, points)
    # An insertion's closest relatives lie in other correlators, so each point picks its neighbours.
    chosen = choose_weights(points, data, count, options, kinds=np.arange(len(points)))
    return Setup(data, options, points, count, chosen, [len(points)])
