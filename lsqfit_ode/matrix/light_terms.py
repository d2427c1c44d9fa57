"""Constants and thermal terms of a matrix, as the fits of its optimised correlators show them.

A faint term with the ground state's overlaps stays in that state's correlator, whose fit marks it.
One that the matrix resolves has an eigenvector of its own, and is put to the same test here.
"""

from dataclasses import replace

import numpy as np

from ..exceptions import WarningText
from ..fit.thermal import LIGHT_TERM, light_term, marked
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
    if any(term.thermal and not term.constant for term in ground.solution.terms):
        return False
    return ground.solution.terms[ground.term].constant or any(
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
    pair, axis = (lightest, following), lightest.solution.points.axis
    sizes, errors = np.transpose([_amplitude(level) for level in pair])
    amplitudes = sizes * np.transpose([_shares_of_elements(level) for level in pair])
    axis = replace(axis, period=np.repeat(axis.period, len(amplitudes)))
    masses, mass_errors = np.transpose([level.estimate for level in pair])
    kinds = [level.kind for level in pair]
    kind = marked(kinds, masses, mass_errors, amplitudes, np.abs(sizes) / (errors + TINY), axis)[0]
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
