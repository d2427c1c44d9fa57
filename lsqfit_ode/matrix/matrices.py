"""Matrices by time with their fluctuations, and the block matrices H(t) that are made of them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .pivots import Pivot, pivots_of_hermitian, pivots_of_rectangle


@dataclass(frozen=True)
class Matrices:
    times: np.ndarray
    period: float
    """As in `Axis`. If it is not zero, the times are folded."""
    mean: np.ndarray
    """Time × row × column."""
    noise: np.ndarray
    """The fluctuations, as time × row × column × mode. See `modes`."""
    rounding: float
    hermitian: bool = True

    @property
    def step(self) -> float:
        return float(self.times[1] - self.times[0])

    def part(self, kept: slice) -> "Matrices":
        return replace(self, times=self.times[kept], mean=self.mean[kept], noise=self.noise[kept])

    def shifted(self) -> "Matrices":
        """C(t) - C(t + 1), in which a constant cancels and a cosh becomes a sinh."""
        return replace(
            self,
            times=self.times[:-1],
            period=-np.sign(self.period) * (abs(self.period) - self.step),
            mean=self.mean[:-1] - self.mean[1:],
            noise=self.noise[:-1] - self.noise[1:],
        )

    def reflected(self, extent: float) -> "Matrices":
        """C(T - t), in which the backward states travel forward."""
        reverse = self.part(slice(None, None, -1))
        return replace(reverse, times=extent - reverse.times)


class BlockMatrices:
    """H_ij(t) = D^(i+j) C(t) for i, j < `order`, at the times where all blocks exist.

    D is the shift to C(t + 1), or for mirrored data the mean of C(t ± 1). The fluctuations of H are
    never written out for all times, since they are order² times as many as those of C.
    """

    def __init__(self, matrices: Matrices, order: int = 1, excluded: tuple[int, ...] = ()) -> None:
        """The operators `excluded` become no pivots."""
        self.elements, self.order, self._excluded = matrices, order, excluded
        self.period, self.step, self.hermitian = matrices.period, matrices.step, matrices.hermitian
        length, reach = len(matrices.times), 2 * (order - 1)
        shift, first = np.eye(length, k=1), 0
        if matrices.period and reach:
            shift = (shift + shift.T) / 2
            # The slice at the source holds contact terms, which must not spread.
            first = reach + 1 if matrices.times[0] == 0 else reach
        kept = slice(first, length - reach)
        self.times = matrices.times[kept]
        self._powers = np.array([np.linalg.matrix_power(shift, k)[kept] for k in range(reach + 1)])
        """Power × time of H × time of C."""
        self._pivots: dict[int, list[Pivot]] = {}
        self._noise: dict[int, np.ndarray] = {}

    def of_order(self, order: int) -> "BlockMatrices":
        return self if order == self.order else BlockMatrices(self.elements, order, self._excluded)

    def _in_blocks(self, by_power: np.ndarray) -> np.ndarray:
        """From power × row × column × …."""
        rows = (np.concatenate(by_power[i : i + self.order], axis=1) for i in range(self.order))
        return np.concatenate(list(rows))

    @cached_property
    def mean(self) -> np.ndarray:
        by_power = np.einsum("pts,sab->pabt", self._powers, self.elements.mean)
        return np.moveaxis(self._in_blocks(by_power), -1, 0)

    def noise(self, time: int) -> np.ndarray:
        """Row × column × mode. Times are indices."""
        if self.order == 1:
            return self.elements.noise[time]
        if time not in self._noise:
            weights = self._powers[:, time]
            used = np.flatnonzero(weights.any(axis=0))
            near = slice(used[0], used[-1] + 1)
            by_power = np.tensordot(weights[:, near], self.elements.noise[near], 1)
            self._noise[time] = self._in_blocks(by_power)
        return self._noise[time]

    def projected(self, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """u† H(t) v for pairs of vectors: the means (pair × time), and their fluctuations."""
        length, rows, columns, modes = self.elements.noise.shape
        count, order = len(left), self.order
        left_blocks = left.conj().reshape(count, order, rows, 1)
        right_blocks = right.reshape(count, order, 1, columns)
        products = np.zeros((2 * order - 1, count, rows, columns), np.result_type(left, right))
        for i, j in np.ndindex(order, order):
            products[i + j] += left_blocks[:, i] * right_blocks[:, j]
        flat_noise = self.elements.noise.reshape(length, rows * columns, modes)
        by_power = products.reshape(-1, rows * columns) @ flat_noise
        by_power = by_power.reshape(length, len(products), count, modes)
        noise = np.tensordot(self._powers, by_power, ([2, 0], [0, 1])).swapaxes(0, 1)
        return np.einsum("tka,ka->kt", left.conj() @ self.mean, right), noise

    def pivots(self, time: int) -> list[Pivot]:
        """The rows and columns that add a signal, the most significant first."""
        if time not in self._pivots:
            mean, noise, rounding = self.mean[time], self.noise(time), self.elements.rounding
            if self.hermitian:
                operators = np.arange(len(mean)) % self.elements.mean.shape[1]
                allowed = ~np.isin(operators, self._excluded)
                self._pivots[time] = pivots_of_hermitian(mean, noise, rounding, allowed)
            else:
                self._pivots[time] = pivots_of_rectangle(mean, noise, rounding)
        return self._pivots[time]

    def usable(self, time: int, significance: float) -> tuple[list[int], list[int]]:
        """The rows and the columns of the pivots that have this signal to noise."""
        kept = sorted(pivot for pivot in self.pivots(time) if pivot.significance > significance)
        return [pivot.row for pivot in kept], [pivot.column for pivot in kept]
