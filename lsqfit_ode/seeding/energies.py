"""The energies behind each of the models' dE keys, from the ODE method."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np

from ..data.layout import load_with_layout
from ..exceptions import ODEError
from ..fit.fitter import solve
from ..ode.axis import NORMAL, OSCILLATING
from ..options import Options, mapped
from ..search.candidates import CLEAR, FAINT, POOR_FIT
from ..search.solution import Solution
from .models import Fitted

WELL_RESOLVED = 0.05
"""With this relative error of its energy, a state cannot be an accident."""

WIDEST_GAP = 2.0
"""This gap is in inverse time steps. A state further up shows in one slice only, which fixes no
energy."""

Energies = dict[Hashable, np.ndarray]
"""Each key of dE has a row of rising energies, and a row of their errors."""


def find_energies(two_points: list[Fitted]) -> tuple[Energies, list[str], list[str]]:
    """Return the energies, warnings, and why some models have no state. Those are left out."""
    estimates = defaultdict(list)
    warnings, refusals = [], []
    groups = _groups(two_points)
    while groups:
        group = groups.pop(0)
        names = ", ".join(repr(one.model.datatag) for one in group)
        try:
            solution = _solve(group)
        except ODEError as error:
            if len(group) > 1:
                # Each model is then solved alone.
                groups[:0] = [[one] for one in group]
            else:
                refusals.append(f"no state was found in {names}: {error}")
            continue
        keys = group[0].energy_keys
        for family, kind in ((NORMAL, "a non-oscillating"), (OSCILLATING, "an oscillating")):
            energies, errors = tower = _tower(solution, family)
            if family in keys and tower.size:
                ground = np.argmax(FAINT * errors < energies)
                if ground:
                    warnings.append(
                        f"a lighter state near E = {energies[0]:.2g} is not excluded in {names}: "
                        f"the fit starts from E = {energies[ground]:.3g}; look at scan of that data"
                    )
                estimates[keys[family]].append(tower[:, ground:])
            elif len(clear := energies[errors < WELL_RESOLVED * energies]):
                warnings.append(
                    f"there is {kind} state at E = {clear[0]:.3g} in {names}, for which the model "
                    "has no parameters: give pairs of keys for a, b and dE"
                )
    if not estimates:
        raise ODEError([*refusals, *warnings, "no decaying state was found: check tp and tdata"][0])
    return mapped(_merged, estimates), warnings, refusals


def _groups(two_points: list[Fitted]) -> list[list[Fitted]]:
    """Models that share their energies are solved together.

    A model that has only one of another's two series joins that one, which leads the group.
    """
    ordered = sorted(two_points, key=lambda one: -len(one.energy_keys))
    groups = defaultdict(list)
    for one in ordered:
        if own := one.energy_keys.items():
            groups[next(other for other in ordered if own <= other.energy_keys.items())].append(one)
    return list(groups.values())


def _solve(group: list[Fitted]) -> Solution:
    """The models' own windows are tried first, and then later parts of them. A window that is too
    short for either may still hold one state."""
    data, periods, starts = {}, {}, {}
    for key, one in zip(_keys(group), group):
        data[key] = one.times, one.values / one.model.s[min(one.energy_keys)]
        periods[key] = tp = one.model.tp
        starts[key] = min(one.times[0], abs(tp or np.inf) - one.times[-1])
    options = Options(tp=periods, symmetric=any(periods.values()) or None)
    solutions: list[Solution] = []
    refusals = []
    for attempt in (replace(options, tmin=starts), options, replace(options, order=1)):
        if solutions and (solutions[-1].Q > POOR_FIT or attempt.order):
            break
        try:
            source, layout = load_with_layout(data, options)
            solutions.append(solve(source.measurements, layout, attempt))
        except ODEError as error:
            refusals.append(error)
    if not solutions:
        raise refusals[0]
    return max(solutions, key=attrgetter("Q"))


def _keys(group: list[Fitted]) -> Sequence[Hashable]:
    """Distinct pairs (a, b) form a matrix, whose amplitudes may factorise. A single model keeps its
    tag, by which a refusal names it."""
    if len(group) == 1:
        return [group[0].model.datatag]
    pairs = [(one.model.a, one.model.b) for one in group]
    return pairs if len(set(pairs)) == len(pairs) else range(len(pairs))


def _tower(solution: Solution, family: int) -> np.ndarray:
    """Return a row of energies and a row of errors.

    A thermal term is worth a state of the model only if its energy is known. A complex pair counts
    only above a real state, where it stands for heavier ones.
    """
    tower: list[tuple[float, float]] = []
    for mass, error, term in sorted(zip(solution.values, solution.sdev, solution.terms)):
        if term.family != family or mass < FAINT * error * term.thermal:
            continue
        highest = tower[-1][0] + WIDEST_GAP / solution.axis.step if tower else np.inf
        if mass > highest and error > WELL_RESOLVED * mass:
            mass = error = highest
        if tower or not term.pair:
            tower.append((mass, error))
    return np.reshape(tower, (-1, 2)).T


def _merged(towers: list[np.ndarray]) -> np.ndarray:
    """Take the estimate with the most states, and any clearly lighter state of the others."""
    merged, *others = sorted(towers, key=lambda tower: (-tower.size, tower[1, 0]))
    for other in others:
        ground, error = merged[:, 0]
        energies, errors = other
        lighter = ground - energies > CLEAR * np.hypot(error, errors) + WELL_RESOLVED * ground
        merged = np.hstack([other[:, lighter], merged])
    return merged
