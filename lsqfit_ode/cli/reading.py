"""From the flags to the correlators, and to the options that are fit_options for the fits."""

import argparse
from typing import Any

import numpy as np

from ..data.axes import parse_axes
from ..data.correlator import split_times
from ..exceptions import ODEError
from ..readers import read


def read_input(
    arguments: argparse.Namespace, options: dict[str, Any]
) -> tuple[dict[Any, Any], dict[str, Any]]:
    """The correlators, and the options without those that reading has used up."""
    fit_options = {name: value for name, value in options.items() if name != "axes"}
    axes = parse_axes(options.get("axes"))
    shift_repeats = "repeat" in axes and isinstance(options.get("tsrc"), list)
    if shift_repeats:
        if axes.count("repeat") > 1 or {"src", "snk"} & set(axes):
            raise ODEError(
                "--tsrc with a time for each source takes one repeat axis and no matrix: pass "
                "the array to initial_fit in Python"
            )
        # The fit shifts the sources before it averages them, so they travel as a matrix's column.
        axes = tuple("src" if name == "repeat" else name for name in axes)
    data = read(
        arguments.files,
        keys=arguments.key,
        axes=",".join(axes) or None,
        layout=arguments.layout,
        fields=arguments.fields,
    )
    if not shift_repeats:
        return data, fit_options
    return {key: _column(one) for key, one in data.items()}, fit_options | {
        "axes": "sample,repeat,time"
    }


def _column(correlator: Any) -> Any:
    """Sample × source × time, from the matrix with one sink as which it was read."""
    times, values = split_times(correlator)
    values = values[:, :, 0] if values.ndim == 4 else np.atleast_2d(values)[:, None]
    return values if times is None else (times, values)
