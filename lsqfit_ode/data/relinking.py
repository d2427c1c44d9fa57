"""Correlations between GVars that stem from two conversions of the same samples.

The very same samples always give the same GVars. What is left is one correlator that was analysed
both alone and among others, GVars that `gvar.dataset.avg_data` made, and stored results.
"""

import gvar as gv
import numpy as np

from ..ode.tolerances import TINY
from .gvars import linear_gvars
from .inputs import Inputs, dependence_of, from_slopes, slopes_by
from .source import Source

SHARED_SAMPLES = 3.5
"""In errors of Fisher's z: the correlation from which two data sets share their samples."""

FEWEST_MATCHES = 4
"""Equal means or variances from which two data sets are the same. Chance gives none."""


def relinked(values: np.ndarray, target: Source) -> np.ndarray | None:
    """The values as functions of the target's inputs, if they stem from the same samples."""
    if target.inputs is None or values[0].cov is not target.cov:
        return None
    ours, foreign = dependence_of(values)
    for inputs in ours:
        if inputs != target.inputs and _on_same_configurations(inputs, target.inputs):
            return _moved(values, inputs, target.inputs)
    return _from_averaged_data(values, foreign, target)


def _on_same_configurations(one: Inputs, target: Inputs) -> bool:
    """And not binned otherwise than the target is."""
    chain, other = one.origin.chain, target.origin.chain
    if chain is None or other is None or not one.origin.correlators & target.origin.correlators:
        return False
    return chain.resampled == other.resampled and chain.given_binsize in (
        None,
        1,
        other.given_binsize,
    )


def _moved(values: np.ndarray, inputs: Inputs, target: Inputs) -> np.ndarray:
    chain, other = inputs.origin.chain, target.origin.chain
    assert chain is not None and other is not None
    slopes, zero = inputs.slopes(values), np.zeros(len(values))
    deviations = chain.deviations(slopes)
    if chain.count != other.count:
        deviations = other.binned(deviations.T).T
    without = values - inputs.combined(zero, slopes)
    return without + target.combined(zero, other.fluctuations(deviations))


def _from_averaged_data(
    values: np.ndarray, foreign: np.ndarray, target: Source
) -> np.ndarray | None:
    """GVars forget the means of their primaries, but a sampled variance is as telling."""
    rows = target.measurements.rows
    if rows is None or len(foreign) < FEWEST_MATCHES:
        return None
    primaries = np.concatenate(
        [from_slopes(np.zeros(1), np.ones((1, 1)), index, target.cov) for index in foreign[:, None]]
    )
    variances, wanted = rows.var(axis=0) / len(rows), gv.var(primaries)
    twins = _nearest(wanted, variances)
    matched = np.abs(variances[twins] - wanted) < 1e-10 * wanted
    if matched.sum() < FEWEST_MATCHES:
        return None
    exchanges = target.gvars[twins[matched]] - primaries[matched]
    slopes = slopes_by(values, foreign[matched])
    return values + linear_gvars(np.zeros(len(values)), slopes, exchanges)


def relinked_by_data(values: np.ndarray, data: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    """The values as functions of the GVars `target`, if each entry of their `data` is among those.

    Their derivative by the data is Cov(values, data) Cov(data)⁻¹.
    """
    data, target = (gvars[gv.sdev(gvars) > 0] for gvars in (data, target))
    if len(data) < FEWEST_MATCHES or len(target) < len(data) or data[0].cov is not target[0].cov:
        return None
    mean, sdev, twins = gv.mean(data), gv.sdev(data), target
    if len(target) > len(data) or not np.allclose(mean, gv.mean(target), 1e-12, 0):
        twins = target[_nearest(mean, gv.mean(target))]
    if (np.abs(mean - gv.mean(twins)) > 1e-6 * sdev).any():
        return None
    cov = gv.evalcov(np.append(values, data / sdev))[:, len(values) :]
    slopes = cov[: len(values)] @ np.linalg.pinv(cov[len(values) :], 1e-12, hermitian=True) / sdev
    return values + linear_gvars(np.zeros(len(values)), slopes, twins - data)


def _nearest(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    order = np.argsort(among)
    return order[np.searchsorted((among[order][1:] + among[order][:-1]) / 2, values)]


def independent(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether gvar knows of no correlation between the two."""
    cov = gv.evalcov(np.append(first, second))[: len(first), len(first) :]
    return bool((np.abs(cov) <= 1e-9 * np.outer(gv.sdev(first), gv.sdev(second))).all())


def may_share_samples(first: np.ndarray, second: np.ndarray) -> bool:
    """For GVars that are independent as they stand: whether there are signs that they are not."""
    (chains, foreign), (other_chains, other_foreign) = map(_samples_behind, (first, second))
    if chains and other_chains:
        return any(_fluctuate_together(first, a, second, b) for a in chains for b in other_chains)
    if chains or other_chains:
        # A quoted number has one or two primaries. A fit has many, of samples that we do not see.
        values, primaries = (second, other_foreign) if chains else (first, foreign)
        return len(primaries) >= len(values) + FEWEST_MATCHES
    return False


def same_means(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two data sets have entries in common."""
    return len(np.intersect1d(first[first != 0], second)) >= FEWEST_MATCHES


def _samples_behind(values: np.ndarray) -> tuple[list[Inputs], np.ndarray]:
    ours, foreign = dependence_of(values[gv.sdev(values) > 0])
    return [inputs for inputs in ours if inputs.origin.chain is not None], foreign


def _fluctuate_together(first: np.ndarray, a: Inputs, second: np.ndarray, b: Inputs) -> bool:
    """Different correlators on the same configurations have no entry in common, but this."""
    if a.origin.correlators & b.origin.correlators:
        return True
    one, other = a.origin.chain, b.origin.chain
    assert one is not None and other is not None
    size = max(one.binsize or 1, other.binsize or 1)
    lengths = [chain.count * (chain.given_binsize or 1) for chain in (one, other)]
    count = min(lengths) // size
    if abs(lengths[0] - lengths[1]) > size or count < 5:
        return False
    bins = []
    for values, inputs, chain, length in zip((first, second), (a, b), (one, other), lengths):
        deviations = chain.by_configuration(inputs.slopes(values), length)
        binned = deviations[:, : count * size].reshape(len(values), count, size).sum(axis=2)
        bins.append(binned / (np.linalg.norm(binned, axis=1, keepdims=True) + TINY))
    correlation = np.abs(bins[0] @ bins[1].T).max()
    return bool(correlation > np.tanh(SHARED_SAMPLES / np.sqrt(count - 3)))
