"""From the amplitudes of a matrix to overlaps: A[source, sink] = ±Z[source] Z[sink]."""

import numpy as np

from .graphs import groups, links_of, spread_from
from .tolerances import TINY


def can_factorise(pairs: np.ndarray) -> bool:
    """Whether every overlap follows from the elements.

    A diagonal one fixes their size. Others must join all sources to it, which fixes their signs.
    """
    return bool((pairs[:, 0] == pairs[:, 1]).any()) and len(groups(links_of(pairs))) == 1


def overlaps_of(
    amplitudes: np.ndarray, pairs: np.ndarray, centres: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Overlaps (source × ... × state) and signs, from amplitudes (channel × ... × state).

    Each state starts from the diagonal element in which it is most prominent, Z_p = √|A_pp|, and
    spreads by Z_b = ±A_ab / Z_a. The amplitudes may be of any number type, if `centres` holds
    them as doubles. The first source's overlap is positive.
    """
    centres = amplitudes if centres is None else centres
    typical = np.median(np.nan_to_num(centres).reshape(len(pairs), -1, centres.shape[-1]), axis=1)
    prominence = np.abs(typical) / (np.abs(typical).max(axis=1, keepdims=True) + TINY)
    diagonal, linked = np.flatnonzero(pairs[:, 0] == pairs[:, 1]), links_of(pairs)
    channel_of = np.zeros(linked.shape, int)
    channel_of[pairs[:, 0], pairs[:, 1]] = channel_of[pairs[:, 1], pairs[:, 0]] = range(len(pairs))
    pivots = diagonal[prominence[diagonal].argmax(axis=0)].tolist()
    routes = {pivot: spread_from(linked, pairs[pivot, 0]) for pivot in set(pivots)}
    overlaps = np.zeros((len(linked), *amplitudes.shape[1:]), amplitudes.dtype)
    signs = np.where(typical[pivots, range(len(pivots))] < 0, -1, 1)
    for state, (pivot, sign) in enumerate(zip(pivots, signs.tolist())):
        by_channel = np.moveaxis(amplitudes, -1, 0)[state]
        size = by_channel[pivot] * np.where(centres[pivot, ..., state] < 0, -1, 1).tolist()
        known, negative = {pairs[pivot, 0]: (size + TINY) ** 0.5}, {pairs[pivot, 0]: False}
        for source, before in routes[pivot]:
            channel = channel_of[source, before]
            known[source] = sign * by_channel[channel] / known[before]
            negative[source] = negative[before] ^ (sign * typical[channel, state] < 0)
        for source, overlap in known.items():
            overlaps[source, ..., state] = -overlap if negative[0] else overlap
    return overlaps, signs.astype(float)
