"""Weights for χ² from a covariance that may rest on few samples, and what a χ² then means.

The whitener is triangular: each point is compared with what its predecessors P predict for it,

    χ² = Σ_t (δ_t - Σ_tP Σ_PP⁻¹ δ_P)² / (Σ_tt - Σ_tP Σ_PP⁻¹ Σ_Pt),    δ = data - model,

which is δᵀ Σ⁻¹ δ if P holds them all (Vecchia, J. R. Stat. Soc. B 50 (1988) 297).
With few samples only those predecessors are used that measurably improve the prediction, so that
the weights hold little noise even with more points than samples. Errors never rely on the
weights being right: they come from the data's own covariance.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import chdtri, fdtrc, gammaincinv

from ..exceptions import ODEError
from ..ode.axis import Axis
from ..ode.linalg import (
    chance_of,
    errors_in,
    finite,
    gram_of,
    groups,
    inverse_cholesky,
    lengths,
    orthonormal,
    solve_gram,
    solve_square,
)
from ..ode.tolerances import TIME_TOLERANCE, TINY
from ..options import Options
from .chain import Chain
from .measurements import DOUBLE_ROUNDING, Measurements
from .points import Points

AMPLE_SAMPLES_PER_POINT = 25
"""From here on the noise of the whole inverse covariance widens errors by 2% only."""

MOST_NEIGHBOURS = 24
"""So many predecessors may predict a point. This bounds the work; few points need as many."""

DROPPED_MODE = 1e3
"""A mode that a negative SVD cut drops gets so many times the largest variance. Its weight is then
negligible, and lsqfit's own cut of 1e-12 still leaves the others alone."""

FEWEST_DISTANT_PAIRS = 40
"""So many pairs of points give the number of samples to about 40%."""

SMALLEST_SVDCUT = 1e-12
"""This is lsqfit's default. Below it, eigenvalues of a correlation matrix are rounding errors."""

PARTS = 20
"""The weights then lose only 5% of the samples, and hardly depend on where the chain is cut."""

TOO_GOOD = 1e-12
"""If so small a χ² is less likely than this, the data scatters less than its errors say."""

FEW_SAMPLES_PER_POINT = 4
"""Below this, the number of samples that a covariance of GVars betrays is allowed for."""

CERTAIN_POINT = 7.0
"""One point so many errors from zero is a signal, however many others are noise."""

PURE_NOISE = 1e-6
"""If a model of zero has a larger Q than this, the data holds no signal."""


@dataclass(frozen=True)
class Weights:
    whitener: np.ndarray
    """It is lower triangular: its leading block whitens any leading part of the points."""
    added_noise: np.ndarray
    """An SVD cut or a floor has added a covariance with this factor (point × mode)."""
    svdcut: float
    count: float | None = None
    """The weights allow for resting on so many samples, unless it is None."""
    neighbours: np.ndarray | None = None
    """Unless all are used, each point lists its predecessors (-1 for none), and last itself."""
    neighbour_whiteners: Any = 0.0
    """They whiten the predecessors of each point, as point × slot × slot, and are 0 for none."""
    dropped: int = 0
    """A negative SVD cut has taken so many modes out of χ²."""
    others: "OtherWeights | None" = None
    """They exist if the samples are at hand."""

    def held_out_score(self, jacobian: np.ndarray) -> np.ndarray:
        """Return how a sample that did not shape the weights pulls, as parameter × point.

        This is the mean, for N Gaussian samples, of what `held_out` finds sample by sample. It
        serves where only their covariance is known. `jacobian` covers a leading part of the points.

        A sample pulls with J Σ⁻¹ δ, and Σ⁻¹ is a sum over the points: the inverse covariance of a
        point and its m predecessors, less that of the predecessors alone. Leaving the sample out
        divides each of the two by 1 - h (Sherman and Morrison), with a leverage h of about (m +
        1)/N and m/N. So the point's own term grows by (N - 1)/(N - m - 3), and 1/(N - 1) of the
        predecessors' term is left over. With all p predecessors the sum is a factor 1 + (p + 1)/N.
        """
        size = jacobian.shape[1]
        whitener = self.whitener[:size, :size]
        whitened = jacobian @ whitener.T
        if self.count is None:
            return whitened @ whitener
        if self.neighbours is None:
            return ((1 + (size + 1) / self.count) * whitened) @ whitener
        index = self.neighbours[:size, :-1]
        local = self.neighbour_whiteners[:size]
        enlarged = (self.count - 1) / np.maximum(self.count - (index >= 0).sum(axis=1) - 3, 1)
        left_over = np.zeros(jacobian.shape)
        np.add.at(left_over.T, index, local.mT @ (local @ jacobian.T[index]))
        return (enlarged * whitened) @ whitener + left_over / (self.count - 1)


class OtherWeights:
    """Each part of the chain gets a whitener like that of `weights`, from the other parts."""

    def __init__(self, weights: Weights, deviations: np.ndarray, chain: Chain) -> None:
        """`deviations` are sample × point."""
        self.deviations = deviations
        self.chain = chain
        self._diagonal = np.diag(weights.whitener)
        self._index = weights.neighbours
        count = min(PARTS, chain.count // chain.window)
        edges = np.linspace(0, chain.count, count + 1).round().astype(int)
        self.parts = [slice(first, end) for first, end in pairwise(edges)]

    @cached_property
    def _whiteners(self) -> np.ndarray:
        """They are part × point × point, or × slot of the neighbours."""
        count, size = self.deviations.shape
        spread = np.linalg.norm(self.deviations, axis=0)
        unit = np.where(spread > 0, spread, 1.0)
        standard = self.deviations / unit
        scatter = gram_of(standard.T)
        ridge = np.diag((spread == 0) + SMALLEST_SVDCUT * size)
        of_all = self._whitener_of(scatter + ridge)
        whiteners = []
        for part in self.parts:
            left_out = standard[part]
            total = left_out.sum(axis=0)
            others = count - len(left_out)
            of_others = scatter - gram_of(left_out.T) - np.outer(total, total) / others
            whitener = self._whitener_of(of_others * (count - 1) / (others - 1) + ridge)
            whiteners.append(of_all if whitener is None else whitener)
        if self._index is None:
            diagonal = np.diag(of_all)
            units = unit
        else:
            diagonal = of_all[:, -1]
            units = unit[self._index]
        # Each row keeps the scale that it has in the weights of all samples.
        scale = self._diagonal * unit / diagonal
        return scale[:, None] * whiteners / units

    def _whitener_of(self, cov: np.ndarray) -> Any:
        """A row is the last of the inverse covariance of a point and its predecessors.

        With all predecessors, a covariance that is not positive gives None.
        """
        if self._index is None:
            return inverse_cholesky(cov)
        last = np.eye(self._index.shape[1])[-1]
        rows = solve_square(finite(_local(cov, self._index)), last)
        return rows / np.sqrt(np.abs(rows[:, -1:]))

    def whiten(self, part: int, rows: np.ndarray) -> np.ndarray:
        """The `rows` may cover any leading part of the points."""
        size = rows.shape[-1]
        if self._index is None:
            return rows @ self._whiteners[part, :size, :size].T
        return np.einsum("kps,ps->kp", rows[:, self._index[:size]], self._whiteners[part, :size])


def plain_weights(cov: np.ndarray, floor: np.ndarray, svdcut: float) -> Weights:
    """Invert the covariance with lsqfit's SVD cut. `floor` is the error of points without one."""
    sdev, correlation, noise = _correlation(cov, floor)
    whitener = inverse_cholesky(correlation)
    cut = max(abs(svdcut), DOUBLE_ROUNDING)
    # The trace of the inverse bounds the smallest eigenvalue from below.
    if whitener is not None and (whitener**2).sum() * len(sdev) * cut < 1:
        return Weights(whitener / sdev, noise, svdcut)
    added = np.zeros_like(correlation)
    # As in gvar, each block of points that are correlated with no others has a cut of its own.
    for block in groups(correlation != 0):
        square = np.ix_(block, block)
        values, vectors = np.linalg.eigh(correlation[square])
        if svdcut == 0 and values[0] < len(values) * DOUBLE_ROUNDING * values[-1]:
            raise ODEError(
                "the covariance matrix is singular: set an svdcut, or leave the option out"
            )
        small = values < abs(svdcut) * values[-1]
        raised = values[-1] * (svdcut if svdcut > 0 else DROPPED_MODE)
        added[square] = vectors * np.sqrt((raised - values) * small)
    added = added[:, added.any(axis=0)]
    whitener = inverse_cholesky(correlation + added @ added.T)
    if whitener is None:
        raise ODEError("the covariance matrix is singular even after the cut: raise svdcut")
    noise = np.hstack([noise, sdev[:, None] * added])
    return Weights(whitener / sdev, noise, svdcut, dropped=added.shape[1] if svdcut < 0 else 0)


def sampled_weights(
    cov: np.ndarray, floor: np.ndarray, count: float | None, kinds: np.ndarray
) -> Weights:
    """The covariance comes from `count` samples, if any. Points of one kind choose together."""
    if count is None:
        return plain_weights(cov, floor, SMALLEST_SVDCUT)
    sdev, correlation, noise = _correlation(cov, floor)
    size = len(sdev)
    np.fill_diagonal(correlation, 1 + SMALLEST_SVDCUT * size)
    whitener = inverse_cholesky(correlation) if count > AMPLE_SAMPLES_PER_POINT * size else None
    if whitener is not None:
        whitener *= _hotelling_factor(count, np.arange(size))
        return Weights(whitener / sdev, noise, SMALLEST_SVDCUT, count)
    index = _choose_neighbours(correlation, count, kinds)
    used = index >= 0
    try:
        local = np.linalg.inv(np.linalg.cholesky(_local(correlation, index)))
    except np.linalg.LinAlgError:
        raise ODEError(
            "the covariance of the data is not positive: check for values that underflow, or set "
            "svdcut"
        ) from None
    local *= (used / sdev[index])[:, None]
    whitener = np.zeros_like(correlation)
    # An empty slot writes its zero to the last column, before the last point fills that in.
    np.put_along_axis(whitener, index, local[:, -1], axis=1)
    whitener *= _hotelling_factor(count, used.sum(axis=1) - 1)
    return Weights(whitener, noise, SMALLEST_SVDCUT, count, index, local[:, :-1, :-1])


def _local(cov: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Return the covariance of each point's neighbours. An empty slot has a unit variance."""
    rows = neighbours[..., None]
    used = np.minimum(rows, rows.mT) >= 0
    return np.where(used, cov[rows, rows.mT], np.eye(neighbours.shape[1]))


def estimate_count(cov: np.ndarray, lag: int) -> float | None:
    """Return how many samples lie behind a covariance, or None if it shows no trace of sampling.

    Too few samples limit its rank. Otherwise they leave partial correlations of size 1/√count
    between points more than `lag` apart, where true ones have died out.
    """
    varying = np.diag(cov) > 0
    if not varying.any():
        return None
    correlation = _correlation(cov, np.ones(len(cov)))[1][varying][:, varying]
    size = len(correlation)
    whitener = inverse_cholesky(correlation)
    if whitener is None or np.diag(whitener).max() ** -2 < SMALLEST_SVDCUT:
        values = np.linalg.eigvalsh(correlation)
        rank = np.count_nonzero(values > 1e-13 * values[-1])
        # A smooth model covariance fades into rounding errors; sampling ends abruptly.
        abrupt = 8 <= rank < size and values[-rank] > 1e3 * max(
            values[-rank - 1], DOUBLE_ROUNDING * size
        )
        return rank + 1.0 if abrupt else None
    distant = gram_of(whitener.T / lengths(whitener.T))[np.triu_indices(size, lag)]
    if len(distant) < FEWEST_DISTANT_PAIRS:
        return None
    # Sampling noise has either sign, and its square is a χ² with one degree of freedom.
    noise = np.median((distant - np.median(distant)) ** 2) / chdtri(1, 0.5)
    return size + 1 / noise if noise > 1e-6 else None


def _correlation(cov: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the errors, the correlation matrix, and a factor of the variance that was added.

    A point without an error gets the `floor`.
    """
    sdev = errors_in(cov)
    bare = sdev == 0
    sdev[bare] = floor[bare]
    correlation = finite(cov / sdev / sdev[:, None])
    correlation[bare] = correlation[:, bare] = 0
    np.fill_diagonal(correlation, 1)
    return sdev, correlation, np.diag(floor)[:, bare]


def _hotelling_factor(count: float, predecessors: np.ndarray) -> np.ndarray:
    """With this factor on its row, a point adds 1 to the mean χ², though its prediction was fitted.

    With N samples and m predecessors it would add (N - 1)(N - 2) / ((N - m - 2)(N - m - 3)): the
    difference of the means of Hotelling's T² for m + 1 and for m points.
    """
    spare = np.maximum(count - predecessors[:, None] - 3, 0.5)
    return np.sqrt(spare * (spare + 1) / ((count - 1) * max(count - 2, 1.5)))


def _choose_neighbours(correlation: np.ndarray, count: float, kinds: np.ndarray) -> np.ndarray:
    """Return the predecessors that predict each point, as `Weights.neighbours` has them.

    This is forward selection in a linear regression. Given those chosen so far, a candidate with
    the partial correlation ρ lowers -2 log likelihood by -(N - m - 2) log(1 - ρ²), where m is their
    number, and Akaike's criterion charges 2 for it. Points of one kind add up their gains and take
    the same offset. The partial correlations are updated as in a Cholesky decomposition.
    """
    size = len(correlation)
    of_kind = np.unique(kinds)[:, None] == kinds
    reach = min(size - 1, max(16, 4 * len(of_kind)), 256)
    points = np.arange(size)
    candidates = points[:, None] - np.arange(reach + 1)
    # Column 0 is the point itself. All is conditioned on the predecessors chosen so far.
    shared = correlation[points[:, None], candidates]
    variance = correlation[candidates, candidates] * (candidates >= 0)
    factors: list[np.ndarray] = []
    chosen = []
    for slot in range(min(MOST_NEIGHBOURS, int(count / 3) - 1)):
        is_open = variance > SMALLEST_SVDCUT
        is_open[:, 0] = False
        # A candidate that is taken, or that does not exist, has no variance left to explain with.
        precision = 1 / np.where(is_open, variance, np.inf)
        explained = np.clip(shared**2 * precision / variance[:, :1], 0, 1 - DOUBLE_ROUNDING)
        gain = -(count - slot - 2) * np.log1p(-explained)
        score = of_kind.T @ (of_kind @ (gain - 2 * is_open))
        # The best of many useless candidates gains this much by chance.
        worthwhile = score.max(axis=1) > np.log(reach + 1)
        if not worthwhile.any():
            break
        offset = score.argmax(axis=1)
        best = points - offset
        column = correlation[best[:, None], candidates]
        for factor in factors:
            column -= factor * factor[points, offset, None]
        scale = worthwhile * np.sqrt(precision[points, offset])
        column *= scale[:, None]
        factors.append(column)
        shared -= column * column[:, :1]
        variance -= column**2
        chosen.append(np.where(scale > 0, best, -1))
    return np.column_stack([*chosen, points])


def sample_count(data: Measurements, points: Points) -> float | None:
    """Return the known number of samples, or for GVars an estimate if there were clearly few."""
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
    if kinds is None:
        axis = points.axis
        behind = 2 * axis.time > np.abs(axis.period[axis.channel]) + TIME_TOLERANCE * axis.step
        kinds = 2 * axis.channel + behind
    if count is None or data.chain is None or data.rows is None:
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
    slowness = 1.0
    for _ in range(2):
        # Products of fluctuations decorrelate about twice as fast as the fluctuations.
        count = max(2 * chain.count / (slowness + 1 / slowness), chain.count // chain.window)
        weights = sampled_weights(unbinned, points.error_floor, count, kinds)
        slowness = _typical_slowness(weights.whitener[points.sdev > 0], points, unbinned, chain)
    root = np.sqrt(slowness)
    return replace(
        weights,
        whitener=weights.whitener / root,
        neighbour_whiteners=weights.neighbour_whiteners / root,
    )


def _typical_slowness(
    modes: np.ndarray, points: Points, unbinned: np.ndarray, chain: Chain
) -> float:
    """Return 2 τ_int of the median mode: its true variance over its unbinned one."""
    if not len(modes):
        return 1.0
    binned, single = (((modes @ cov) * modes).sum(axis=1) for cov in (points.cov, unbinned))
    growth = float(np.median(binned / (single + TINY))) / chain.widening
    # A mode that has not grown with the bins has no autocorrelation left to show.
    left = min(chain.widening, 1 + (chain.widening - 1) * 2 * growth / chain.window)
    return max(growth * left, 1.0)


def scatter_share(chi2: float, dof: int) -> float:
    """The data shows at most this share of its stated variance as scatter. It is one unless χ² is
    too small for chance, as when errors are upper bounds."""
    return min(chi2 / (2 * gammaincinv(max(dof, 1) / 2, TOO_GOOD)) + 1e-18, 1.0)


@dataclass(frozen=True)
class Setup:
    """It holds the points of a fit, their weights, and the windows that may be tried in them."""

    data: Measurements
    options: Options
    points: Points
    count: float | None
    weights: Weights
    sizes: list[int]
    _weights_by_size: dict[int, Weights] = field(default_factory=dict)
    """Copies share it, since their points are leading parts of the same points."""

    @classmethod
    def of(cls, data: Measurements, points: Points, options: Options, sizes: list[int]) -> "Setup":
        points = points.take(slice(sizes[0]))
        count = sample_count(data, points)
        weights = choose_weights(points, data, count, options)
        return cls(data, options, points, count, weights, sizes)

    @property
    def axis(self) -> Axis:
        return self.points.axis

    @property
    def whitener(self) -> np.ndarray:
        size = len(self.points)
        return self.weights.whitener[:size, :size]

    def leading(self, size: int) -> "Setup":
        """Return a window that keeps the weights of the wider one."""
        return replace(self, points=self.points.take(slice(size)))

    def window(self, size: int) -> "Setup":
        """Return a window with the weights that it would get on its own."""
        if size == len(self.points):
            return self
        window = self.leading(size)
        known = self._weights_by_size
        if size not in known:
            known[size] = choose_weights(window.points, self.data, self.count, self.options)
        return replace(window, weights=known[size])

    @property
    def chi2_scale(self) -> float:
        """This brings χ²/dof to one on average, where the weights do not allow for few samples.

        It is (N - p - 2)/(N - 1) for N samples and p points (Hartlap et al.,
        arXiv:astro-ph/0608064).
        """
        weights = self.weights
        count = self.count
        if weights.count is not None or count is None or weights.added_noise.size:
            return 1.0
        return max(count - len(weights.whitener) - 2, 1) / (count - 1)

    @cached_property
    def overconfidence(self) -> float:
        """A smooth signal's amplitude has so many times the variance that χ² suggests.

        That is tr(S Σ Sᵀ) with the score S of a left-out sample, over the same with the plain
        score. It is above one if the weights rest on few samples. A state then gains as much more
        χ² by chance.
        """
        if self.weights.count is None:
            return 1.0
        whitener = self.whitener
        signals = self.points.mean * self.axis.in_channel
        signals /= lengths(signals @ whitener.T)
        whitened = signals @ whitener.T

        def variance(score: np.ndarray) -> float:
            ratios = solve_gram(gram_of(whitened), score @ self.points.cov @ score.T)
            return np.trace(ratios) / len(signals)

        # What the samples themselves show beyond χ² is a slow mode of the chain, not of each state.
        in_sample = max(variance(whitened @ whitener), 1.0)
        return max(variance(self.weights.held_out_score(signals)) / in_sample, 1.0)

    @property
    def chi2_factor(self) -> float:
        """χ² times this is -2 log of the likelihood that a prior or an interval needs."""
        return self.chi2_scale / self.overconfidence

    def goodness(self, chi2: float, dof: int, tangent: np.ndarray) -> float:
        """Q is the probability of a χ² at least as large. `tangent` is the whitened Jacobian."""
        weights = self.weights
        count = self.count
        if dof < 1 or count is None or (weights.count is None and count < dof + 3):
            return chance_of(chi2, dof)
        if weights.count is None:
            # This is Hotelling's T² distribution.
            return float(fdtrc(dof, count - dof, chi2 * (count - dof) / (dof * (count - 1))))
        # The whitened residuals are still a little correlated: match the variance of χ².
        along = orthonormal(tangent)
        across = self.whitener - along @ (along.T @ self.whitener)
        left = across @ self.points.cov @ across.T
        sampling, noisy = (0.0, dof) if weights.neighbours is None else (0.5 / count, 4)
        effective = 1 / max((left**2).sum() / (np.trace(left) ** 2 + TINY) - sampling, 1 / dof)
        effective /= 1 + noisy / count
        return chance_of(chi2 * effective / max(dof, np.trace(left)), effective)

    @property
    def has_signal(self) -> bool:
        whitened = self.whitener @ self.points.mean
        strongest = max(abs(self.points.mean) / errors_in(self.points.floored_cov))
        return not (
            chance_of(whitened @ whitened, len(whitened)) > PURE_NOISE and strongest < CERTAIN_POINT
        )
