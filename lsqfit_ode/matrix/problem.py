"""One data set with its options, taken in and searched once for all the analyses of it."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ..data.layout import load_with_layout
from ..exceptions import ODEError
from ..fit.fitter import Fitter
from ..fit.solution import Solution
from ..options import Options
from .block import Block
from .hermitian import Hermitian, NotHermitian, hermitian
from .levels import holds_constant

JOINT_OPERATORS = 4
"""Up to so many real operators, `initial_fit` fits all elements at once unless levels are close.
The time for that grows with the sixth power of their number."""

CLOSE_LEVELS = 0.1
"""The relative gap below which one polynomial for all elements no longer tells two levels apart."""

_OF_ONE_FIT = ("order", "weights", "digits", "delta_r", "delta_i", "condition")


class Problem:
    def __init__(self, data: Any, options: Options) -> None:
        self.source, self.layout = load_with_layout(data, options, large=True)
        self.options = self.source.completed(options)

    @cached_property
    def fitter(self) -> Fitter:
        """Of all members jointly."""
        return Fitter(self.source.measurements, self.layout, self.options)

    @cached_property
    def solution(self) -> Solution:
        return self.fitter.solution()

    @cached_property
    def whole(self) -> Hermitian:
        if self.layout is None:
            raise NotHermitian(
                "the GEVP needs a source × sink matrix: pass a mapping with the keys LL, LS, SL "
                "and SS, an array sample × source × sink × time, or name the sources with srcs"
            )
        with np.errstate(all="ignore"):
            return hermitian(self.source.measurements, self.layout, self.options)

    @cached_property
    def block(self) -> Block:
        whole = self.whole
        assert self.layout is not None
        with np.errstate(all="ignore"):
            settings = self.source, self.layout, whole, self.options
            if not holds_constant(self.source, whole, self.options):
                plain = Block(*settings)
                if not any(t.constant for level in plain.levels for t in level.solution.terms):
                    return plain
            # A constant would take up a direction of the matrix, and mix into the others.
            return Block(*settings, shift=True)

    @property
    def may_use_block(self) -> bool:
        """Not for a real 2 × 2 matrix, nor where the user has asked for what only one fit has."""
        options, plain = self.options, self.source.measurements
        if self.layout is None or self.layout.missing() or self.source.restore is not None:
            return False
        joint = any(getattr(options, name) != getattr(Options, name) for name in _OF_ONE_FIT)
        joint |= options.errors not in (None, "linear") and plain.factor is None
        joint |= any(isinstance(value, Mapping) for value in (options.tmin, options.tmax))
        return not joint and len(self.layout.srcs) > (1 if self._is_complex else 2)

    @property
    def _is_complex(self) -> bool:
        return any(channel.path[1:] == ("imag",) for channel in self.source.measurements.channels)

    def block_for(self, towers: bool) -> Block | None:
        """The block ODE, or None where a joint fit of all elements does better.

        For a few real operators the joint fit is more precise, and has oscillating and backward
        states. It fails where levels are close, and leaves no room for towers.
        """
        if not self.may_use_block:
            return None
        assert self.layout is not None
        plain = self.source.measurements
        small = len(self.layout.srcs) <= JOINT_OPERATORS and not self._is_complex
        if small and (plain.exact or plain.precise is not None):
            return None
        try:
            levels = self.block.levels
        except ODEError as error:
            if small or (isinstance(error, NotHermitian) and plain.factor is None):
                return None
            raise
        if not small:
            return self.block
        if any(term.family for level in levels for term in level.solution.terms):
            return None
        masses = np.array([level.mass for level in levels])
        if (
            towers
            or (np.diff(masses) < CLOSE_LEVELS * masses[1:])[: len(self.layout.srcs) - 2].any()
        ):
            return self.block
        try:
            return None if self.solution.factorised else self.block
        except ODEError:
            return self.block
