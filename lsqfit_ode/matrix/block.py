"""A whole matrix through the block ODE: its sides, and the towers of levels on each."""

from dataclasses import replace
from functools import cached_property
from itertools import islice, product
from typing import Any

import numpy as np

from ..exceptions import ODEError
from ..ode.axis import BACKWARD, NORMAL, OSCILLATING
from ..ode.tolerances import TIME_TOLERANCE
from ..options import Options
from ..search.windows import FEWEST_SLICES
from .block_ode import Eigenvectors, best_block
from .elements import WholeMatrix, diagonal_phases
from .levels import Level, tower
from .matrices import Matrices
from .thermal_terms import holds_constant, mark_lightest, remnant_error

MASS_MARGIN = 0.8
"""The mass from an eigenvalue lies too high. The true one is taken to be this share of it."""


class Block:
    """Each level chooses its own window, whatever `tmin` is. That bounds only the result's fits."""

    def __init__(
        self,
        whole: WholeMatrix,
        options: Options,
        unshifted: Level | None = None,
        vectors: Eigenvectors | None = None,
    ) -> None:
        """Given the `unshifted` ground state, this solves C(t) - C(t + 1).

        `vectors` replace the best of the forward side. As soon as a level shows a constant, the
        block `needs_shift`, and has nothing but the `levels` up to that one.
        """
        self.whole, self.options, self.unshifted = whole, options, unshifted
        self.shift = shift = unshifted is not None
        forward, *self._behind = sides_of(whole, shift)
        self.forward = forward = until(forward, options.tmax, shift)
        self.may_oscillate = forward.step % 2 == 1 and forward.times[0] % 1 == 0
        # With more levels than operators, the highest would each stand for many.
        self._most = min(forward.shape)
        found = tower(vectors or best_block(forward), NORMAL, options)
        self.levels: list[Level] = []
        for level in islice(found, self._most):
            self.levels.append(level)
            self.needs_shift = (
                not shift and options.thermal is not False and holds_constant(self.levels)
            )
            if self.needs_shift:
                return
        levels = [one for one in self.levels if not one.is_constant]
        if not levels:
            raise ODEError(
                "the matrix is not positive definite beyond its errors for any operator: check the "
                "signs of the diagonal, or gather more samples"
            )
        self.vectors = levels[0].vectors
        self.warnings = mark_lightest(levels, options.thermal)
        self._thermal = []
        """A thermal term with an eigenvector of its own leaves its place to one more level."""
        if levels[0].kind.thermal:
            self._thermal.append(levels.pop(0))
            levels += islice(found, 1)
        self.levels = sorted(levels, key=_by_mass)
        ground = self.levels[0]
        self.has_thermal_term = bool(self._thermal) or any(
            term.below_levels for term in ground.solution.terms
        )
        """The matrix has a thermal term or a constant that no shift has removed."""
        self.remnant_error = remnant_error(unshifted, ground) if unshifted else 0.0

    @cached_property
    def towers(self) -> list[list[Level]]:
        """The forward levels come first, and a thermal term with an eigenvector comes last."""
        options = self.options
        behind = [
            best_block(side)
            for side in self._behind
            if options.tmax is None or sum(side.times >= self.tmin_of(BACKWARD)) >= FEWEST_SLICES
        ]
        families = [NORMAL]
        if options.oscillating is not False and self.may_oscillate:
            families.append(OSCILLATING)
        _, *others = product([self.vectors, *behind], families)
        towers = [
            sorted(islice(tower(vectors, family, options), self._most), key=_by_mass)
            for vectors, family in others
        ]
        return list(filter(None, [self.levels, *towers, self._thermal]))

    def tmin_of(self, family: int) -> Any:
        """No fit of this family's levels may start earlier, counted from their own source."""
        options: Any = self.options
        if family & BACKWARD and options.tmax is not None:
            return self.whole.period - options.tmax
        return -np.inf if options.tmin is None else options.tmin


def _by_mass(level: Level) -> float:
    return level.mean


def until(side: Matrices, tmax: Any, shift: bool) -> Matrices:
    """Return the part of a side that is made of no slice after `tmax`."""
    if tmax is None:
        return side
    count = sum(side.times + (shift - TIME_TOLERANCE) * side.step <= tmax)
    if count < 2:
        raise ODEError(f"the window up to tmax={tmax} holds too few slices: raise tmax")
    return side.part(slice(count))


def sides_of(whole: WholeMatrix, shift: bool) -> list[Matrices]:
    """On each side the signal from one source dominates. Mirrored or open data has only one."""
    matrices = whole.matrices
    sides = [matrices]
    if whole.two_sided:
        sides = [matrices.part(slice(max(whole.valley + 1, FEWEST_SLICES)))]
        behind = matrices.part(slice(None, whole.valley - 1, -1))
        if len(behind.times) >= FEWEST_SLICES:
            # Antiperiodic fermions give the backward signal the opposite sign.
            sign = -1 if behind.hermitian and diagonal_phases(behind.values).real.sum() < 0 else 1
            sides.append(
                replace(
                    behind,
                    times=whole.period - behind.times,
                    values=sign * behind.values,
                    family=BACKWARD,
                    sign=sign,
                )
            )
    if shift:
        sides = [side.shifted() for side in sides]
    if len(sides) == 1:
        return sides
    return [
        replace(
            side, opposing_mass=MASS_MARGIN * other.decay()[0][0] / side.step if other else None
        )
        for side, other in zip(sides, map(best_block, reversed(sides)))
    ]
