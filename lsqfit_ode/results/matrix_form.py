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

    def overlaps(self, paths: Sequence[Path], amplitudes: np.ndarray) -> list[Any]:
        """Return Z by operator, from channel × state. Events, if any, lie between these axes.

        Each state has them from the column p in which it is most prominent, as Z_a = C_ap / √C_pp.
        A common phase makes the first operator's real and positive.
        """
        size = len(self.phases)
        real, imag = parts = np.zeros((2, size, size, *amplitudes.shape[1:]), amplitudes.dtype)
        for path, (a, b), values in zip(paths, self.positions, amplitudes):
            # The channel is the real part of this times Z_a Z_b*.
            phase = self.phases[b] * (-1j if path[1:] == ("imag",) else 1)
            if phase.real:
                real[a, b] = real[b, a] = phase.real * values
            else:
                imag[a, b], imag[b, a] = -phase.imag * values, phase.imag * values
        centres = parts.mean(axis=3) if amplitudes.ndim > 2 else gv.mean(parts)
        diagonal = abs(centres[0].diagonal())
        prominence = diagonal / (diagonal.sum(axis=0) + TINY)
        overlaps = np.zeros_like(parts[:, 0])
        for state, p in enumerate(prominence.argmax(axis=1)):
            x, y = parts[..., state][:, :, p]
            first = np.sign(complex(*centres[:, 0, p, state]) or 1)
            norm = (x[p] * np.sign(gv.mean(x[p])) + TINY) ** -0.5
            overlaps[0, ..., state] = (x * first.real + y * first.imag) * norm
            overlaps[1, ..., state] = (y * first.real - x * first.imag) * norm
        return [{"real": x, "imag": y} if self.is_complex else x for x, y in zip(*overlaps)]
