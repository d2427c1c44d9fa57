"""States that reach the current the long way round a periodic lattice.

With the period L, the source's state also arrives from behind, after L - t, and the sink's after
L - (T - t). The current then makes or absorbs two hadrons, so these terms have vertices W of their
own. For the ground states they add

    a b [W exp(-E_a t - E_b (L - T + t)) + W' exp(-E_a (L - t) - E_b (T - t))],

where the interaction between the two hadrons is left out. So each such image is one more line from
its end to the current, with the energy and the overlap of its state.
"""

import numpy as np

from ..data.measurements import Measurements
from ..dumping import recast
from ..ode.basis import Exponentials
from .ends import End
from .insertions import Insertions

NOTICEABLE = 0.01
"""An image is in the model if, with a vertex like the ground state's, it reaches this share of an
insertion's error. Correlated data can show a term that lies well below each single error."""


def lines(
    distance: np.ndarray, oscillating: np.ndarray, wrapped: list[int] | np.ndarray, period: float
) -> Exponentials:
    """s(d) exp(-E d) of each state, and then of the images of the `wrapped` ones.

    The sign s(d) is 1 for a normal state, and -(-1)^d for an oscillating one.
    """
    direct = np.tile(distance, (len(oscillating), 1))
    paths = np.vstack([direct, abs(period) - direct[wrapped]])
    alternates = np.append(oscillating, oscillating[wrapped])[:, None]
    signs = np.where(alternates & (np.rint(paths) % 2 == 0), -1.0, 1.0)
    return Exponentials(-paths[None, None], signs[None, None])


def with_images(ends: list[End], insertions: Insertions, data: Measurements) -> list[End]:
    """Return copies of the ends that know which of their states need an image."""
    precision = (abs(data.mean) / data.sdev)[insertions.entries[:, 0]]
    precision = np.maximum(np.nan_to_num(precision, posinf=0), 1)

    def wrapped(end: End, distance: np.ndarray) -> list[int]:
        if not (end.period and end.fit.axis.mirrored):
            return []
        exponents = end.energies[0] * distance + np.outer(end.energies, distance - abs(end.period))
        signals = (precision * np.exp(exponents)).max(axis=1) * end.overlaps
        return np.flatnonzero(signals > NOTICEABLE * end.overlaps[0]).tolist()

    # If one end serves both sides, its images are clearest on the farther one.
    distances = insertions.distances if len(ends) > 1 else [np.maximum(*insertions.distances)]
    return [recast(end, End, wrapped=wrapped(end, d)) for end, d in zip(ends, distances)]
