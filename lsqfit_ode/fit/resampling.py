"""Jackknife and bootstrap events, and the errors that follow from their solutions."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..data.measurements import Measurements
from ..data.points import Points
from ..data.samples import variance_factor
from ..ode.arithmetic import Arithmetic
from ..ode.basis import Term
from ..ode.linalg import finite
from ..ode.tolerances import TINY
from ..options import Options
from .solution import Solution

_CHUNK_ENTRIES = 400_000
"""Events are solved in batches of about this many numbers, which stay in the cache."""


def resampled_points(data: Measurements, points: Points, options: Options) -> np.ndarray:
    """Event × point."""
    assert data.rows is not None
    rows = points.fold(data.rows)
    return rows if data.resampled else resampled_means(rows, points.mean, options)


def resampled_means(rows: np.ndarray, mean: np.ndarray, options: Options) -> np.ndarray:
    """From configuration × quantity to event × quantity, with the same picks on every call."""
    count = len(rows)
    deviations = rows - mean
    if options.error_method != "bootstrap":
        return mean - deviations / (count - 1)
    generator = np.random.default_rng(options.seed)

    def draw(events: np.ndarray) -> np.ndarray:
        picks = generator.integers(count, size=(len(events), count))
        picks += count * np.arange(len(events))[:, None]
        return np.bincount(picks.ravel(), minlength=picks.size).reshape(picks.shape) @ deviations

    # Dividing by √(N (N - 1)), not N, gives the unbiased variance that the jackknife has.
    shifts = in_chunks(draw, np.arange(options.nboot), count)
    return mean + shifts / np.sqrt(count * (count - 1))


def in_chunks(
    solve: Callable[[np.ndarray], np.ndarray], events: np.ndarray, entries_per_event: int
) -> np.ndarray:
    size = max(_CHUNK_ENTRIES // entries_per_event, 1)
    return np.concatenate([solve(events[i : i + size]) for i in range(0, len(events), size)])


def result_slots(terms: Sequence[Term], channels: int) -> list[np.ndarray]:
    """For each term, where its mass, frequency and coefficients are among the results."""
    starts = np.cumsum([0] + [term.width for term in terms])
    table = 2 * len(terms) + np.arange(channels * starts[-1]).reshape(channels, -1)
    return [
        np.append([i, len(terms) + i], table[:, starts[i] : starts[i + 1]])
        for i in range(len(terms))
    ]


def match_states(
    results: np.ndarray,
    terms: Sequence[Term],
    reference: np.ndarray,
    reference_terms: Sequence[Term],
    channels: int,
    spread: np.ndarray | None = None,
) -> np.ndarray:
    """Lay out event × result like the reference, with NaN for states that are missing.

    Masses may cross from event to event, so states of one kind are assigned by the least total
    change of mass and amplitudes together: relative, or in units of their `spread`.
    """
    own, wanted = result_slots(terms, channels), result_slots(reference_terms, channels)
    matched = np.full((len(results), len(reference)), np.nan, dtype=results.dtype)
    plain = results.astype(float)
    for kind in set(terms) & set(reference_terms):
        source = np.array([slot for slot, term in zip(own, terms) if term == kind])
        target = np.array([slot for slot, term in zip(wanted, reference_terms) if term == kind])
        new, old = plain[:, None, source], reference[target][None, :, None]
        if spread is None:
            change = np.nan_to_num((new - old) / (np.abs(new) + np.abs(old) + TINY), nan=1.0) ** 2
            # Amplitudes swing far more than masses, and may only break a near tie.
            cost = change[..., :2].sum(axis=-1) + 0.02 * change[..., 2:].mean(axis=-1)
        else:
            pulls = np.nan_to_num((new - old) / spread[target][:, None], nan=1e100)
            cost = np.log1p(np.minimum(np.abs(pulls), 1e100) ** 2 / 4).sum(axis=-1)
        plain_order = (cost.argmin(axis=2) == np.arange(len(target))).all(axis=1)
        if len(source) >= len(target):
            rows = np.flatnonzero(plain_order)[:, None]
            matched[rows, target.ravel()] = results[rows, source[: len(target)].ravel()]
        for event in np.flatnonzero(~plain_order):
            to, origin = linear_sum_assignment(cost[event])
            matched[event, target[to]] = results[event, source[origin]]
    return matched


def reassigned(events: np.ndarray, terms: Sequence[Term], channels: int) -> np.ndarray:
    """Match once more, to the median of the events, now that it is known what scatters least."""
    plain = events.astype(float)
    whole = np.isfinite(plain).all(axis=1)
    if whole.sum() < 10:
        return events
    centre = np.median(plain[whole], axis=0)
    spread = 1.5 * np.median(np.abs(plain[whole] - centre), axis=0) + 1e-9 * np.abs(centre) + TINY

    def match(part: np.ndarray) -> np.ndarray:
        return match_states(part, terms, centre, terms, channels, spread)

    events = events.copy()
    events[whole] = in_chunks(match, events[whole], len(terms) * len(centre))
    return events


def in_mass_order(solution: Solution) -> Solution:
    """The first event sets the layout, but its masses may lie in another order than the means."""
    terms, channels = solution.terms, solution.points.axis.channels
    order = np.lexsort((solution.values[: len(terms)], np.array([term.family for term in terms])))
    ordered = tuple(terms[i] for i in order)
    old, index = result_slots(terms, channels), np.empty(len(solution.values), int)
    for slots, origin in zip(result_slots(ordered, channels), order):
        index[slots] = old[origin]
    by_result = {
        name: getattr(solution, name)[..., index]
        for name in ("values", "start", "events", "precise", "precise_events")
        if getattr(solution, name) is not None
    }
    jacobian, noise = solution.jacobian[index], solution.noise[index]
    return replace(solution, terms=ordered, jacobian=jacobian, noise=noise, **by_result)


def with_event_errors(
    solution: Solution,
    event_points: np.ndarray,
    events: np.ndarray,
    data: Measurements,
    options: Options,
    arithmetic: Arithmetic | None = None,
) -> Solution:
    """Replace the linear errors by the scatter of the events.

    The part of that scatter that is linear in the data stays correlated with it; the rest becomes
    independent noise with the covariance of the events.
    """
    points, plain = solution.points, events.astype(float)
    found = np.isfinite(plain)
    counts = found.sum(axis=0)
    usable = counts >= 3
    centre = np.where(found, events, 0).sum(axis=0) / np.maximum(counts, 1)
    scale = np.sqrt(variance_factor(len(events), options.error_method))
    scatter = np.where(found, events - centre, 0).astype(float) * scale
    scatter *= np.sqrt(len(events) / np.maximum(counts, 1))
    unit = np.where(points.sdev > 0, points.sdev, np.inf)
    causes = finite((event_points - event_points.mean(axis=0)) * scale / unit)
    left, strengths, right = np.linalg.svd(causes, full_matrices=False)
    # Weak modes need large coefficients, whose rounding errors would spoil the variance.
    kept = strengths > (1e-2 if solution.noise_free else 1e-5) * strengths[0]
    along = left[:, kept].T @ scatter
    jacobian = (along.T / strengths[kept]) @ right[kept] / unit
    remainder = np.asarray(np.linalg.qr(scatter - left[:, kept] @ along, mode="r")).T
    # A bootstrap of configurations has nearly, but not exactly, the covariance of the data.
    variance = ((jacobian @ points.cov) * jacobian).sum(axis=1) + (remainder**2).sum(axis=1)
    stretch = np.sqrt((scatter**2).sum(axis=0) / np.where(variance > 0, variance, 1.0))[:, None]
    values = np.where(usable, centre.astype(float), solution.values)
    if arithmetic is not None and arithmetic.digits:
        precise = solution.precise
        if data.resampled and precise is not None:
            precise = np.where(usable, np.asarray(arithmetic.export(centre)), precise)
        solution = replace(solution, precise=precise, precise_events=arithmetic.export(events))
    return replace(
        solution,
        values=values if data.resampled else solution.values,
        jacobian=np.where(usable[:, None], jacobian * stretch, solution.jacobian),
        noise=np.column_stack([solution.noise, remainder * stretch * usable[:, None]]),
        events=plain,
    ).warned(*_lost_warnings(solution, len(events) - counts[: len(solution.terms)], len(events)))


def _lost_warnings(solution: Solution, lost: np.ndarray, total: int) -> list[str]:
    return [
        f"the state at mass {mass:.4g} was lost in {count} of {total} events, so its error rests "
        "on the others and is too small: lower the order, or do not quote this state"
        for mass, count in zip(solution.values, lost)
        if count
    ]
