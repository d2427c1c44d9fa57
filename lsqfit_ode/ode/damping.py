"""Levenberg and Marquardt's damped steps, for a batch of least-squares problems at once.

With the whitened residuals r and the model's Jacobian J, the linearised χ² is |r - J δ|². The step

    δ = (JᵀJ + λ)⁻¹ Jᵀ r

minimises it with the penalty λ |δ|², and promises to lower the sum of the two by δ · Jᵀ r. A step
that lowers χ² is taken, and λ falls. Any other is dropped, and λ rises.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from .linalg import solve_gram


class Batch(Protocol):
    """A tuple of arrays, each with one row for each problem."""

    @property
    def gram(self) -> np.ndarray:
        """Of r and the columns of J, so that it holds χ², Jᵀ r and JᵀJ."""

    def __iter__(self) -> Iterator[np.ndarray]: ...


BatchT = TypeVar("BatchT", bound=Batch)


class Damping(NamedTuple):
    """λ starts at `first`. A success divides it by `fall`, and a failure turns it into
    max(`rise` × λ + `increment`, `floor`)."""

    first: float
    fall: float
    rise: float
    increment: float = 0.0
    floor: float = 0.0
    in_units_of_chi2: bool = False
    """So that steps stay short while the fit is poor, whatever the precision of the data."""


def damped_step(gram: np.ndarray, damping: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """δ for each λ in `damping`, and the fall in χ² that it promises."""
    pull = gram[:, 1:, :1]
    step = solve_gram(gram[:, 1:, 1:], pull, damping[:, None])
    return step[..., 0], (step * pull).sum(axis=(1, 2))


def keep_better(batch: BatchT, rows: np.ndarray, rivals: BatchT) -> np.ndarray:
    """Replace those of the `rows` whose rivals have a lower χ², and say which."""
    better = rivals.gram[:, 0, 0] < batch.gram[rows, 0, 0]
    improved = rows[better]
    for array, rival in zip(batch, rivals):
        array[improved] = rival[better]
    return better


def descend(
    batch: BatchT,
    moved: Callable[[np.ndarray, np.ndarray], BatchT],
    worthwhile: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
    damping: Damping,
    rounds: int,
    least_gain: float = 0.0,
) -> np.ndarray:
    """Move `batch` towards its minima in place, and return the rows that ran out of rounds.

    `moved(rows, steps)` evaluates those rows after their steps. A row is done when
    `worthwhile(rows, chi2, promise)` is false, or when a step has gained less than `least_gain`.
    """
    rows = np.arange(len(batch.gram))
    strength = np.full(len(rows), damping.first)
    for _ in range(rounds):
        gram = batch.gram[rows]
        chi2 = gram[:, 0, 0]
        step, promise = damped_step(gram, strength * chi2 if damping.in_units_of_chi2 else strength)
        going = worthwhile(rows, chi2, promise)
        if not going.all():
            rows, strength, step, chi2 = rows[going], strength[going], step[going], chi2[going]
        if not len(rows):
            break
        trial = moved(rows, step)
        better = keep_better(batch, rows, trial)
        raised = np.maximum(strength * damping.rise + damping.increment, damping.floor)
        strength = np.where(better, strength / damping.fall, raised)
        if least_gain:
            stalled = better & (chi2 - trial.gram[:, 0, 0] < least_gain)
            if stalled.any():
                rows, strength = rows[~stalled], strength[~stalled]
                if not len(rows):
                    break
    return rows
