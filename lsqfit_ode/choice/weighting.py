"""Which weights χ² gets, and what a value of χ² then means."""

import numpy as np
from scipy.special import chdtrc, fdtrc

from ..core.weights import SMALLEST_SVDCUT, Weights, estimate_count, plain_weights, sampled_weights
from ..intake.measurements import Measurements
from ..options import Options
from .points import Points

_FEW_SAMPLES_PER_POINT = 4


def sample_count(data: Measurements, points: Points) -> float | None:
    """The known number of samples, or for GVars an estimate if there were clearly few."""
    if data.count is not None:
        return data.count
    count = estimate_count(points.cov, lag=4 * points.axis.channels)
    if data.rows is not None:
        return min(count or np.inf, len(data.rows))
    return count if count is not None and count < _FEW_SAMPLES_PER_POINT * len(points) else None


def choose_weights(
    points: Points, data: Measurements, count: float | None, options: Options
) -> Weights:
    cov = points.cov * data.inflation
    if options.svdcut != "auto":
        return plain_weights(cov, points.error_floor, float(options.svdcut or 0))
    if count is None:
        return plain_weights(cov, points.error_floor, SMALLEST_SVDCUT)
    axis = points.axis
    behind = 2 * axis.time > np.abs(axis.period[axis.channel]) * (1 + 1e-9)
    kinds = 2 * axis.channel + behind
    if data.chain is None:
        return sampled_weights(cov, points.error_floor, count, kinds)
    return _chain_weights(points, data, kinds)


def _chain_weights(points: Points, data: Measurements, kinds: np.ndarray) -> Weights:
    """Few bins give noisy weights, so their shape comes from the unbinned configurations.

    The bins set their scale. A few modes, such as the normalisation, are much slower than the
    rest, but the fit absorbs those: the typical mode sets the scale of χ².
    """
    assert data.chain is not None
    rows = points.fold(data.chain)
    rows = (rows - rows.mean(axis=0)) * (points.sdev > 0)
    unbinned = rows.T @ rows / (len(rows) * (len(rows) - 1))
    # Products of fluctuations decorrelate about twice as fast as the fluctuations.
    count = max(len(rows) / (data.tau + 0.25 / data.tau), data.count or 0)
    weights = sampled_weights(unbinned, points.error_floor, count, kinds)
    whitener = weights.whitener[points.sdev > 0]
    if not len(whitener):
        return weights
    binned, single = (((whitener @ cov) * whitener).sum(axis=1) for cov in (points.cov, unbinned))
    typical = np.median(binned / (single + 1e-300))
    # A mode that has not grown with the bins has no autocorrelation left to show.
    left = min(data.inflation, 1 + (data.inflation - 1) * 2 * typical / (data.binsize or 1))
    return weights.widened(max(typical * left, 1.0))


def chi2_scale(weights: Weights, count: float | None) -> float:
    """What brings χ²/dof to one on average, where the weights do not allow for few samples."""
    size = len(weights.whitener)
    if weights.count is not None or count is None or weights.added_noise.shape[1]:
        return 1.0
    return max(count - size - 2, 1) / (count - 1)


def goodness(
    chi2: float,
    dof: int,
    points: Points,
    weights: Weights,
    count: float | None,
    tangent: np.ndarray,
) -> float:
    """The probability of a χ² at least as large. `tangent` is the whitened Jacobian."""
    if dof < 1:
        return 1.0
    if count is None or (weights.count is None and count < dof + 3):
        return float(chdtrc(dof, chi2))
    if weights.count is None:
        # Hotelling's T² distribution.
        return float(fdtrc(dof, count - dof, chi2 * (count - dof) / (dof * (count - 1))))
    # The whitened residuals are still a little correlated: match the variance of χ².
    whitener = weights.whitener[: len(points), : len(points)]
    along = np.linalg.qr(tangent.T)[0]
    across = whitener - along @ (along.T @ whitener)
    left = across @ points.cov @ across.T
    sampling = 0.5 / count if weights.neighbours is not None else 0.0
    effective = 1 / max((left**2).sum() / (np.trace(left) ** 2 + 1e-300) - sampling, 1 / dof)
    effective /= 1 + (dof if weights.neighbours is None else 4) / count
    return float(chdtrc(effective, chi2 * effective / max(dof, np.trace(left))))
