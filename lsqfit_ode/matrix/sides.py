"""The sides of a matrix: the forward one, and the backward one if that is no mirror image."""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from ..fit.windows import FEWEST_SLICES
from ..ode.axis import BACKWARD, NORMAL
from ..ode.tolerances import TIME_TOLERANCE
from ..options import Options
from .elements import WholeMatrix
from .hermitian import diagonal_phases
from .matrices import BlockMatrices, Matrices


@dataclass(frozen=True)
class Side:
    """The times at which the signal from one source dominates, counted from that source."""

    matrices: BlockMatrices
    """Of order one."""
    family: int
    sign: float
    """The data is this times `matrices`."""
    options: Options
    """For the fit of a correlator that is made of `matrices`."""
    faces_another: bool
    """The signal from the other source sets in at its end."""

    @property
    def last(self) -> float:
        tmax = self.options.tmax
        if not isinstance(tmax, Real):
            return np.inf
        return float(tmax) + TIME_TOLERANCE * self.matrices.step


def sides_of(whole: WholeMatrix, options: Options, shift: bool = False) -> list[Side]:
    """With `shift`, of C(t) - C(t + 1)."""

    def side(matrices: Matrices, family: int, sign: float, window: Options) -> Side:
        matrices = matrices.shifted() if shift else matrices
        mirrored = True if matrices.period else None
        of_fit = replace(window, tp=matrices.period or None, symmetric=mirrored)
        block = BlockMatrices(matrices, 1, whole.excluded)
        return Side(block, family, sign, of_fit, bool(whole.two_sided))

    window = Options(
        tmin=options.tmin,
        tmax=options.tmax,
        svdcut=options.svdcut,
        oscillating=options.oscillating,
        thermal=options.thermal,
    )
    if not whole.two_sided:
        return [side(whole.matrices, NORMAL, 1.0, window)]
    matrices, extent = whole.matrices, whole.two_sided
    valley = int(np.searchsorted(matrices.times, whole.valley()))
    sides = [side(matrices.part(slice(max(valley + 1, FEWEST_SLICES))), NORMAL, 1.0, window)]
    if isinstance(options.tmax, Real):
        window = replace(window, tmin=extent - options.tmax, tmax=None)
    backward = matrices.part(slice(valley, None)).reflected(extent)
    if (backward.times >= (window.tmin or 0)).sum() >= FEWEST_SLICES:
        # Antiperiodic fermions give the backward signal the opposite sign.
        sign = -1.0 if backward.hermitian and diagonal_phases(backward.mean).real.sum() < 0 else 1.0
        positive = replace(backward, mean=sign * backward.mean, noise=sign * backward.noise)
        sides.append(side(positive, BACKWARD, sign, window))
    return sides
