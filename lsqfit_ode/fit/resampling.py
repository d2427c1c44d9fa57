"""Jackknife and bootstrap events, and the errors that follow from their solutions."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..data.chain import FEWEST_SAMPLES, Chain, bootstrap_events, jackknife_events
from ..data.estimate import Estimate
from ..data.measurements import Measurements
from ..data.points import Points
from ..ode.arithmetic import Arithmetic
from ..ode.basis import Term
from ..ode.linalg import finite
from ..ode.model import StateTable
from ..ode.tolerances import TINY
from ..options import Options
from ..search.solution import Solution

AMPLITUDE_WEIGHT = 0.02
"""Amplitudes swing far more than masses, so in matching states they may only break a near tie."""

_CHUNK_ENTRIES = 400_000
"""Events are solved in batches of about this many numbers, which stay in the cache."""


def sampled_points(data: Measurements, points: Points) -> Estimate:
    size, fluctuations = len(points), points.fold(data.fluctuations.T).T
    return Estimate(points.mean, np.eye(size), np.zeros((size, 0)), fluctuations)


def resampled(numbers: Estimate, data: Measurements, options: Options) -> np.ndarray:
    """Return event × number: at the user's events, or else at those that the options ask for."""
    assert numbers.fluctuations is not None and data.chain is not None
    if data.resampled:
        return numbers.values + data.chain.deviations(numbers.fluctuations).T
    if options.error_method == "bootstrap":
        return bootstrap_events(numbers.values, numbers.fluctuations, options.nboot, options.seed)
    return jackknife_events(numbers.values, numbers.fluctuations)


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
    results, slots, wanted = found.flat, found.slots(), reference.slots()
    matched = np.full((len(results), len(reference.flat)), np.nan, dtype=results.dtype)
    doubles, events = results.astype(float), np.arange(len(results))[:, None, None]
    for kind in set(found.terms) & set(reference.terms):
        source = np.array([slot for slot, term in zip(slots, found.terms) if term == kind])
        target = np.array([slot for slot, term in zip(wanted, reference.terms) if term == kind])
        new, old = doubles[:, None, source], reference.flat[target][:, None]
        if spread is None:
            change = np.nan_to_num((new - old) / (abs(new) + abs(old) + TINY), nan=1.0) ** 2
            cost = change[..., :2].sum(axis=-1) + AMPLITUDE_WEIGHT * change[..., 2:].mean(axis=-1)
        else:
            # This is -log of a Cauchy distribution that is twice as wide as the spread.
            pulls = finite((new - old) / spread[target][:, None])
            cost = np.log(np.hypot(2, pulls)).sum(axis=-1)
        to, origin = np.swapaxes(list(map(linear_sum_assignment, cost)), 0, 1)
        matched[events, target[to]] = results[events, source[origin]]
    return matched


def reassigned(events: np.ndarray, terms: Sequence[Term]) -> np.ndarray:
    """Match once more, to the median of the events, now that it is known what scatters least."""
    doubles = events.astype(float)
    whole = np.isfinite(doubles).all(axis=1)
    if whole.sum() < 10:
        return events
    centre = np.median(doubles[whole], axis=0)
    spread = 1.5 * np.median(np.abs(doubles[whole] - centre), axis=0) + 1e-9 * np.abs(centre) + TINY

    def match(part: np.ndarray) -> np.ndarray:
        return match_states(StateTable(terms, part), StateTable(terms, centre), spread)

    events[whole] = in_chunks(match, events[whole], len(terms) * len(centre))
    return events


def with_event_errors(
    solution: Solution,
    events: np.ndarray,
    data: Measurements,
    options: Options,
    arithmetic: Arithmetic | None = None,
    held_out: Estimate | None = None,
) -> Solution:
    """Replace the linear errors by the scatter of the events.

    They are those of the solution's points, unless these were `held_out`.
    """
    doubles = events.astype(float)
    solved = np.isfinite(doubles)
    counts = solved.sum(axis=0)
    usable = counts >= FEWEST_SAMPLES
    centre = np.where(solved, events, 0).sum(axis=0) / np.maximum(counts, 1)
    deviations = np.where(solved, events - centre, 0).astype(float)
    deviations *= np.sqrt(len(events) / np.maximum(counts, 1))
    of_events = Chain(len(events), resampled=options.error_method)
    fluctuations = of_events.fluctuations(deviations.T)
    points = held_out or sampled_points(data, solution.points)
    by_sample = points.fluctuations
    assert by_sample is not None
    if options.error_method == "bootstrap" and not data.resampled:
        drawn = resampled(points, data, options)
        causes = of_events.fluctuations((drawn - drawn.mean(axis=0)).T)
        fluctuations, remainder = _on_samples(fluctuations, causes, by_sample, solution.noise_free)
        solution = solution.with_noise(remainder * usable[:, None])
    fluctuations[~usable] = solution.jacobian[~usable] @ by_sample
    values = np.where(usable, centre.astype(float), solution.values)
    if arithmetic is not None and arithmetic.digits:
        precise = solution.precise
        if data.resampled and precise is not None:
            precise = np.where(usable, np.asarray(arithmetic.export(centre)), precise)
        solution = replace(solution, precise=precise, precise_events=arithmetic.export(events))
    return replace(
        solution,
        values=values if data.resampled else solution.values,
        fluctuations=fluctuations,
        events=doubles,
    ).warned(*_lost_warnings(solution, len(events) - counts, len(events)))


def _on_samples(
    results: np.ndarray, points: np.ndarray, by_sample: np.ndarray, noise_free: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Turn the fluctuations of results and points by bootstrap event into those by sample.

    A linear regression on the points gives the part that follows the samples. What it leaves is
    returned as a factor of its covariance. Together they have the variance of the events.
    """
    unit = np.linalg.norm(by_sample, axis=1)
    unit[unit == 0] = np.inf
    left, strengths, right = np.linalg.svd(finite(points.T / unit), full_matrices=False)
    # Weak modes need large coefficients, whose rounding errors would spoil the variance.
    kept = strengths > (1e-2 if noise_free else 1e-5) * strengths[0]
    along = results @ left[:, kept]
    linear = (along / strengths[kept]) @ right[kept] / unit @ by_sample
    remainder = np.asarray(np.linalg.qr(results.T - left[:, kept] @ along.T, mode="r")).T
    # A bootstrap has nearly, but not exactly, the covariance of the data.
    variance = (linear**2).sum(axis=1) + (remainder**2).sum(axis=1)
    stretch = np.sqrt((results**2).sum(axis=1) / np.where(variance > 0, variance, 1.0))[:, None]
    return linear * stretch, remainder * stretch


def _lost_warnings(solution: Solution, lost: np.ndarray, total: int) -> list[str]:
    return [
        f"the state at mass {mass:.4g} was lost in {count} of {total} events, so its error rests "
        "on the others and is too small: lower the order, or do not quote this state"
        for mass, count in zip(solution.states.masses, lost)
        if count
    ]
