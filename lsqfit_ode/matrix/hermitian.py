"""From the members of a whole matrix to Hermitian matrices, folded if they are mirrored."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array, diags_array

from ..data.layout import MatrixLayout
from ..data.measurements import Measurements
from ..data.points import Symmetry
from ..data.transposes import SLICES_IN_A_RUN, Transposes, compared_slices
from ..exceptions import ODEError
from ..fit.fitter import settle_symmetry
from ..fit.windows import SIGNAL
from ..ode.axis import mirrors_onto_grid
from ..ode.tolerances import TIME_TOLERANCE, TINY
from ..options import Options
from .matrices import Matrices

_PARITY_SLICES = 6
"""So many slices from the source are compared with their mirror images: the most precise ones."""

_PARITY_EVIDENCE = 1.0
"""The summed agreement, at most 1 for each element and slice, from which a parity is believed."""

_LEAST_PIVOT = 1e-14
"""Of a correlation matrix. Directions with less variance are rounding."""

_BEST_PRECISION = 1e-6
"""The relative error from which slices count alike in finding the longest signal."""

_ROUNDINGS_IN_A_SUM = 8
"""An element is averaged with its transpose and its image, and each brings its own rounding."""


class NotHermitian(ODEError):
    """The members can still be fitted jointly."""


@dataclass(frozen=True)
class Hermitian:
    matrices: Matrices
    phases: np.ndarray
    """Of each sink: the data is the matrix times these, column by column."""
    two_sided: float
    """The period if the backward signal is no mirror image, or else zero."""
    excluded: list[int]
    """Operators that must not enter an eigenvector."""
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    def last_time(self, options: Options) -> float:
        """Up to which the matrix is that of the forward signal."""
        given = options.tmax
        if isinstance(given, Real):
            return float(given)
        return self.two_sided / 4 if self.two_sided else np.inf


def hermitian(data: Measurements, layout: MatrixLayout, options: Options) -> Hermitian:
    if missing := layout.missing():
        first, second = missing[0]
        raise NotHermitian(
            f"the GEVP needs the whole matrix, but the element of {first!r} and {second!r} is "
            "missing: add it, or use initial_fit, which can do without"
        )
    raw, given = _as_given(data, layout)
    phases = _sink_phases(raw)
    turned = _scaled(raw, np.tile(phases.conj(), raw.size))
    matrices = _with_transposes_averaged(turned, given, layout.srcs)
    symmetry, warning_texts = _symmetry(data, layout, options)
    period = symmetry.periods[0]
    if symmetry.two_sided or not period:
        return Hermitian(matrices, phases, abs(period), [], tuple(warning_texts), ())
    parity = _time_parities(matrices, period)
    matrices = _folded(matrices, period, parity)
    odd = np.flatnonzero(parity < 0).tolist()
    if not odd:
        return Hermitian(matrices, phases, 0.0, [], tuple(warning_texts), ())
    names = f"the operators {[layout.srcs[i] for i in odd]} are odd under time reversal"
    middle = max(matrices.independent(len(matrices.times) - 1), key=lambda x: x[1], default=(0, 0))
    if middle[1] < 2 * SIGNAL:
        return Hermitian(
            matrices, phases, 0.0, [], tuple(warning_texts), (f"{names}, and were folded so",)
        )
    text = (
        f"{names}, so their backward signal cannot be projected with the others' and they were "
        "left out: give tp=None with a tmax before the backward signal to use them"
    )
    return Hermitian(matrices, phases, 0.0, odd, (*warning_texts, text), ())


def _sink_phases(matrices: Matrices) -> np.ndarray:
    """The power of i nearest to the phase of each diagonal element, early but off the source."""
    count = max(len(matrices.times) // 4, 2)
    diagonal = np.einsum("tii->ti", matrices.mean)[1 : 1 + count]
    turns = np.angle((diagonal / (np.abs(diagonal) + TINY)).sum(axis=0)) / (np.pi / 2)
    phases = np.array([1, 1j, -1, -1j])[np.rint(turns).astype(int) % 4]
    return phases if matrices.weights.dtype == complex else phases.real


def _as_given(data: Measurements, layout: MatrixLayout) -> tuple[Matrices, np.ndarray]:
    """At the times that all members share, and which elements are there."""
    first = max(channel.times[0] for channel in data.channels)
    last = min(channel.times[-1] for channel in data.channels)
    times = first + data.step * np.arange(round((last - first) / data.step) + 1)
    offsets = np.array([(first - channel.times[0]) / data.step for channel in data.channels])
    if len(times) < 2 or not np.allclose(offsets, np.rint(offsets)):
        raise NotHermitian("the elements share fewer than two time slices: give all the same times")
    size, ticks = len(layout.srcs), np.arange(len(times))
    given, rows, columns, units = np.zeros((size, size), bool), [], [], []
    for channel, offset in zip(data.channels, np.rint(offsets).astype(int)):
        i, j = layout.positions[channel.path[0]]
        given[i, j] = True
        rows.append((ticks * size + i) * size + j)
        columns.append(channel.start + offset + ticks)
        units.append(np.full(len(ticks), 1j if channel.path[1:] == ("imag",) else 1.0))
    place = np.concatenate(rows), np.concatenate(columns)
    weights = csr_array((np.concatenate(units), place), (len(times) * size**2, len(data.mean)))
    rounding = _ROUNDINGS_IN_A_SUM * max(data.rounding, 1e-16)
    return Matrices(times, 0.0, size, weights, data.mean, _factor(data), rounding), given


def _factor(data: Measurements) -> np.ndarray:
    """F with the covariance F Fᵀ, by a Cholesky decomposition with pivots."""
    if data.factor is not None:
        return data.factor
    unit = np.where(data.sdev > 0, data.sdev, 1.0)
    triangle, order, rank, _ = lapack.dpstrf(
        data.cov / np.outer(unit, unit), lower=True, tol=_LEAST_PIVOT
    )
    if not rank:
        return np.zeros((len(unit), 1))
    return np.tril(triangle)[np.argsort(order), :rank] * unit[:, None]


def _scaled(matrices: Matrices, by_element: np.ndarray) -> Matrices:
    scales = diags_array(np.tile(by_element, len(matrices.times)))
    return matrices.combined(matrices.times, matrices.size, scales)


def _with_transposes_averaged(
    matrices: Matrices, given: np.ndarray, srcs: tuple[Any, ...]
) -> Matrices:
    """The eigenvectors come from early times whatever the window, so those are compared."""
    size = matrices.size
    # One run is enough, and the noise of a large matrix is costly at each time.
    compared = compared_slices(matrices.times, matrices.step)[:SLICES_IN_A_RUN]
    transposes = _transposes_at(matrices, compared)
    disagree = transposes.disagree(matrices.rounding) & given & given.T
    if disagree.any():
        i, j = np.argwhere(disagree)[0]
        raise NotHermitian(
            f"the GEVP needs a symmetric or Hermitian matrix, but the element of {srcs[i]!r} and "
            f"{srcs[j]!r} differs from its transpose: check their normalisation and sign, or pass "
            "only one of the two"
        )
    share = np.triu(transposes.share_of_first(), 1)
    share = np.where(given & given.T, share + np.tril(1 - share.T, -1) + np.eye(size) / 2, given)
    weighted = _scaled(matrices, share.ravel()).weights
    transposed = np.arange(weighted.shape[0]).reshape(-1, size, size).swapaxes(1, 2).ravel()
    return replace(matrices, weights=csr_array(weighted + weighted[transposed].conj()))


def _transposes_at(matrices: Matrices, times: np.ndarray) -> Transposes:
    """Time × row × column. Times are indices."""
    variances, covariances = [], []
    for time in times:
        noise = matrices.noise(time)
        variances.append((np.abs(noise) ** 2).sum(axis=0))
        covariances.append((noise * noise.swapaxes(1, 2)).real.sum(axis=0))
    mean, variance = matrices.mean[times], np.array(variances)
    # An element that should vanish is rounded like the diagonal ones of its row and column.
    norms = np.sqrt(np.abs(np.einsum("tii->ti", mean)))
    return Transposes(
        difference=mean - mean.conj().swapaxes(1, 2),
        size=np.abs(mean) + norms[:, :, None] * norms[:, None, :],
        first_variance=variance,
        second_variance=variance.swapaxes(1, 2),
        covariance=np.array(covariances),
    )


def _symmetry(
    data: Measurements, layout: MatrixLayout, options: Options
) -> tuple[Symmetry, list[str]]:
    """That of the diagonal element whose signal lasts longest."""
    periods = {options.for_member("tp", channel.path) for channel in data.channels}
    if len(periods) > 1:
        raise NotHermitian(
            "the GEVP needs one time symmetry for all elements: give tp as one value, or use "
            "initial_fit"
        )
    precision = np.abs(data.mean) / (data.sdev + _BEST_PRECISION * np.abs(data.mean) + TINY)
    diagonal = [c for c in data.channels if len(set(layout.positions[c.path[0]])) == 1]
    best = max(diagonal, key=lambda channel: np.log1p(precision[channel.span]).sum())
    alone = replace(data.subset([replace(best, path=())]).dense(), warnings=())
    symmetry_options = Options(
        tp=periods.pop(), symmetric=options.symmetric, resampled=options.resampled
    )
    return settle_symmetry(alone, None, symmetry_options)


def _mirror_index(matrices: Matrices, period: float) -> np.ndarray:
    """Of the image of each time; -1 where the data has none."""
    times = matrices.times
    index = np.rint((abs(period) - times - times[0]) / matrices.step).astype(int)
    on_grid = mirrors_onto_grid(times[0], matrices.step, period)
    return np.where(on_grid & (index >= 0) & (index < len(times)), index, -1)


def _time_parities(matrices: Matrices, period: float) -> np.ndarray:
    """The signs s with C_ab(T - t) = ± s_a s_b C_ab(t), such that most are positive.

    Each product C_ab(t) C_ab(T - t)* votes for s_a s_b, with a weight that nears 1 where it is
    significant. The votes form a matrix like s sᵀ, whose leading eigenvector has the signs of s.
    """
    image = _mirror_index(matrices, period)
    agreement = np.eye(matrices.size)
    for time in np.flatnonzero(image > np.arange(len(image)))[:_PARITY_SLICES]:
        variance = (np.abs(matrices.noise(time)) ** 2).sum(axis=0)
        product = (matrices.mean[time] * matrices.mean[image[time]].conj()).real * np.sign(period)
        agreement += product / (np.abs(product) + SIGNAL**2 * variance + TINY)
    signs = np.where(np.linalg.eigh(agreement)[1][:, -1] < 0, -1, 1)
    if signs.sum() < 0 or (signs.sum() == 0 and signs[0] < 0):
        signs = -signs
    # An operator that mixes with no other has no parity to be seen.
    evidence = signs * ((agreement - np.diag(agreement.diagonal())) @ signs)
    return np.where(evidence > _PARITY_EVIDENCE, signs, 1)


def _folded(matrices: Matrices, period: float, parity: np.ndarray) -> Matrices:
    """[C_ab(t) ± s_a s_b C_ab(T - t)] / 2 up to T/2, or C_ab(t) where the data has no image."""
    image, times, length = _mirror_index(matrices, period), matrices.times, matrices.size**2
    slack = TIME_TOLERANCE * matrices.step
    # A sinh vanishes at T/2 whatever its parameters.
    kept = np.flatnonzero(times < abs(period) / 2 + np.sign(period) * slack)
    paired = (image[kept] >= 0)[:, None]
    direct, mirrored = (
        x[:, None] * length + np.arange(length) for x in (kept, np.maximum(image[kept], 0))
    )
    signs = np.sign(period) * np.outer(parity, parity).ravel()
    shares = np.where(paired, 0.5, 1.0), np.where(paired, signs / 2, 0.0)
    values = np.stack(np.broadcast_arrays(*shares), axis=-1)
    shape = direct.size, matrices.weights.shape[0]
    place = np.stack([direct, mirrored], axis=-1).ravel(), 2 * np.arange(direct.size + 1)
    mixing = csr_array((values.ravel(), *place), shape)
    return replace(matrices.combined(times[kept], matrices.size, mixing), period=period)
