"""Faults of a correlator's samples that no χ² would show."""

import numpy as np
from scipy.special import bdtrc

from ..exceptions import ODEError
from ..tuning import screening as tuning
from .axis_guess import time_axis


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
        profile = np.log(np.abs(rows).mean(axis=1) + 1e-300)
        steps = np.diff(profile, 2)
        if np.median(steps**2) < tuning.SMOOTH * profile.var() and np.ptp(profile) > tuning.FALL:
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
    if ceiling < max(tuning.LEAST_NOISE**2, 2 * noise[lowest]):
        return None
    way = (noise - noise[lowest]) / (ceiling - noise[lowest]) * (np.arange(len(noise)) > lowest)
    logs = np.log(rows[:, way > tuning.ONSET] + 1e-300)
    middle, upper = np.quantile(logs, [0.5, 0.84], axis=0)
    piled = logs < middle - np.maximum(3 * (upper - middle), np.log(tuning.NEAR_ZERO))
    chance = bdtrc(piled.any(axis=1).sum() - 1, len(rows), tuning.STRAYS)
    if piled.mean() < tuning.PILE or chance > tuning.PILE_FALSE_ALARM:
        return None
    return int((way > tuning.ONSET).argmax()), int((way > 1 - tuning.ONSET).argmax())
