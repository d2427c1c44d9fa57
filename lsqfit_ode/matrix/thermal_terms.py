"""Constants and thermal terms of a matrix, by the tests that one correlator is put to.

A faint term with the ground state's overlaps stays in that state's correlator, whose fit marks it.
One that the matrix resolves has an eigenvector of its own, and is compared with the other levels.
"""

from dataclasses import replace

import numpy as np

from ..exceptions import WarningText
from ..ode.axis import Axis
from ..ode.tolerances import TINY
from ..search.ranking import LIGHT_TERM, light_term, marked
from .levels import Level
from .matrices import RULES


def holds_constant(levels: list[Level]) -> bool:
    """The fits show a constant that cannot be the thermal term of a moving frame."""
    ground = levels[0]
    terms = ground.solution.terms
    if terms[ground.term].constant:
        return True
    if len(levels) > 1 and ground.mean < RULES.constant_below * levels[1].mean:
        # What is left of the levels makes a constant with an eigenvector of its own decay a little.
        light = light_term(0, range(1, len(levels)), *_as_one_fit(levels))
        return light.flat or light.faint
    # Where the hadrons move, the thermal term of a higher level only seems constant.
    moves = any(term.thermal and not term.constant for term in terms)
    limit = RULES.constant_below * ground.mean
    return any(_mass_of_constant(one) < limit and not (moves and _wraps(one)) for one in levels)


def remnant_error(ground: Level, shifted: Level) -> float:
    """The ground state moves this far if the term that a shift has removed was not quite constant.

    Hadrons that move give a thermal term a small mass m, and the fit of the `ground` state before
    the shift says which it could have missed. Such a term equals the level E at T/2. At a distance
    x from there the shift leaves m sinh(m x) / (E sinh(E x)) of the level's signal, to which its
    fit responds linearly. That share stays below m²/E², so the response stays below about m²/E.
    """
    unnoticed, solution, mass = _mass_of_constant(ground), shifted.solution, shifted.mean
    if unnoticed == np.inf or ground.term == 0 or not _wraps(ground):
        return 0.0
    axis = solution.axis
    middle = abs(axis.period[0]) / 2
    # The level's signal is 2 A exp(-E T/2) sinh(E x).
    size = 2 * shifted.amplitude * np.exp(-mass * middle)
    remnant = size * unnoticed / mass * np.sinh(unnoticed * (middle - axis.time))
    return min(abs(float(solution.jacobian[shifted.term] @ remnant)), unnoticed**2 / mass)


def _mass_of_constant(level: Level) -> float:
    """The error of a constant's mass is the least mass that the fit would have noticed."""
    return level.solution.sdev[0] if level.solution.terms[0].constant else np.inf


def _wraps(level: Level) -> bool:
    """The lightest term of this correlator has the size of the level's own thermal term."""
    states = level.solution.states
    return light_term(0, [level.term], states.masses, states.amplitudes, level.solution.axis).wraps


def with_lightest_marked(levels: list[Level], asked: bool | None) -> tuple[list[Level], list[str]]:
    """The first becomes a thermal term if it is one. A warning gives both readings, if in doubt."""
    if asked is False or len(levels) < 2:
        return levels, []
    masses, amplitudes, axis = _as_one_fit(levels)
    signals = [
        abs(one.amplitude) / (one.solution.errors.amplitudes[0, one.term] + TINY) for one in levels
    ]
    kinds, errors = [one.kind for one in levels], np.array([one.sdev for one in levels])
    kind = marked(kinds, masses, errors, amplitudes, signals, axis)[0]
    levels = [replace(levels[0], kind=kind), *levels[1:]]
    light = light_term(0, range(1, len(levels)), masses, amplitudes, axis)
    if asked or light.surely_wraps or not kind.thermal:
        return levels, []
    text = (
        f"a lighter state is not excluded: the term of mass {masses[0]:.2g} is faint in every "
        f"operator and is listed under thermal, and the ground state is at {masses[1]:.4g}; "
        "if it is a state, it is the ground state: give thermal=False, and otherwise thermal=True"
    )
    return levels, [WarningText(text, LIGHT_TERM)]


def _as_one_fit(levels: list[Level]) -> tuple[np.ndarray, np.ndarray, Axis]:
    """Return the masses, the amplitudes as element × level, and an axis for these elements."""
    vectors, axis = levels[0].vectors, levels[0].solution.axis
    elements, reference = vectors.side, vectors.matrices.mean[vectors.t0]
    rows, columns = elements.values.shape[1:3]
    amplitudes = []
    for level in levels:
        sources = reference[:rows] @ vectors.vectors[level.state]
        sinks = vectors.duals[level.state].conj() @ reference[:, :columns]
        shares = (sources * sinks).real if elements.hermitian else np.outer(sources, sinks).ravel()
        amplitudes.append(level.amplitude * shares)
    axis = replace(axis, period=np.repeat(axis.period, len(shares)))
    return np.array([level.mean for level in levels]), np.transpose(amplitudes), axis
