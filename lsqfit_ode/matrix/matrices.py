"""Matrices by time with their fluctuations, the block matrices H(t) of these, and their rank."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.linalg import khatri_rao

from ..ode.axis import NORMAL
from ..ode.tolerances import TINY
from .modes import WEIGHED, Modes

RULES = SimpleNamespace(
    # A level is the lightest state with this share of the largest signal in its correlator.
    dominant_share=0.1,
    # An optimised correlator that fits only from this multiple of ts on has a fault at its end.
    late_start=2.0,
    # A tower ends before a level whose relative error is larger than this.
    widest_level=0.25,
    # A level with this relative error, and far wider than a lower one, must lie clearly above it.
    rough_level=0.05,
    # Below this relative gap, neither one joint fit nor the GEVP keeps two levels apart.
    close_levels=0.1,
    # This factor widens the shift from mixing, of which only a part shows in the data.
    mixing_margin=2.0,
    # A thermal term below this share of the ground state's mass counts as a constant. Two pions
    # with the lowest total momentum have a larger (E₂ - E₁)/(E₂ + E₁), for m L below 5.6.
    constant_below=0.2,
    # The prior for the correction to a plateau is this many times the effective mass's fall.
    correction_width=6.0,
)
"""These numbers decide the levels of a matrix. `benchmarks.rules.run` lists and varies them."""

LEAST_SIGNAL = 2.0
"""A direction of the matrix with less signal to noise is pruned."""

LINEAR_SIGNAL = 5.0
"""Down to this signal to noise, an eigenvalue is linear in the data."""

LEAST_INDEPENDENCE = 1e-13
"""Less than this share of an element is rounding, even if the data has more digits."""

Pivots = list[tuple[int, int]]
"""Each pivot is a row and a column of H that take part in its eigenvalue problem."""


@dataclass(frozen=True)
class Matrices:
    """This is C(t), at times that are counted from one source."""

    times: np.ndarray
    step: float
    values: np.ndarray
    """They are time × row × column × (the mean, and then its fluctuation by each mode)."""
    modes: Modes
    period: float
    """It has the sign of the parity, as in `Axis`. If it is not zero, the times are folded."""
    rounding: float
    """The last digit of the data gives every element this relative error."""
    hermitian: bool
    excluded: Sequence[int] = ()
    """These operators must not enter an eigenvector."""
    family: int = NORMAL
    """This is BACKWARD if the times run from the source at T."""
    sign: float = 1.0
    """The data is this times `values`."""
    opposing_mass: float | None = None
    """This is the lightest mass from the other source, if its signal sets in at the end."""

    @property
    def shape(self) -> tuple[int, ...]:
        """It has so many rows and columns."""
        return self.values.shape[1:3]

    def part(self, kept: slice) -> "Matrices":
        return replace(self, times=self.times[kept], values=self.values[kept])

    def shifted(self) -> "Matrices":
        """In C(t) - C(t + 1) a constant cancels, and a cosh becomes a sinh."""
        period = np.sign(self.period) * self.step - self.period
        values = -np.diff(self.values, axis=0)
        return replace(self, times=self.times[:-1], values=values, period=period)


class BlockMatrices:
    """H_ij(t) = D^(i+j) C(t) for i, j < `order`, at the times where all blocks exist.

    D is the shift to C(t + 1), or for mirrored data the mean of C(t ± 1). The fluctuations of H are
    never written out for all times, since they are order² times as many as those of C. The methods
    take times as indices.
    """

    def __init__(self, side: Matrices, order: int = 1) -> None:
        self.side = side
        self.order = order
        length = len(side.times)
        reach = 2 * (order - 1)
        shift = np.eye(length, k=1)
        first = 0
        if side.period and reach:
            shift = (shift + shift.T) / 2
            # The slice at the source holds contact terms, which must not spread.
            first = reach + (side.times[0] == 0)
        kept = slice(first, length - reach)
        self.times = side.times[kept]
        self._powers = np.array([np.linalg.matrix_power(shift, k)[kept] for k in range(reach + 1)])
        """The powers of D are power × time of H × time of C."""
        by_power = np.einsum("pts,sab->pabt", self._powers, side.values[..., 0])
        self.mean = self._in_blocks(by_power).transpose(2, 0, 1)
        """The mean of H is time × row × column."""
        self._values: dict[int, np.ndarray] = {}

    def _in_blocks(self, by_power: Any) -> np.ndarray:
        return np.vstack([np.hstack(by_power[i : i + self.order]) for i in range(self.order)])

    def at(self, time: int) -> np.ndarray:
        """H(t) is laid out like one time of `Matrices.values`."""
        values = self.side.values
        if self.order == 1:
            return values[time]
        if time not in self._values:
            weights = self._powers[:, time]
            near = weights.any(axis=0)
            self._values[time] = self._in_blocks(np.tensordot(weights[:, near], values[near], 1))
        return self._values[time]

    def projected(self, left: np.ndarray, right: np.ndarray) -> Any:
        """Return u† H(t) v for each pair of vectors, as pair × time × (mean, fluctuations)."""
        return sum(
            self._powers[i + j] @ sandwich(u, self.side.values, v).swapaxes(0, 1)
            for i, u in enumerate(np.hsplit(left, self.order))
            for j, v in enumerate(np.hsplit(right, self.order))
        )

    def usable(self, time: int, signal: float) -> Pivots:
        """Return the rows and columns that each add something with this signal to noise.

        This is Gaussian elimination of a noisy matrix, which takes the most significant pivot
        first. What is left of element (a, b) is l_a H r_b, where l_a and r_b are orthogonal to the
        earlier pivots. To first order it fluctuates by l_a δH r_b. A Hermitian matrix takes
        positive pivots on the diagonal, as in a Cholesky decomposition.
        """
        side = self.side
        values = self.at(time)
        mean = self.mean[time]
        if side.hermitian:
            operators = np.arange(len(mean)) % side.shape[0]
            rows = columns = np.flatnonzero(~np.isin(operators, side.excluded))
        else:
            rows, columns = np.indices(mean.shape).reshape(2, -1)
        left, right = map(np.eye, mean.shape)
        reduced = values[rows, columns]
        pivots = Pivots()
        while True:
            sizes = (left @ mean @ right.T)[rows, columns].real
            # Rounding gives exact data a noise level too.
            floor = side.rounding * (abs(left) @ abs(mean) @ abs(right).T)[rows, columns]
            signals = sizes / (np.hypot(errors_of(reduced), floor) + TINY)
            signals = signals if side.hermitian else abs(signals)
            best = signals.argmax()
            if not signals[best] > signal:
                return sorted(pivots)
            row, column = rows[best], columns[best]
            pivots.append((row, column))
            in_row = right @ np.tensordot(left[row], values, 1)
            in_column = left @ (right[column] @ values)
            down, across = in_column[:, :1] / sizes[best], in_row[:, :1] / sizes[best]
            down[row] = across[column] = 1
            of_row = (in_row - across * reduced[best])[columns]
            reduced = reduced - down[rows] * of_row - across[columns] * in_column[rows]
            left, right = left - down * left[row], right - across * right[column]


def errors_of(values: np.ndarray) -> np.ndarray:
    """The last axis of `values` holds a mean and its fluctuations. Factors do not count."""
    return np.linalg.norm(values[..., WEIGHED], axis=-1)


def significance(values: np.ndarray) -> np.ndarray:
    """Return each mean in units of its error."""
    return values[..., 0] / (errors_of(values) + TINY)


def sandwich(left: np.ndarray, values: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return u† C v for each pair of vectors, as ... × pair × (mean, fluctuations)."""
    products = khatri_rao(left.conj().T, right.T).T
    return products @ values.reshape(*values.shape[:-3], -1, values.shape[-1])


def state_signal(mass: Any, time: Any, period: float) -> Any:
    """A normal state of unit amplitude gives exp(-E t), and with a period its mirror image too."""
    return np.exp(-mass * time) + np.sign(period) * np.exp(-mass * abs(abs(period) - time))
