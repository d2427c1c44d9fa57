"""The one internal form of the data: plain arrays, which can cross process borders."""

import sys
from collections.abc import Container, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, TypeGuard

import numpy as np

from ..exceptions import ODEError
from ..limits import MAX_POINTS
from ..ode.linalg import errors_in, finite
from ..options import Path
from .chain import Chain

DOUBLE_ROUNDING = sys.float_info.epsilon / 2

ROUNDING = 1e-7
"""Below this relative size, a fluctuation is what rounding has left of none."""


@dataclass(frozen=True)
class Channel:
    """A channel is one real correlator: a stretch of the flat data vector."""

    path: Path
    times: np.ndarray
    start: int = 0
    padding: tuple[int, int] = (0, 0)
    """So many slices are missing before and after `times`."""
    complex_part: bool = False
    extent: float | None = None
    """The correlator spanned this time before it was thinned."""
    ends_in_zero: bool = False
    """The slice after `times` is exactly zero."""
    warnings: tuple[str, ...] = ()
    """The warnings name slices that were left out for being zero."""
    notes: tuple[str, ...] = ()
    """The notes name slices that were left out beyond a gap."""
    rectified: tuple[float, float] | None = None
    """If a modulus was taken, noise lifts the mean from one time on, and is all from another."""

    @property
    def is_imaginary(self) -> bool:
        """The channel is the imaginary part of the correlator under some key."""
        return self.path[1:] == ("imag",)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + len(self.times))

    @property
    def step(self) -> float:
        return float(self.times[1] - self.times[0])

    @property
    def padded_times(self) -> np.ndarray:
        """These include the times of the missing slices, which continue the others."""
        return np.pad(self.times, self.padding, "reflect", reflect_type="odd")


@dataclass(frozen=True)
class Measurements:
    channels: tuple[Channel, ...]
    mean: np.ndarray
    cov: np.ndarray
    """The covariance of the mean is zero for exact numbers, and empty if there is a `factor`."""
    count: int | None = None
    """So many independent samples lie behind `cov`, where that is known."""
    rows: np.ndarray | None = None
    """The rows (sample × entry) are configurations, plain bins of them, or the user's events."""
    resampled: str | None = None
    chain: Chain | None = None
    """The chain says how the errors follow from the rows."""
    partial_cov: bool = False
    """The GVars have errors beyond `cov`, which must not enter the weights."""
    precise: np.ndarray | None = None
    """These are the input rows as they came, if they hold more digits than doubles."""
    rounding: float = DOUBLE_ROUNDING
    warnings: tuple[str, ...] = ()
    factor: np.ndarray | None = None
    """Where the covariance F Fᵀ would be too large, this is F, as entry × sample."""
    notes: tuple[str, ...] = ()
    """The notes say what was done to the data that needs no second look."""

    @property
    def binsize(self) -> int | None:
        return self.chain.binsize if self.chain else None

    @cached_property
    def fluctuations(self) -> np.ndarray:
        """These are the derivatives by the inputs of the chain, as entry × sample."""
        if self.factor is not None:
            return self.factor
        assert self.chain and self.rows is not None
        return self.chain.fluctuations(((self.rows - self.mean) * (self.sdev > 0)).T)

    @cached_property
    def sdev(self) -> np.ndarray:
        if self.factor is not None:
            return np.linalg.norm(self.factor, axis=1)
        return errors_in(self.cov)

    @property
    def exact(self) -> bool:
        return not self.sdev.any()

    @property
    def step(self) -> float:
        return self.channels[0].step

    def dense(self) -> "Measurements":
        """Return the same data with its covariance written out."""
        if self.factor is None:
            return self
        require_dense(len(self.mean))
        return replace(self, cov=self.factor @ self.factor.T, factor=None)

    def entries(self, channels: Sequence[Channel]) -> np.ndarray:
        """Return the places of these channels in the flat vector."""
        return np.r_[*(channel.span for channel in channels)]

    def nested(self, values: Sequence[Any]) -> Any:
        """Arrange one value for each channel the way the input was arranged."""
        return nest([channel.path for channel in self.channels], values)

    def subset(self, channels: Sequence[Channel]) -> "Measurements":
        """Return the given channels alone, under the paths and times that they carry."""
        index = self.entries(channels)
        return replace(
            self,
            channels=in_a_row(channels),
            mean=self.mean[index],
            cov=self.cov[np.ix_(index, index)] if self.factor is None else self.cov,
            factor=None if self.factor is None else self.factor[index],
            rows=None if self.rows is None else self.rows[:, index],
            precise=None if self.precise is None else self.precise[:, index],
        )


def in_a_row(channels: Sequence[Channel]) -> tuple[Channel, ...]:
    """Return the channels as stretches of one flat vector."""
    starts = accumulate((len(channel.times) for channel in channels), initial=0)
    return tuple(replace(channel, start=start) for channel, start in zip(channels, starts))


@np.errstate(all="ignore")
def rank_of(fluctuations: np.ndarray) -> int:
    """Return the number of independent ways in which some entries move (entry × mode)."""
    directions = finite(fluctuations / np.linalg.norm(fluctuations, axis=1, keepdims=True))
    strengths = np.linalg.svd(directions, compute_uv=False)
    return sum(strengths > ROUNDING * strengths.max(initial=0))


def require_dense(points: int) -> None:
    if points > MAX_POINTS:
        raise ODEError(
            f"the covariance of more than {MAX_POINTS} points is beyond the limit: pass a whole "
            "Hermitian matrix as samples, without order or settings by key, and use "
            "fit_many for independent correlators"
        )


def nest(paths: Sequence[Path], values: Sequence[Any]) -> Any:
    """Arrange one value for each path the way the input was arranged."""
    if not paths[0]:
        return values[0]
    nested: dict[Hashable, Any] = {}
    for path, value in zip(paths, values):
        level = nested
        for key in path[:-1]:
            level = level.setdefault(key, {})
        level[path[-1]] = value
    return nested


def is_pair(key: Any) -> TypeGuard[tuple[Any, Any]]:
    """Return whether a key could be the (source, sink) of an element of a matrix."""
    return isinstance(key, tuple) and len(key) == 2


def is_off_diagonal(path: Path, paths: Container[Path]) -> bool:
    """Return whether the correlator is an element (i, j) of a matrix that also has (i, i).

    The diagonal has the clearer signal, so it alone is searched for faults and for slow modes.
    """
    return any(
        is_pair(key) and key[0] != key[1] and (*path[:i], (key[0], key[0]), *path[i + 1 :]) in paths
        for i, key in enumerate(path)
    )


def describe(path: Sequence[Hashable]) -> str:
    """Return a correlator's name in a message."""
    return "correlator " + " ".join(map(repr, path)) if path else "the correlator"


def path_of(key: Hashable) -> Path:
    """A correlator that came without a key is held under None."""
    return () if key is None else (key,)


def tidy(time: Any) -> Any:
    """A whole time is shown and passed back as an integer. None stays."""
    return None if time is None else float(time) if time % 1 else int(time)
