"""pyerrors observables as measurements, with the errors of their Γ-method."""

import copy
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ..extras import import_extra
from .measurements import Channel, Measurements
from .samples import from_configurations


def from_observables(
    channels: tuple[Channel, ...], observables: np.ndarray, binsize: int | None
) -> tuple[Measurements, np.ndarray]:
    """The measurements, and the error that pyerrors gives to each entry.

    The Γ-method picks a window for each entry separately. Rescaling the covariance entry by
    entry with those noisy factors would spoil the cancellations between time slices on which a
    fit relies, so it is rescaled by their average.
    """
    analysed = [_analysed(obs) for obs in observables]
    mean = np.array([obs.value for obs in analysed], dtype=float)
    errors = np.array([obs.dvalue for obs in analysed], dtype=float)
    first = analysed[0]
    one_chain = len(first.mc_names) == 1 and all(
        not obs.cov_names and obs.idl == first.idl for obs in analysed
    )
    if not one_chain:
        with warnings.catch_warnings():
            # It warns of a singular covariance, which the weights allow for.
            warnings.simplefilter("ignore")
            cov = import_extra("pyerrors", "pyerrors").covariance(analysed)
        count = min(obs.N for obs in analysed) or None
        return Measurements(channels, mean, np.nan_to_num(cov + cov.T) / 2, count), errors
    deltas = np.array([np.concatenate([o.deltas[n] for n in first.names]) for o in analysed]).T
    binned = from_configurations(channels, mean + deltas - deltas.mean(axis=0), binsize)
    varying = binned.sdev > 0
    if not varying.any() or binned.rows is None:
        return binned, errors
    factor = float(np.mean((errors[varying] / binned.sdev[varying]) ** 2))
    # Slices without autocorrelation must not talk down what binning found in the others.
    factor = max(factor, 1.0)
    rescaled = replace(
        binned,
        cov=binned.cov * factor,
        rows=mean + (binned.rows - mean) * np.sqrt(factor),
        inflation=max(binned.inflation / factor, 1.0),
    )
    return rescaled, errors


def _analysed(obs: Any) -> Any:
    """An observable with an error: the user's own analysis, or the default one on a copy."""
    if hasattr(obs, "e_dvalue"):
        return obs
    obs = copy.copy(obs)
    obs.gamma_method()
    return obs
