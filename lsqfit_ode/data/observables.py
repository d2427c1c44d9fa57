"""From pyerrors' observables to samples and GVars, and back."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from ..extras import import_extra
from ..ode.linalg import all_finite, square_root
from ..options import Options, Path
from .configurations import Labels, Sampling, joined, natural_order, padded, samplings_of
from .events import modes_of
from .inputs import Origin, current_cov, digest, inputs_for
from .measurements import ROUNDING, rank_of


def converted(
    correlators: Mapping[Path, np.ndarray],
    options: Options,
    beside: Mapping[Path, np.ndarray],
    of_ensemble: bool = False,
) -> tuple[dict[Path, np.ndarray], list[Sampling]]:
    """Return arrays of `Obs` as GVars, and their chains: one for each of pyerrors' ensembles.

    The first is that of the correlators themselves, since the others only give factors. The samples
    `beside` join it.

    `pyerrors.covariance` is not used: it adds up the correlations of several sources of error
    without their sizes, so that the error of a common factor would leak into the masses.
    """
    if options.resampled:
        raise ODEError("resampled needs rows of events, but the data is pyerrors Obs: leave it out")
    gvars = {path: _with_constants(one) for path, one in correlators.items()}
    samples: dict[str, dict[Path, np.ndarray]] = defaultdict(dict)
    labels: dict[str, dict[Path, Labels]] = defaultdict(dict)
    for path, observables in correlators.items():
        for name in sorted({name for obs in observables for name in obs.mc_names}):
            samples[name][path], labels[name][path] = _samples_on(name, observables, bool(beside))

    def richness(name: str) -> int:
        return sum(rank_of((rows - rows[0]).T) for rows in samples[name].values())

    samplings: list[Sampling] = []
    for name in sorted(samples, key=richness, reverse=True) if len(samples) > 1 else samples:
        analysed = [obs for path in samples[name] for obs in correlators[path] if _error(obs, name)]
        # An analysis with S=0 is the user's word that there is no autocorrelation.
        unbinned = analysed and all(obs.S[name] == 0 for obs in analysed)
        binning = Options(binsize=options.binsize or (1 if unbinned else None))
        members = {**samples[name], **({} if samplings else beside)}
        for sampling in samplings_of(members, labels[name], binning, from_pyerrors=True):
            rows_of = {path: sampling.padded(path) for path in sampling.samples if path in gvars}
            if analysed and not binning.binsize:
                _widen(sampling, rows_of, correlators, name)
            inputs = sampling.take_inputs(of_ensemble)
            for path, rows in rows_of.items():
                means = inputs.means_of(rows)
                gvars[path] += means - gv.mean(means)
            samplings.append(sampling)
    return gvars, samplings


def _with_constants(observables: np.ndarray) -> np.ndarray:
    """Return the values with their errors from `cov_Obs`. As in pyerrors, one name is one input."""
    values = np.array([obs.value for obs in observables], float)
    gvars = gv.gvar(0.0, 0.0) * 0 + values
    constants = {name: one.cov for obs in observables for name, one in obs.covobs.items()}
    for name, cov in constants.items():
        origin = Origin(digest(name, cov), len(cov), constant=(name, tuple(map(tuple, cov))))
        gradients = [
            obs.covobs[name].grad.ravel() if name in obs.covobs else np.zeros(len(cov))
            for obs in observables
        ]
        inputs = inputs_for(origin, current_cov())
        gvars += inputs.combined(0, gradients @ square_root(cov))
    return gvars


def _samples_on(name: str, observables: np.ndarray, as_measured: bool) -> tuple[np.ndarray, Labels]:
    """Return configuration × observable on one of pyerrors' ensembles, replica after replica.

    pyerrors leaves out how the means of the replicas differ. Plain samples hold that, so they
    cancel only against observables `as_measured`.
    """
    runs = [tuple(_runs_of(obs, name)) for obs in observables]
    labels, places = joined(
        {own: [(replica, int(n)) for replica, idl in own for n in idl] for own in set(runs) if own}
    )
    rows = np.tile([float(obs.value) for obs in observables], (len(labels), 1))
    for column, obs, own in zip(rows.T, observables, runs):
        if own:
            deltas = np.concatenate(
                [obs.deltas[one] + as_measured * (obs.r_values[one] - obs.value) for one, _ in own]
            )
            column += padded(deltas - deltas.mean(), places[own], len(labels))
    if not all_finite(rows):
        raise ODEError("an Obs has a NaN or infinite error: mend or remove that entry")
    return rows, labels


def _runs_of(obs: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Yield each replica of this ensemble with its configuration numbers, in a hashable form."""
    for replica in sorted(obs.e_content.get(name, ()), key=natural_order):
        numbers = obs.idl[replica]
        yield replica, numbers if isinstance(numbers, range) else tuple(numbers)


def _error(obs: Any, name: str) -> float:
    """Return the error from the user's own `gamma_method` on this ensemble, or else zero."""
    return getattr(obs, "e_dvalue", {}).get(name, 0.0)


def _widen(
    sampling: Sampling,
    rows_of: Mapping[Path, np.ndarray],
    correlators: Mapping[Path, np.ndarray],
    name: str,
) -> None:
    """Widen the chain's errors to those of the user's own `gamma_method`.

    That method picks a window for each entry separately. Rescaling entry by entry with those noisy
    factors would spoil the cancellations between time slices on which a fit relies, so all are
    rescaled by their average.
    """
    chain = sampling.chain
    ratios = []
    for path, rows in rows_of.items():
        ours = np.linalg.norm(chain.fluctuations_of_mean(rows), axis=1)
        theirs = [_error(obs, name) for obs in correlators[path]]
        ratios += [(a / b) ** 2 for a, b in zip(theirs, ours) if a and b]
    # Slices without autocorrelation must not talk down what we found in the others.
    factor = max(float(np.mean(ratios or 1.0)), 1.0)
    sampling.chain = replace(chain, widening=chain.widening * factor)


def observables_of(gvars: np.ndarray, samplings: list[Sampling], reweighted: bool) -> np.ndarray:
    """Return the GVars as `Obs`. All have the same inputs, as pyerrors' JSON asks of an array."""
    pyerrors = import_extra("pyerrors", "pyerrors")
    by_name = {sampling.inputs.origin.name: sampling for sampling in samplings}
    results = gv.mean(gvars).astype(object)
    for origin, slopes in modes_of(gvars, samplings[0].inputs):
        if origin.chain:
            results += _on_chain(slopes, by_name[origin.name], pyerrors)
            continue
        name, cov = origin.constant or (f"model_error_{origin.name}", np.eye(origin.count))
        for index, gradient in enumerate(slopes @ np.linalg.pinv(square_root(np.array(cov)))):
            made = pyerrors.cov_Obs([0.0] * origin.count, cov, name, grad=gradient)
            results[index] += np.ravel(made)[0]
    for obs in results:
        obs.reweighted = reweighted
    return results


def _on_chain(slopes: np.ndarray, sampling: Sampling, pyerrors: Any) -> list[Any]:
    """Return `Obs` of value zero, on the fewest configurations that hold all of these fluctuations.

    The Γ-method would take the gaps of a padded member for the end of its autocorrelation.
    """
    chain = sampling.inputs.chain
    everywhere = np.arange(sampling.chain.length)
    deviations = chain.deviations(slopes)
    rounding = ROUNDING * np.abs(deviations).max(axis=1)
    for places in sorted([*sampling.places.values(), everywhere], key=len):
        outside = np.delete(deviations, np.searchsorted(chain.edges[1:-1], places, "right"), axis=1)
        if not outside.size or (np.ptp(outside, axis=1) <= rounding).all():
            break
    places = np.sort(places)
    # pyerrors correlates ensembles of one name, so the name has the digest of the samples.
    name = f"ensemble_{sampling.inputs.origin.name}"
    idl = defaultdict(list)
    for place in places.tolist():
        replica, number = sampling.labels[place] if sampling.labels else (name, place + 1)
        idl[replica].append(number)
    edges = np.cumsum([len(numbers) for numbers in idl.values()])[:-1]
    return [
        pyerrors.Obs(np.split(row - row.mean(), edges), list(idl), list(idl.values()))
        for row in chain.by_configuration(slopes, places)
    ]
