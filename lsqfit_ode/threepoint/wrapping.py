"""States that reach the current the long way round a periodic lattice.

With the period L, the source's state also arrives from behind, after L - t, and the sink's after
L - (T - t). The current then makes or absorbs two hadrons, so these terms have vertices W of their
own. For the ground states they add

    a b [W exp(-E_a t - E_b (L - T + t)) + W' exp(-E_a (L - t) - E_b (T - t))],

where the interaction between the two hadrons is left out. So each such image is one more line from
its end to the current, with the energy and the overlap of its state.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..data.measurements import Measurements
from ..dumping import recast
from .ends import End
from .insertions import Insertions

NOTICEABLE = 0.01
"""An image is in the model if, with a vertex like the ground state's, it reaches this share of an
insertion's error. Correlated data can show a term that lies well below each single error."""


def paths(
    distance: np.ndarray, oscillating: np.ndarray, lines: Any, period: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the length d and the sign s(d) of each line to the current, as point × line.

    `lines` has the place of each state, and then again those of the states that have an image. The
    sign is 1 for a normal state, and -(-1)^d for an oscillating one.
    """
    is_image = np.arange(len(lines)) >= len(oscillating)
    lengths = abs(is_image * abs(period) - distance[:, None])
    return lengths, np.where(oscillating[lines] & (lengths.round() % 2 == 0), -1, 1)


def with_images(ends: list[End], insertions: Insertions, data: Measurements) -> Iterator[End]:
    """Yield copies of the ends that know which of their states need an image."""
    precision = (abs(data.mean) / data.sdev)[insertions.entries[:, 0]]
    precision = np.nan_to_num(precision, posinf=0).clip(1)
    # If one end serves both sides, its images are clearest on the farther one.
    distances = insertions.distances if len(ends) > 1 else [insertions.distances.max(axis=0)]
    for end, distance in zip(ends, distances):
        exponents = end.energies[0] * distance + np.outer(end.energies, distance - abs(end.period))
        signals = (precision * np.exp(exponents)).max(axis=1) * end.overlaps
        noticeable = (signals > NOTICEABLE * end.overlaps[0]) & (end.period != 0)
        yield recast(end, End, wrapped=np.flatnonzero(noticeable).tolist())
