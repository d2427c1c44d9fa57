"""Samples that were allocated but never written, as a run that stopped early leaves them."""

from typing import Any

import numpy as np

from ..data.axis_guess import Axes
from ..data.correlator import split_times
from ..exceptions import ODEError
from .correlators import with_times
from .request import Request
from .stored import Loaded


def unwritten_samples(loaded: Loaded, axes: Axes) -> np.ndarray:
    """Whether each sample lacks something: a whole correlator holds only the fill value."""
    values, time = loaded.values, axes.index("time")
    empty: Any
    if values.dtype == object or values.shape[time] == 1:
        empty = np.zeros_like(values, bool).all(time, keepdims=True)
    else:
        filled = np.isnan(values) if loaded.fill != loaded.fill else values == loaded.fill
        empty = filled.all(time, keepdims=True)
    # What is zero in every sample and source, such as an element of a matrix, is meant to be.
    drawn = tuple(i for i, name in enumerate(axes) if name in ("sample", "repeat"))
    empty &= ~empty.all(drawn, keepdims=True)
    if loaded.absent is not None:
        absent = loaded.absent.reshape(values.shape)
        empty |= (absent & ~absent.all((*drawn, time), keepdims=True)).any(time, keepdims=True)
    gaps = np.atleast_1d(empty.any(tuple(i for i, name in enumerate(axes) if name != "sample")))
    if gaps.all():
        raise ODEError(
            "a part of every configuration was never written: complete it, or save what is whole"
        )
    return gaps


def without_unwritten(
    found: dict[str, Any], gaps: dict[str, np.ndarray], request: Request
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The correlators, and which samples of each are kept. A gap in the middle goes from all arrays
    of its length, so that their rows stay paired."""
    kept = {}
    shared: dict[int, np.ndarray] = {}
    for own in gaps.values():
        if (own[:-1] > own[1:]).any():
            shared[len(own)] = own | shared.get(len(own), False)
    for key, own in gaps.items():
        if (dropped := own | shared.get(len(own), False)).all():
            request.leave_out(key, "no sample was written in all arrays: select it with keys")
            del found[key]
            continue
        kept[key] = ~dropped
        if dropped.any():
            times, values = split_times(found[key])
            found[key] = with_times(times, values[~dropped])
            where = "" if (dropped == own).all() else ", here or in an array beside it"
            request.warnings.append(
                f"{key!r}: {dropped.sum()} of {len(own)} samples, the first at index "
                f"{dropped.argmax()}, were never written{where}, and are dropped"
            )
    return found, kept
