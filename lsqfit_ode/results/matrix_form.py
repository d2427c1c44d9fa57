"""How the elements of a whole matrix follow from overlaps: C_ab = Σ Z_a Z_b* φ_b exp(-E t)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import gvar as gv
import numpy as np

from ..ode.tolerances import TINY
from ..options import Path


@dataclass(frozen=True)
class MatrixForm:
    """Each real or imaginary part of an element is a channel. Complex arrays of GVars are pairs."""

    positions: tuple[tuple[int, int], ...]
    """Each channel has these two operators."""
    phases: tuple[complex, ...]
    """φ is a sign or a factor of i that a sink has beyond its source."""
    is_complex: bool

    def amplitudes(
        self, paths: Sequence[Path], real: np.ndarray, imag: np.ndarray | None
    ) -> np.ndarray:
        """Return channel × state, from the parts of the overlaps as operator × state."""
        found, products = [], {}
        for path, (a, b) in zip(paths, self.positions):
            factor = self.phases[b] * (-1j if path[1:] == ("imag",) else 1)
            imaginary, (low, high) = bool(factor.imag), sorted((a, b))
            if (low, high, imaginary) not in products:
                products[low, high, imaginary] = _product(real, imag, low, high, imaginary)
            sign = factor.real if not imaginary else -factor.imag * (1 if a == low else -1)
            own = products[low, high, imaginary]
            found.append(own if sign > 0 else -own)
        return np.array(found)

    def overlaps(self, paths: Sequence[Path], amplitudes: np.ndarray) -> list[Any]:
        """Return them by operator, from channel × state. The first operator's is real and
        positive."""
        size, states = len(self.phases), amplitudes.shape[-1]
        parts = np.zeros((2, size, size, states), amplitudes.dtype)
        for path, (a, b), values in zip(paths, self.positions, amplitudes):
            factor = np.conj(self.phases[b]) * (1j if path[1:] == ("imag",) else 1)
            part, sign = (1, factor.imag) if factor.imag else (0, factor.real)
            parts[part, a, b] = values if sign > 0 else -values
            parts[part, b, a] = -parts[part, a, b] if part else parts[part, a, b]
        diagonal = np.abs(gv.mean(parts[0, range(size), range(size)]).astype(float))
        prominence = diagonal / (diagonal.sum(axis=1, keepdims=True) + TINY)
        real, imag = np.zeros((2, size, states), amplitudes.dtype)
        for state, pivot in enumerate(prominence.argmax(axis=0)):
            x, y = parts[:, :, pivot, state]
            first = complex(gv.mean(x[0]), gv.mean(y[0])) or 1
            turn = np.conj(first) / abs(first)
            norm = (x[pivot] * np.sign(gv.mean(x[pivot])) + TINY) ** -0.5
            real[:, state] = (x * turn.real - y * turn.imag) * norm
            imag[:, state] = (x * turn.imag + y * turn.real) * norm
        return (
            [{"real": x, "imag": y} for x, y in zip(real, imag)] if self.is_complex else list(real)
        )


def _product(
    real: np.ndarray, imag: np.ndarray | None, a: int, b: int, imaginary: bool
) -> np.ndarray:
    """Return the real or the imaginary part of Z_a Z_b*."""
    if imag is None:
        return real[a] * real[b] * (not imaginary)
    if imaginary:
        return imag[a] * real[b] - real[a] * imag[b]
    return real[a] * real[b] + imag[a] * imag[b]
