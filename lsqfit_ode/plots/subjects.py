"""From what the user passes to what is drawn."""

from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from ..fit.description import Description, member_at
from ..fit.spectrum import Spectrum
from ..ode.axis import mirrors_onto_grid
from ..ode.tolerances import TIME_TOLERANCE


def unwrapped(result: Any) -> Any:
    """A refined fit stands for its spectrum."""
    return getattr(result, "spectrum", result)


def spectrum_of(result: Any) -> Spectrum:
    spectrum = unwrapped(result)
    if not isinstance(spectrum, Spectrum):
        raise ODEError(
            f"this picture needs one spectrum, not a {type(result).__name__}: pass the result of "
            "initial_fit or refine, or one of a scan, such as average.models[0]"
        )
    return spectrum


def chosen_channels(description: Description, keys: Any) -> list[int]:
    """Those of `keys`, which is one key or a list; by default all."""
    if keys is None:
        return list(range(description.axis.channels))
    known = [path[0] for path in description.paths if path]
    several = isinstance(keys, list | set) or (isinstance(keys, tuple) and keys not in known)
    wanted = list(keys) if several else [keys]
    if not wanted or any(key not in known for key in wanted):
        raise ODEError(f"keys={keys!r} is not valid: choose from {known}, or leave it out")
    pairs = list(zip(description.paths, description.channel_of))
    return list(dict.fromkeys(c for key in wanted for path, c in pairs if path[0] == key))


def folded(description: Description, data: Any, channel: int) -> tuple[np.ndarray, np.ndarray]:
    """All times of a channel, with mirror images and transposed elements averaged."""
    axis = description.axis
    period = 0.0 if axis.two_sided else axis.period[channel]
    entries: dict[float, list[Any]] = {}
    for path, own, times in zip(description.paths, description.channel_of, description.data_times):
        folds = period != 0 and mirrors_onto_grid(times[0], axis.step, period)
        for time, value in zip(times, member_at(data, path)) if own == channel else ():
            if folds and time > abs(period) / 2 + TIME_TOLERANCE * axis.step:
                time, value = abs(period) - time, np.sign(period) * value
            if np.isfinite(value.mean):
                entries.setdefault(round(time, 9), []).append(value)
    ordered = sorted(entries)
    return np.array(ordered), np.array([_weighted_mean(entries[t]) for t in ordered], object)


def _weighted_mean(values: list[Any]) -> Any:
    errors = gv.sdev(values)
    weights = (errors.min() / errors) ** 2 if errors.all() else np.ones(len(values))
    return np.dot(values, weights / weights.sum())
