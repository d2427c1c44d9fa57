"""Correlations between GVars that stem from two conversions of the same samples.

The very same samples always give the same GVars. What is left is one correlator that was analysed
both alone and among others, GVars that `gvar.dataset.avg_data` made, and stored results.
"""

from collections.abc import Collection
from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from ..ode.linalg import lengths
from ..options import Options
from .chain import chain_of
from .inputs import (
    Inputs,
    Origin,
    chains_behind,
    dependence_of,
    digest,
    inputs_for,
    linear_gvars,
    primary_gvars,
    slopes_by,
)
from .loading import SAME_NUMBER, from_gvars, load
from .measurements import ROUNDING
from .source import Source

SHARED_SAMPLES = 3.5
"""Two data sets share their samples if Fisher's z of their correlation is so many errors."""

FEWEST_MATCHES = 4
"""Two data sets with so many equal means or variances are the same. Chance gives none."""


def relinked(values: np.ndarray, target: Source) -> np.ndarray | None:
    """Return the values as functions of the target's inputs, if they stem from the same samples."""
    if target.inputs is None or values[0].cov is not target.cov:
        return None
    for inputs in chains_behind(values):
        chain = inputs.chain
        other = target.inputs.chain
        same_samples = inputs.origin.correlators & target.inputs.origin.correlators
        same_chain = (chain.length, chain.resampled) == (other.length, other.resampled)
        no_coarser = chain.stride in (1, other.stride)
        if inputs != target.inputs and same_samples and same_chain and no_coarser:
            return _moved(values, inputs, target.inputs)
    return _from_averaged_data(values, target)


def rebinned(data: Any, binsize: int, uneven: Collection[Any] = ()) -> Any:
    """Return the data as GVars from plain bins of this size, which have inputs of their own."""
    source = load(data, Options(), large=True, uneven=uneven)
    if source.inputs is None or source.inputs.chain.resampled:
        raise ODEError("binsize needs configurations, which this data does not have: leave it out")
    length = source.inputs.chain.length
    chain = chain_of([(np.zeros((length, 1)), 1)], length, binsize=binsize)
    origin = source.inputs.origin
    origin = Origin(digest(origin.name, binsize), chain.count, chain, origin.correlators)
    gvars = _moved(source.gvars, source.inputs, inputs_for(origin, source.cov))
    binned = from_gvars(source.measurements.channels, gvars, Options())
    binned.implied = source.implied
    binned.restore = source.restore
    return binned.data


def _moved(values: np.ndarray, inputs: Inputs, target: Inputs) -> np.ndarray:
    """Return the values with their fluctuations on another binning of the same configurations."""
    chain = inputs.chain
    slopes = inputs.slopes(values)
    if chain.stride == target.chain.stride:
        deviations = chain.deviations(slopes)
    else:
        unbinned = chain.by_configuration(slopes, np.arange(chain.length))
        deviations = target.chain.binned(unbinned.T).T
    moved = target.combined(0, target.chain.fluctuations(deviations))
    return values - inputs.combined(0, slopes) + moved


def _from_averaged_data(values: np.ndarray, target: Source) -> np.ndarray | None:
    """GVars forget the means of their primaries, but a sampled variance is as telling."""
    rows = target.measurements.rows
    if rows is None:
        return None
    foreign = dependence_of(values)[1]
    primaries = primary_gvars(foreign, target.cov)
    variances = rows.var(axis=0) / len(rows)
    wanted = gv.var(primaries)
    twins = _nearest(wanted, variances)
    matched = np.abs(variances[twins] - wanted) < 1e-10 * wanted
    if matched.sum() < FEWEST_MATCHES:
        return None
    exchanges = target.gvars[twins[matched]] - primaries[matched]
    slopes = slopes_by(values, foreign[matched])
    return values + linear_gvars(0, slopes, exchanges)


def relinked_by_data(values: np.ndarray, data: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    """Return the values as functions of the GVars `target`, if those hold all of their `data`.

    Their derivative by the data is Cov(values, data) Cov(data)⁻¹.
    """
    data, target = map(_uncertain, (data, target))
    if len(data) < FEWEST_MATCHES or len(target) < len(data) or data[0].cov is not target[0].cov:
        return None
    mean = gv.mean(data)
    sdev = gv.sdev(data)
    twins = target
    if len(target) > len(data) or not np.allclose(mean, gv.mean(target), SAME_NUMBER, 0):
        twins = target[_nearest(mean, gv.mean(target))]
    if (np.abs(mean - gv.mean(twins)) > 1e-6 * sdev).any():
        return None
    cov = gv.evalcov(np.append(values, data / sdev))[:, len(values) :]
    with_values, correlation = np.split(cov, [len(values)])
    slopes = with_values @ np.linalg.pinv(correlation, SAME_NUMBER, hermitian=True) / sdev
    return values + linear_gvars(0, slopes, twins - data)


def _nearest(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    order = np.argsort(among)
    return order[np.searchsorted((among[order][1:] + among[order][:-1]) / 2, values)]


def independent(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether gvar knows of no correlation between the two."""
    cov = gv.evalcov(np.append(first, second))[: len(first), len(first) :]
    return bool((np.abs(cov) <= ROUNDING * np.outer(gv.sdev(first), gv.sdev(second))).all())


def may_share_samples(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether GVars that are independent as they stand show signs of common samples."""
    of_first, of_second = (chains_behind(_uncertain(values)) for values in (first, second))
    if of_first and of_second:
        return any(_fluctuate_together(first, a, second, b) for a in of_first for b in of_second)
    # A quoted number has one or two primaries. A fit has many, of samples that we do not see.
    other = second if of_first else first
    foreign = dependence_of(_uncertain(other))[1]
    return bool(of_first or of_second) and len(foreign) >= len(other) + FEWEST_MATCHES


def same_means(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two data sets have entries in common."""
    return len(np.intersect1d(first[first != 0], second)) >= FEWEST_MATCHES


def _uncertain(gvars: np.ndarray) -> np.ndarray:
    return gvars[gv.sdev(gvars) > 0]


def _fluctuate_together(first: np.ndarray, a: Inputs, second: np.ndarray, b: Inputs) -> bool:
    """Different correlators on the same configurations have no entry in common, but this."""
    if a.origin.correlators & b.origin.correlators:
        return True
    size = max(a.chain.binsize or 1, b.chain.binsize or 1)
    count = min(a.chain.length, b.chain.length) // size
    if abs(a.chain.length - b.chain.length) > size or count <= FEWEST_MATCHES:
        return False
    bins = []
    for values, inputs in ((first, a), (second, b)):
        deviations = inputs.chain.by_configuration(inputs.slopes(values), np.arange(count * size))
        binned = deviations.reshape(len(values), count, size).sum(axis=2)
        bins.append(binned / lengths(binned))
    correlation = np.abs(bins[0] @ bins[1].T).max()
    return correlation > np.tanh(SHARED_SAMPLES / np.sqrt(count - 3))
