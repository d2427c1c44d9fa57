"""pyerrors observables as measurements, with the errors of their Γ-method."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ..exceptions import ODEError
from .measurements import Channel, Measurements, require_dense
from .samples import from_configurations

MOST_FACTORS = 3
"""An ensemble that moves the data in no more ways than this only supplies factors, such as Z."""


def from_observables(
    channels: tuple[Channel, ...], observables: np.ndarray, binsize: int | None
) -> tuple[Measurements, np.ndarray | None]:
    """The measurements, and the error that pyerrors gives to each entry unless bins replace it.

    `pyerrors.covariance` is not used: it adds up the correlations of several sources of error
    without their sizes, so that the error of a common factor would leak into the masses.
    """
    analysed = [_analysed(obs) for obs in observables]
    mean = np.array([obs.value for obs in analysed], dtype=float)
    errors = np.array([obs.dvalue for obs in analysed], dtype=float)
    if not np.isfinite(errors).all():
        raise ODEError("an Obs has a NaN or infinite error: mend or remove that entry")
    shown = None if binsize else errors
    names = sorted({name for obs in analysed for name in obs.mc_names})
    ensembles = [_from_ensemble(channels, mean, analysed, name, binsize) for name in names]
    if len(ensembles) == 1 and not any(obs.cov_names for obs in analysed):
        return ensembles[0], shown
    require_dense(len(mean))
    cov = sum(
        (one.dense().cov * one.inflation for one in ensembles), _external_covariance(analysed)
    )
    sampled = [one for one in ensembles if _rank(one) > MOST_FACTORS]
    count = min((one.count for one in sampled if one.count), default=None)
    warnings = tuple(dict.fromkeys(text for one in ensembles for text in one.warnings))
    return Measurements(channels, mean, cov, count, warnings=warnings), shown


def _analysed(obs: Any) -> Any:
    """An observable with an error: the user's own analysis, or the default one on a copy."""
    if getattr(obs, "e_dvalue", None):
        return obs
    obs = copy.copy(obs)
    try:
        with np.errstate(all="ignore"):
            obs.gamma_method()
    except ValueError as error:
        raise ODEError(
            f"pyerrors cannot give an Obs an error ({error}): mend that entry"
        ) from error
    return obs


def _from_ensemble(
    channels: tuple[Channel, ...],
    mean: np.ndarray,
    analysed: list[Any],
    ensemble: str,
    binsize: int | None,
) -> Measurements:
    """Binned as any chain is, and widened to the Γ-method's errors unless the user set the bins.

    That method picks a window for each entry separately. Rescaling the covariance entry by entry
    with those noisy factors would spoil the cancellations between time slices on which a fit
    relies, so it is rescaled by their average.
    """
    # An analysis with S=0 is the user's word that there is no autocorrelation.
    unbinned = all(obs.S.get(ensemble) == 0 for obs in analysed if ensemble in obs.mc_names)
    binsize = binsize or (1 if unbinned else None)
    binned = from_configurations(channels, mean + _fluctuations(analysed, ensemble), binsize)
    varying = binned.sdev > 0
    if binsize or not varying.any() or binned.rows is None:
        return binned
    errors = np.array([obs.e_dvalue.get(ensemble, 0.0) for obs in analysed])
    # Slices without autocorrelation must not talk down what binning found in the others.
    factor = max(float(np.mean((errors[varying] / binned.sdev[varying]) ** 2)), 1.0)
    return replace(
        binned,
        mean=mean,
        cov=binned.cov * factor,
        factor=None if binned.factor is None else binned.factor * np.sqrt(factor),
        rows=mean + (binned.rows - mean) * np.sqrt(factor),
        inflation=max(binned.inflation / factor, 1.0),
    )


def _fluctuations(analysed: list[Any], ensemble: str) -> np.ndarray:
    """Configuration × entry, replica after replica.

    As in pyerrors, an entry that was measured on fewer configurations fluctuates by more on
    those, and not at all on the others.
    """
    owned: list[list[str]] = [
        obs.e_content[ensemble] if ensemble in obs.mc_names else [] for obs in analysed
    ]
    blocks = []
    for replica in sorted({name for names in owned for name in names}):
        having = [(i, obs) for i, obs in enumerate(analysed) if replica in owned[i]]
        lists = {
            idl if isinstance(idl := obs.idl[replica], range) else tuple(idl) for _, obs in having
        }
        configurations = np.unique(np.concatenate(list(lists)))
        block = np.zeros((len(configurations), len(analysed)))
        for i, obs in having:
            whole = len(obs.idl[replica]) == len(configurations)
            rows = slice(None) if whole else np.searchsorted(configurations, obs.idl[replica])
            block[rows, i] = obs.deltas[replica]
        blocks.append(block)
    deltas = np.concatenate(blocks)
    measured = [sum(obs.shape[name] for name in names) for obs, names in zip(analysed, owned)]
    return (deltas - deltas.mean(axis=0)) * (len(deltas) / np.maximum(measured, 1))


def _external_covariance(analysed: list[Any]) -> np.ndarray:
    """From the inputs that `pyerrors.cov_Obs` made."""
    cov = np.zeros((len(analysed), len(analysed)))
    for name in sorted({name for obs in analysed for name in obs.cov_names}):
        index = [i for i, obs in enumerate(analysed) if name in obs.cov_names]
        gradient = np.array([np.ravel(analysed[i].covobs[name].grad) for i in index])
        own = gradient @ np.atleast_2d(analysed[index[0]].covobs[name].cov) @ gradient.T
        cov[np.ix_(index, index)] += (own + own.T) / 2
    return cov


def _rank(ensemble: Measurements) -> int:
    assert ensemble.rows is not None
    varying = ensemble.sdev > 0
    standard = (ensemble.rows - ensemble.mean)[:, varying] / ensemble.sdev[varying]
    return int(np.linalg.matrix_rank(standard, rtol=1e-7)) if standard.size else 0
