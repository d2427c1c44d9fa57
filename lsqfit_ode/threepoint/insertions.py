"""The three-point data that a fit sees, and its weights beside the two-point data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from ..data.measurements import Channel, Measurements
from ..data.points import Grouping, Points
from ..data.weighting import Setup, choose_weights, sample_count
from ..data.weights import SMALLEST_SVDCUT, Weights, plain_weights, sampled_weights
from ..exceptions import ODEError
from ..ode.axis import Axis
from ..ode.tolerances import TIME_TOLERANCE
from ..options import Options
from .legs import Leg

NEAREST = 2
"""The insertion stays so many steps from source and sink, since lattice currents and actions reach
over one."""

WIDEST_SHARE = 0.25
"""The margins start as far out as the towers do, within this share of the longest separation.
They also leave the middle of the shortest one, which may be the only precise data."""

WINDOWS = 4
"""At most so many margins are tried, from the narrowest."""

ACCEPTED = 0.01
"""The Q at which the margins stop growing."""

ROUNDED = 1e-3
"""In errors: data that was symmetrised before differs from its mirror image by no more."""

ASYMMETRIC = 1e-3
"""The probability of the odd part's χ² below which the data is not symmetric in time."""

Margins = tuple[float, float]
"""The least distances of the insertion from the source and from the sink."""


@dataclass(frozen=True)
class Insertions:
    member: np.ndarray
    """Which three-point function each point belongs to."""
    separation: np.ndarray
    time: np.ndarray
    entries: np.ndarray
    """Point × 2: it is the average of these entries of the data."""
    step: float
    folded: bool = False

    @classmethod
    def of(
        cls, channels: Sequence[Channel], separations: Sequence[float], step: float
    ) -> "Insertions":
        """All between source and sink: the contact points are left out."""
        member = np.repeat(np.arange(len(channels)), [len(c.times) for c in channels])
        time = np.concatenate([channel.times for channel in channels]).astype(float)
        entry = np.concatenate([np.arange(c.span.start, c.span.stop) for c in channels])
        whole = cls(member, np.array(separations, float)[member], time, np.c_[entry, entry], step)
        return whole.within((step / 2, step / 2))

    def __len__(self) -> int:
        return len(self.time)

    @property
    def distances(self) -> tuple[np.ndarray, np.ndarray]:
        """From the source, and from the sink."""
        return self.time, self.separation - self.time

    def take(self, kept: np.ndarray) -> "Insertions":
        names = ("member", "separation", "time", "entries")
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    def within(self, margins: Margins) -> "Insertions":
        distances = np.transpose(self.distances)
        return self.take((distances > np.array(margins) - TIME_TOLERANCE * self.step).all(axis=1))

    @property
    def _partner(self) -> np.ndarray:
        """Of each point, the one at T - t, or itself if there is none."""
        mirrors = np.isclose(self.time[:, None] + self.time, self.separation)
        mirrors &= self.member[:, None] == self.member
        return np.where(mirrors.any(axis=1), mirrors.argmax(axis=1), np.arange(len(self)))

    @property
    def has_mirror_pairs(self) -> bool:
        return bool((self._partner != np.arange(len(self))).any())

    def symmetrised(self) -> "Insertions":
        """With t and T - t averaged, for a model with V_ij = V_ji."""
        partner = self._partner
        entries = np.c_[self.entries[:, 0], self.entries[partner, 0]]
        return replace(self, entries=entries, folded=True).take(partner >= np.arange(len(self)))

    def contradicts_symmetry(self, data: Measurements, parity: int = 1) -> bool:
        """Whether C(t) - parity × C(T - t) is more than noise."""
        first, second = self.symmetrised().entries.T
        odd = data.mean[first] - parity * data.mean[second]
        differs = (first != second) & (np.abs(odd) > ROUNDED * data.sdev[first])
        if not differs.any():
            return False
        first, second = first[differs], second[differs]
        cov = data.cov[first] - parity * data.cov[second]
        cov = cov[:, first] - parity * cov[:, second]
        pulls = _weights(cov, ROUNDED * data.sdev[first], data.count).whitener @ odd[differs]
        return bool(chdtrc(len(pulls), pulls @ pulls) < ASYMMETRIC)

    def symmetric_about(self, data: Measurements) -> float | None:
        """What must be added to the separations to make the data symmetric, if a step or two do.

        Nothing else shows such a mistake: it multiplies V by exp(E × shift), and leaves χ² alone.
        """
        for shift in self.step * np.array([-1, 1, -2, 2]):
            moved = replace(self, separation=self.separation + shift).within((self.step,) * 2)
            if len(moved) and moved.has_mirror_pairs and not moved.contradicts_symmetry(data):
                return float(shift)
        return None


def joint_setup(
    data: Measurements, legs: Sequence[Leg], insertions: Insertions, options: Options
) -> Setup:
    """The points of the legs and then the insertions, each of which is weighed given the others.

    The legs' points must index `data`.
    """
    sizes = [len(leg.points) for leg in legs]
    index = np.zeros((sum(sizes) + len(insertions), 2), int)
    weight = np.zeros(index.shape)
    for leg, start in zip(legs, np.cumsum([0, *sizes])):
        block = slice(start, start + len(leg.points)), slice(leg.points.index.shape[1])
        index[block], weight[block] = leg.points.index, leg.points.weight
    index[sum(sizes) :], weight[sum(sizes) :] = insertions.entries, 0.5
    firsts = np.cumsum([0, *(leg.points.axis.channels for leg in legs)])
    members = [*(leg.points.axis.channel for leg in legs), insertions.member]
    channel = np.concatenate([first + member for first, member in zip(firsts, members)])
    channel = np.unique(channel, return_inverse=True)[1]
    time = np.concatenate([*(leg.points.axis.time for leg in legs), insertions.time])
    axis = Axis(channel, time, np.zeros(channel.max() + 1), data.step)
    points = Points(axis, Grouping((), (), ()), index, weight, time, data.mean, data.cov)
    cov = points.fold(points.fold(data.cov).T)
    points = replace(points, mean=points.fold(data.mean), cov=(cov + cov.T) / 2)
    count = sample_count(data, points)
    # An insertion's closest relatives lie in other correlators, so each point picks its neighbours.
    weights = choose_weights(points, data, count, options, kinds=np.arange(len(points)))
    return Setup(data, options, points, count, weights, [len(points)])


def _weights(cov: np.ndarray, floor: np.ndarray, count: float | None) -> Weights:
    if count is None:
        return plain_weights(cov, floor, SMALLEST_SVDCUT)
    return sampled_weights(cov, floor, count, np.arange(len(cov)))


def windows(
    legs: Sequence[Leg], insertions: Insertions, given: Margins | None
) -> Iterator[tuple[Margins, Insertions]]:
    """The user's, or else ever narrower ones, from where the two-point fits start."""
    step, longest = insertions.step, insertions.separation.max()
    # A current at a few fixed times must not fall within the margin.
    farthest = np.max(insertions.distances, axis=1)
    if insertions.folded:
        farthest[:] = np.min(insertions.distances, axis=0).max()
    widest = min(WIDEST_SHARE * longest, insertions.separation.min() / 2)
    widest = np.minimum(np.floor(widest / step) * step, farthest)
    starts = [leg.points.axis.time.min() for leg in (legs[0], legs[-1])]
    first = np.maximum(np.minimum(starts, widest), NEAREST * step) if given is None else given
    for inwards in range(WINDOWS if given is None else 1):
        source, sink = np.maximum(np.minimum(np.add(first, inwards * step), farthest), first)
        margins = float(source), float(sink)
        window = insertions.within(margins)
        if len(window) > 1:
            yield margins, window
        elif not inwards:
            raise ODEError(
                f"fewer than two insertions lie {margins[0]:g} from the source and "
                f"{margins[1]:g} from the sink: give longer separations, or a smaller margin"
            )
