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
) -> tuple[dict[str, Any], dict[str, Any]]:
    fit_options = {name: value for name, value in options.items() if name != "axes"}
    axes = parse_axes(options.get("axes"))
    shifted = "repeat" in axes and isinstance(options.get("tsrc"), list)
    if shifted:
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
    if any(isinstance(key, tuple) for key in data):
        data, fit_options = _named_elements(data, fit_options, arguments)
    if not shifted:
        return data, fit_options
    return {key: _column(one) for key, one in data.items()}, fit_options | {
        "axes": "sample,repeat,time"
    }


def _named_elements(
    elements: dict[Any, Any], options: dict[str, Any], arguments: argparse.Namespace
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Keys of text for the elements of a matrix, and the options that make them one again."""
    operators = list(dict.fromkeys(key[side] for side in (0, 1) for key in elements))
    srcs = options.get("srcs", operators)
    snks = options.get("snks", srcs)
    keyfmt = options.get("keyfmt", "{s1}/{s2}")
    named = {
        keyfmt.replace("{s1}", src).replace("{s2}", snk): correlator
        for (src, snk), correlator in elements.items()
        if src in srcs and snk in snks
    }
    if not named:
        raise ODEError(f"--srcs names none of the files: choose from {', '.join(operators)}")
    if arguments.joint:
        return named, options
    return named, options | {"srcs": srcs, "keyfmt": keyfmt}


def _column(correlator: Any) -> Any:
    """Sample × source × time, from the matrix with one sink as which it was read."""
    times, values = split_times(correlator)
    values = values[:, :, 0] if values.ndim == 4 else np.atleast_2d(values)[:, None]
    return values if times is None else (times, values)
