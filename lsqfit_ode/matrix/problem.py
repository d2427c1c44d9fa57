"""One data set with its options, and the choice between a joint fit and the block ODE."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

from ..data.layout import load_with_layout
from ..exceptions import ODEError
from ..fit.fitter import Fitter
from ..limits import MAX_POINTS
from ..options import Options
from ..search.solution import Solution
from .block import Block
from .elements import NotHermitian, WholeMatrix
from .levels import Level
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
        return WholeMatrix(self.source, self.layout, self.options)

    @cached_property
    def block(self) -> Block:
        """A constant takes up a direction of the matrix and mixes into the others. So where the
        fit of a level shows one, the matrix is solved again without it."""
        block = Block(self.whole, self.options)
        if not block.needs_shift:
            return block
        # The constant is the term that thermal=True has asked for.
        return Block(self.whole, replace(self.options, thermal=None), block.levels[0])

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
        if layout is None or self._options_of_joint_fit(average) or self.source.restore is not None:
            return None
        is_complex = any(channel.is_imaginary for channel in data.channels)
        rows, columns = map(len, layout.sides)
        elements = rows * (rows + 1) // 2
        if layout.missing():
            elements = rows * columns
            if is_complex or len(set(layout.positions.values())) < elements:
                return None
        if min(rows, columns) < 2:
            return None
        beyond = ["multiplicity"] * options.double_poles
        beyond += ["amplitude_derivatives"] * (options.amplitude_derivatives and not average)
        if elements > JOINT_ELEMENTS or is_complex:
            return self._block_of_large_matrix(beyond)
        each_event = options.errors not in (None, "linear") and not average
        if rows == columns == 2 or data.precise is not None or each_event or beyond:
            return None
        if self.sound_block and (average or not self._joint_fit_stands(min(rows, columns))):
            return self.block
        return None

    def _options_of_joint_fit(self, average: bool) -> list[str]:
        """Return the given options that only a joint fit has. Too large a matrix refuses them."""
        options = self.options
        points = len(self.source.measurements.mean)
        # An average has no use for the options that choose how one solution is found.
        of_one_solution = () if average else ("weights", "digits", "condition")
        asking = options.given_among(("order", "delta_r", "delta_i", *of_one_solution))
        asking += [
            f"{n} by key" for n in ("tmin", "tmax") if isinstance(getattr(options, n), Mapping)
        ]
        if asking and points > MAX_POINTS:
            raise ODEError(
                f"{' and '.join(asking)} would need a joint fit of all elements, whose "
                f"{points} points are beyond the limit of {MAX_POINTS}: leave that out to "
                "use the block ODE, or take fewer operators"
            )
        return asking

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
        """The joint fit must have the lowest two levels of each tower as the block ODE has them."""
        # The highest level of the basis may stand for several.
        for lower, upper in pairwise(self.block.levels[: operators - 1]):
            if upper.mean - lower.mean < RULES.close_levels * upper.mean:
                return False
        try:
            joint = self.solution
        except ODEError:
            return False
        for levels in self.block.towers:
            lowest = levels[0]
            if lowest.kind.thermal:
                continue
            tower = [i for i, term in enumerate(joint.terms) if term == lowest.kind]
            if not tower or joint.sdev[tower[0]] > 2 * lowest.sdev:
                return False
            if any(map(Level.contradicts, levels[:2], joint.values[tower], joint.sdev[tower])):
                return False
        return joint.factorised or not self.whole.matrices.hermitian
