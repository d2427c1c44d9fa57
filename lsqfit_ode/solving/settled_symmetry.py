"""The time symmetry that a fit would use, for analyses that are no fit."""

import numpy as np

from ..intake.matrix import MatrixLayout
from ..intake.measurements import Measurements
from ..intake.points import Symmetry
from ..options import Options
from ..selection.period import decide_symmetry
from ..selection.symmetry import hypotheses
from .pipeline import prepare


def settle_symmetry(
    data: Measurements, layout: MatrixLayout | None, options: Options
) -> tuple[Symmetry, list[str]]:
    """Returns the symmetry, and warnings if it is in doubt."""
    with np.errstate(all="ignore"):
        choices = hypotheses(data, options)
        if len(choices) == 1 or not (data.exact or data.resampled):
            return decide_symmetry(data, choices, options)
        # Without noise there is no χ² to decide by: the symmetry comes with the solution.
        prepared = prepare(data, layout, options)
    holder = prepared.solution or prepared.setup
    assert holder is not None
    axis, channel_of = holder.points.axis, holder.points.grouping.channel_of
    periods = tuple(float(axis.period[channel]) for channel in channel_of)
    return Symmetry(periods, axis.two_sided), list(prepared.symmetry_doubts)
