"""The one internal form of the data: plain arrays, which can cross process borders."""

import sys
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from ..exceptions import ODEError
from ..limits import MAX_POINTS
from ..options import Path
from .chain import Chain

DOUBLE_ROUNDING = sys.float_info.epsilon / 2

ROUNDING = 1e-7
"""Below this relative size, a fluctuation is what rounding has left of none."""


@dataclass(frozen=True)
class Channel:
    """One real correlator: a stretch of the flat data vector."""

    path: Path
    times: np.ndarray
    start: int = 0
    padding: tuple[int, int] = (0, 0)
    """So many slices are missing before and after `times`."""
    complex_part: bool = False
    extent: float | None = None
    """It spanned this time before it was thinned."""
    ends_in_zero: bool = False
    """The slice after `times` is exactly zero."""
    warnings: tuple[str, ...] = ()
    """They name slices that were left out."""
    rectified: tuple[float, float] | None = None
    """If a modulus was taken, noise lifts the mean from one time on, and is all from another."""

    @property
    def is_imaginary(self) -> bool:
        """It is the imaginary part of the correlator under some key."""
        return self.path[1:] == ("imag",)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + len(self.times))

    @property
    def padded_times(self) -> np.ndarray:
        """These include the times of the missing slices, which continue the others."""
        if not any(self.padding):
            return self.times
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
    """It says how the errors follow from the rows."""
    partial_cov: bool = False
    """The GVars have errors beyond `cov`, which must not enter the weights."""
    precise: np.ndarray | None = None
    """These are the input rows as they came, if they hold more digits than doubles."""
    rounding: float = DOUBLE_ROUNDING
    warnings: tuple[str, ...] = ()
    factor: np.ndarray | None = None
    """Where the covariance F Fᵀ would be too large, this is F, as entry × sample."""
    notes: tuple[str, ...] = ()
    """They say what was done to the data that needs no second look."""

    @property
    def binsize(self) -> int | None:
        return None if self.chain is None else self.chain.binsize

    @cached_property
    def fluctuations(self) -> np.ndarray:
        """These are the derivatives by the inputs of the chain, as entry × sample."""
        if self.factor is not None:
            return self.factor
        assert self.chain is not None and self.rows is not None
        return self.chain.fluctuations(((self.rows - self.mean) * (self.sdev > 0)).T)

    @cached_property
    def sdev(self) -> np.ndarray:
        if self.factor is not None:
            return np.sqrt(np.einsum("er,er->e", self.factor, self.factor))
        return np.sqrt(np.maximum(np.diag(self.cov), 0.0))

    @property
    def exact(self) -> bool:
        return not self.sdev.any()

    @property
    def step(self) -> float:
        times = self.channels[0].times
        return float(times[1] - times[0])

    def dense(self) -> "Measurements":
        """Return the same data with its covariance written out."""
        if self.factor is None:
            return self
        require_dense(len(self.mean))
        return replace(self, cov=self.factor @ self.factor.T, factor=None)

    def entries(self, channels: Sequence[Channel]) -> np.ndarray:
        """Return the places of these channels in the flat vector."""
        return np.concatenate([np.arange(c.span.start, c.span.stop) for c in channels])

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


def rank_of(fluctuations: np.ndarray) -> int:
    """Return the number of independent ways in which some entries move (entry × mode)."""
    norms = np.linalg.norm(fluctuations, axis=1, keepdims=True)
    varying = np.isfinite(norms[:, 0]) & (norms[:, 0] > 0)
    strengths = np.linalg.svd(fluctuations[varying] / norms[varying], compute_uv=False)
    return int((strengths > ROUNDING * strengths.max(initial=0)).sum())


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


def off_diagonal(paths: Iterable[Path]) -> set[Path]:
    """Return the elements (i, j) of a matrix that also has (i, i).

    The diagonal has the clearer signal, so it alone is searched for faults and for slow modes.
    """
    given, elements = set(paths), set()
    for path in given:
        for place, key in enumerate(path):
            if not isinstance(key, tuple) or len(key) != 2 or key[0] == key[1]:
                continue
            if (*path[:place], (key[0], key[0]), *path[place + 1 :]) in given:
                elements.add(path)
    return elements


def describe(path: Path) -> str:
    """Return a correlator's name in a message."""
    return "correlator " + " ".join(map(repr, path)) if path else "the correlator"


def tidy(time: Any) -> Any:
    """A whole time is shown and passed back as an integer. None stays."""
    return None if time is None else float(time) if time % 1 else int(time)
