"""The points of a fit: which correlator and time each belongs to, and their time symmetry."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .tolerances import TIME_TOLERANCE

NORMAL, OSCILLATING, BACKWARD, BACKWARD_OSCILLATING = range(4)
"""These are the families of states. Each forms a tower of its own."""


@dataclass(frozen=True)
class Axis:
    channel: np.ndarray
    time: np.ndarray
    period: np.ndarray
    """Each channel has T if periodic, -T if antiperiodic, and 0 without a backward signal."""
    step: float
    two_sided: bool = False
    """The backward signals have masses of their own, and are no mirror images."""
    may_oscillate: bool = True
    """It is false if the user has ruled oscillating states out."""
    multiplicity: tuple[int, ...] | None = None
    """Every state has this multiplicity in each channel, if the user has declared double poles."""

    def __len__(self) -> int:
        return len(self.time)

    def take(self, index: np.ndarray | slice) -> "Axis":
        return replace(self, channel=self.channel[index], time=self.time[index])

    @property
    def channels(self) -> int:
        return len(self.period)

    @property
    def declared_multiplicity(self) -> int:
        """It is 2 if the user has declared double poles in any channel."""
        return max(self.multiplicity or [1])

    @property
    def in_channel(self) -> np.ndarray:
        """Say which points belong to each channel, as channel × point."""
        return self.channel == np.arange(self.channels)[:, None]

    def at(self, times: np.ndarray, channels: Any = (0,)) -> "Axis":
        """Return other points on the same lattice: these times in each of these channels."""
        channel = np.repeat(channels, len(times))
        return replace(self, channel=channel, time=np.tile(times, len(channels)))

    @cached_property
    def mirrored(self) -> bool:
        return not self.two_sided and bool(self.period.any())

    @cached_property
    def extent(self) -> float:
        """Return the period, or for open data the last time."""
        return float(max(abs(self.period).max(), self.span))

    @cached_property
    def span(self) -> float:
        """The points reach this far from the source, wherever the window starts."""
        return float(max(self.time.max(), np.ptp(self.time), self.step))

    @cached_property
    def members(self) -> list[np.ndarray]:
        """Return the points of each channel, by rising time."""
        order = self.time.argsort(kind="stable")
        return [order[inside] for inside in self.in_channel[:, order]]

    @cached_property
    def families(self) -> tuple[int, ...]:
        """Return the families that these points tell apart: (-1)^t needs even and odd times."""
        whole = not (np.append(self.time, self.period) % 1).any()
        alternates = self.may_oscillate and whole and self.step % 2 == 1
        every = range(BACKWARD_OSCILLATING + 1 if self.two_sided else BACKWARD)
        return tuple(family for family in every if alternates or not family & OSCILLATING)

    @cached_property
    def images(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the distances from the source and the signs, as image × family × point.

        A state contributes sign × exp(-mass × distance) through each image.
        """
        time, period = self.time, self.period[self.channel]
        behind = np.where(period, abs(period) - time, time)
        direct = [time, time, behind, behind]
        distance = np.array([direct, direct[::-1]] if self.mirrored else [direct])
        sign = np.ones_like(distance)
        sign[:, BACKWARD:] = period != 0
        sign[1:] *= np.sign(period)
        sign[:, OSCILLATING::2] *= 1 - 2 * (np.rint(distance[:, OSCILLATING::2]) % 2)
        return distance, sign


def mirrors_onto_grid(first_time: float, step: float, period: float) -> bool:
    """Say whether the mirror images of equally spaced times fall on their grid."""
    steps = float((abs(period) - 2 * first_time) / step)
    return abs(steps - round(steps)) < TIME_TOLERANCE
