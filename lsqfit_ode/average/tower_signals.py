"""The signals of a tower's states at the points of a fit, for many sets of masses at once.

A state of mass M adds A e_0(t) to a correlator, and as a double pole also B e_1(t), where

    e_k(t) = Σ_images s d^k exp(-M d),    ∂e_k/∂M = -e_(k+1),

with the distances d and the signs s of `ode.exponentials`. All but exp(-M d) is the same for every
mass, and so is any linear map of the points, such as their whitening. One matrix therefore takes
the exponentials at the distinct distances to all mapped signals and their derivatives.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..ode.axis import Axis


class Row(NamedTuple):
    """One amplitude for each state: the coefficients of t^power in a channel."""

    channel: int
    power: int = 0


class TowerSignals:
    def __init__(
        self,
        axis: Axis,
        families: Sequence[int],
        rows: Sequence[Row],
        whitener: np.ndarray | None = None,
    ) -> None:
        """`families` has an entry for each state. Without a `whitener`, points are not mapped."""
        self._rows, self._points = len(rows), len(axis)
        self._families = []
        for family, members in groupby(range(len(families)), families.__getitem__):
            distances, matrix = _from_exponentials(axis, family, rows)
            if whitener is not None:
                matrix = matrix @ whitener.T
            self._families.append((list(members), distances, matrix))

    def with_slopes(self, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The signals and their derivatives by the mass, as batch × (row, state) × point."""
        batch = len(masses)
        by_family = []
        for states, distances, matrix in self._families:
            exponents = masses[:, states, None] * -distances
            mapped = np.exp(exponents, out=exponents).reshape(-1, len(distances)) @ matrix
            by_family.append(mapped.reshape(2, self._rows, batch, -1, self._points).swapaxes(1, 2))
        both = by_family[0] if len(by_family) == 1 else np.concatenate(by_family, axis=3)
        signals, slopes = both.reshape(2, batch, -1, self._points)
        return signals, slopes


def _from_exponentials(
    axis: Axis, family: int, rows: Sequence[Row]
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct distances, and the matrix as (signal, derivative) × row × distance × point."""
    distance, sign = (table[:, family] for table in axis.images)
    distances, place = np.unique(distance, return_inverse=True)
    matrix = np.zeros((2, len(rows), len(distances), len(axis)))
    for index, row in enumerate(rows):
        points = axis.members[row.channel]
        for image, at in enumerate(place.reshape(distance.shape)[:, points]):
            matrix[0, index, at, points] += sign[image, points] * distances[at] ** row.power
    matrix[1] = -distances[:, None] * matrix[0]
    return distances, matrix
