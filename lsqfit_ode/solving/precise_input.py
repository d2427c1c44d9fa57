"""The points in the working arithmetic, with every digit that the input had."""

import numpy as np

from ..core.arithmetic import Arithmetic
from ..intake.measurements import Measurements
from ..intake.points import Points
from ..options import Options
from ..statistics.resampling import resampled_points


def precise_mean(data: Measurements, points: Points, arithmetic: Arithmetic) -> np.ndarray:
    """As one event."""
    if data.precise is None or arithmetic.digits is None:
        return points.fold(arithmetic.convert(data.mean[None]))
    rows = arithmetic.convert(data.precise)
    return points.fold(rows.sum(axis=0, keepdims=True) / len(rows))


def precise_events(
    data: Measurements,
    points: Points,
    options: Options,
    arithmetic: Arithmetic,
    which: slice = slice(None),
) -> np.ndarray:
    if data.resampled and data.rows is not None:
        rows = data.rows if data.precise is None or arithmetic.digits is None else data.precise
        return points.fold(arithmetic.convert(rows[which]))
    shifts = resampled_points(data, points, options)[which] - points.mean
    return precise_mean(data, points, arithmetic) + arithmetic.convert(shifts)
