"""What the axes of an array in a file are, and the correlators that it then holds."""

from typing import Any

import numpy as np

from ..data.axes import Axes, arrange, fitted_axes, indexed_key
from ..data.axis_guess import MATRIX, infer_axes
from ..data.names import axis_of_name
from ..exceptions import ODEError
from .correlators import with_times
from .request import Request, option
from .sources import SourceCheck


def stated_axes(shape: tuple[int, ...], labels: tuple[str, ...], request: Request) -> Axes | None:
    """From the user, or else from the file's labels. An axis that neither explains splits keys,
    which mixes nothing."""
    if (axes := fitted_axes(request.axes, shape)) or request.layout or request.fields:
        return axes
    names = [axis_of_name(label) or "key" for label in labels]
    wide = [name for name, length in zip(names, shape) if length > 1]
    sampled = "sample" in names or request.one_configuration or "key" not in wide
    # A lone axis of sources may count smearings, or positions that have to be averaged.
    paired = "src" not in wide or "snk" in names
    single = all(names.count(name) <= 1 for name in MATRIX)
    if "time" not in names or len(names) != len(shape) or not (sampled and paired and single):
        return None
    return tuple(
        "key" if name in ("src", "snk") and not {"src", "snk"} <= set(wide) else name
        for name in names
    )


def guessed_axes(values: np.ndarray, request: Request) -> Axes:
    """For an array with more than two axes, or with more than one on a single configuration."""
    if not request.one_configuration or "sample" in request.axes:
        return infer_axes(values, "it")
    shape = values.shape
    if len(shape) == 3 and shape[0] == shape[1] < shape[2]:
        return MATRIX[1:]
    time = len(shape) - 1 - int(np.argmax(shape[::-1]))

    def spelled(other: str) -> str:
        return option("axes", ",".join("time" if i == time else other for i in range(len(shape))))

    raise ODEError(
        f"it has the shape {shape} on one configuration: what is each axis? Give "
        f"{spelled('repeat')} to average sources, or {spelled('key')} for separate correlators; "
        "an axis named sample joins configurations"
    )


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
