"""Means and errors whose second half is a copy of the first, as unfolding leaves them."""

import gvar as gv
import numpy as np

from .measurements import Channel

FEWEST_PAIRS = 3
"""Of equal means and errors. One or two can agree by chance in numbers that were rounded."""

SAME_NUMBER = 1e-12
"""The relative difference of two copies, after the rounding of some arithmetic."""

COPIED_HALF = "the second half of the data copies the first, and is counted once"


def with_copies_identified(gvars: np.ndarray, channels: tuple[Channel, ...]) -> np.ndarray | None:
    """With the GVars of the first half in place of independent copies; None if there are none."""
    identified, changed = gvars.copy(), False
    for channel in channels:
        correlator = identified[channel.span]
        mirror = _mirror(gv.mean(correlator), gv.sdev(correlator))
        if mirror is None:
            continue
        first, second, sign = mirror
        if not any(gv.cov(a, b) for a, b in zip(correlator[first], correlator[second])):
            correlator[second] = correlator[first] * sign
            changed = True
    return identified if changed else None


def _mirror(mean: np.ndarray, sdev: np.ndarray) -> tuple[np.ndarray, np.ndarray, int] | None:
    """The pairs that are equal up to one sign, about the middle that pairs the last slice."""
    last = len(mean) - 1
    with np.errstate(all="ignore"):
        images = np.flatnonzero(np.abs(np.abs(mean[:last] / mean[last]) - 1) <= SAME_NUMBER)
    for image in images:
        first = np.arange(image, (image + last + 1) // 2)
        second, sign = image + last - first, int(np.sign(mean[image] * mean[last]))
        same_means = np.allclose(mean[second], sign * mean[first], SAME_NUMBER, 0)
        same_errors = np.allclose(sdev[second], sdev[first], SAME_NUMBER, 0) and sdev[first].all()
        varies = np.ptp(mean[first]) > 0
        if len(first) >= FEWEST_PAIRS and same_means and same_errors and varies:
            return first, second, sign
    return None
