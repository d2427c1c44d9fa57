"""Any GVars that were computed from an ensemble: by resampled event, and as pyerrors' `Obs`."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from ..ode.linalg import square_root
from ..options import Options
from ..undocumented import correlated_primaries
from .chain import Chain, bootstrap_events, jackknife_events
from .inputs import Inputs, dependence_of, from_slopes, slopes_by
from .numbers import real_parts
from .observables import Converted, Replicas, constant_observable


@dataclass(frozen=True)
class Resampler:
    inputs: Inputs
    configurations: int
    """Before the user's binning."""
    observables: Converted | None = None
    """If the ensemble came from pyerrors."""

    @property
    def chain(self) -> Chain:
        assert self.inputs.origin.chain is not None
        return self.inputs.origin.chain

    @property
    def _chains(self) -> list[tuple[Replicas, Inputs]]:
        """pyerrors' objects may hold factors from other ensembles."""
        if self.observables is not None:
            return list(self.observables.chains.values())
        # pyerrors correlates ensembles of one name, so the name has the digest of the samples.
        name = f"ensemble_{self.inputs.origin.name[:8]}"
        return [(Replicas(name, {name: 1 + np.arange(self.configurations)}), self.inputs)]

    def all_inputs(self) -> np.ndarray:
        return np.concatenate([inputs.gvars for _, inputs in self._chains])

    def mean_of(self, samples: np.ndarray, name: str) -> Any:
        """Of one number for each sample."""
        means = []
        for part in real_parts(samples.reshape(len(samples), 1), name):
            if not np.isfinite(part.doubles).all():
                raise ODEError(f"{name} is NaN or infinite in a sample: mend or remove that one")
            mean = part.doubles.mean(axis=0)
            fluctuations = self.chain.fluctuations((self.chain.binned(part.doubles) - mean).T)
            means.append(self.inputs.combined(mean, fluctuations).reshape(samples.shape[1:])[()])
        return means[0] if len(means) == 1 else dict(zip(("real", "imag"), means))

    def jackknife(self, x: Any) -> Any:
        if self.chain.resampled == "bootstrap":
            raise ODEError(
                "an ensemble of bootstrap events has no jackknife events: use bootstrap(x, n="
                f"{self.chain.count}), or make it from the configurations"
            )
        return self._applied(x, lambda gvars: jackknife_of(gvars, self.inputs))

    def bootstrap(self, x: Any, n: int, seed: int) -> Any:
        return self._applied(x, lambda gvars: bootstrap_of(gvars, self.inputs, n, seed))

    def to_pyerrors(self, x: Any) -> Any:
        if self.chain.resampled == "bootstrap":
            raise ODEError(
                "bootstrap events do not tell each configuration's fluctuation: make the Ensemble "
                "from the configurations, or from jackknife events"
            )
        return self._applied(x, self._observables)

    def _applied(self, x: Any, convert: Callable[[np.ndarray], np.ndarray]) -> Any:
        """`convert` takes a flat array of GVars, and gives ... × GVar."""
        arrays = list(_arrays_in(x))
        make = gv.gvar_factory(self.inputs.cov)
        entries = (entry for array in arrays for entry in array.flat)
        gvars = np.array([g if isinstance(g, gv.GVar) else make(float(g), 0.0) for g in entries])
        self._require_own(gvars)
        edges = np.cumsum([array.size for array in arrays])[:-1]
        parts = zip(arrays, np.split(convert(gvars), edges, axis=-1))
        return _rebuilt(x, (part.reshape(part.shape[:-1] + a.shape)[()] for a, part in parts))

    def _require_own(self, gvars: np.ndarray) -> None:
        if not len(gvars):
            raise ODEError("x is empty: give a GVar, or an array or mapping of GVars")
        ours, foreign = dependence_of(gvars)
        chains = {inputs.origin.name for inputs in ours if inputs.origin.chain is not None}
        known = {inputs.origin.name for _, inputs in self._chains}
        same_factory = all(gvar.cov is self.inputs.cov for gvar in gvars)
        if chains - known or not same_factory or (len(foreign) and not chains):
            raise ODEError(
                "x was computed from another ensemble, from the plain samples or from a stored "
                "result: compute it from this one, as in model_average(ensemble[key]); to combine "
                "several ensembles, take the events of each from its own"
            )

    def _observables(self, gvars: np.ndarray) -> np.ndarray:
        results = np.empty(len(gvars), object)
        for place, (replicas, inputs) in enumerate(self._chains):
            chain, slopes = inputs.origin.chain, inputs.slopes(gvars)
            assert chain is not None
            deviations = chain.by_configuration(slopes, replicas.count)
            for index, row in enumerate(deviations):
                if not place:
                    results[index] = replicas.observable(gvars[index].mean, row)
                elif row.any():
                    results[index] += replicas.observable(0.0, row)
        for name, cov, slopes in self._constants(gvars):
            for index in np.flatnonzero(slopes.any(axis=1)).tolist():
                results[index] += constant_observable(name, cov, slopes[index])
        return results

    def _constants(self, gvars: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """The name, the covariance and the derivatives of each input that is on no chain."""
        ours, foreign = dependence_of(gvars)
        for inputs in ours:
            if inputs.origin.chain is None:
                for column, slopes in enumerate(inputs.slopes(gvars).T):
                    name = f"model_error_{inputs.origin.name[:8]}_{column}"
                    yield name, np.ones((1, 1)), slopes[:, None]
        if self.observables is not None:
            for name, constants in self.observables.constants.items():
                indices = dependence_of(constants)[1]
                foreign = np.setdiff1d(foreign, indices)
                yield name, self.observables.covariances[name], slopes_by(gvars, indices)
        for indices, cov in _blocks(foreign, self.inputs.cov):
            # As unit normals, since pyerrors refuses a singular covariance.
            slopes = slopes_by(gvars, indices) @ square_root(cov)
            yield f"gvar_{indices[0]}", np.eye(len(cov)), slopes


def events_of(gvars: np.ndarray, inputs: Inputs | None, options: Options) -> np.ndarray | None:
    """Event × GVar, of the kind that `errors` or `resampled` asks for; None for linear errors."""
    if options.error_method == "linear":
        return None
    if inputs is None or inputs.origin.chain is None:
        raise no_samples(options)
    if options.error_method == "jackknife":
        return jackknife_of(gvars, inputs)
    given = inputs.origin.chain.resampled == "bootstrap"
    return bootstrap_of(
        gvars, inputs, inputs.origin.count if given else options.nboot, options.seed
    )


def no_samples(options: Options) -> ODEError:
    return ODEError(
        f"errors={options.error_method!r} needs samples, which this data does not have: pass "
        "the configurations, or leave errors out"
    )


def jackknife_of(gvars: np.ndarray, inputs: Inputs) -> np.ndarray:
    return jackknife_events(gv.mean(gvars), inputs.slopes(gvars))


def bootstrap_of(gvars: np.ndarray, inputs: Inputs, n: int, seed: int) -> np.ndarray:
    """Each input besides the chain's has a random stream of its own, whatever `gvars` are."""
    chain, mean, slopes = inputs.origin.chain, gv.mean(gvars), inputs.slopes(gvars)
    assert chain is not None
    if chain.resampled == "bootstrap" and n == chain.count:
        events = mean + chain.deviations(slopes).T
    else:
        events = bootstrap_events(mean, slopes, n, seed)
    ours, foreign = dependence_of(gvars)
    for other in ours:
        if other.origin.name != inputs.origin.name:
            generator = np.random.default_rng([seed, int(other.origin.name, 16)])
            events += generator.standard_normal((n, other.origin.count)) @ other.slopes(gvars).T
    for indices, cov in _blocks(foreign, inputs.cov):
        normals = np.random.default_rng([seed, 0, indices[0]]).standard_normal((n, len(indices)))
        events += normals @ (slopes_by(gvars, indices) @ square_root(cov)).T
    return events


def _blocks(primaries: np.ndarray, cov: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The whole correlated groups that these primaries belong to, each with its covariance."""
    waiting = set(primaries.tolist())
    while waiting:
        block, new = set(), {min(waiting)}
        while new:
            block |= new
            new = {int(i) for index in new for i in correlated_primaries(index, cov)} - block
        waiting -= block
        indices = np.array(sorted(block), np.intp)
        gvars = from_slopes(np.zeros(len(indices)), np.eye(len(indices)), indices, cov)
        yield indices, gv.evalcov(gvars)


def _arrays_in(x: Any) -> Iterator[np.ndarray]:
    if isinstance(x, Mapping):
        for key in x:
            yield from _arrays_in(x[key])
        return
    array = np.array(x, object)
    kinds = gv.GVar | int | float | np.integer | np.floating
    for entry in array.flat:
        if not isinstance(entry, kinds):
            raise ODEError(
                f"x holds a {type(entry).__name__}: give a GVar, or an array or mapping of GVars, "
                "such as result.levels"
            )
    yield array


def _rebuilt(x: Any, parts: Iterator[Any]) -> Any:
    if isinstance(x, Mapping):
        return {key: _rebuilt(x[key], parts) for key in x}
    return next(parts)
