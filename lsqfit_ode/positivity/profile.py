"""The least χ² that any spectrum with positive amplitudes reaches, as a function of one level.

With K(E, t) the signal of a state and its mirror image, the model is

    C(t) = A K(E, t) + Σ_k ρ_k K(E_k, t),    A ≥ 0,  ρ_k ≥ 0,

where the E_k lie on a grid over all energies that the other states may have. For a given E it is
linear, so non-negative least squares (Lawson and Hanson, Solving Least Squares Problems, chapter
23) finds its least χ² exactly. A confidence interval holds all E, or all A, at which that χ² lies
within a given rise of its minimum.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq, minimize_scalar, nnls

from ..ode.axis import NORMAL, Axis
from ..ode.basis import Basis, Term
from ..ode.linalg import finite, lengths

GRID = 120
"""So many energies lie on one side of an edge. Their distances from it grow geometrically."""

NEAREST, FURTHEST = 0.005, 6.0
"""The distances times the step lie between these. The furthest state shows on one slice."""

BAND = 15
"""So many energies span the narrow range to which a single state is confined."""

PRECISION = 0.003
"""The ends of an interval are found to this share of the first step of their search."""

Interval = Sequence[float]
"""An interval has its lower end and its upper end."""

OPEN: Interval = [-np.inf, np.inf]


def grid_above(edge: float, step: float) -> np.ndarray:
    return edge + np.append(0, np.geomspace(NEAREST, FURTHEST, GRID)) / step


def grid_about(mass: float, step: float) -> np.ndarray:
    """The grid covers all positive energies, most densely near this mass."""
    distances = grid_above(0, step)
    return np.append(mass + distances, mass - distances[distances < mass])


@dataclass(frozen=True)
class Profile:
    """Columns are whitened signals, as column × point."""

    axis: Axis
    whitener: np.ndarray
    target: np.ndarray
    """This is the whitened data."""
    signs: np.ndarray
    """The normal states have these signs in each correlator."""
    others: np.ndarray
    """These are the columns of all states but the level."""

    @cached_property
    def _normal(self) -> Basis:
        return Basis([Term()], self.axis)

    def columns(
        self, energies: ArrayLike, family: int = NORMAL, signs: np.ndarray | None = None
    ) -> np.ndarray:
        """Return a column for each energy and correlator, and then their derivatives by the energy.

        Each signal is ±1 at its first point.
        """
        basis = self._normal if family == NORMAL else Basis([Term(family)], self.axis)
        by_correlator = self.axis.in_channel * (self.signs if signs is None else signs)[:, None]
        signals = by_correlator * basis.evaluate(np.reshape(energies, (-1, 1)))
        return signals.reshape(2, -1, len(self.axis)) @ self.whitener.T

    def allowing(
        self, energies: np.ndarray, family: int = NORMAL, signs: np.ndarray | None = None
    ) -> "Profile":
        """Return the profile with states at these energies too."""
        added = self.columns(energies, family, signs)[0]
        return replace(self, others=np.vstack([self.others, added]))

    def chi2(self, energy: float) -> float:
        return _least_chi2(np.vstack([self.columns(energy)[0], self.others]), self.target)[0]

    def leading(self, size: int) -> "Profile":
        """Return it in a narrower window, for which the whitener's leading block serves."""
        kept = slice(size)
        axis, whitener = self.axis.take(kept), self.whitener[kept, kept]
        return Profile(axis, whitener, self.target[kept], self.signs, self.others[:, kept])

    def linearised(self, energy: float) -> tuple[float, np.ndarray]:
        """Return the least χ² if the level may also move a little, and the columns in use."""
        level, motion = self.columns(energy)
        columns = np.vstack([level, motion, -motion, self.others])
        chi2, weights = _least_chi2(columns, self.target)
        return chi2, columns[weights > 0]

    def energies(
        self, guess: float, step: float, limits: Interval, rise: float
    ) -> tuple[Interval, float, float]:
        """Return the interval within the `limits`, the best energy, and χ² at the ends."""
        ends = [_walk(self.chi2, guess, step, limit, rise) for limit in limits]
        best = minimize_scalar(
            self.chi2, bounds=ends, method="bounded", options={"xatol": 10 * PRECISION * step}
        )
        highest = best.fun + rise
        return _crossings(self.chi2, best.x, ends, highest, step), best.x, highest

    def amplitudes(
        self, energies: Interval, step: float, highest_chi2: float
    ) -> tuple[Interval, float]:
        """Return the interval of the amplitude of a level between these `energies`, and the best.

        The level may spread over that range, which keeps the problem linear and can only widen the
        interval. One more row, of great weight, holds the sum of its amplitudes fixed.
        """
        band = np.linspace(min(energies), max(energies), BAND)
        columns = np.vstack([self.columns(band)[0], self.others])
        at_source = np.pad(np.exp(band * self._normal.anchors[0]), (0, len(self.others)))
        best = at_source @ _least_chi2(columns, self.target)[1]
        weight = np.linalg.norm(columns[0]) / at_source[0] / PRECISION
        constrained = np.column_stack([columns, weight * at_source])

        def chi2(size: float) -> float:
            return _least_chi2(constrained, np.append(self.target, weight * size))[0]

        rise = highest_chi2 - chi2(best)
        ends = [_walk(chi2, best, step, limit, rise) for limit in (0, best / PRECISION)]
        return _crossings(chi2, best, ends, highest_chi2, step), best


def _least_chi2(columns: np.ndarray, target: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the least χ² that weights of one sign reach, and those weights of the columns."""
    norms = lengths(columns).ravel()
    weights, distance = nnls(finite(columns.T / norms), target, maxiter=10 * len(columns))
    return distance**2, weights / norms


def _walk(
    chi2: Callable[[float], float], start: float, step: float, limit: float, rise: float
) -> float:
    """Go towards the `limit` in doubling steps, until χ² lies `rise` above the least so far."""
    least, distance = chi2(start), np.copysign(2 * step, limit - start)
    while abs(distance) < abs(limit - start):
        if (value := chi2(start + distance)) > least + rise:
            return start + distance
        least, distance = min(least, value), 2 * distance
    return limit


def _crossings(
    chi2: Callable[[float], float], best: float, ends: list[float], highest: float, step: float
) -> Interval:
    """Find where χ² reaches `highest` between `best` and each of the `ends`, or leave that open."""

    def excess(x: float) -> float:
        return chi2(x) - highest

    return [
        brentq(excess, best, end, xtol=PRECISION * step) if excess(end) > 0 else infinity
        for end, infinity in zip(ends, OPEN)
    ]
