"""The mass of one state from the ratio of two neighbouring time slices."""

import numpy as np

_BISECTIONS = 64


def ratio_masses(
    values: np.ndarray, times: np.ndarray, period: float
) -> tuple[np.ndarray, np.ndarray]:
    """Masses from ... × time, and their derivatives by log(values[t] / values[t + 1]).

    The state is an exponential, a cosh (period > 0) or a sinh (period < 0) up to half the period.
    The result is NaN where no positive mass fits, and at the last time.
    """
    step, parity = times[1] - times[0], np.sign(period)
    here, ahead = abs(period) - 2 * times[:-1], abs(period) - 2 * times[1:]

    def logarithm(mass: np.ndarray) -> np.ndarray:
        if not period:
            return mass * step
        near, far = (1 + parity + parity * np.expm1(-mass * x) for x in (here, ahead))
        return mass * step + np.log(near / far)

    with np.errstate(all="ignore"):
        target = np.log(values[..., :-1] / values[..., 1:])
        exists = (values[..., 1:] > 0) & np.isfinite(target)
        low = np.full(target.shape, 1e-6 / (abs(period) + step))
        exists &= target > logarithm(low)
        high = (np.where(exists, target, 0) + 1) / step
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            above = logarithm(middle) > target
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        slope = np.full(target.shape, step)
        if period:
            near, far = (x / (parity * np.exp(high * x) + 1) for x in (here, ahead))
            slope += far - near
        last = np.full((*target.shape[:-1], 1), np.nan)
        masses, slopes = (np.where(exists, x, np.nan) for x in (high, 1 / slope))
    return np.append(masses, last, axis=-1), np.append(slopes, last, axis=-1)
