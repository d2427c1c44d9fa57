"""The energies behind each of the models' dE keys, from the ODE method."""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np

from ..data.layout import load_with_layout
from ..exceptions import ODEError
from ..fit.fitter import solve
from ..ode.axis import NORMAL, OSCILLATING
from ..options import Options
from ..search.candidates import CLEAR, FAINT, POOR_FIT
from ..search.solution import Solution
from .models import Fitted, Series

WELL_RESOLVED = 0.05
"""With this relative error of its energy, a state cannot be an accident."""

WIDEST_GAP = 2.0
"""In inverse time steps. A state further up shows in one slice only, which fixes no energy."""

Energies = dict[Hashable, np.ndarray]
"""By the key of dE: a row of rising energies, and a row of their errors."""


def find_energies(two_points: list[Fitted]) -> tuple[Energies, list[str], list[str]]:
    """Return the energies, warnings, and why some models have no state. Those are left out."""
    estimates: dict[Hashable, list[np.ndarray]] = {}
    warnings, refusals = [], []
    for group, solution in _solutions(two_points):
        names = ", ".join(repr(one.model.datatag) for one in group)
        if isinstance(solution, ODEError):
            refusals.append(f"no state was found in {names}: {solution}")
            continue
        keys = {series.oscillating: series.dE for one in group for series in _with_signal(one)}
        for oscillating in (False, True):
            energies, errors = tower = _tower(solution, OSCILLATING if oscillating else NORMAL)
            if oscillating in keys and len(energies):
                ground = np.argmax(FAINT * errors < energies)
                if ground:
                    warnings.append(
                        f"a lighter state near E = {energies[0]:.2g} is not excluded in {names}: "
                        f"the fit starts from E = {energies[ground]:.3g}; look at scan of that data"
                    )
                estimates.setdefault(keys[oscillating], []).append(tower[:, ground:])
            elif len(clear := energies[errors < WELL_RESOLVED * energies]):
                kind = "an oscillating" if oscillating else "a non-oscillating"
                warnings.append(
                    f"there is {kind} state at E = {clear[0]:.3g} in {names}, for which the model "
                    "has no parameters: give pairs of keys for a, b and dE"
                )
    if not estimates:
        raise ODEError([*refusals, *warnings, "no decaying state was found: check tp and tdata"][0])
    return {key: _merged(towers) for key, towers in estimates.items()}, warnings, refusals


def _with_signal(one: Fitted) -> list[Series]:
    return [series for series in one.series if series.s]


def _solutions(two_points: list[Fitted]) -> Iterator[tuple[list[Fitted], Solution | ODEError]]:
    """Models that share their energies are solved together, or one by one if that fails.

    A model that has only one of another's two series joins that one.
    """
    groups: dict[frozenset[tuple[bool, Hashable]], list[Fitted]] = {}
    for one in sorted(two_points, key=lambda one: -len(_with_signal(one))):
        if own := frozenset((series.oscillating, series.dE) for series in _with_signal(one)):
            groups.setdefault(next((keys for keys in groups if own <= keys), own), []).append(one)
    for group in groups.values():
        solution = _solve(group)
        if isinstance(solution, ODEError) and len(group) > 1:
            yield from (([one], _solve([one])) for one in group)
        else:
            yield group, solution


def _solve(group: list[Fitted]) -> Solution | ODEError:
    """The models' own windows are tried first, and then later parts of them. A window that is too
    short for either may still hold one state."""
    keys, srcs = _matrix_keys(group)
    data, periods, starts = {}, {}, {}
    for key, one in zip(keys, group):
        times, tp = one.times, one.model.tp
        data[key], periods[key] = (times, one.values / _with_signal(one)[0].s), tp
        starts[key] = min(times[0], abs(tp or np.inf) - times[-1])
    symmetric = True if any(periods.values()) else None
    options = Options(tp=periods, symmetric=symmetric, srcs=srcs, keyfmt="{s1},{s2}")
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
    return max(solutions, key=lambda solution: solution.Q) if solutions else refusals[0]


def _matrix_keys(group: list[Fitted]) -> tuple[list[Hashable], list[int] | None]:
    """Return keys and sources that let the amplitudes factorise, if the models form a matrix."""
    sides = list(dict.fromkeys(side for one in group for side in (one.model.a, one.model.b)))
    keys: list[Hashable] = [f"{sides.index(o.model.a)},{sides.index(o.model.b)}" for o in group]
    if len(set(keys)) == len(keys) > 1:
        return keys, list(range(len(sides)))
    tags = [one.model.datatag for one in group]
    # A key that is no string cannot be taken for LL, LS, SL or SS.
    return tags if len(group) == 1 else list(enumerate(tags)), None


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
        (ground, error), (energies, errors) = merged[:, 0], other
        lighter = ground - energies > CLEAR * np.hypot(error, errors) + WELL_RESOLVED * ground
        merged = np.hstack([other[:, lighter], merged])
    return merged
