"""Which time slices of a correlator hold data."""

from typing import NamedTuple

import numpy as np

from ..exceptions import ODEError, WarningText
from ..ode.tolerances import TIME_TOLERANCE

ODD = 0.3
"""The median of |a + b| / (|a| + |b|) over mirror pairs of an odd signal. Noise gives 0.9."""


class Slices(NamedTuple):
    kept: slice
    padding: tuple[int, int]
    """The slices before and after, in the steps of those that are kept."""
    extent: float | None
    """The time that all spanned, if they were thinned."""
    warnings: tuple[str, ...]
    ends_in_zero: bool
    """One last slice is zero: it is missing, or the middle of a folded sinh."""


def usable_slices(
    times: np.ndarray, parts: list[np.ndarray], zero: np.ndarray, name: str
) -> Slices:
    """Without those that are NaN, are `zero` in every sample, or lie before the source.

    `parts` holds sample × time for the real part, and for the imaginary one if there is any.
    """
    absent = np.isnan(parts[0]).all(axis=0)
    with np.errstate(all="ignore"):
        mean = np.mean(parts, axis=1).T @ np.array([1, 1j])[: len(parts)]
        absent |= _before_source(times, np.abs(mean))
        if (zero | absent).all():
            zero = np.zeros_like(zero)  # data that is zero throughout has a refusal of its own
        zero = zero & ~absent & ~_node(mean, zero)
    present = np.flatnonzero(~absent & ~zero)
    strides = np.unique(np.diff(present))
    stride = int(strides[0]) if len(strides) == 1 and len(present) > 2 else 1
    if stride == 1 and len(present):
        # Stop at the first zero slice. It marks a boundary, beyond which the data does not go on.
        present = present[np.cumsum(zero)[present] == zero[: present[0]].sum()]
    if len(present) < 2:
        raise ODEError(
            f"{name} has {len(present)} time slices that are not NaN, zero or missing: give at "
            "least two in a row, with samples as rows and times as columns"
        )
    first, last = int(present[0]), int(present[-1])
    padding = first // stride, (len(times) - 1 - last) // stride
    extent = float(len(times) * (times[1] - times[0])) if stride > 1 and times[0] == 0 else None
    warnings = []
    if zero[:-1].any():
        shown = ", ".join(f"{t:g}" for t in times[zero][:3])
        if zero.sum() > 3:
            shown += ", …"
        text = (
            f"missing data: {name} is exactly zero in every sample at t = {shown}, so only t = "
            f"{times[first]:g}…{times[last]:g} is used; cut it to those slices to confirm that"
        )
        warnings.append(WarningText(text, "missing"))
    ends_in_zero = bool(zero[-1]) and last == len(times) - 2
    return Slices(slice(first, last + 1, stride), padding, extent, tuple(warnings), ends_in_zero)


def _before_source(times: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Negative times, if the signal rises towards t = 0 in them."""
    negative = times < -TIME_TOLERANCE * np.ptp(times) / len(times)
    if not negative.any() or negative.all():
        return np.zeros(len(times), bool)
    return negative & (size[0] < size[negative.sum() :].max())


def _node(mean: np.ndarray, zero: np.ndarray) -> np.ndarray:
    """The middle of a sinh, which vanishes by its symmetry: the signal is odd about it."""
    node = np.zeros(len(mean), bool)
    for middle in np.flatnonzero(zero):
        reach = min(middle, len(mean) - 1 - middle)
        before, after = (mean[middle + side * np.arange(1, reach + 1)] for side in (-1, 1))
        even_share = np.abs(before + after) / (np.abs(before) + np.abs(after))
        node[middle] = reach > 1 and np.median(even_share) < ODD
    return node
