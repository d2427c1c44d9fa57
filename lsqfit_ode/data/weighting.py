"""Which weights χ² gets, and what a value of χ² then means."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, fdtrc, gammaincinv

from ..exceptions import ODEError, WarningText
from ..ode.linalg import gram_of, solve_gram
from ..ode.tolerances import TINY
from ..options import Options
from .chain import Chain
from .held_out import OtherWeights
from .measurements import Measurements
from .points import Points
from .weights import SMALLEST_SVDCUT, Weights, estimate_count, plain_weights, sampled_weights

TOO_GOOD = 1e-12
"""The chance of a χ² so small that the data is taken to scatter less than its errors say."""

FEW_SAMPLES_PER_POINT = 4
"""Below this, the number of samples that a covariance of GVars betrays is allowed for."""

CERTAIN_POINT = 7.0
"""In errors: one such point is a signal, however many others are noise."""

PURE_NOISE = 1e-6
"""The probability of χ² for a model of zero, above which the data holds no signal."""

NO_SIGNAL = "no signal"


def sample_count(data: Measurements, points: Points) -> float | None:
    """The known number of samples, or for GVars an estimate if there were clearly few."""
    if data.count is not None:
        return data.count
    count = estimate_count(points.cov, lag=4 * points.axis.channels)
    if data.rows is not None:
        return min(count or np.inf, len(data.rows))
    enough = FEW_SAMPLES_PER_POINT * len(points)
    if count is not None and len(data.mean) < count < enough and len(data.mean) > 1.5 * len(points):
        # True correlations only lower an estimate, and they weigh less before folding.
        count = max(count, estimate_count(data.cov, lag=4) or 0)
    return count if count is not None and count < enough else None


def choose_weights(
    points: Points,
    data: Measurements,
    count: float | None,
    options: Options,
    kinds: np.ndarray | None = None,
) -> Weights:
    """Points of one kind choose their neighbours together: by default, those of one correlator."""
    if options.svdcut != "auto":
        return plain_weights(points.cov, points.error_floor, float(options.svdcut or 0))
    if count is None:
        return plain_weights(points.cov, points.error_floor, SMALLEST_SVDCUT)
    if kinds is None:
        axis = points.axis
        behind = 2 * axis.time > np.abs(axis.period[axis.channel]) * (1 + 1e-9)
        kinds = 2 * axis.channel + behind
    if data.chain is None or data.rows is None:
        return sampled_weights(points.cov, points.error_floor, count, kinds)
    rows = points.fold(data.rows)
    deviations = (rows - rows.mean(axis=0)) * (points.sdev > 0)
    if data.chain.window == 1:
        weights = sampled_weights(points.cov, points.error_floor, count, kinds)
    else:
        weights = _autocorrelated_weights(points, deviations, data.chain, kinds)
    return replace(weights, others=OtherWeights(weights, deviations, data.chain))


def _autocorrelated_weights(
    points: Points, deviations: np.ndarray, chain: Chain, kinds: np.ndarray
) -> Weights:
    """Few bins give noisy weights, so their shape comes from the unbinned configurations.

    The bins set their scale. A few modes, such as the normalisation, are much slower than the
    rest, but the fit absorbs those: the typical mode sets the scale of χ².
    """
    unbinned = gram_of(deviations.T) / (chain.count * (chain.count - 1))
    slowness = 2 * chain.tau
    for _ in range(2):
        # Products of fluctuations decorrelate about twice as fast as the fluctuations.
        count = max(2 * chain.count / (slowness + 1 / slowness), chain.count // chain.window)
        weights = sampled_weights(unbinned, points.error_floor, count, kinds)
        slowness = _typical_slowness(weights.whitener[points.sdev > 0], points, unbinned, chain)
    return weights.widened(slowness)


def _typical_slowness(
    modes: np.ndarray, points: Points, unbinned: np.ndarray, chain: Chain
) -> float:
    """2 τ_int of the median mode: its true variance over its unbinned one."""
    if not len(modes):
        return 1.0
    binned, single = (((modes @ cov) * modes).sum(axis=1) for cov in (points.cov, unbinned))
    growth = float(np.median(binned / (single + TINY))) / chain.widening
    # A mode that has not grown with the bins has no autocorrelation left to show.
    left = min(chain.widening, 1 + (chain.widening - 1) * 2 * growth / chain.window)
    return max(growth * left, 1.0)


def overconfidence(points: Points, weights: Weights) -> float:
    """The true variance of a smooth signal's amplitude over the variance that χ² suggests.

    That is tr(S Σ Sᵀ) with the score S of a left-out sample, over the same with the plain score. It
    is above one if the weights rest on few samples. A state then gains as much more χ² by chance.
    """
    if weights.count is None:
        return 1.0
    signals = points.mean * (points.axis.channel == np.arange(points.axis.channels)[:, None])
    signals /= np.linalg.norm(signals @ weights.whitener.T, axis=1, keepdims=True) + TINY
    whitened = signals @ weights.whitener.T

    def variance(score: np.ndarray) -> float:
        ratios = solve_gram(gram_of(whitened), score @ points.cov @ score.T)
        return float(np.trace(ratios)) / len(signals)

    # What the samples themselves show beyond χ² is a slow mode of the chain, not of every state.
    in_sample = max(variance(whitened @ weights.whitener), 1.0)
    return max(variance(weights.held_out_score(signals)) / in_sample, 1.0)


def scatter_share(chi2: float, dof: int) -> float:
    """At most how much of its stated variance the data shows as scatter: one, unless χ² is too
    small for chance, as when errors are upper bounds."""
    return min(chi2 / (2 * gammaincinv(max(dof, 1) / 2, TOO_GOOD)) + 1e-18, 1.0)


def chi2_scale(weights: Weights, count: float | None) -> float:
    """What brings χ²/dof to one on average, where the weights do not allow for few samples.

    It is (N - p - 2)/(N - 1) for N samples and p points (Hartlap et al., arXiv:astro-ph/0608064).
    """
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
    effective = 1 / max((left**2).sum() / (np.trace(left) ** 2 + TINY) - sampling, 1 / dof)
    effective /= 1 + (dof if weights.neighbours is None else 4) / count
    return float(chdtrc(effective, chi2 * effective / max(dof, np.trace(left))))


@dataclass(frozen=True)
class Setup:
    data: Measurements
    options: Options
    points: Points
    """Those of the widest window."""
    count: float | None
    weights: Weights
    sizes: list[int]

    @classmethod
    def of(cls, data: Measurements, points: Points, options: Options, sizes: list[int]) -> "Setup":
        points = points.take(slice(sizes[0]))
        count = sample_count(data, points)
        weights = choose_weights(points, data, count, options)
        return cls(data, options, points, count, weights, sizes)

    def window(self, size: int) -> tuple[Points, Weights]:
        """A window with the weights that it would get on its own."""
        if size == len(self.points):
            return self.points, self.weights
        points = self.points.take(slice(size))
        return points, choose_weights(points, self.data, self.count, self.options)

    def require_signal(self) -> None:
        whitened = self.weights.whitener @ self.points.mean
        strongest = np.max(np.abs(self.points.mean) / np.sqrt(np.diag(self.points.floored_cov)))
        if chdtrc(len(whitened), whitened @ whitened) > PURE_NOISE and strongest < CERTAIN_POINT:
            text = (
                "the data in the window is consistent with pure noise: lower tmin, or gather "
                "more samples"
            )
            raise ODEError(WarningText(text, NO_SIGNAL))
