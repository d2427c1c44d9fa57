"""The part of a complex correlator that is only noise."""

import numpy as np
from scipy.special import chdtrc

from ..core.weights import SMALLEST_SVDCUT, estimate_count, plain_weights, sampled_weights
from ..tuning.statistics import PURE_NOISE
from .measurements import Channel, Measurements


def idle_parts(data: Measurements) -> list[Channel]:
    """Real or imaginary parts that vanish within their errors, beside one that does not.

    They hold no signal to fit, and their noise would only blur the weights.
    """
    parts = [channel for channel in data.channels if channel.path[-1:] in (("real",), ("imag",))]
    idle = [channel for channel in parts if _is_noise(data, channel)]
    alive = {channel.path[:-1] for channel in parts if all(channel is not one for one in idle)}
    return [channel for channel in idle if channel.path[:-1] in alive]


def _is_noise(data: Measurements, channel: Channel) -> bool:
    index = channel.start + np.flatnonzero(data.sdev[channel.span] > 0)
    if not len(index) or np.delete(data.mean[channel.span], index - channel.start).any():
        return False
    cov, floor = data.cov[np.ix_(index, index)] * data.inflation, data.sdev[index]
    count = data.count or estimate_count(cov, lag=4)
    weights = (
        plain_weights(cov, floor, SMALLEST_SVDCUT)
        if count is None
        else sampled_weights(cov, floor, count, np.zeros(len(index), int))
    )
    whitened = weights.whitener @ data.mean[index]
    return bool(chdtrc(len(index), whitened @ whitened) > PURE_NOISE)
