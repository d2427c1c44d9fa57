"""The points of the three-point functions, and their symmetry in time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..data.measurements import Channel, Measurements
from ..data.weighting import sampled_weights
from ..ode.linalg import chance_of
from ..ode.tolerances import TIME_TOLERANCE
from ..search.candidates import POOR_FIT

ROUNDED = 1e-3
"""Data that was symmetrised before differs from its mirror image by at most this many errors."""


def entries_between(channel: Channel, separation: float) -> np.ndarray:
    """Return the entries of the data that lie between the source and the sink."""
    return channel.start + np.flatnonzero((channel.times > 0) & (channel.times < separation))


@dataclass(frozen=True)
class Insertions:
    member: np.ndarray
    """It says which three-point function each point belongs to."""
    separation: np.ndarray
    time: np.ndarray
    entries: np.ndarray
    """Each point is the average of two entries of the data."""
    step: float
    folded: bool = False

    @classmethod
    def of(cls, data: Measurements, separations: Sequence[float]) -> "Insertions":
        """The data ends with the three-point functions. Their contact points are left out."""
        channels = data.channels[-len(separations) :]
        points = [
            (member, length, time)
            for member, length in enumerate(separations)
            for time in channels[member].times
        ]
        members, lengths, times = map(np.array, zip(*points))
        entry = data.entries(channels)
        whole = cls(members, lengths, times, np.c_[entry, entry], data.step)
        return whole.within(data.step / 2)

    def __len__(self) -> int:
        return len(self.time)

    @property
    def distances(self) -> np.ndarray:
        """The first row is measured from the source, and the second from the sink."""
        return np.array([self.time, self.separation - self.time])

    def take(self, kept: np.ndarray) -> "Insertions":
        names = ("member", "separation", "time", "entries")
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    def within(self, margins: ArrayLike) -> "Insertions":
        """`margins` is the least distance from source and sink, or one for each."""
        return self.take((self.distances.T - margins).min(axis=1) > -TIME_TOLERANCE * self.step)

    def symmetrised(self) -> "Insertions":
        """Average t and T - t, for a model with V_ij = V_ji. A point without that mirror image is
        its own partner."""
        mirrors = np.isclose(self.time[:, None] + self.time, self.separation)
        points, images = np.nonzero(mirrors & (self.member[:, None] == self.member))
        entries = self.entries.copy()
        entries[points, 1] = entries[images, 0]
        return replace(self, entries=entries, folded=True).take(np.less_equal(*entries.T))

    def contradicts_symmetry(self, data: Measurements, parity: int = 1) -> bool:
        """Test whether C(t) - parity × C(T - t) is more than noise."""
        first, second = self.symmetrised().entries.T
        odd = data.mean[first] - parity * data.mean[second]
        differs = (first != second) & (abs(odd) > ROUNDED * data.sdev[first])
        if not differs.any():
            return False
        first, second = first[differs], second[differs]
        cov = data.cov[first] - parity * data.cov[second]
        cov = cov[:, first] - parity * cov[:, second]
        weights = sampled_weights(cov, data.sdev[first], data.count, kinds=first)
        pulls = weights.whitener @ odd[differs]
        return chance_of(pulls @ pulls, len(pulls)) < POOR_FIT

    def symmetric_about(self, data: Measurements) -> float | None:
        """Find the step or two that make the data symmetric when added to the separations.

        Nothing else shows such a mistake: it multiplies V by exp(E × shift), and leaves χ² alone.
        """
        for shift in self.step * np.array([-1, 1, -2, 2]):
            moved = replace(self, separation=self.separation + shift).within(self.step)
            if len(moved.symmetrised()) < len(moved) and not moved.contradicts_symmetry(data):
                return shift
        return None
