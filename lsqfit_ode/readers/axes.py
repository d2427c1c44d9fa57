"""What the axes of an array in a file are, and the correlators that it then holds."""

from typing import Any

import numpy as np

from ..data.axes import arrange, first_repeats, indexed_key
from ..data.axis_guess import Axes, axes_from_labels, fitted_axes, name_axes, refuse_transposed
from .correlators import with_times
from .request import Request
from .sources import SourceCheck


def stated_axes(shape: tuple[int, ...], labels: tuple[str, ...], request: Request) -> Axes | None:
    """From the user, or else from the file's labels. An axis that neither explains splits keys,
    which mixes nothing."""
    if (axes := fitted_axes(request.axes, shape)) or request.layout or request.fields:
        return axes
    return axes_from_labels(labels, shape, request.one_configuration)


def guessed_axes(values: np.ndarray, request: Request) -> Axes:
    alone = request.one_configuration and "sample" not in request.axes
    return name_axes(values, "it", one_configuration=alone)


def split_by_axes(
    key: str, times: np.ndarray | None, values: np.ndarray, axes: Axes, request: Request
) -> dict[str, Any]:
    if "repeat" in axes:
        check = SourceCheck()
        check.add(first_repeats(values, axes).swapaxes(0, 1))
        check.judge(key, request, declared=True)
    correlators = {}
    for index, block in arrange(values, axes).items():
        # The fit would refuse it too, but could not know which axes were given here.
        if fitted_axes(request.axes, values.shape):
            refuse_transposed(block, "it", request.axes)
        correlators[str(indexed_key(key, index))] = with_times(times, block)
    return correlators
