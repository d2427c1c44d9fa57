"""From the members of a matrix to matrices by time: folded, and Hermitian if they can be."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..data.layout import MatrixLayout
from ..data.measurements import Channel, Measurements
from ..data.points import Points, Symmetry, fold_points, group_channels
from ..data.source import Source
from ..data.transposes import SLICES_IN_A_RUN, Transposes, asymmetry_warning, compared_slices
from ..exceptions import ODEError
from ..fit.fitter import settle_symmetry
from ..ode.tolerances import TINY
from ..options import Options
from ..results.matrix_form import MatrixForm
from ..search.windows import SIGNAL
from .matrices import LEAST_INDEPENDENCE, BlockMatrices, Matrices, errors_of
from .modes import WEIGHED, Modes

BEST_PRECISION = 1e-6
"""Slices with a smaller relative error count alike in finding the longest signal."""


class NotHermitian(ODEError):
    """The members do not form the matrix that is needed, but can still be fitted jointly."""


class WholeMatrix:
    """This makes the `matrices` by time, and ties them to the channels of the data.

    The matrix is Hermitian unless it lacks elements, and then every source has every sink.

    Attributes
    ----------
    positions
        Each channel has these two operators, whose names are the `srcs`.
    rows, columns, channel_phases
        Each channel is the real part of its phase times the element in its row and column.
    parities
        Each channel mirrors with this times the sign of the period.
    period, two_sided
        They are as in `Axis`.
    valley
        At the time with this index, a backward signal takes over.
    form
        It turns amplitudes into overlaps, and is None unless the matrix is Hermitian.
    warnings, notes
        The notes begin with those of the data.
    """

    def __init__(self, source: Source, layout: MatrixLayout, options: Options) -> None:
        data = source.measurements
        hermitian = not layout.missing()
        self.modes = modes = Modes(source)
        self.srcs = layout.srcs
        self.notes = list(data.notes)
        self.positions = tuple(layout.positions[channel.path[0]] for channel in data.channels)
        self.rows, self.columns = map(np.searchsorted, layout.sides, zip(*self.positions))
        placed = list(zip(_at_shared_times(data), self.rows, self.columns))
        shape = list(map(len, layout.sides))

        candidates = [channel for channel, i, j in placed if i == j or not hermitian]
        alone, symmetry, self.warnings = _symmetry(data, candidates, options)
        self.period = period = symmetry.periods[0]
        self.two_sided = symmetry.two_sided
        if symmetry.two_sided:
            self.period, period = abs(period), 0.0
            # Neighbours are taken together, so that an oscillating signal has no false minimum.
            logarithms = np.log(abs(data.mean) + SIGNAL * data.sdev + TINY)
            sizes: Any = sum(logarithms[channel.span] for channel in candidates)
            self.valley = np.maximum(sizes[:-1], sizes[1:]).argmin() + 1

        # All elements are folded into the points that one of them has alone.
        points = fold_points(alone, group_channels(alone, None), symmetry, Options())
        rising = points.axis.members[0]
        middle = abs(period) / 2 or np.inf
        points = points.take(rising[points.axis.time[rising] <= middle])
        odd = _odd_operators(np.sign(period) * _votes(data, placed, points, shape), hermitian)
        self.parities = np.where(np.isin(self.rows, odd) == np.isin(self.columns, odd), 1.0, -1.0)
        parts = np.array([1j if channel.is_imaginary else 1.0 for channel in data.channels])
        values = np.zeros((len(points), *shape, modes.size), parts.dtype)
        for (channel, i, j), part, parity in zip(placed, parts, self.parities):
            signs = np.where(channel.times > middle, parity, 1)
            values[:, i, j] += part * points.fold(signs * modes.at(channel.span).T).T
        rounding = max(data.rounding, LEAST_INDEPENDENCE)
        self.matrices = Matrices(
            points.axis.time, data.step, values, modes, period, rounding, hermitian
        )

        self.form = None
        self.channel_phases = parts.conj()
        if hermitian:
            # The sinks may have signs or factors of i that the sources lack.
            phases = diagonal_phases(values)
            values *= phases.conj()[:, None]
            self.channel_phases *= phases[self.columns]
            self.form = MatrixForm(
                self.positions, tuple(map(complex, phases)), np.iscomplexobj(values)
            )
            self._symmetrise()
        if odd:
            self._allow_for(odd)

    def _symmetrise(self) -> None:
        """Average each element with its transpose, in place, and warn if the two differ.

        The eigenvectors come from early times whatever the window, so those are compared.
        """
        matrices = self.matrices
        srcs = self.srcs
        early = matrices.values[compared_slices(matrices.times, matrices.step)[:SLICES_IN_A_RUN]]
        mean = early[..., 0]
        noise = early[..., WEIGHED]
        variance = errors_of(early) ** 2
        given = np.zeros(matrices.shape)
        given[self.rows, self.columns] = 1
        # An element that should vanish is judged beside the diagonal ones of its row and column.
        norms = np.sqrt(abs(np.einsum("tii->ti", mean)))[..., None]
        transposes = Transposes(
            difference=(mean - mean.mT.conj()) * given * given.T,
            size=abs(mean) + norms * norms.mT,
            first_variance=variance,
            second_variance=variance.mT,
            covariance=np.einsum("tabm,tbam->tab", noise, noise).real,
        )
        names = []
        for i, j in np.argwhere(transposes.disagree(matrices.rounding)):
            names.append(f"the element of {srcs[i]!r} and {srcs[j]!r}")
            if transposes.far_apart()[i, j]:
                raise NotHermitian(
                    f"the GEVP needs a symmetric or Hermitian matrix, but {names[-1]} differs from "
                    "its transpose: check their normalisation and sign, or pass only one of the two"
                )
        self.warnings += map(asymmetry_warning, names[:1])
        shares = given * transposes.share_of_first()
        shares /= shares + shares.T
        for matrix in matrices.values:
            matrix *= shares[..., None]
            matrix += matrix.swapaxes(0, 1).conj()

    def _allow_for(self, odd: list[int]) -> None:
        """The backward signal of `odd` operators has other overlaps, which matters if any signal
        reaches T/2."""
        names = f"the operators {[self.srcs[i] for i in odd]} are odd under time reversal"
        if BlockMatrices(self.matrices).usable(-1, 2 * SIGNAL):
            self.matrices = replace(self.matrices, excluded=odd)
            self.warnings.append(
                f"{names}, so their backward signal cannot be projected with the others' and they "
                "were left out: give tp=None with a tmax before the backward signal to use them"
            )
        else:
            self.notes.append(f"{names}, and were folded so")


def _at_shared_times(data: Measurements) -> list[Channel]:
    starts, ends = np.transpose([channel.times[[0, -1]] for channel in data.channels])
    first = starts.max()
    step = data.step
    times = np.arange(first, ends.min() + step / 2, step)
    offsets = (first - starts) / step
    if len(times) < 2 or not np.allclose(offsets, np.rint(offsets)):
        raise NotHermitian("the elements share fewer than two time slices: give all the same times")
    return [
        replace(c, times=times, start=c.start + round(n)) for c, n in zip(data.channels, offsets)
    ]


def _symmetry(
    data: Measurements, candidates: list[Channel], options: Options
) -> tuple[Measurements, Symmetry, list[str]]:
    """Return the element whose signal lasts longest, its time symmetry, and warnings of that."""
    tp, *others = {options.for_member("tp", channel.path) for channel in data.channels}
    if others:
        raise NotHermitian(
            "the GEVP needs one time symmetry for all elements: give tp as one value, or use "
            "initial_fit"
        )
    precision = abs(data.mean) / (data.sdev + BEST_PRECISION * abs(data.mean) + TINY)
    best = max(candidates, key=lambda channel: np.log1p(precision[channel.span]).sum())
    alone = replace(data.subset([replace(best, path=())]).dense(), warnings=())
    given = Options(tp=tp, symmetric=options.symmetric, resampled=options.resampled)
    return alone, *settle_symmetry(alone, None, given)


def _votes(data: Measurements, placed: list[Any], points: Points, shape: list[int]) -> np.ndarray:
    """Each element sums the votes of its early slices on whether their mirror images agree.

    A vote nears 1 if the two clearly have one sign, and -1 if they clearly have opposite ones.
    `placed` has each channel with its row and its column.
    """
    entries = points.index[:, [0, -1]]
    pairs = entries[entries[:, 0] < entries[:, 1]][:SLICES_IN_A_RUN]
    product, variance = np.zeros((2, *shape, len(pairs)))
    for channel, i, j in placed:
        early, image = channel.start + pairs.T
        product[i, j] += data.mean[early] * data.mean[image]
        variance[i, j] += data.sdev[early] ** 2
    return (product / (abs(product) + SIGNAL**2 * variance + TINY)).sum(axis=-1)


def _odd_operators(votes: np.ndarray, hermitian: bool) -> list[int]:
    """The fewer operators have s = -1 in C_ab(T - t) = ± s_a s_b C_ab(t).

    The summed `votes` for s_a s_b form a matrix like s sᵀ, whose leading eigenvector has the signs
    of s. A parity is believed if it has more than one clear vote.
    """
    if not hermitian:
        if votes.min() < -1:
            raise NotHermitian("the elements differ in their parity under time reversal")
        return []
    votes = (votes + votes.T) / 2
    leading = np.linalg.eigh(votes)[1][:, -1]
    signs = np.where(leading < 0, -1, 1)
    if signs.sum() + signs[votes.diagonal().argmax()] / 2 < 0:
        signs = -signs
    return np.flatnonzero((signs < 0) & (votes @ signs + votes.diagonal() < -1)).tolist()


def diagonal_phases(values: np.ndarray) -> np.ndarray:
    """Return the power of i nearest to each diagonal element's phase, early but off the source.

    Where a larger oscillating signal makes the signs alternate, the slices with the sign of the
    normal one stand out from their neighbours. So each counts by its size beside those.
    """
    diagonal = np.einsum("tii->ti", values[..., 0])
    roots = np.sqrt(abs(np.vstack([diagonal, diagonal[-1]])))
    votes = diagonal[1:] / (abs(diagonal[1:]) + roots[:-2] * roots[2:] + TINY)
    even_count = 2 * max(len(values) // 8, 1)
    quarters = np.rint(np.angle(votes[:even_count].sum(axis=0)) / (np.pi / 2))
    return np.real_if_close(np.round(1j**quarters))
