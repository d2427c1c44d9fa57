"""Constants and thermal terms of a matrix, by the tests that one correlator is put to.

A faint term with the ground state's overlaps stays in that state's correlator, whose fit marks it.
One that the matrix resolves has an eigenvector of its own, and is compared with the other levels.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import khatri_rao

from ..exceptions import WarningText
from ..ode.basis import Term
from ..ode.tolerances import TINY
from ..search.ranking import LIGHT_TERM, LightTerm, light_term, marked
from .levels import Level
from .matrices import RULES


def holds_constant(levels: list[Level]) -> bool:
    """The fits show a constant that cannot be the thermal term of a moving frame."""
    ground = levels[0]
    if ground.is_constant:
        return True
    if len(levels) > 1 and ground.mean < RULES.constant_below * levels[1].mean:
        # What is left of the levels makes a constant with an eigenvector of its own decay a little.
        light, _ = _lightest(levels)
        return light.flat or light.faint
    # Where the hadrons move, the thermal term of a higher level only seems constant.
    moves = any(term.thermal and not term.constant for term in ground.solution.terms)
    limit = RULES.constant_below * ground.mean
    return any(_mass_of_constant(one) < limit and not (moves and _wraps(one)) for one in levels)


def remnant_error(ground: Level, shifted: Level) -> float:
    """The ground state moves this far if the term that a shift has removed was not quite constant.

    Hadrons that move give a thermal term a small mass m, and the fit of the `ground` state before
    the shift says which it could have missed. Such a term equals the level E at T/2. At a distance
    x from there the shift leaves m sinh(m x) / (E sinh(E x)) of the level's signal, to which its
    fit responds linearly. That share stays below m²/E², so the response stays below about m²/E.
    """
    unnoticed = _mass_of_constant(ground)
    mass = shifted.mean
    axis = shifted.solution.axis
    if unnoticed == np.inf or ground.term == 0 or not _wraps(ground):
        return 0.0
    middle = abs(axis.period[0]) / 2
    # The level's signal is 2 A exp(-E T/2) sinh(E x).
    size = 2 * shifted.amplitude * np.exp(-mass * middle)
    remnant = size * unnoticed * np.sinh(unnoticed * (middle - axis.time))
    return min(abs(shifted.solution.jacobian[shifted.term] @ remnant), unnoticed**2) / mass


def _mass_of_constant(level: Level) -> float:
    """The error of a constant's mass is the least mass that the fit would have noticed."""
    return level.solution.sdev[0] if level.solution.terms[0].constant else np.inf


def _wraps(level: Level) -> bool:
    """The lightest term of this correlator has the size of the level's own thermal term."""
    states = level.solution.states
    return light_term(0, [level.term], states.masses, states.amplitudes, level.solution.axis).wraps


def mark_lightest(levels: list[Level], asked: bool | None) -> list[str]:
    """The first becomes a thermal term if it is one. If in doubt, return a warning of that."""
    if asked is False or len(levels) < 2:
        return []
    first, second, *_ = levels
    light, first.kind = _lightest(levels)
    if asked or light.surely_wraps or not first.kind.thermal:
        return []
    text = (
        f"a lighter state is not excluded: the term of mass {first.mean:.2g} is faint in every "
        f"operator and is listed under thermal, and the ground state is at {second.mean:.4g}; "
        "if it is a state, it is the ground state: give thermal=False, and otherwise thermal=True"
    )
    return [WarningText(text, LIGHT_TERM)]


def _lightest(levels: list[Level]) -> tuple[LightTerm, Term]:
    """Compare the first with the others as in one fit of all elements, and return its kind too."""
    vectors = levels[0].vectors
    axis = levels[0].solution.axis
    rows, columns = vectors.side.shape
    reference = vectors.matrices.mean[vectors.t0]
    sources = reference[:rows] @ vectors.vectors.T
    sinks = vectors.duals @ reference[:, :columns]
    shares = abs(sources) ** 2 if vectors.side.hermitian else khatri_rao(sources, sinks.T)
    amplitudes = np.transpose([one.amplitude * shares[:, one.state] for one in levels])
    axis = replace(axis, period=np.repeat(axis.period, len(shares)))
    masses, errors = np.transpose([(one.mean, one.sdev) for one in levels])
    signals = [
        abs(one.amplitude) / (one.solution.errors.amplitudes[0, one.term] + TINY) for one in levels
    ]
    kinds = marked([one.kind for one in levels], masses, errors, amplitudes, signals, axis)
    return light_term(0, range(1, len(levels)), masses, amplitudes, axis), kinds[0]
