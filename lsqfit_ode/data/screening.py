"""Faults of a correlator's samples that no χ² would show."""

import numpy as np
from scipy.special import bdtrc

from ..exceptions import ODEError
from ..ode.tolerances import TINY
from .axis_guess import time_axis

SMOOTH, FALL = 0.05, 1.0
"""An array is transposed if log |C| changes by more than the second from row to row, with squared
second differences below this share of its variance. Independent samples give 2.7."""

LEAST_NOISE = 0.4
"""Scatter over mean of the samples, below which a modulus changes nothing. That of pure noise is
0.76 if it is real, and 0.52 if complex."""

ONSET = 0.25
"""The share of the way to the scatter of pure noise at which the window ends. For Gaussian noise
the signal is then 2.5 times the scatter, and a modulus lifts the mean by 0.4% of that."""

NEAR_ZERO, PILE = 4.0, 0.015
"""Samples pile up at zero if this share lies so many times below the median, and three widths of
a log-normal below it. The modulus of noise gives 4% to 6%, and a log-normal 0.1%."""

STRAYS, PILE_FALSE_ALARM = 0.01, 1e-3
"""The share of sound configurations that may come so low at some time, and the chance of more."""


def require_samples_by_time(rows: np.ndarray, name: str) -> None:
    """Refuse an array that is transposed, or that starts with the configurations' numbers."""
    first = rows[:, 0]
    if len(rows) > 3 and (np.diff(first) > 0).all() and not (first % 1).any() and (rows % 1).any():
        raise ODEError(
            f"the first column of {name} counts {first[0]:g}, {first[1]:g}, …, so it holds the "
            "numbers of configurations or times: leave it out, as in data[:, 1:], or use "
            "lsqfit_ode.read"
        )
    if len(rows) > 3 and time_axis(rows) == 0:
        profile = np.log(np.abs(rows).mean(axis=1) + TINY)
        steps = np.diff(profile, 2)
        if np.median(steps**2) < SMOOTH * profile.var() and np.ptp(profile) > FALL:
            raise ODEError(
                f"{name} seems transposed: it changes smoothly from row to row, and not along the "
                "rows; transpose it, so that each row is a sample, or pass axes='time,sample'"
            )


def rectified_from(rows: np.ndarray) -> tuple[int, int] | None:
    """For samples of which a modulus was taken: the slices where noise begins to lift the mean,
    and where it is all that is left. None for any other data.

    A positive quantity such as a pion is about log-normal, and stays clear of zero. The modulus of
    noise piles up there: its logarithm has a long tail downwards.
    """
    rows = rows * np.sign(rows.sum())
    if (rows < 0).any() or not rows.any(axis=0).all():
        return None
    noise = (rows.std(axis=0) / rows.mean(axis=0)) ** 2
    ceiling = np.median(np.sort(noise)[-3:])
    lowest = int(noise[: noise.argmax() + 1].argmin())
    if ceiling < max(LEAST_NOISE**2, 2 * noise[lowest]):
        return None
    way = (noise - noise[lowest]) / (ceiling - noise[lowest]) * (np.arange(len(noise)) > lowest)
    logs = np.log(rows[:, way > ONSET] + TINY)
    middle, upper = np.quantile(logs, [0.5, 0.84], axis=0)
    piled = logs < middle - np.maximum(3 * (upper - middle), np.log(NEAR_ZERO))
    chance = bdtrc(piled.any(axis=1).sum() - 1, len(rows), STRAYS)
    if piled.mean() < PILE or chance > PILE_FALSE_ALARM:
        return None
    return int((way > ONSET).argmax()), int((way > 1 - ONSET).argmax())
