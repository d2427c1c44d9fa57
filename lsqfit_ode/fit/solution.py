"""A solved spectrum in plain arrays: values, and how they depend on the data."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..data.points import Points
from ..ode.basis import Term
from ..ode.roots import Discarded


@dataclass(frozen=True)
class Sandwich:
    """Weights that are not the inverse of the data's covariance, for lsqfit to reproduce."""

    tangent: np.ndarray
    """Parameter × point: how the model moves with its parameters."""
    response: np.ndarray
    """Parameter × point: a Gauss-Newton step with these weights."""
    whitener: np.ndarray
    moves: np.ndarray
    """Parameter × point: how the fitted parameters fluctuate with the data."""


@dataclass(frozen=True)
class Solution:
    """Results are laid out as in `Model`: masses, frequencies, coefficients.

    They fluctuate as `jacobian` × the points plus `noise` × independent unit normals, which stand
    for an SVD cut, for noise in the weights, and for what resampling finds beyond linear order.
    """

    points: Points
    terms: tuple[Term, ...]
    values: np.ndarray
    jacobian: np.ndarray
    noise: np.ndarray
    point_noise: np.ndarray
    """What the leading unit normals add to the points for a χ² fit."""
    start: np.ndarray
    """The results for the mean of the data, where a χ² fit starts."""
    chi2: float
    dof: int
    Q: float
    order: int
    svdcut: float | None = None
    neighbours: int | None = None
    """The most predecessors behind a point's weight, if the weights do not use all."""
    sandwich: Sandwich | None = None
    factorised: bool = False
    noise_free: bool = False
    """Each event is a sum of exponentials to its last digit."""
    offset: np.ndarray | float = 0.0
    """The part of the mean that comes from averaging events with different masses."""
    digits: int | None = None
    events: np.ndarray | None = None
    """Event × result; NaN where a state was lost."""
    precise: np.ndarray | None = None
    """The values as mpmath numbers."""
    precise_events: np.ndarray | None = None
    condition: tuple[float, float] | None = None
    discarded: tuple[Discarded, ...] = ()
    warnings: tuple[str, ...] = ()

    @cached_property
    def sdev(self) -> np.ndarray:
        through_data = ((self.jacobian @ self.points.cov) * self.jacobian).sum(axis=1)
        return np.sqrt(np.maximum(through_data, 0) + (self.noise**2).sum(axis=1))

    @property
    def ground(self) -> int:
        """Terms are in standard order, so this is the first that is no pair and no constant."""
        return next((i for i, t in enumerate(self.terms) if not (t.pair or t.constant)), 0)

    def coefficients(self, results: np.ndarray) -> np.ndarray:
        """From ... × result to ... × channel × column."""
        flat = results[..., 2 * len(self.terms) :]
        return flat.reshape(*flat.shape[:-1], self.points.axis.channels, -1)

    def part(self, rows: slice) -> "Solution":
        """With some of its results only."""
        names = ("values", "start", "jacobian", "noise")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def warned(self, *warnings: str) -> "Solution":
        return replace(self, warnings=tuple(dict.fromkeys(self.warnings + warnings)))
