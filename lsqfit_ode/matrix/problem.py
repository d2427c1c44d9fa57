"""One data set with its options, and the choice between a joint fit and the block ODE."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ..data.layout import load_with_layout
from ..exceptions import ODEError
from ..fit.diagnostics import DISAGREEMENT
from ..fit.fitter import Fitter
from ..limits import MAX_POINTS
from ..options import Options
from ..search.solution import Solution
from .block import Block
from .elements import NotHermitian, WholeMatrix, whole_matrix
from .matrices import RULES

JOINT_ELEMENTS = 10
"""`initial_fit` tries to fit up to so many distinct real elements at once, as of four operators.
The time for that grows with the cube of their number."""


class Problem:
    """The data is loaded and searched once, for all the analyses of it."""

    def __init__(self, data: Any, options: Options) -> None:
        self.source, self.layout = load_with_layout(data, options, large=True)
        self.options = self.source.completed(options)

    @cached_property
    def fitter(self) -> Fitter:
        """It fits all members jointly."""
        return Fitter(self.source.measurements, self.layout, self.options)

    @cached_property
    def solution(self) -> Solution:
        return self.fitter.solution()

    @cached_property
    def whole(self) -> WholeMatrix:
        assert self.layout is not None
        return whole_matrix(self.source, self.layout, self.options)

    @cached_property
    def block(self) -> Block:
        return Block.of(self.whole, self.options)

    @cached_property
    def sound_block(self) -> Block | None:
        """It is None for exact data, and where the block ODE finds no level."""
        try:
            return None if self.source.measurements.exact else self.block
        except ODEError:
            return None

    def block_for(self, average: bool) -> Block | None:
        """Return the block ODE, or None where a joint fit is asked for or does better.

        For a few real operators the joint fit is more precise. It fails where levels are close,
        and leaves no room for the unresolved states of an `average`.
        """
        data, layout, options = self.source.measurements, self.layout, self.options
        if layout is None:
            return None
        # An average has no use for the options that choose how one solution is found.
        of_one_solution = () if average else ("weights", "digits", "condition")
        asking = options.given_among(("order", "delta_r", "delta_i", *of_one_solution))
        asking += [
            f"{n} by key" for n in ("tmin", "tmax") if isinstance(getattr(options, n), Mapping)
        ]
        if asking and len(data.mean) > MAX_POINTS:
            raise ODEError(
                f"{' and '.join(asking)} would need a joint fit of all elements, whose "
                f"{len(data.mean)} points are beyond the limit of {MAX_POINTS}: leave that out to "
                "use the block ODE, or take fewer operators"
            )
        is_complex = any(channel.is_imaginary for channel in data.channels)
        rows, columns = map(len, layout.sides)
        elements = rows * (rows + 1) // 2
        if layout.missing():
            is_rectangle = len(set(layout.positions.values())) == rows * columns
            elements = rows * columns if is_rectangle and not is_complex else 0
        if asking or not elements or min(rows, columns) < 2 or self.source.restore is not None:
            return None
        beyond = ["multiplicity"] * options.double_poles
        beyond += ["amplitude_derivatives"] * (options.amplitude_derivatives and not average)
        if elements > JOINT_ELEMENTS or is_complex:
            return self._block_of_large_matrix(beyond)
        each_event = options.errors not in (None, "linear") and not average
        if max(rows, columns) == 2 or data.precise is not None or each_event or beyond:
            return None
        block = self.sound_block
        return (
            block if block and (average or not self._joint_fit_stands(min(rows, columns))) else None
        )

    def _block_of_large_matrix(self, options_beyond: list[str]) -> Block | None:
        try:
            _ = self.whole
        except NotHermitian:
            if self.source.measurements.factor is None:
                return None
            raise
        if options_beyond:
            raise ODEError(
                f"the block ODE, which solves a matrix of this size, has no use for "
                f"{' and '.join(options_beyond)}: leave that out, or give order for a joint fit"
            )
        return self.block

    def _joint_fit_stands(self, operators: int) -> bool:
        """It must have the lowest two levels of each tower as the block ODE has them."""
        masses = np.array([level.mean for level in self.block.levels])
        # The highest level of the basis may stand for several.
        if (np.diff(masses) < RULES.close_levels * masses[1:])[: operators - 2].any():
            return False
        try:
            joint = self.solution
        except ODEError:
            return False
        for levels in self.block.towers:
            tower = [i for i, term in enumerate(joint.terms) if term == levels[0].kind]
            if levels[0].kind.thermal:
                continue
            if not tower or joint.sdev[tower[0]] > 2 * levels[0].sdev:
                return False
            for i, level in zip(tower[:2], levels):
                if abs(joint.values[i] - level.mean) > DISAGREEMENT * np.hypot(
                    joint.sdev[i], level.sdev
                ):
                    return False
        return joint.factorised or not self.whole.matrices.hermitian
