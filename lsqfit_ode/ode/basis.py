"""The functions of time that a spectrum is made of.

A state of mass M reaches a point through each of its images, directly and round the lattice:

    e(t) = Σ_images s exp(-M d),    ∂e/∂M = -Σ_images s d exp(-M d).

The distance d is t or T - t, and the sign s holds the t-parity and the (-1)^d of an oscillating
state (eqs. 29-39 and 46-51 of arXiv:1907.09926). `Axis.images` has both. A correlator is
Σ_i A_i e_i(t).
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .axis import BACKWARD, NORMAL, OSCILLATING, Axis
from .linalg import finite


class Exponentials(NamedTuple):
    """Both tables are image × batch × state × point, and masses are batch × state.

    A batch of one serves any number of sets of masses.
    """

    advance: np.ndarray
    """This is minus the distance from the source, or from an anchor at which the exponential is
    1."""
    sign: np.ndarray
    """It is zero where the image is absent."""

    @classmethod
    def on(cls, axis: Axis, families: Sequence[int]) -> "Exponentials":
        """Return one state for each entry of `families`, normalised at the source."""
        distance, sign = (table[:, None, families] for table in axis.images)
        return cls(-distance, sign)

    def images(self, masses: np.ndarray, exp: Callable[[Any], Any] = np.exp) -> np.ndarray:
        """Return each image apart. `exp` goes with the type of the masses."""
        return self.sign * exp(masses[..., None] * self.advance)

    def signals(self, masses: np.ndarray, exp: Callable[[Any], Any] = np.exp) -> np.ndarray:
        """Return e(t), as batch × state × point."""
        return summed(self.images(masses, exp))

    def with_slopes(self, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return e(t) and ∂e/∂M, each as batch × state × point."""
        images = self.images(masses)
        return summed(images), summed(images * self.advance)


def summed(images: np.ndarray) -> np.ndarray:
    """Add the one or two images. This is faster than `sum` on small arrays."""
    return images[0] if len(images) == 1 else images[0] + images[1]


class Term(NamedTuple):
    """A term is the kind of one state, without its numbers."""

    family: int = NORMAL
    multiplicity: int = 1
    pair: bool = False
    """A complex pair is fitted in the real basis cos(ωt) and sin(ωt)/ω."""
    constant: bool = False
    """The mass is held at zero."""
    thermal: bool = False
    """It lies below the ground state and belongs to no level. It is fitted like any other term."""

    @property
    def is_level(self) -> bool:
        return not (self.pair or self.below_levels)

    @property
    def below_levels(self) -> bool:
        """It is a thermal term or a constant."""
        return self.constant or self.thermal

    @property
    def oscillating(self) -> bool:
        return bool(self.family & OSCILLATING)

    @property
    def backward(self) -> bool:
        return bool(self.family & BACKWARD)

    @property
    def width(self) -> int:
        """A term has as many coefficients as roots."""
        return self.multiplicity * (2 if self.pair else 1)

    @property
    def simple(self) -> bool:
        return self.width == 1 and not self.constant


def families_of(terms: Iterable[Term]) -> np.ndarray:
    return np.array([one.family for one in terms], int)


class Basis:
    """One column for each coefficient of each term.

    A term of multiplicity μ has the columns d^k s exp(-M d) for k < μ, summed over its images as in
    `Exponentials` (eqs. 52-58 of arXiv:1907.09926). A pair has each times cos(ωd) and sin(ωd)/ω.

    The nonlinear parameters are the masses of the terms that are not constant, followed by the
    frequencies of the pairs. Each exponential is 1 at its anchor, the point nearest to its
    source, so that heavy states keep coefficients of the size of the data.

    A batch may differ in the families of its terms (batch × term) and in the points that lie
    `inside` its windows (batch × point).
    """

    def __init__(
        self,
        terms: Sequence[Term],
        axis: Axis,
        families: np.ndarray | None = None,
        inside: np.ndarray | None = None,
        anchors: np.ndarray | None = None,
    ) -> None:
        self.terms = tuple(terms)
        self.simple = all(term.simple for term in terms)
        self.massive = np.flatnonzero([not term.constant for term in terms])
        self.paired = np.flatnonzero([term.pair for term in terms])
        self.nonlinear_places = np.append(self.massive, len(terms) + self.paired)
        """The nonlinear parameters lie here in a row of all masses and then all frequencies."""
        self.nonlinear_count = len(self.nonlinear_places)
        columns = [
            (index, term.family, not term.constant, term.pair, *divmod(k, term.multiplicity))
            for index, term in enumerate(terms)
            for k in range(term.width)
        ]
        # Each column has its term, may hold cos(ωd) or sin(ωd), and has a power of d.
        self.owner, family, decaying, self._in_pair, self._sine, self.powers = (
            np.array(columns, int).reshape(-1, 6).T
        )
        self.decaying: np.ndarray = decaying > 0
        self.starts = np.searchsorted(self.owner, range(len(terms)))
        """Each term's columns begin here."""
        family = family[None] if families is None else families[:, self.owner]
        self._distance, sign = (table[:, family] for table in axis.images)
        if inside is not None:
            sign = sign * inside[:, None]
        if anchors is None:
            anchors = finite(np.where(sign, self._distance, np.inf).min(axis=(0, 3)))
        self.anchors: np.ndarray = anchors
        """The anchors are laid out as batch × column."""
        self.advance = np.where(sign, anchors[..., None] - self._distance, 0.0)
        self.factor = sign * self._distance ** self.powers[:, None]

    def split(self, nonlinear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mass and the frequency of every term, with zeros where it has none."""
        count = len(self.terms)
        row = np.zeros((*nonlinear.shape[:-1], 2 * count), nonlinear.dtype)
        row[..., self.nonlinear_places] = nonlinear
        return row[..., :count], row[..., count:]

    def evaluate(
        self, nonlinear: np.ndarray, rows: Any = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns, as batch × column × point, and their slopes in the masses.

        Unless all terms are simple, the slopes have a further first axis, along which those in the
        frequencies follow. `rows` selects the members of the batch to which `nonlinear` belongs.
        """
        rows = rows if len(self.anchors) > 1 else slice(None)
        advance, factor = self.advance[:, rows], self.factor[:, rows]
        if self.simple:
            return Exponentials(advance, factor).with_slopes(nonlinear)
        masses, frequencies = (values[:, self.owner, None] for values in self.split(nonlinear))
        images = factor * exp_where(masses * advance, self.decaying[:, None])
        by_frequency = []
        if len(self.paired):
            waves = np.s_[..., self._in_pair > 0, :]
            omega, distance = frequencies[waves], self._distance[:, rows][waves]
            cos, sin = np.cos(omega * distance), np.sin(omega * distance)
            sine = self._sine[:, None][waves]
            slopes = np.zeros_like(images)
            slopes[waves] = np.where(sine, (distance * cos - sin / omega) / omega, -distance * sin)
            by_frequency.append(images * slopes)
            images[waves] *= np.where(sine, sin / omega, cos)
        return summed(images), np.sum([images * advance, *by_frequency], axis=1)

    def gradient(self, slopes: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return the derivatives of the sum of all columns by the nonlinear parameters."""
        if self.simple:
            return slopes * coefficients
        by_term = np.add.reduceat(slopes * coefficients, self.starts, axis=2)
        return np.concatenate(by_term, axis=1)[:, self.nonlinear_places]


def exp_where(exponents: np.ndarray, decaying: np.ndarray) -> np.ndarray:
    """A constant's mass is a plain zero, which has no exponential among many-digit numbers."""
    return np.exp(exponents, out=np.ones_like(exponents), where=decaying)
