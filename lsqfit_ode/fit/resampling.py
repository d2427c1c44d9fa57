"""Jackknife and bootstrap events, and the errors that follow from their solutions."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..data.chain import FEWEST_SAMPLES, Chain, bootstrap_events, jackknife_events
from ..data.measurements import Measurements
from ..data.points import Points
from ..ode.arithmetic import Arithmetic
from ..ode.basis import Term
from ..ode.linalg import finite, lengths
from ..ode.model import StateTable
from ..ode.tolerances import TINY
from ..options import Options
from ..search.solution import Solution

AMPLITUDE_WEIGHT = 0.02
"""Amplitudes swing far more than masses, so in matching states they may only break a near tie."""

_CHUNK_ENTRIES = 400_000
"""Events are solved in batches of about this many numbers, which stay in the cache."""

DOUBLES = Arithmetic()


def fluctuations_of(points: Points, data: Measurements) -> np.ndarray:
    """Return the derivatives of the points by the inputs of the chain, as point × sample."""
    return points.fold(data.fluctuations.T).T


def event_shifts(fluctuations: np.ndarray, data: Measurements, options: Options) -> np.ndarray:
    """Turn number × sample into the deviations from the mean, as event × number.

    The events are the user's, or else those that the options ask for.
    """
    if data.resampled:
        return data.chain.deviations(fluctuations).T  # type: ignore[union-attr]
    mean: Any = 0.0
    if options.error_method == "bootstrap":
        return bootstrap_events(mean, fluctuations, options.nboot, options.seed)
    return jackknife_events(mean, fluctuations)


def in_chunks(
    solve: Callable[[np.ndarray], np.ndarray], events: np.ndarray, entries_per_event: int
) -> np.ndarray:
    size = max(_CHUNK_ENTRIES // entries_per_event, 1)
    return np.concatenate([solve(events[i : i + size]) for i in range(0, len(events), size)])


def match_states(
    found: StateTable, reference: StateTable, spread: np.ndarray | None = None
) -> np.ndarray:
    """Lay out event × result like the reference, with NaN for states that are missing.

    Masses may cross from event to event, so states of one kind are assigned by the least total
    change of mass and amplitudes together: relative, or in units of their `spread`.
    """
    matched = np.full_like(found.flat, np.nan, shape=(len(found.flat), len(reference.flat)))
    events = np.arange(len(matched))[:, None, None]
    for kind in set(found.terms) & set(reference.terms):
        source, target = _slots(found, kind), _slots(reference, kind)
        new = found.flat[:, None, source].astype(float)
        old = reference.flat[target[:, None]]
        if spread is None:
            change = np.nan_to_num((new - old) / (abs(new) + abs(old) + TINY), nan=1.0) ** 2
            cost = change[..., :2].sum(axis=-1) + AMPLITUDE_WEIGHT * change[..., 2:].mean(axis=-1)
        else:
            # This is -log of a Cauchy distribution that is twice as wide as the spread.
            pulls = finite((new - old) / spread[target[:, None]])
            cost = np.log(np.hypot(2, pulls)).sum(axis=-1)
        to, origin = np.stack(list(map(linear_sum_assignment, cost)), axis=1)
        matched[events, target[to]] = found.flat[events, source[origin]]
    return matched


def _slots(states: StateTable, kind: Term) -> np.ndarray:
    """Return the places of the numbers of all states of this kind, as state × number."""
    return np.array([slot for slot, term in zip(states.slots(), states.terms) if term == kind])


def reassigned(events: np.ndarray, terms: Sequence[Term]) -> np.ndarray:
    """Match once more, to the median of the events, now that it is known what scatters least."""
    whole = np.isfinite(events.astype(float)).all(axis=1)
    if whole.sum() < 10:
        return events
    doubles = events[whole].astype(float)
    centre = np.median(doubles, axis=0)
    spread = 1.5 * np.median(abs(doubles - centre), axis=0) + 1e-9 * abs(centre) + TINY

    def match(part: np.ndarray) -> np.ndarray:
        return match_states(StateTable(terms, part), StateTable(terms, centre), spread)

    events[whole] = in_chunks(match, events[whole], len(terms) * len(centre))
    return events


def with_event_errors(
    solution: Solution,
    events: np.ndarray,
    data: Measurements,
    options: Options,
    arithmetic: Arithmetic = DOUBLES,
    by_sample: np.ndarray | None = None,
) -> Solution:
    """Replace the linear errors by the scatter of the `events` (event × result).

    If the events are the user's, the results become their means. `by_sample` has the fluctuations
    of the points that were resampled, where these are cross-fitted.
    """
    if by_sample is None:
        by_sample = fluctuations_of(solution.points, data)
    total = len(events)
    doubles = events.astype(float)
    solved = np.isfinite(doubles)
    counts = solved.sum(axis=0).clip(1)
    usable = counts >= FEWEST_SAMPLES
    centre = np.where(solved, events, 0).sum(axis=0) / counts
    deviations = np.where(solved, events - centre, 0).astype(float) * np.sqrt(total / counts)
    of_events: Any = data.chain if data.resampled else Chain(total, resampled=options.error_method)
    fluctuations = of_events.fluctuations(deviations.T)
    warnings = [
        f"the state at mass {mass:.4g} was lost in {lost} of {total} events, so its error rests "
        "on the others and is too small: lower the order, or do not quote this state"
        for mass, lost in zip(solution.states.masses, total - solved.sum(axis=0))
        if lost
    ]
    if data.resampled:
        means = np.where(usable, centre, solution.values)
        solution = replace(solution, values=means.astype(float), precise=arithmetic.export(means))
    elif options.error_method == "bootstrap":
        drawn = event_shifts(by_sample, data, options)
        causes = of_events.fluctuations((drawn - drawn.mean(axis=0)).T)
        fluctuations, remainder = _on_samples(fluctuations, causes, by_sample, solution.noise_free)
        solution = solution.with_noise(remainder * usable[:, None])
    # A state that nearly all events have lost keeps its linear error.
    fluctuations[~usable] = solution.jacobian[~usable] @ by_sample
    return replace(
        solution,
        fluctuations=fluctuations,
        events=doubles,
        precise_events=arithmetic.export(events),
    ).warned(*warnings)


def _on_samples(
    results: np.ndarray, points: np.ndarray, by_sample: np.ndarray, noise_free: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Turn the fluctuations of results and points by bootstrap event into those by sample.

    A linear regression on the points gives the part that follows the samples. What it leaves is
    returned as a factor of its covariance. Together they have the variance of the events.
    """
    unit = lengths(by_sample)
    left, strengths, right = np.linalg.svd(finite(points / unit).T, full_matrices=False)
    # Weak modes need large coefficients, whose rounding errors would spoil the variance.
    kept = strengths > (1e-2 if noise_free else 1e-5) * strengths[0]
    along = results @ left[:, kept]
    linear = (along / strengths[kept]) @ right[kept] @ (by_sample / unit)
    remainder: Any = np.linalg.qr(results.T - left[:, kept] @ along.T, mode="r")
    # A bootstrap has nearly, but not exactly, the covariance of the data.
    stretch = lengths(results) / lengths(np.hstack([linear, remainder.T]))
    return linear * stretch, remainder.T * stretch
