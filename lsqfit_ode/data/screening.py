"""What a correlator shows before any fit: faults that no χ² would, and the absence of noise."""

import math

import numpy as np
from scipy.special import bdtrc, fdtri

from ..exceptions import ROOT_CAUSE, ODEError, WarningText
from ..ode.linalg import finite, inverse_cholesky
from ..ode.tolerances import TINY
from .axis_guess import LONG_AXIS, log_magnitudes
from .measurements import ROUNDING, Channel, Measurements, describe


def refuse_index_column(rows: np.ndarray, name: str) -> None:
    """Refuse an array whose first column holds the numbers of the configurations."""
    first = rows[:, 0]
    if len(rows) > 3 and (np.diff(first) > 0).all() and not (first % 1).any() and (rows % 1).any():
        raise ODEError(
            f"the first column of {name} counts {first[0]:g}, {first[1]:g}, …, so it holds the "
            "numbers of configurations or times: leave it out, as in data[:, 1:], or use "
            "lsqfit_ode.read"
        )


SHIFT_GAIN = 3.0
"""The factor by which shifting must lower the scatter. For a flat signal, lining up the peaks of
its noise gains up to a factor of two."""

SHIFT_FALSE_ALARM = 1e-6
"""Few measurements must gain more: as much as two equal variances differ with this probability."""

LEAST_PEAK = 0.5
"""A source peaks by so much above the median of log |C|. One state has 0.9 at mT = 4."""

SHIFTED_SAMPLES = 500
"""So many samples of one correlator are looked at, spread evenly over the chain."""


class SourceTimes:
    """This tells whether measurements of one correlator have their sources at different times.

    The shape of a measurement is max(0, log |C(t)| − its median over t), which leaves out its
    normalisation and the deep dips of noise. The squared deviations of the shapes from their mean
    are summed twice: as they are, and after each is shifted round the lattice to peak at t = 0. If
    the sources are at one time, a shift can only misalign the shapes. If they move, the shift
    removes most of the scatter. The two sums are compared as in an F test.
    """

    def __init__(self) -> None:
        self._scatter = self._shifted_scatter = self._peak_excess = self._dof = 0.0

    def add(self, values: np.ndarray) -> None:
        """`values` is group × measurement × time. Measurements are compared within a group."""
        logs = log_magnitudes(values, stand_in=np.min)
        if logs is None or logs.shape[-1] < LONG_AXIS:
            return
        groups, count, length = logs.shape
        shapes = np.maximum(logs - np.median(logs, axis=-1, keepdims=True), 0)
        from_peak = (shapes.argmax(axis=-1, keepdims=True) + np.arange(length)) % length
        shifted = np.take_along_axis(shapes, from_peak, axis=-1)
        self._scatter += count * shapes.var(axis=1).sum()
        self._shifted_scatter += count * shifted.var(axis=1).sum()
        self._peak_excess += np.sum(shifted[..., 0] - LEAST_PEAK)
        # Half of the slices lie below the median, and carry no scatter.
        self._dof += groups * (count - 1) * (length // 2)

    @property
    def differ(self) -> bool:
        gain = max(SHIFT_GAIN, fdtri(self._dof, self._dof, 1 - SHIFT_FALSE_ALARM))
        return self._peak_excess > 0 and self._scatter > gain * self._shifted_scatter


def refuse_moving_source(values: np.ndarray, name: str, measurement: str = "sample") -> None:
    """`values` is sample × time, or sample × repeat × time to compare the repeats."""
    if values.dtype.kind not in "iufc":
        return
    peaks = finite(abs(values)).argmax(axis=-1).ravel()
    # If all measurements peak on one slice, no shift can line them up better.
    if not np.ptp(peaks):
        return
    sources = SourceTimes()
    sources.add(np.array(values[:: math.ceil(len(values) / SHIFTED_SAMPLES)], ndmin=3))
    if sources.differ:
        raise ODEError(
            f"the source of {name} moves from {measurement} to {measurement}, which peak at the "
            f"slices {', '.join(map(str, peaks[:4]))}, …: tsrc (--tsrc) must give the time of each "
            "source, or shift each to t = 0 yourself. Hadrons, for one, stores lattice time, not "
            "the time from the source"
        )


LEAST_NOISE = 0.4
"""If the samples scatter by less of their mean, a modulus changes nothing. For pure noise it is
0.76 if it is real, and 0.52 if complex."""

ONSET = 0.25
"""The share of the way to the scatter of pure noise at which the window ends. For Gaussian noise
the signal is then 2.5 times the scatter, and a modulus lifts the mean by 0.4% of that."""

NEAR_ZERO = 4.0
"""A sample is near zero if it lies this factor below the median, and three widths of a log-normal
distribution too."""

LEAST_SHARE_NEAR_ZERO = 0.015
"""The modulus of noise has 4% to 6% of its samples near zero, and a log-normal 0.1%."""

SOUND_SHARE_NEAR_ZERO = 0.01
"""The share of sound configurations that may come near zero at some time."""

MODULUS_FALSE_ALARM = 1e-3
"""The binomial probability that sound data has as many such configurations as were seen."""


def rectified_from(rows: np.ndarray) -> list[np.intp] | None:
    """If a modulus was taken of the samples, return the slices where noise begins to lift the
    mean, and where it is all that is left.

    A positive quantity such as a pion is about log-normal, and stays clear of zero. The modulus of
    noise piles up there: its logarithm has a long tail downwards.
    """
    rows = rows * np.sign(rows.sum())
    if (rows < 0).any() or not rows.any(axis=0).all():
        return None
    relative_variance = (rows.std(axis=0) / rows.mean(axis=0)) ** 2
    ceiling = np.median(np.sort(relative_variance)[-3:])
    quietest = relative_variance[: relative_variance.argmax() + 1].argmin()
    floor = relative_variance[quietest]
    if ceiling < max(LEAST_NOISE**2, 2 * floor):
        return None
    share_of_noise = (relative_variance - floor) / (ceiling - floor)
    share_of_noise[:quietest] = 0
    logs = np.log(rows[:, share_of_noise > ONSET] + TINY)
    median, one_sigma_above = np.quantile(logs, [0.5, 0.84], axis=0)
    near_zero = logs < median - np.maximum(3 * (one_sigma_above - median), np.log(NEAR_ZERO))
    chance = bdtrc(near_zero.any(axis=1).sum() - 1, len(rows), SOUND_SHARE_NEAR_ZERO)
    if near_zero.mean() < LEAST_SHARE_NEAR_ZERO or chance > MODULUS_FALSE_ALARM:
        return None
    return [np.argmax(share_of_noise > share) for share in (ONSET, 1 - ONSET)]


PEAK = 5.0
"""A peak away from t = 0 must exceed the first slice by so many errors."""

CUSP = 0.9
"""The first fall of log C from a source is at least this share of the second. Without noise it is
the larger."""


def source_warnings(data: Measurements) -> list[str]:
    for channel in data.channels:
        peak = _misplaced_peak(data, channel)
        if peak is not None:
            text = (
                f"the source is not at t = 0: {describe(channel.path)} peaks at t = {peak:g}, so "
                f"period and amplitudes are wrong; give tsrc={peak:g}"
            )
            if peak == channel.times[-1]:
                text += ", or tdata if its first slices were cut"
            return [WarningText(text, ROOT_CAUSE)]
    return []


def _misplaced_peak(data: Measurements, channel: Channel) -> float | None:
    """A source is a cusp, from which the signal falls ever more slowly on both sides.

    Other maxima are round, or lie beside t = 0, where a contact term may spoil the slice itself.
    Only a mirror image tells that case from a source at the next slice.
    """
    size = abs(data.mean[channel.span])
    sdev = data.sdev[channel.span]
    peak = size.argmax()
    count = len(size)
    stands_out = size[peak] - size[0] >= PEAK * (sdev[peak] + sdev[0])
    if count < 6 or channel.times[peak] <= 0 or not stands_out:
        return None
    sides = (peak + np.outer(range(5), (1, -1))) % count  # distance × direction
    after, before = size[sides[:4]].T
    errors = sdev[sides[:4]].sum(axis=1) + ROUNDING * after
    whole = channel.times[0] == 0 and not any(channel.padding)
    mirrored = whole and all(abs(after - before) < PEAK * errors)
    # Steps of two slices are blind to oscillating states.
    first_fall, second_fall = -np.diff(np.log(size[sides[::2]] + TINY), axis=0)
    is_cusp = all(first_fall > np.maximum(CUSP * second_fall, 0))
    return channel.times[peak] if is_cusp and (mirrored or 2 <= peak < count - 2) else None


SINGULAR = 1e6
"""No Monte Carlo noise lets the earlier points fix a point so many times better than its error."""


def may_be_noise_free(data: Measurements) -> bool:
    """This first test is cheap: real noise has a covariance of full rank."""
    if data.exact or data.resampled or data.precise is not None:
        return True
    index = np.flatnonzero(data.sdev[data.channels[0].span])
    index = index[: int(min(max(len(index) // 2, 4), (data.count or np.inf) - 2, 16))]
    if not len(index):
        return False
    sdev = data.sdev[index]
    whitener = inverse_cholesky(data.cov[np.ix_(index, index)] / np.outer(sdev, sdev))
    return whitener is None or np.diag(whitener).max() > SINGULAR
