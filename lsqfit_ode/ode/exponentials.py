"""The signal of a state at the points of a fit, from which every sum of exponentials is built.

A state of mass M reaches a point through each of its images, directly and round the lattice:

    e(t) = Σ_images s exp(-M d),    ∂e/∂M = -Σ_images s d exp(-M d).

The distance d is t or T - t, and the sign s holds the t-parity and the (-1)^d of an oscillating
state (eqs. 29-39 and 46-51 of arXiv:1907.09926). `Axis.images` has both. A correlator is
Σ_i A_i e_i(t).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .axis import Axis


class Exponentials(NamedTuple):
    """Both tables are image × batch × state × point, and masses are batch × state.

    A batch of one serves any number of sets of masses.
    """

    advance: np.ndarray
    """Minus the distance, from the source or from an anchor at which the exponential is 1."""
    sign: np.ndarray
    """Zero where the image is absent."""

    @classmethod
    def on(cls, axis: Axis, families: Sequence[int]) -> "Exponentials":
        """Of one state for each entry of `families`, normalised at the source."""
        distance, sign = (table[:, None, list(families)] for table in axis.images)
        return cls(-distance, sign)

    def images(self, masses: np.ndarray, exp: Callable[[Any], Any] = np.exp) -> np.ndarray:
        """Each image apart. `exp` goes with the type of the masses."""
        return self.sign * exp(masses[..., None] * self.advance)

    def signals(self, masses: np.ndarray, exp: Callable[[Any], Any] = np.exp) -> np.ndarray:
        """e(t), as batch × state × point."""
        return summed(self.images(masses, exp))

    def with_slopes(self, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """e(t) and ∂e/∂M, each as batch × state × point."""
        images = self.images(masses)
        return summed(images), summed(images * self.advance)


def summed(images: np.ndarray) -> np.ndarray:
    """Over the one or two images; faster than `sum` on small arrays."""
    return images[0] if len(images) == 1 else images[0] + images[1]
