"""From pyerrors' observables to samples and GVars, and back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from ..extras import import_extra
from .chain import Chain, chain_of
from .gvars import linear_gvars
from .inputs import Inputs, chain_origin, inputs_for
from .samples import rank_of


@dataclass(frozen=True)
class Replicas:
    """The names and configuration numbers of one of pyerrors' ensembles."""

    name: str
    configurations: dict[str, np.ndarray]

    @classmethod
    def of(cls, observables: np.ndarray, name: str) -> "Replicas":
        lists: dict[str, set[Any]] = {}
        for obs in observables:
            for replica in _replicas_of(obs, name):
                numbers = obs.idl[replica]
                lists.setdefault(replica, set()).add(
                    numbers if isinstance(numbers, range) else tuple(numbers)
                )
        return cls(name, {r: np.unique(np.concatenate(list(lists[r]))) for r in sorted(lists)})

    @property
    def count(self) -> int:
        return sum(map(len, self.configurations.values()))

    def deviations(self, observables: np.ndarray) -> np.ndarray:
        """Configuration × observable, replica after replica.

        As in pyerrors, one that was measured on fewer configurations fluctuates by more on those,
        and not at all on the others.
        """
        deltas, measured = np.zeros((len(observables), self.count)), np.zeros(len(observables))
        start = 0
        for replica, numbers in self.configurations.items():
            for index, obs in enumerate(observables):
                if replica in obs.deltas:
                    places: Any = slice(start, start + len(numbers))
                    if len(obs.idl[replica]) < len(numbers):
                        places = start + np.searchsorted(numbers, obs.idl[replica])
                    deltas[index, places] = obs.deltas[replica]
                    measured[index] += len(obs.idl[replica])
            start += len(numbers)
        return (deltas.T - deltas.mean(axis=1)) * (self.count / np.maximum(measured, 1))

    def observable(self, mean: float, deviations: np.ndarray) -> Any:
        """The inverse of `deviations`, for one number."""
        pyerrors = import_extra("pyerrors", "pyerrors")
        lists = list(self.configurations.values())
        parts = np.split(deviations, np.cumsum(list(map(len, lists)))[:-1])
        # With `means`, pyerrors takes the samples for deviations, and leaves the value open.
        obs = pyerrors.Obs(
            parts,
            list(self.configurations),
            idl=[numbers.tolist() for numbers in lists],
            means=[mean] * len(parts),
        )
        obs._value = mean
        return obs


def _replicas_of(obs: Any, name: str) -> list[str]:
    return [replica for replica in obs.deltas if replica.split("|")[0] == name]


@dataclass(frozen=True)
class Converted:
    """Observables as GVars, and what it takes to go back."""

    gvars: list[np.ndarray]
    """For each correlator."""
    chains: dict[str, tuple[Replicas, Inputs]]
    constants: dict[str, np.ndarray]
    """The GVars that stand for each input of `pyerrors.cov_Obs`."""
    covariances: dict[str, np.ndarray]

    @property
    def main(self) -> tuple[Replicas, Inputs]:
        """The chain of the correlators themselves. The others only give factors."""
        gvars = np.concatenate(self.gvars)
        if len(self.chains) == 1:
            return next(iter(self.chains.values()))
        return max(self.chains.values(), key=lambda chain: rank_of(chain[1].slopes(gvars)))


def converted(
    correlators: Sequence[np.ndarray],
    binsize: int | None,
    cov: Any,
    beside: Sequence[np.ndarray] = (),
) -> Converted:
    """Each of pyerrors' ensembles becomes a chain. Samples `beside` join that of their length.

    `pyerrors.covariance` is not used: it adds up the correlations of several sources of error
    without their sizes, so that the error of a common factor would leak into the masses.
    """
    observables = np.concatenate(correlators)
    edges = np.cumsum(list(map(len, correlators)))[:-1]
    mean = np.array([obs.value for obs in observables], dtype=float)
    gvars = gv.gvar_factory(cov)(mean, np.zeros(len(mean)))
    chains, constants, covariances, zero = {}, {}, {}, np.zeros(len(mean))
    for name in sorted({name for obs in observables for name in obs.mc_names}):
        replicas = Replicas.of(observables, name)
        deviations = replicas.deviations(observables)
        if not np.isfinite(deviations).all():
            raise ODEError("an Obs has a NaN or infinite error: mend or remove that entry")
        members = np.split(mean + deviations, edges, axis=1)
        members += [rows for rows in beside if len(rows) == replicas.count]
        chain = _chain(observables, name, members, deviations, binsize)
        inputs = inputs_for(chain_origin(chain, members), cov)
        gvars = gvars + inputs.combined(zero, chain.fluctuations(chain.binned(deviations).T))
        chains[name] = replicas, inputs
    for name in sorted({name for obs in observables for name in obs.cov_names}):
        matrix = next(obs.covobs[name].cov for obs in observables if name in obs.cov_names)
        covariances[name] = matrix
        constants[name] = gv.gvar_factory(cov)(np.zeros(len(matrix)), matrix)
        gradients = np.zeros((len(mean), len(matrix)))
        for row, obs in zip(gradients, observables):
            if name in obs.cov_names:
                row[:] = np.ravel(obs.covobs[name].grad)
        gvars = gvars + linear_gvars(zero, gradients, constants[name])
    return Converted(np.split(gvars, edges), chains, constants, covariances)


def _chain(
    observables: np.ndarray,
    name: str,
    members: list[np.ndarray],
    deviations: np.ndarray,
    binsize: int | None,
) -> Chain:
    """Widened to the errors of the user's own `gamma_method`, unless the user sets the bins.

    That method picks a window for each entry separately. Rescaling entry by entry with those noisy
    factors would spoil the cancellations between time slices on which a fit relies, so all are
    rescaled by their average.
    """
    analysed = np.array([name in getattr(obs, "e_dvalue", {}) for obs in observables])
    # An analysis with S=0 is the user's word that there is no autocorrelation.
    if (
        binsize is None
        and analysed.any()
        and all(obs.S[name] == 0 for obs in observables[analysed])
    ):
        binsize = 1
    chain = chain_of(members, binsize=binsize)
    ours = np.linalg.norm(chain.fluctuations(chain.binned(deviations).T), axis=1)
    analysed &= ours > 0
    if binsize or not analysed.any():
        return chain
    theirs = np.array([obs.e_dvalue[name] for obs in observables[analysed]])
    # Slices without autocorrelation must not talk down what we found in the others.
    factor = max(float(np.mean((theirs / ours[analysed]) ** 2)), 1.0)
    return replace(chain, widening=chain.widening * factor)


def constant_observable(name: str, cov: np.ndarray, gradient: np.ndarray) -> Any:
    """Zero, with the error from constants of this covariance."""
    pyerrors = import_extra("pyerrors", "pyerrors")
    made = pyerrors.cov_Obs([0.0] * len(cov), cov, name, grad=gradient)
    return made[0] if isinstance(made, list) else made
