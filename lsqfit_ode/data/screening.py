"""Faults of a correlator's samples that no χ² would show."""

import math

import numpy as np
from scipy.special import bdtrc, fdtri

from ..exceptions import ODEError
from ..ode.tolerances import TINY
from .axis_guess import LONG_AXIS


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
"""Few measurements must gain more: as much as two equal variances differ with this chance."""

LEAST_PEAK = 0.5
"""Height of a source's peak in log |C|, above the median. One state has 0.9 at mT = 4."""

SHIFTED_SAMPLES = 500
"""Samples of one correlator that are looked at, spread evenly over the chain."""


class SourceTimes:
    """Tells whether measurements of one correlator have their sources at different times.

    The shape of a measurement is max(0, log |C(t)| − its median over t), which leaves out its
    normalisation and the deep dips of noise. The squared deviations of the shapes from their mean
    are summed twice: as they are, and after each is shifted round the lattice to peak at t = 0. If
    the sources are at one time, a shift can only misalign the shapes. If they move, the shift
    removes most of the scatter. The two sums are compared as in an F test.
    """

    def __init__(self) -> None:
        self._scatter = self._shifted_scatter = self._peaks = 0.0
        self._dof = self._count = 0

    def add(self, values: np.ndarray) -> None:
        """`values` is group × measurement × time. Measurements are compared within a group."""
        groups, count, length = values.shape
        if count < 2 or length < LONG_AXIS:
            return
        with np.errstate(all="ignore"):
            sizes = np.abs(values).astype(float)
        usable = np.isfinite(sizes) & (sizes > 0)
        if not usable.any():
            return
        logs = np.log(np.where(usable, sizes, sizes[usable].min()))
        shapes = np.maximum(logs - np.median(logs, axis=-1, keepdims=True), 0)
        from_peak = (shapes.argmax(axis=-1)[..., None] + np.arange(length)) % length
        shifted = np.take_along_axis(shapes, from_peak, axis=-1)
        self._scatter += count * shapes.var(axis=1).sum()
        self._shifted_scatter += count * shifted.var(axis=1).sum()
        self._peaks += shifted[..., 0].sum()
        self._count += groups * count
        # Half of the slices lie below the median, and carry no scatter.
        self._dof += groups * (count - 1) * (length // 2)

    @property
    def differ(self) -> bool:
        if self._count == 0 or self._peaks < LEAST_PEAK * self._count:
            return False
        gain = max(SHIFT_GAIN, fdtri(self._dof, self._dof, 1 - SHIFT_FALSE_ALARM))
        return bool(self._scatter > gain * self._shifted_scatter)


def refuse_moving_source(values: np.ndarray, name: str, measurement: str = "sample") -> None:
    """`values` is sample × time, or sample × repeat × time to compare the repeats."""
    if values.dtype.kind not in "iufc":
        return
    inspected = values[:: math.ceil(len(values) / SHIFTED_SAMPLES)]
    sources = SourceTimes()
    sources.add(inspected if values.ndim == 3 else inspected[None])
    if sources.differ:
        first = values.reshape(-1, values.shape[-1])[:4]
        peaks = ", ".join(map(str, np.nan_to_num(np.abs(first)).argmax(axis=1)))
        raise ODEError(
            f"the source of {name} moves from {measurement} to {measurement}, which peak at the "
            f"slices {peaks}, …: tsrc (--tsrc) must give the time of each source, or shift each to "
            "t = 0 yourself. Hadrons, for one, stores lattice time, not the time from the source"
        )


LEAST_NOISE = 0.4
"""Scatter over mean of the samples, below which a modulus changes nothing. That of pure noise is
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
"""The binomial chance that sound data has as many such configurations as were seen."""


def rectified_from(rows: np.ndarray) -> tuple[int, int] | None:
    """For samples of which a modulus was taken: the slices where noise begins to lift the mean,
    and where it is all that is left. None for any other data.

    A positive quantity such as a pion is about log-normal, and stays clear of zero. The modulus of
    noise piles up there: its logarithm has a long tail downwards.
    """
    rows = rows * np.sign(rows.sum())
    if (rows < 0).any() or not rows.any(axis=0).all():
        return None
    relative_variance = (rows.std(axis=0) / rows.mean(axis=0)) ** 2
    ceiling = np.median(np.sort(relative_variance)[-3:])
    quietest = int(relative_variance[: relative_variance.argmax() + 1].argmin())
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
    return int((share_of_noise > ONSET).argmax()), int((share_of_noise > 1 - ONSET).argmax())
