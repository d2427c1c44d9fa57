"""From the members of a matrix to matrices by time: folded, and Hermitian if they can be."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from ..data.layout import MatrixLayout
from ..data.measurements import Channel, Measurements
from ..data.points import Symmetry, fold_points, group_channels
from ..data.source import Source
from ..data.transposes import SLICES_IN_A_RUN, Transposes, asymmetry_warning, compared_slices
from ..exceptions import ODEError
from ..fit.fitter import settle_symmetry
from ..ode.tolerances import TINY
from ..options import Options
from ..search.windows import SIGNAL
from .matrices import BlockMatrices, Matrices, errors_of
from .modes import WEIGHED, Modes

BEST_PRECISION = 1e-6
"""Slices with a smaller relative error count alike in finding the longest signal."""


class NotHermitian(ODEError):
    """The members do not form the matrix that is needed, but can still be fitted jointly."""


@dataclass(frozen=True)
class WholeMatrix:
    matrices: Matrices
    modes: Modes
    layout: MatrixLayout
    places: np.ndarray
    """The row and the column of each channel."""
    phases: np.ndarray
    """The data is the matrix times these, column by column."""
    parities: np.ndarray
    """Each element mirrors with this times the sign of the period."""
    two_sided: float
    """The period if the backward signal is no mirror image, or else zero."""
    valley: int
    """The index of the time at which a backward signal takes over."""
    warnings: list[str]
    notes: list[str]


def whole_matrix(source: Source, layout: MatrixLayout, options: Options) -> WholeMatrix:
    """The matrix is Hermitian unless it lacks elements, and then every source has every sink."""
    data, modes, hermitian = source.measurements, Modes(source), not layout.missing()
    rows, columns = layout.sides
    channels, shape = _at_shared_times(data), (len(rows), len(columns))
    positions = [layout.positions[channel.path[0]] for channel in channels]
    places = np.array([(rows.index(i), columns.index(j)) for i, j in positions])
    parts = [1j if channel.is_imaginary else 1.0 for channel in channels]
    gather = csr_array(
        (parts, (np.ravel_multi_index(places.T, shape), range(len(parts)))),
        shape=(np.prod(shape), len(parts)),
    )
    given, starts = abs(gather).sum(axis=1).reshape(shape) > 0, [c.start for c in channels]

    def slice_at(time: int) -> np.ndarray:
        return (gather @ modes.at(np.add(starts, time))).reshape(*shape, -1)

    candidates = [c for c, (i, j) in zip(channels, places) if i == j or not hermitian]
    alone, symmetry, warnings = _symmetry(data, candidates, options)
    period = 0.0 if symmetry.two_sided else symmetry.periods[0]
    points = fold_points(alone, group_channels(alone, None), Symmetry((period,)), Options())
    kept = points.axis.members[0]
    kept = kept[points.axis.time[kept] <= (abs(period) / 2 or np.inf)]
    # A point is made of a time and, if the data has it, its mirror image.
    index, weight = points.index[kept], points.weight[kept]

    votes = np.zeros(shape)
    for time, image in index[weight[:, -1] * weight[:, 0] != 0][:SLICES_IN_A_RUN, [0, -1]]:
        if time != image:
            votes += np.sign(period) * _agreement(slice_at(time), slice_at(image))
    odd = _odd_operators(votes, hermitian)
    parities = np.where(np.not_equal.outer(odd, odd), -1, 1) if odd.any() else np.ones(shape)

    values = np.empty((len(kept), *slice_at(0).shape), gather.dtype)
    for matrix, (time, *images), (share, *shares) in zip(values, index, weight):
        matrix[:] = share * slice_at(time)
        for image, share in zip(images, shares):
            matrix += share * parities[..., None] * slice_at(image)
    matrices = Matrices(points.axis.time[kept], values, period, data.rounding, hermitian)

    phases, notes = np.ones(len(columns)), []
    if hermitian:
        phases = diagonal_phases(values)
        values *= phases.conj()[:, None]
        warnings += _symmetrise(matrices, given, layout)
    if odd.any():
        excluded = tuple(np.flatnonzero(odd).tolist())
        names = f"the operators {[layout.srcs[i] for i in excluded]} are odd under time reversal"
        # Their backward signal has other overlaps, which matters if any signal reaches T/2.
        if BlockMatrices(matrices).usable(len(kept) - 1, 2 * SIGNAL)[0]:
            matrices = replace(matrices, excluded=excluded)
            warnings.append(
                f"{names}, so their backward signal cannot be projected with the others' and they "
                "were left out: give tp=None with a tmax before the backward signal to use them"
            )
        else:
            notes.append(f"{names}, and were folded so")
    # Neighbours are taken together, so that an oscillating signal has no false minimum.
    entries = data.entries(candidates).reshape(len(candidates), -1)
    sizes = np.log(np.abs(data.mean[entries]) + SIGNAL * data.sdev[entries] + TINY).sum(axis=0)
    valley = int(np.maximum(sizes[:-1], sizes[1:]).argmin()) + 1
    two_sided = abs(symmetry.periods[0]) if symmetry.two_sided else 0.0
    return WholeMatrix(
        matrices, modes, layout, places, phases, parities, two_sided, valley, warnings, notes
    )


def _at_shared_times(data: Measurements) -> list[Channel]:
    first = max(channel.times[0] for channel in data.channels)
    last = min(channel.times[-1] for channel in data.channels)
    times = first + data.step * np.arange(round((last - first) / data.step) + 1)
    offsets = [(first - channel.times[0]) / data.step for channel in data.channels]
    if len(times) < 2 or not np.allclose(offsets, np.rint(offsets)):
        raise NotHermitian("the elements share fewer than two time slices: give all the same times")
    return [
        replace(c, times=times, start=c.start + round(n)) for c, n in zip(data.channels, offsets)
    ]


def _symmetry(
    data: Measurements, candidates: list[Channel], options: Options
) -> tuple[Measurements, Symmetry, list[str]]:
    """Return the element whose signal lasts longest, its time symmetry, and warnings of that."""
    periods = {options.for_member("tp", channel.path) for channel in data.channels}
    if len(periods) > 1:
        raise NotHermitian(
            "the GEVP needs one time symmetry for all elements: give tp as one value, or use "
            "initial_fit"
        )
    precision = np.abs(data.mean) / (data.sdev + BEST_PRECISION * np.abs(data.mean) + TINY)
    best = max(candidates, key=lambda channel: np.log1p(precision[channel.span]).sum())
    alone = replace(data.subset([replace(best, path=())]).dense(), warnings=())
    given = Options(tp=periods.pop(), symmetric=options.symmetric, resampled=options.resampled)
    symmetry, warnings = settle_symmetry(alone, None, given)
    return alone, symmetry, list(warnings)


def _agreement(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """This nears 1 for elements that clearly have one sign at two times, and -1 for the reverse."""
    product = (first[..., 0] * second[..., 0].conj()).real
    return product / (np.abs(product) + (SIGNAL * errors_of(first)) ** 2 + TINY)


def _odd_operators(votes: np.ndarray, hermitian: bool) -> np.ndarray:
    """The fewer operators have s = -1 in C_ab(T - t) = ± s_a s_b C_ab(t).

    The summed `votes` for s_a s_b form a matrix like s sᵀ, whose leading eigenvector has the signs
    of s. A parity is believed if it has more than one clear vote.
    """
    if not hermitian:
        if (votes < -1).any():
            raise NotHermitian("the elements differ in their parity under time reversal")
        return np.zeros(len(votes), bool)
    votes = (votes + votes.T) / 2
    leading = np.linalg.eigh(votes + np.eye(len(votes)))[1][:, -1]
    signs = np.where(leading < 0, -1, 1)
    signs *= -1 if signs.sum() + signs[votes.diagonal().argmax()] / 2 < 0 else 1
    return (signs < 0) & (votes @ signs + votes.diagonal() < -1)


def diagonal_phases(values: np.ndarray) -> np.ndarray:
    """The power of i nearest to the phase of each diagonal element, early but off the source.

    Where a larger oscillating signal makes the signs alternate, the slices with the sign of the
    normal one stand out from their neighbours. So each counts by its size beside those.
    """
    diagonal = np.einsum("tii->ti", values[..., 0])
    sizes = np.abs(np.pad(diagonal, ((0, 1), (0, 0)), mode="edge"))
    between = np.sqrt(sizes[:-2]) * np.sqrt(sizes[2:])
    votes = diagonal[1:] / (sizes[1:-1] + between + TINY)
    even_count = 2 * max(len(values) // 8, 1)
    turns = np.angle(votes[:even_count].sum(axis=0)) / (np.pi / 2)
    phases = 1j ** np.rint(turns)
    return np.round(phases if np.iscomplexobj(values) else phases.real)


def _symmetrise(matrices: Matrices, given: np.ndarray, layout: MatrixLayout) -> list[str]:
    """Average each element with its transpose, in place. Returns a warning if the two differ.

    The eigenvectors come from early times whatever the window, so those are compared.
    """
    early = matrices.values[compared_slices(matrices.times, matrices.step)[:SLICES_IN_A_RUN]]
    mean, noise, variance = early[..., 0], early[..., WEIGHED], errors_of(early) ** 2
    # An element that should vanish is judged beside the diagonal ones of its row and column.
    norms = np.sqrt(np.abs(np.einsum("tii->ti", mean)))
    transposes = Transposes(
        difference=(mean - mean.conj().swapaxes(1, 2)) * (given & given.T),
        size=np.abs(mean) + norms[:, :, None] * norms[:, None],
        first_variance=variance,
        second_variance=variance.swapaxes(1, 2),
        covariance=np.einsum("tabm,tbam->tab", noise, noise).real,
    )
    names = []
    for i, j in np.argwhere(transposes.disagree(matrices.rounding)):
        names.append(f"the element of {layout.srcs[i]!r} and {layout.srcs[j]!r}")
        if transposes.far_apart()[i, j]:
            raise NotHermitian(
                f"the GEVP needs a symmetric or Hermitian matrix, but {names[-1]} differs from its "
                "transpose: check their normalisation and sign, or pass only one of the two"
            )
    above = np.triu(transposes.share_of_first(), 1)
    shares = above + np.tril(1 - above.T, -1) + np.eye(len(above)) / 2
    for matrix in matrices.values:
        matrix *= np.where(given & given.T, shares, given)[..., None]
        matrix += matrix.swapaxes(0, 1).conj()
    return list(map(asymmetry_warning, names[:1]))
