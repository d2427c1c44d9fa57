"""The GEVP of a matrix: its times, its operators, and a plateau for each state."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..exceptions import ODEError
from ..fit.candidates import FAINT, POOR_FIT
from ..ode.linalg import gram_of
from ..ode.tolerances import TIME_TOLERANCE
from ..options import Options
from .block_ode import (
    LEAST_PIVOT,
    LINEAR_SIGNAL,
    LOOSEST_LEVEL,
    Eigenvectors,
    chosen_times,
    clear_times,
    later_time,
)
from .matrices import Matrices
from .plateau_fit import fit_plateau
from .principal import Principal

LEVELS_APART = 1.0
"""The least gap × t0 of the GEVP, from which a later t0 only adds noise. An estimate from the
example data: the benchmark checks it, but has not set it."""

LEAST_LIKENESS, SHORTEST_PLATEAU, LOOSEST_PLATEAU = 0.6, 3, 0.5
"""A plateau ends where its eigenvector has turned further from that at ts. It needs so many
effective masses, and that of an excited state a relative doubt below the last."""

DECAY_RATES = 9
"""Of the approach to a plateau: so many are tried, from a quarter to four times the gap."""

SLOWEST_DECAY = 2.0
"""Gap × t0, at least: slower states would have shown as levels of their own."""


@dataclass(frozen=True)
class Flat:
    """The plateau of one state."""

    state: int
    mass: float
    gradient: csr_array
    """By the entries of the data."""
    error: float
    extra_error: float
    """The part of the error that the GVars of the data do not carry."""
    window: tuple[float, float]
    Q: float


def reference_vectors(
    matrices: Matrices, t0: Any, ts: Any, last: float, srcs: tuple[Any, ...], gap: float
) -> Iterator[tuple[Eigenvectors, list[str]]]:
    """At the user's times, or else at the chosen ones and then at ever earlier ones. Each comes
    with a warning if operators were pruned. `gap` is the least between two levels, or zero."""
    times, clear = matrices.times, clear_times(matrices, last)
    latest = chosen_times(matrices, clear, 1)[0] if t0 is None else _index_of("t0", t0, times[:-1])
    if t0 is None:
        latest = clear[times[clear] * gap >= LEVELS_APART].min(initial=latest)
    for start in range(latest, (clear[0] if t0 is None else latest) - 1, -1):
        later = later_time(matrices, start, clear) if t0 is None else start + 1
        later = later if ts is None else _index_of("ts", ts, times)
        if later <= start:
            raise ODEError(f"ts={ts} is not later than t0={times[start]:g}: raise it")
        kept = matrices.usable(start, LEAST_PIVOT)
        fault = f"C(t0) is not positive definite beyond its errors at t0={times[start]:g}"
        if not kept:
            raise ODEError(f"{fault}, for any source: lower t0, and check the diagonal's signs")
        lost = [src for i, src in enumerate(srcs) if i not in kept and matrices.mean[start, i, i]]
        text = f"{fault}, so the sources {lost} were pruned: lower t0, or take them out of srcs"
        yield Eigenvectors(matrices, kept, start, later), [text] * bool(lost)


def sound_levels(flats: list[Flat]) -> int:
    """Before the first loose one: at too late a t0, a direction of noise takes a level's place."""
    return [*(flat.error < LOOSEST_LEVEL * flat.mass for flat in flats), False].index(False)


def _index_of(name: str, time: Any, times: np.ndarray) -> int:
    wanted = float(time) if isinstance(time, Real) else np.nan
    found = np.flatnonzero(np.isclose(times, wanted, rtol=1e-9, atol=1e-9))
    if not len(found):
        raise ODEError(
            f"{name}={time!r} is not a time at which the GEVP can be set up: choose one of "
            f"t = {times[0]:g}…{times[-1]:g}"
        )
    return int(found[0])


def plateaus(
    principal: Principal,
    first: float,
    ends: list[float],
    count: float | None,
    options: Options,
) -> tuple[list[Flat], list[str]]:
    """Lightest first, as far as the states have one. Windows lie from `first` to `ends`."""
    found: list[Flat] = []
    warnings = []
    exact = not principal.matrices.factor.any()
    for state, last in enumerate(ends[: len(principal.masses)]):
        flat = _plateau(principal, state, first, last, count, options.tmin)
        if flat is None or flat.mass <= 0:
            break
        if found and flat.extra_error > LOOSEST_PLATEAU * flat.mass:
            break
        found.append(flat)
        # Without noise every drift is significant, however small.
        if flat.Q < POOR_FIT and flat.extra_error > (1e-3 if exact else 1e-5) * flat.mass:
            warnings.append(
                f"the state near mass {flat.mass:.3g} has no plateau (Q = {flat.Q:.1g}), so its "
                "error was widened to cover the drift: raise tmin or t0, check tp, or add operators"
            )
    # At early times, a light state with much contamination can look heavier than the next.
    return sorted(found, key=lambda flat: flat.mass), warnings[:1]


def _plateau(
    principal: Principal,
    state: int,
    first: float,
    last: float,
    count: float | None,
    tmin: Any,
) -> Flat | None:
    times, masses, values = (
        principal.matrices.times,
        principal.masses[state],
        principal.values[state],
    )
    by_entry = principal.jacobian(state)
    sampled, rounding = by_entry @ principal.matrices.factor, np.diag(principal.rounding(state))
    relative = np.nan_to_num(np.hstack([sampled, rounding]) / values[:, None], posinf=1, neginf=1)
    clear = np.linalg.norm(relative, axis=1) < 1 / LINEAR_SIGNAL
    clear &= principal.likeness[state] > LEAST_LIKENESS
    slack = TIME_TOLERANCE * principal.matrices.step
    inside = np.flatnonzero((times[:-1] >= first - slack) & (times[1:] <= last + slack))
    window = inside[
        np.logical_and.accumulate(clear[inside] & clear[inside + 1] & np.isfinite(masses[inside]))
    ]
    if len(window) < (SHORTEST_PLATEAU if tmin is None else 1):
        return None
    differences = np.eye(len(times))[window] - np.eye(len(times))[window + 1]
    differences *= principal.slopes[state, window, None]
    cov = gram_of(differences @ relative)
    kept = len(window) if tmin is not None else _before_the_bend(masses[window], cov)
    window, differences, cov = window[:kept], differences[:kept], cov[:kept, :kept]
    rates = None if tmin is not None else _decay_rates(principal, state, times[window])
    plateau = fit_plateau(times[window], masses[window], cov, count, rates)
    mass, by_value = float(plateau.response @ masses[window]), plateau.response @ differences
    by_value = np.divide(by_value, values, out=np.zeros(len(times)), where=by_value != 0)
    extra = plateau.extra_variance + np.sum((by_value @ rounding) ** 2)
    if plateau.Q < POOR_FIT:
        excess = (np.abs(masses[window] - mass) - np.sqrt(np.diag(cov)))[plateau.first :]
        extra += (2 * max(excess.max(), 0)) ** 2
    span = float(times[window[plateau.first]]), float(times[window[-1] + 1])
    gradient = csr_array(by_value[None]) @ by_entry
    error = float(np.sqrt(plateau.response @ cov @ plateau.response + extra))
    return Flat(state, mass, gradient, error, float(np.sqrt(extra)), span, plateau.Q)


def _before_the_bend(masses: np.ndarray, cov: np.ndarray) -> int:
    """An effective mass levels off. Where it changes ever faster, a thermal term has set in."""
    steps = np.diff(np.eye(len(masses)), axis=0)
    changes, errors = np.abs(steps @ masses), np.sqrt(np.abs(((steps @ cov) * steps).sum(axis=1)))
    kept = len(masses)
    while kept > SHORTEST_PLATEAU and changes[kept - 2] > max(
        changes[kept - 3], FAINT * errors[kept - 2]
    ):
        kept -= 1
    return kept


def _decay_rates(principal: Principal, state: int, times: np.ndarray) -> np.ndarray:
    """What contaminates a principal correlator lies above the basis, however close its levels."""
    masses = principal.masses[:, principal.reference.t0]
    masses, own = masses[np.isfinite(masses)], masses[state]
    spacing = np.ptp(masses) / (len(masses) - 1) if len(masses) > 1 else own
    gap = max(
        masses.max() - own + spacing,
        SLOWEST_DECAY / (abs(times[0]) + principal.matrices.step),
    )
    return gap * np.geomspace(0.25, 4, DECAY_RATES)
