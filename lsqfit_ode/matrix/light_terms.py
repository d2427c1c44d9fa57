"""Constants and thermal terms of a matrix, as the fits of its optimised correlators show them.

A faint term with the ground state's overlaps stays in that state's correlator, whose fit marks it.
One that the matrix resolves has an eigenvector of its own, and is put to the same test here.
"""

from dataclasses import replace

import numpy as np

from ..exceptions import WarningText
from ..fit.thermal import FAINT_AMPLITUDE, LIGHT_TERM, light_term, marked
from ..ode.axis import Axis
from ..ode.tolerances import TINY
from .directions import sink_direction, source_direction
from .levels import Level

MOVING_FRAME = 0.2
"""The least (E₂ - E₁)/(E₂ + E₁) of two pions with the lowest total momentum, for m L below 5.6."""


def holds_constant(levels: list[Level]) -> bool:
    """Whether the fits show a constant that cannot be the thermal term of a moving frame.

    The error of a constant's mass is the least mass that the data would have noticed.
    """
    ground = levels[0]
    if ground.solution.terms[ground.term].constant:
        return True
    if len(levels) > 1 and ground.mass < MOVING_FRAME * levels[1].mass:
        # What is left of the levels makes a constant with an eigenvector of its own decay a little.
        return light_term(0, [1], *_compared(ground, levels[1])).amplitude < FAINT_AMPLITUDE
    if any(term.thermal and not term.constant for term in ground.solution.terms):
        return False
    return any(
        term.constant and error < MOVING_FRAME * ground.mass
        for level in levels
        for term, error in zip(level.solution.terms, level.solution.sdev)
    )


def with_lightest_marked(
    lightest: Level, following: Level, thermal: bool | None
) -> tuple[Level, list[str]]:
    """The first as a thermal term if it is one, and both readings if that is in doubt."""
    if thermal is False:
        return lightest, []
    pair, (masses, amplitudes, axis) = (lightest, following), _compared(lightest, following)
    significance = np.array([abs(size) / (error + TINY) for size, error in map(_amplitude, pair)])
    kinds, mass_errors = [level.kind for level in pair], np.array([level.error for level in pair])
    kind = marked(kinds, masses, mass_errors, amplitudes, significance, axis)[0]
    warnings: list[str] = []
    is_sure = thermal or light_term(0, [1], masses, amplitudes, axis).surely_wraps
    if kind.thermal and not is_sure:
        text = (
            f"a lighter state is not excluded: the term of mass {masses[0]:.2g} is faint in every "
            f"operator and is listed under thermal, and the ground state is at {masses[1]:.4g}; "
            "if it is a state, it is the ground state: give thermal=False, and otherwise "
            "thermal=True"
        )
        warnings.append(WarningText(text, LIGHT_TERM))
    return replace(lightest, kind=kind), warnings


def _compared(*levels: Level) -> tuple[np.ndarray, np.ndarray, Axis]:
    """Masses, amplitudes (element × level) and an axis, as the tests of a single fit take them."""
    amplitudes = np.transpose([_amplitude(one)[0] * _shares_of_elements(one) for one in levels])
    axis = levels[0].solution.points.axis
    axis = replace(axis, period=np.repeat(axis.period, len(amplitudes)))
    return np.array([level.mass for level in levels]), amplitudes, axis


def _amplitude(level: Level) -> tuple[float, float]:
    """In its optimised correlator, and the error."""
    solution = level.solution
    column = sum(term.width for term in solution.terms[: level.term])
    value, error = (solution.coefficients(x)[0, column] for x in (solution.values, solution.sdev))
    return value, error


def _shares_of_elements(level: Level) -> np.ndarray:
    """The amplitudes on the diagonal, or in all of a rectangle, over that amplitude."""
    direction = source_direction(level).mean
    if level.vectors.matrices.hermitian:
        return np.abs(direction) ** 2
    return np.outer(direction, sink_direction(level).mean).ravel()
