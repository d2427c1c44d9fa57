"""Starts for constants, multiple poles and complex pairs, where simple states point to them."""

from itertools import pairwise

import numpy as np

from ..core.axis import NORMAL, Axis
from ..core.basis import Basis, Term
from .candidates import Candidate, Seed

_State = tuple[Term, float, float]
"""A term with its mass and frequency."""


def exotic_variants(candidate: Candidate, axis: Axis) -> list[Seed]:
    """Its lightest state held constant, and its two least distinct states merged."""
    basis = Basis(candidate.terms, axis)
    frequencies = basis.split(candidate.parameters[: basis.nonlinear_count])[1]
    states = list(zip(candidate.terms, candidate.masses, frequencies))
    variants = []
    towers = candidate.towers()
    lightest = towers.get(NORMAL, [None])[0]
    can_be_constant = not axis.mirrored or (axis.period >= 0).any()
    if lightest is not None and states[lightest][0].simple and can_be_constant:
        mass = candidate.masses[lightest]
        if mass * axis.extent < 0.2 or mass < 2 * candidate.mass_errors[lightest]:
            variants.append(_replaced(states, [lightest], (Term(constant=True), 0.0, 0.0)))
    neighbours = [
        (lower, upper)
        for tower in towers.values()
        for lower, upper in pairwise(tower)
        if not any(states[i][0].pair or states[i][0].constant for i in (lower, upper))
        and candidate.strengths[lower] * candidate.strengths[upper] < 0
    ]
    if neighbours:
        pair = min(neighbours, key=lambda ij: max(candidate.significance[i] for i in ij))
        (first, low, _), (second, high, _) = (states[index] for index in pair)
        merged = Term(first.family, first.multiplicity + second.multiplicity)
        variants.append(_replaced(states, pair, (merged, (low + high) / 2, 0.0)))
        if merged.multiplicity == 2 and not merged.oscillating:
            wave = (Term(first.family, pair=True), (low + high) / 2, (low + high) / 6)
            variants.append(_replaced(states, pair, wave))
    return [seed_from(candidate.size, variant) for variant in variants]


def _replaced(
    states: list[_State], removed: list[int] | tuple[int, ...], new: _State
) -> list[_State]:
    return [new] + [state for index, state in enumerate(states) if index not in removed]


def seed_from(size: int, states: list[_State]) -> Seed:
    masses = [mass for term, mass, _ in states if not term.constant]
    frequencies = [frequency for term, _, frequency in states if term.pair]
    return Seed(size, tuple(term for term, _, _ in states), np.array(masses + frequencies))
