"""The part of a complex correlator that is only noise."""

import numpy as np
from scipy.special import stdtrit

from ..tuning.screening import SIGNAL_FALSE_ALARM
from .measurements import Channel, Measurements


def idle_parts(data: Measurements) -> list[Channel]:
    """Real or imaginary parts that vanish within their errors, beside one that does not.

    They hold no signal to fit, and their noise would only blur the weights. Where both parts
    vanish, the real one stays.
    """
    parts = {c.path: c for c in data.channels if c.path[-1:] in (("real",), ("imag",))}
    sdev = data.sdev * np.sqrt(data.inflation)

    def is_noise(channel: Channel) -> bool:
        bound = -stdtrit((data.count or 1000) - 1, SIGNAL_FALSE_ALARM / (2 * len(channel.times)))
        return bool((np.abs(data.mean[channel.span]) <= bound * sdev[channel.span]).all())

    idle = {path for path, channel in parts.items() if is_noise(channel)}
    return [
        channel
        for path, channel in parts.items()
        if path in idle
        and (partner := (*path[:-1], "real" if path[-1] == "imag" else "imag")) in parts
        and (path[-1] == "imag" or partner not in idle)
    ]
