"""Correlations between GVars that stem from two conversions of the same samples."""

from dataclasses import dataclass

import gvar as gv
import numpy as np

from ..ode.tolerances import TINY
from ..undocumented import weighted_sum
from .measurements import Measurements
from .source import Source

SHARED_SAMPLES = 3.5
"""In errors of Fisher's z: the correlation from which two data sets share their samples."""

FEWEST_MATCHES = 4
"""Equal means or variances from which two data sets are the same. Chance gives none."""


@dataclass(frozen=True)
class Estimate:
    """GVars, and the data behind them where that is known."""

    values: np.ndarray
    source: Source | None = None


def relinked(estimate: Estimate, target: Source) -> np.ndarray | None:
    """The values as functions of the target's GVars, if all their data is among the target's."""
    target = unfiltered(target)
    values = estimate.values
    if estimate.source is not None and estimate.source.measurements.factor is not None:
        own = estimate.source
        if not np.array_equal(own.measurements.factor, target.measurements.factor):  # type: ignore[arg-type]
            return None
        exchanges = target.normals - own.normals
        return np.array([value + value.deriv(own.normals) @ exchanges for value in values])
    if target.measurements.factor is not None:
        return None
    if estimate.source is None:
        causes = _primaries(values)
        twins = _by_variance(causes, target)
        causes, twins = causes[twins >= 0], twins[twins >= 0]
        if len(causes) < FEWEST_MATCHES:
            return None
    else:
        own = unfiltered(estimate.source)
        varying = own.measurements.sdev > 0
        causes = own.gvars[varying]
        twins = _by_mean(own.measurements, target.measurements)[varying]
        if not len(causes) or not all(cause.is_primary() for cause in causes):
            return None
    slopes = np.array([value.deriv(causes) for value in values], float).reshape(-1, len(causes))
    used = slopes.any(axis=0)
    if not used.any() or (twins[used] < 0).any():
        return None
    exchanges = target.gvars[twins[used]] - causes[used]
    if not gv.sdev(exchanges).any():
        return values
    # Entries that merely have equal means must not be merged.
    old = causes[used]
    _, firsts, group = np.unique(twins[used], return_index=True, return_inverse=True)
    if (gv.sdev(old - old[firsts][group]) > 1e-4 * gv.sdev(old)).any():
        return None
    shifts = [weighted_sum(np.ascontiguousarray(row[used]), exchanges) for row in slopes]
    return np.array([value + (shift - shift.mean) for value, shift in zip(values, shifts)])


def unfiltered(source: Source) -> Source:
    return source if source.parent is None else unfiltered(source.parent)


def independent(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether gvar knows of no correlation between the two."""
    cov = gv.evalcov(np.append(first, second))[: len(first), len(first) :]
    return bool((np.abs(cov) <= 1e-9 * np.outer(gv.sdev(first), gv.sdev(second))).all())


def may_share_samples(first: Estimate, second: Estimate) -> bool:
    """For GVars that are independent as they stand: whether there are signs that they are not."""
    if not (gv.sdev(first.values).any() and gv.sdev(second.values).any()):
        return False
    if first.source is not None and second.source is not None:
        one, other = unfiltered(first.source), unfiltered(second.source)
        return _alike(one.measurements, other.measurements) or _fluctuate_together(
            _effects(first.values, one), _effects(second.values, other)
        )
    if first.source is None and second.source is None:
        one_set, other_set = (set(gv.var(_primaries(e.values)).tolist()) for e in (first, second))
        return len(one_set & other_set) >= 2 * FEWEST_MATCHES
    ours, theirs = (first, second) if second.source is None else (second, first)
    assert ours.source is not None
    # A quoted number has one or two causes. A fit has many, and they cannot be our own GVars.
    converted_here = not unfiltered(ours.source).from_user_gvars or _has_rows(ours.source)
    return converted_here and len(_primaries(theirs.values)) >= len(theirs.values) + FEWEST_MATCHES


def _has_rows(source: Source) -> bool:
    return unfiltered(source).measurements.rows is not None


def _primaries(values: np.ndarray) -> np.ndarray:
    varying = [value for value in values if value.sdev > 0]
    return np.array(gv.dependencies(varying, all=True) if varying else [], dtype=object)


def _by_mean(own: Measurements, target: Measurements) -> np.ndarray:
    """For each entry, that of the target with the same mean; -1 for none."""
    twins = _nearest(own.mean, target.mean)
    if len(own.mean) == len(target.mean) and np.allclose(own.mean, target.mean, 1e-12, 0):
        twins = np.arange(len(twins))
    tolerance = 1e-6 * np.minimum(own.sdev, target.sdev[twins]) + 1e-14 * np.abs(own.mean)
    # Binning changes errors by a modest factor only.
    comparable = (own.sdev < 10 * target.sdev[twins]) & (target.sdev[twins] < 10 * own.sdev)
    return np.where((np.abs(own.mean - target.mean[twins]) <= tolerance) & comparable, twins, -1)


def _by_variance(causes: np.ndarray, target: Source) -> np.ndarray:
    """GVars forget the means of their causes, but a sampled variance is as telling."""
    plain, best = target.measurements, np.full(len(causes), -1)
    if plain.rows is None or not len(causes):
        return best
    variances = plain.sdev**2
    # gvar's avg_data divides by the number of samples, where we divide by one less.
    for factor in (1.0, len(plain.rows) / (len(plain.rows) - 1)):
        wanted = gv.var(causes) * factor
        twins = _nearest(wanted, variances)
        twins[np.abs(variances[twins] - wanted) >= 1e-10 * wanted] = -1
        best = max(best, twins, key=lambda found: int((found >= 0).sum()))
    return best


def _nearest(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    order = np.argsort(among)
    ranked = among[order]
    return order[np.searchsorted((ranked[1:] + ranked[:-1]) / 2, values)]


def _alike(one: Measurements, other: Measurements) -> bool:
    """Whether some means agree far better than independent ones would."""
    if (_by_mean(one, other)[one.sdev > 0] >= 0).sum() >= FEWEST_MATCHES:
        return True
    if len(one.mean) != len(other.mean):
        return False
    variance = one.sdev**2 + other.sdev**2 + TINY
    return bool(np.mean((one.mean - other.mean) ** 2 / variance) < 0.2**2)


def _effects(values: np.ndarray, source: Source) -> tuple[np.ndarray, int] | None:
    """Bin × value: how each bin of samples moves the values. Also the size of a bin."""
    plain = source.measurements
    if plain.factor is not None:
        return np.array([value.deriv(source.normals) for value in values]).T, plain.binsize or 1
    varying = plain.sdev > 0
    causes = source.gvars[varying]
    if plain.rows is None or not all(cause.is_primary() for cause in causes):
        return None
    slopes = np.array([value.deriv(causes) for value in values], float)
    return (plain.rows - plain.mean)[:, varying] @ slopes.T, plain.binsize or 1


def _fluctuate_together(
    first: tuple[np.ndarray, int] | None, second: tuple[np.ndarray, int] | None
) -> bool:
    """Different correlators on the same configurations have no entry in common, but this."""
    if first is None or second is None:
        return False
    (fine, fine_size), (coarse, size) = sorted((first, second), key=lambda side: side[1])
    if abs(len(fine) * fine_size - len(coarse) * size) >= size or len(coarse) < 5:
        return False
    totals = np.vstack([np.zeros(fine.shape[1]), np.cumsum(fine, axis=0)])
    edges, own = np.arange(len(coarse) + 1) * size, np.arange(len(totals)) * fine_size
    rebinned = np.diff([np.interp(edges, own, column) for column in totals.T]).T
    norms = np.linalg.norm(rebinned, axis=0) * np.linalg.norm(coarse, axis=0) + TINY
    correlation = np.abs((rebinned * coarse).sum(axis=0) / norms).max()
    return bool(correlation > np.tanh(SHARED_SAMPLES / np.sqrt(len(coarse) - 3)))
