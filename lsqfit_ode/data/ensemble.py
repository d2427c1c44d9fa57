"""Everything that was measured on the same configurations."""

import weakref
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import count
from numbers import Real
from typing import Any

import gvar as gv
import numpy as np

from ..dumping import DumpedAsDict, recast
from ..exceptions import MissingKey, ODEError, warn_of
from ..ode.linalg import all_finite
from ..options import Options, Path, Period, is_integer, leaves_of, mapped, member_at, values_of
from ..undocumented import OperandOfGVar
from .chain import jackknife_events
from .configurations import Sampling, labels_of, numbered, samplings_of
from .correlator import (
    Series,
    as_array,
    elements_of,
    from_parts,
    holds_observables,
    is_from_pyerrors,
    is_whole_matrix,
    real_parts,
    rounding_of,
    split_times,
    with_times,
)
from .events import bootstrap_of
from .inputs import Inputs, as_gvars, chains_behind, dependence_of
from .loading import SampledMapping, correlators_of, in_standard_form, load, series_of, source_of
from .measurements import describe, is_pair, nest, path_of
from .observables import converted, observables_of

SHOWN = 8
"""At most so many keys are listed, or warned of."""

_LIVING: weakref.WeakKeyDictionary[Sampling, set[str]] = weakref.WeakKeyDictionary()
"""This table holds the chain of each ensemble that is in use, with the digests of its members."""


class Ensemble(SampledMapping):
    """A mapping of correlators and matrices that were measured on the same configurations.

    All that is computed from it is correlated as the configurations say, with their
    autocorrelation. It serves wherever a mapping of correlators does.

    Parameters
    ----------
    samples : mapping
        Under each key a correlator, a matrix, a mapping of these, or one number for each sample
        such as a reweighting factor: as arrays, events or pyerrors objects. They are copied.
        `Obs`, and arrays from `read`, may be on different configurations of one chain.
    tdata, resampled, binsize, nconf, tsrc, tp, axes
        As for `to_gvars`.

    Attributes
    ----------
    ensemble[key]
        A correlator as an array of GVars, a single number as a GVar, and a matrix or a mapping as
        an `Ensemble` of its members. Each is data for any analysis.
    inputs : array of GVars
        Those behind the statistical error, for `gvar.fmt_errorbudget` and `partialsdev`.
    """

    def __init__(
        self,
        samples: Any,
        *,
        tdata: Any = None,
        resampled: str | None = None,
        binsize: int | None = None,
        nconf: int | None = None,
        tsrc: Any = None,
        tp: Period = "auto",
        axes: str | None = None,
    ) -> None:
        options = Options(
            tdata=tdata,
            resampled=resampled,
            binsize=binsize,
            nconf=nconf,
            tsrc=tsrc,
            tp=tp,
            axes=axes,
        )
        if isinstance(samples, Ensemble):
            raise ODEError("this is an Ensemble already: use it as it is, or pass its samples")
        if samples is None:
            raise ODEError("samples is None: give a mapping, as in Ensemble({'pion': samples})")
        if isinstance(samples, Mapping):
            options.check_keys(list(samples))
        standard = _standardised(samples, options)
        if not isinstance(standard, dict) and not is_whole_matrix(standard):
            raise ODEError(
                "an Ensemble is a mapping: give the correlator a key, as in Ensemble({'pion': "
                "samples}), or use to_gvars"
            )
        leaves = dict(leaves_of(standard))
        self._samplings, self._reweighted = _put_on_chains(leaves, options)
        self._samples = nest(list(leaves), list(leaves.values()))
        self._inputs = self._samplings[0].inputs
        for sampling in self._samplings:
            warn_of([*sampling.inputs.chain.warnings, *sampling.warnings, *_repeats(sampling)])

    @property
    def _members(self) -> dict[Hashable, Any]:
        times, samples = split_times(self._samples)
        if isinstance(samples, dict):
            return samples
        return mapped(partial(with_times, times), elements_of(samples))

    def __getitem__(self, key: Hashable) -> Any:
        if key not in self:
            raise MissingKey(key, f"{key!r} is not among the keys of this {self!r}")
        member = self._members[key]
        is_complex = isinstance(member, dict) and set(member) == {"real", "imag"}
        if _holds_gvars(member["real"] if is_complex else member):
            gvars = mapped(lambda part: 1 * part, member)  # The user may change this copy.
        elif isinstance(member, dict) or is_whole_matrix(member):
            return self._part(member)
        else:
            gvars = _gvars_of((key,), member, self._inputs)
        return ComplexParts(gvars) if isinstance(gvars, dict) else gvars

    def _part(self, samples: Any) -> "Ensemble":
        is_matrix = isinstance(samples, dict) and all(
            is_pair(key) and all(isinstance(index, int) for index in key) for key in samples
        )
        return recast(self, Ensemble, _samples=samples, _by_index=is_matrix)

    def __contains__(self, key: object) -> bool:
        return key in self._members

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    # A Mapping would compare its members, which are arrays.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        chain = self._inputs.chain
        keys = [repr(key) for key in self]
        if chain.resampled:
            samples = f"{chain.length} {chain.resampled} events"
        else:
            samples = f"{chain.length} configurations, binsize = {chain.binsize}"
        more = f", … ({len(keys)} in all)" if len(keys) > SHOWN else ""
        return f"Ensemble of {samples}: {', '.join(keys[:SHOWN])}{more}"

    @property
    def inputs(self) -> np.ndarray:
        return np.concatenate([sampling.inputs.gvars for sampling in self._samplings])

    def jackknife(self, x: Any) -> Any:
        """Return the value of `x` in each jackknife event. Their scatter is the statistical error.

        There is an event for each of the N samples, and the variance is (N - 1) times that of the
        events. On an autocorrelated chain, an event leaves out the bin that starts at its sample.
        If `x` depends on a second chain, the events of all chains follow each other.

        Parameters
        ----------
        x : GVar, array or mapping
            Anything computed from this ensemble. It is followed to linear order, as GVars are.

        Returns
        -------
        array or dict
            Arranged like `x`, with the events on a leading axis.
        """
        if self._inputs.chain.resampled == "bootstrap":
            raise ODEError(
                "an ensemble of bootstrap events has no jackknife events: use bootstrap(x, n="
                f"{self._inputs.chain.count}), or make it from the configurations"
            )

        def events(gvars: np.ndarray) -> np.ndarray:
            other_chains = set(chains_behind(gvars)) - {self._inputs}
            samplings = self._samplings if other_chains else self._samplings[:1]
            slopes = np.hstack([sampling.inputs.slopes(gvars) for sampling in samplings])
            return jackknife_events(gv.mean(gvars), slopes)

        return self._applied(x, events)

    def bootstrap(self, x: Any, n: int = 1000, seed: int = 0) -> Any:
        """Return the value of `x` in `n` bootstrap events. Their scatter is the whole error.

        Model errors, and any other GVars that `x` depends on, are drawn from their distributions.
        One seed gives the same events in every call. An ensemble that was given as `n` bootstrap
        events returns those.
        """
        if not is_integer(n) or n < 2:
            raise ODEError(f"n={n!r} is out of range: give the number of events, 2 or more")
        Options(seed=seed, nboot=max(n, Options.nboot))
        return self._applied(x, lambda gvars: bootstrap_of(gvars, self._inputs, int(n), seed))

    def to_pyerrors(self, x: Any) -> Any:
        """Return `x` as pyerrors' `Obs`, with the fluctuation of each configuration.

        Model errors are inputs of their own, as from `cov_Obs`. If the ensemble came from pyerrors,
        the `Obs` have its names and configuration numbers. Call `gamma_method` for their errors.
        """
        if self._inputs.chain.resampled == "bootstrap":
            raise ODEError(
                "bootstrap events do not tell each configuration's fluctuation: make the Ensemble "
                "from the configurations, or from jackknife events"
            )
        return self._applied(x, lambda g: observables_of(g, self._samplings, self._reweighted))

    def _applied(self, x: Any, convert: Callable[[np.ndarray], np.ndarray]) -> Any:
        """Arrange like `x` what `convert` makes of its GVars, which lie along the last axis."""
        entries = [entry for leaf in values_of(x) for entry in np.array(leaf, object).flat]
        for entry in entries:
            if not isinstance(entry, gv.GVar | Real):
                raise ODEError(
                    f"x holds a {type(entry).__name__}: give a GVar, or an array or mapping of "
                    "GVars, such as result.levels"
                )
        if not entries:
            raise ODEError("x is empty: give a GVar, or an array or mapping of GVars")
        gvars = as_gvars(entries, self._inputs.cov)
        chains = set(chains_behind(gvars))
        known = {one.inputs for one in self._samplings}
        same_factory = all(gvar.cov is self._inputs.cov for gvar in gvars)
        if chains - known or not same_factory or (not chains and len(dependence_of(gvars)[1])):
            raise ODEError(
                "x was computed from another ensemble, from the plain samples or from a stored "
                "result: compute it from this one, as in model_average(ensemble[key]); to combine "
                "several ensembles, take the events of each from its own"
            )
        values = convert(gvars)
        places = count()

        def next_values(leaf: Any) -> Any:
            own = np.fromiter(places, int, np.size(leaf))
            return values.take(own.reshape(np.shape(leaf)), axis=-1)

        return mapped(next_values, x)

    def __deepcopy__(self, _: Any = None) -> "Ensemble":
        """An ensemble never changes what it holds, so copies can share that."""
        return recast(self, Ensemble)

    __copy__ = __deepcopy__

    def __getstate__(self) -> None:
        raise ODEError(
            "pickle would lose the correlations of an Ensemble: store its samples, or use fit_many "
            "for work in other processes"
        )

    def _remove_gvars(self, gvlist: list[Any]) -> Any:
        """`gvar.dump` calls this, and then writes a dictionary of GVars."""
        return gv.remove_gvars(dict(self), gvlist)


def _standardised(samples: Any, options: Options) -> Any:
    """Return dictionaries of copies, with standard axes, and their times where known."""
    times, inner = split_times(samples)
    if not isinstance(inner, Mapping):
        standard = _standardised({None: samples}, options)
        return standard.get(None, standard)
    if not inner:
        raise ODEError("the mapping of correlators is empty: give at least one")
    if times is not None:
        options = replace(options, tdata=times)
    members = {}
    correlators = {}
    for key, member in inner.items():
        if isinstance(split_times(member)[1], Mapping):
            own = {name: options.for_member(name, (key,)) for name in ("tp", "tdata")}
            members[key] = _standardised(member, replace(options, **own))
        elif _is_scalar(member, (key,)):
            members[key] = _copied(key, None, member)
        else:
            correlators[key] = member
    if correlators:
        standard, options = in_standard_form(correlators, options)
        for key, member in standard.items():
            tdata = options.for_member("tdata", (key,))
            members[key] = mapped(partial(_copied, key, tdata), member)
    return {key: members[key] for key in (*inner, *members) if key in members}


def _is_scalar(member: Any, path: Path) -> bool:
    """Return whether the member is one number for each sample."""
    if split_times(member)[0] is not None or _is_from_pyerrors(member):
        return is_from_pyerrors(member, "Obs")
    shape = getattr(member, "shape", None) or as_array(member, describe(path), True).shape
    return shape[1:] in ((), (1,))


def _copied(key: Hashable, tdata: Any, member: Any) -> Any:
    """Return a copy of the member, with its own times or else `tdata`."""
    times, values = split_times(member)
    if not _is_from_pyerrors(values):
        name = describe(path_of(key))
        values = numbered(np.array(as_array(values, name, any_axes=True)), labels_of(values))
        if _holds_gvars(values):
            raise ODEError(f"{name} is GVars already: an Ensemble needs the samples behind them")
    times = tdata if times is None else times
    return values if times is None else (np.array(times), values)


def _put_on_chains(leaves: dict[Path, Any], options: Options) -> tuple[list[Sampling], bool]:
    """Return the chains, and whether any `Obs` is reweighted. The leaves are changed in place.

    Arrays on the first chain are padded to all its configurations, and all else becomes GVars.
    """
    arrays, labels, observables, series = {}, {}, {}, {}
    for path, leaf in leaves.items():
        values = split_times(leaf)[1]
        if is_from_pyerrors(values, "Obs"):
            observables[path] = np.array([values], object)
        elif _is_from_pyerrors(values):
            series[path] = _series_of(path, leaf)
            observables |= {one.channel.path: one.given for one in series[path]}
        else:
            arrays[path] = _as_numbers(values, path)
            labels[path] = labels_of(values)
    if observables:
        gvars, samplings = converted(observables, options, arrays, of_ensemble=True)
        if not samplings:
            raise ODEError("the Obs are on no Monte Carlo chain: pass them to an analysis directly")
        leaves |= {path: gvars[path][0] for path in gvars if path in leaves}
        for path, parts in series.items():
            for one in parts:
                one.kind = "GVars"
                one.given = gvars[one.channel.path]
            leaves[path] = member_at(source_of(parts, Options()).data, path)
    else:
        samplings = samplings_of(arrays, labels, options)
        for sampling in samplings:
            sampling.take_inputs(of_ensemble=True)
    for sampling in samplings:
        for path in sampling.samples.keys() & arrays:
            if (rows := sampling.padded(path)) is not arrays[path]:
                leaves[path] = with_times(split_times(leaves[path])[0], rows)
            if sampling is not samplings[0]:
                leaves[path] = _gvars_of(path, leaves[path], sampling.inputs)
    return samplings, any(obs.reweighted for one in observables.values() for obs in one)


def _repeats(sampling: Sampling) -> list[str]:
    """Warn of members that copy each other, or that another ensemble has with other inputs."""
    warnings = []
    first: dict[tuple[str, ...], Path] = {}
    for path, digests in sampling.digests.items():
        twin = first.setdefault(digests, path)
        # The transposes of a symmetrised matrix are equal on purpose.
        if digests and sorted(str(twin)) != sorted(str(path)):
            warnings.append(
                f"{describe(path)} has the very same samples as {describe(twin)}: check that the "
                "right data was loaded"
            )
    inputs = sampling.inputs
    own = set().union(*first)
    for other, theirs in list(_LIVING.items()):
        on_purpose = other.chain.given_binsize or inputs.chain.given_binsize
        independent = other.inputs != inputs and other.inputs.cov is inputs.cov
        if own & theirs and independent and not on_purpose:
            warnings.append(
                "another Ensemble has some of these samples, but needs other bins or belongs with "
                "a third, so the results of the two count as independent: take all from one"
            )
    _LIVING[sampling] = own
    return list(dict.fromkeys(warnings))[-SHOWN:]


def _gvars_of(path: Path, member: Any, inputs: Inputs) -> Any:
    """Return the samples of a member as GVars on these inputs."""
    if not _is_scalar(member, path):
        return member_at(source_of(_series_of(path, member), Options(), inputs).data, path)
    parts = np.array(real_parts(member.reshape(-1, 1), describe(path)), float)
    if not all_finite(parts):
        raise ODEError(f"{describe(path)} is NaN or infinite in a sample: mend or remove that one")
    means = [inputs.means_of(part).reshape(member.shape[1:])[()] for part in parts]
    return means[0] if len(means) == 1 else dict(zip(("real", "imag"), means))


def _series_of(path: Path, member: Any) -> list[Series]:
    correlators = correlators_of(member)[0]
    return series_of({(*path, *inner): one for inner, one in correlators.items()}, Options())


def _as_numbers(array: np.ndarray, path: Path) -> Any:
    if array.dtype.kind in "iufc":
        return array
    parts = real_parts(array, describe(path))
    for part in parts:
        rounding_of(part)  # Too many digits are refused at once, not when the member is used.
    return from_parts(parts)


def _is_from_pyerrors(values: Any) -> bool:
    is_listed = isinstance(values, list | tuple) or getattr(values, "dtype", None) == "O"
    return is_from_pyerrors(values, "Corr") or holds_observables(values if is_listed else [values])


def _holds_gvars(values: Any) -> bool:
    return isinstance(values.flat[0] if isinstance(values, np.ndarray) else values, gv.GVar)


class ComplexParts(DumpedAsDict, metaclass=OperandOfGVar):
    """gvar has no complex numbers, so `{"real": …, "imag": …}` gets their slices and arithmetic."""

    # NumPy then leaves an array on the left to the reflected operators below.
    __array_ufunc__ = None

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str):
            return super().__getitem__(index)
        return ComplexParts(real=self["real"][index], imag=self["imag"][index])

    def __add__(self, other: Any) -> "ComplexParts":
        real, imag = _parts(other)
        return ComplexParts(real=self["real"] + real, imag=self["imag"] + imag)

    def __mul__(self, other: Any) -> "ComplexParts":
        (a, b), (c, d) = _parts(self), _parts(other)
        return ComplexParts(real=a * c - b * d, imag=a * d + b * c)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "ComplexParts":
        return self * -1

    def __sub__(self, other: Any) -> "ComplexParts":
        return -(-self + other)

    def __rsub__(self, other: Any) -> "ComplexParts":
        return -self + other

    def __truediv__(self, other: Any) -> "ComplexParts":
        return self * _inverse(other)

    def __rtruediv__(self, other: Any) -> "ComplexParts":
        return _inverse(self) * other


def _parts(value: Any) -> tuple[Any, Any]:
    if isinstance(value, Mapping):
        return value["real"], value["imag"]
    if np.iscomplexobj(value):
        return np.real(value), np.imag(value)
    return value, 0.0


def _inverse(value: Any) -> ComplexParts:
    real, imag = _parts(value)
    norm = real**2 + imag**2
    return ComplexParts(real=real / norm, imag=-imag / norm)


def to_gvars(
    data: Any,
    *,
    tdata: Any = None,
    resampled: str | None = None,
    binsize: int | None = None,
    nconf: int | None = None,
    tsrc: Any = None,
    tp: Period = "auto",
    axes: str | None = None,
) -> Any:
    """Return any input of `initial_fit` as GVars. For many correlators, use an `Ensemble`.

    Whatever is computed from the GVars still has its samples, and analyses of them are correlated
    with each other. An array keeps its times until it is sliced. `tp` only serves the shift to
    `tsrc`.

    Returns
    -------
    array of GVars, or a dict of them
        A complex correlator becomes `{"real": …, "imag": …}`; a missing slice is NaN.
    """
    options = Options(
        tdata=tdata, resampled=resampled, binsize=binsize, nconf=nconf, tsrc=tsrc, tp=tp, axes=axes
    )
    source = load(data, options, large=True)
    warn_of(source.measurements.warnings)
    return source.data
