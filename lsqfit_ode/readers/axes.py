"""What the axes of an array in a file are, and the correlators that it then holds."""

from typing import Any

import numpy as np

from ..data.axes import arrange, indexed_key
from ..data.axis_guess import Axes, axes_from_labels, fitted_axes, name_axes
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
        first = [i for name in ("repeat", "sample") for i, own in enumerate(axes) if own == name]
        index = tuple(slice(None) if own in ("repeat", "sample", "time") else 0 for own in axes)
        kept = sorted([*first, axes.index("time")])
        repeats = values[index].transpose([kept.index(i) for i in (*first, axes.index("time"))])
        samples = values.shape[axes.index("sample")] if "sample" in axes else 1
        check = SourceCheck()
        check.add(repeats.reshape(-1, samples, repeats.shape[-1]))
        check.judge(key, request, declared=True)
    return {
        str(indexed_key(key, index)): with_times(times, block)
        for index, block in arrange(values, axes).items()
    }
