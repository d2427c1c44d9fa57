"""Mean and covariance from samples: given as such, or recovered from GVars made of them."""

from dataclasses import replace

import numpy as np

from .chain import Chain
from .inputs import Inputs, dependence_of, slopes_by
from .measurements import Channel, Measurements
from .screening import rectified_from

DENSE_POINTS = 2500
"""Of a matrix of samples. Beyond it the covariance is kept as a factor, which changes no result."""

MOST_FACTORS = 3
"""Other errors that move the data in no more ways than this only come from factors, such as Z."""

SAME_IN_EVERY_SAMPLE = 1e-13
"""The relative scatter of a slice that has no error, whatever rounding did to its mean."""


def from_samples(channels: tuple[Channel, ...], samples: np.ndarray, chain: Chain) -> Measurements:
    """From configurations or events, as sample × entry."""
    return _from_rows(channels, samples.mean(axis=0), chain.binned(samples), chain, samples)


def _from_rows(
    channels: tuple[Channel, ...],
    mean: np.ndarray,
    rows: np.ndarray,
    chain: Chain,
    unbinned: np.ndarray,
) -> Measurements:
    if not chain.resampled:
        channels = tuple(_screened(channel, unbinned) for channel in channels)
    deviations = np.ascontiguousarray(rows.T) - mean[:, None]
    deviations[np.abs(deviations).max(axis=1) <= SAME_IN_EVERY_SAMPLE * np.abs(mean)] = 0
    factor = chain.fluctuations(deviations)
    large = len(mean) > max(DENSE_POINTS, len(rows))
    return Measurements(
        channels,
        mean,
        np.zeros((0, 0)) if large else factor @ factor.T,
        chain.independent_count,
        rows,
        chain.resampled,
        chain,
        warnings=chain.warnings,
        factor=factor if large else None,
    )


def _screened(channel: Channel, rows: np.ndarray) -> Channel:
    slices = rectified_from(rows[:, channel.span])
    if slices is None:
        return channel
    return replace(channel, rectified=(channel.times[slices[0]], channel.times[slices[1]]))


def recovered(
    channels: tuple[Channel, ...], gvars: np.ndarray
) -> tuple[Measurements, Inputs] | None:
    """The samples of GVars that were computed from an ensemble, and its inputs.

    The GVars may also hold a few uncertain factors, which then stay out of the weights. None if
    they hold more than that, or nothing of an ensemble.
    """
    ours, foreign = dependence_of(gvars)
    chains = [inputs for inputs in ours if inputs.origin.chain is not None]
    if not chains:
        return None
    main = chains[0]
    if len(chains) > 1:
        main = max(chains, key=lambda inputs: rank_of(inputs.slopes(gvars)))
    others = np.concatenate([foreign, *(inputs.indices for inputs in ours if inputs is not main)])
    if len(others) and rank_of(slopes_by(gvars, np.sort(others))) > MOST_FACTORS:
        return None
    chain, fluctuations = main.origin.chain, main.slopes(gvars)
    assert chain is not None
    if len(others) and rank_of(fluctuations) <= MOST_FACTORS:
        return None
    mean = np.array([gvar.mean for gvar in gvars])
    rows = np.ascontiguousarray(mean + chain.deviations(fluctuations).T)
    measurements = _from_rows(channels, mean, rows, chain, rows)
    return replace(measurements, partial_cov=len(others) > 0), main


def fewest_samples(gvars: np.ndarray) -> int | None:
    """Of the ensembles behind GVars that mix several. One that only gives a factor is left out."""
    counts = [
        inputs.origin.chain.independent_count
        for inputs in dependence_of(gvars)[0]
        if inputs.origin.chain is not None and rank_of(inputs.slopes(gvars)) > MOST_FACTORS
    ]
    return min(filter(None, counts), default=None)


def rank_of(slopes: np.ndarray) -> int:
    norms = np.linalg.norm(slopes, axis=1)
    varying = np.isfinite(norms) & (norms > 0)
    if not varying.any():
        return 0
    return int(np.linalg.matrix_rank(slopes[varying] / norms[varying, None], rtol=1e-7))
