"""The discrete derivatives C^(k) = D^k C from which the ODE is built (arXiv:1907.09926).

Each multiplies a state's amplitude by z^k: eqs. 5-7 for open data, and eqs. 29-39 with t-parity.
"""

from bisect import bisect_left
from functools import cached_property

import numpy as np

from .axis import Axis
from .tolerances import TIME_TOLERANCE

_VARIANCE_ROUNDING = 1e-14
"""Of the terms that cancel in the variance of a difference: about fifty roundings of doubles."""


class Differences:
    """Powers 0…order of a difference operator, on the rows where all of them exist.

    Mirrored data uses the second difference, whose eigenvalue 2(cosh M - 1) is shared by a state
    and its image. All other data uses the one-step difference, with eigenvalue exp(∓M) - 1, which
    tells forward, backward and oscillating states apart.
    """

    def __init__(self, axis: Axis, order: int) -> None:
        self.axis, self.order = axis, order
        # Each power costs a run of points so many at its start, and so many in all.
        self._lost_at_start, self._lost = (1, 2) if axis.mirrored else (0, 1)
        self._runs = []
        centres, weights = [], []
        for member, period in zip(axis.members, axis.period):
            index, sign = self._continued(member, period)
            rows = len(index) - order * self._lost
            if rows > 0:
                self._runs.append((index, sign))
                centres.append(index[order * self._lost_at_start :][:rows])
                # A folded row stands for two rows of the whole correlator, except at T/2.
                weights.append(np.where(2 * axis.time[centres[-1]] == period, 0.5**0.5, 1.0))
        self.centres = np.concatenate(centres) if centres else np.zeros(0, int)
        """The point to which each row belongs."""
        self.row_weights = np.concatenate(weights) if weights else np.zeros(0)

    def _continued(self, member: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
        """Points and signs of a channel, continued past T/2 by its symmetry where it gets there."""
        ones = np.ones(len(member), int)
        if not (self.axis.mirrored and period and len(member)):
            return member, ones
        gap = (abs(period) - 2 * self.axis.time[member[-1]]) / self.axis.step
        parity = int(np.sign(period))
        if abs(gap) < TIME_TOLERANCE:
            beyond, signs = member[-2::-1], parity * ones[1:]
        elif abs(gap - 1) < TIME_TOLERANCE:
            beyond, signs = member[::-1], parity * ones
        elif abs(gap - 2) < TIME_TOLERANCE and parity < 0:
            beyond, signs = np.append(member[-1], member[::-1]), np.append(0, -ones)
        else:
            return member, ones
        return np.append(member, beyond[: self.order]), np.append(ones, signs[: self.order])

    def table(self, values: np.ndarray) -> np.ndarray:
        """From ... × point to ... × power × row."""
        blocks = []
        for index, sign in self._runs:
            current = values[..., index] if sign.min() > 0 else values[..., index] * sign
            rows = len(index) - self.order * self._lost
            powers = []
            for remaining in range(self.order, -1, -1):
                powers.append(current[..., remaining * self._lost_at_start :][..., :rows])
                if remaining:
                    current = current[..., 1:] - current[..., :-1]
                    if self.axis.mirrored:
                        current = current[..., 1:] - current[..., :-1]
            blocks.append(np.stack(powers, axis=-2))
        return np.concatenate(blocks, axis=-1)

    @cached_property
    def operators(self) -> np.ndarray:
        """The table as matrices: power × row × point."""
        return np.ascontiguousarray(self.table(np.eye(len(self.axis))).transpose(1, 2, 0))

    def in_reach(self, sizes: np.ndarray) -> np.ndarray:
        """Row × offset: the sizes of the points that each row involves."""
        reach = self.order * self._lost + 1
        windows = np.lib.stride_tricks.sliding_window_view
        return np.concatenate([windows(sizes[run], reach) for run, _ in self._runs])

    def stencil(self, coefficients: np.ndarray) -> np.ndarray:
        """The operator D^order + Σ x_k D^k as weights by offset, in the arithmetic of x."""
        difference = np.array([1, -2, 1] if self.axis.mirrored else [-1, 1], coefficients.dtype)
        stencil = np.ones(1, coefficients.dtype)
        for coefficient in coefficients[::-1]:
            stencil = np.convolve(stencil, difference)
            stencil[len(stencil) // 2 if self.axis.mirrored else 0] += coefficient
        return stencil

    def errors(self, cov: np.ndarray) -> np.ndarray:
        """Of each entry of the table; never below what rounding leaves of the covariance."""
        variance = ((self.operators @ cov) * self.operators).sum(axis=-1)
        rounding = _VARIANCE_ROUNDING * (np.abs(self.operators) @ np.sqrt(np.diag(cov))) ** 2
        return np.sqrt(np.maximum(variance, rounding))


def highest_order(axis: Axis, limit: int) -> int:
    """The largest order that leaves at least as many equations as unknowns."""
    orders = range(1, min(limit, len(axis)) + 1)
    return bisect_left(orders, True, key=lambda n: len(Differences(axis, n).centres) < n)
