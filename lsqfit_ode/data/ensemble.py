"""Everything that was measured on the same configurations."""

from collections.abc import Hashable, Iterator, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import MissingKey, ODEError, warn_of
from ..options import Options, Period
from .chain import chain_of
from .complex_parts import ComplexParts
from .conversion import source_of
from .correlator import as_array, is_from_pyerrors, split_times
from .events import Resampler
from .gvars import current_cov
from .inputs import chain_origin, inputs_for
from .loading import SampledMapping, correlators_of, load, series_of
from .measurements import Path, describe, off_diagonal
from .numbers import real_parts
from .observables import converted
from .shifting import in_standard_form


class Ensemble(SampledMapping):
    """A mapping of correlators and matrices that were measured on the same configurations.

    All that is computed from it is correlated as the configurations say, with their
    autocorrelation. It serves wherever a mapping of correlators does.

    Parameters
    ----------
    samples : mapping
        Under each key a correlator, a matrix, a mapping of these, or one number for each sample
        such as a reweighting factor: as arrays, events or pyerrors objects. They are copied.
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
        self._samples, self._srcs = _standardised(samples, options), None
        if not isinstance(self._samples, dict) and not _is_matrix(self._samples):
            raise ODEError(
                "an Ensemble is a mapping: give the correlator a key, as in Ensemble({'pion': "
                "samples}), or use to_gvars"
            )
        leaves = dict(_leaves(self._samples, ()))
        observables = {path: leaf for path, leaf in leaves.items() if _is_from_pyerrors(leaf)}
        arrays = {path: split_times(leaves[path])[1] for path in leaves if path not in observables}
        _require_equal_counts({path: len(array) for path, array in arrays.items()})
        by_path = dict(part for path, array in arrays.items() for part in _real_rows(array, path))
        rows = list(by_path.values())
        if observables:
            self._resampler = self._with_observables(observables, rows, options)
        else:
            skipped = off_diagonal(by_path)
            searched = [samples for path, samples in by_path.items() if path not in skipped]
            chain = chain_of(searched, resampled, binsize, nconf)
            inputs = inputs_for(chain_origin(chain, rows), current_cov())
            self._resampler = Resampler(inputs, len(rows[0]))
        self._inputs = self._resampler.inputs
        warn_of(self._resampler.chain.warnings)

    def _with_observables(
        self, observables: dict[Path, Any], rows: list[np.ndarray], options: Options
    ) -> Resampler:
        """Replace pyerrors' objects by GVars. The chain is the one that most of them are on."""
        if options.resampled:
            raise ODEError(
                "resampled needs rows of events, but the data is pyerrors Obs: leave it out"
            )
        single = {path: obs for path, obs in observables.items() if is_from_pyerrors(obs, "Obs")}
        series = {
            path: series_of(correlators_of(leaf)[0], Options())
            for path, leaf in observables.items()
            if path not in single
        }
        arrays = [np.array([obs], object) for obs in single.values()]
        arrays += [one.values for members in series.values() for one in members]
        result = converted(arrays, options.binsize, current_cov(), rows)
        if not result.chains:
            raise ODEError("the Obs are on no Monte Carlo chain: pass them to an analysis directly")
        gvars = iter(result.gvars)
        for path in single:
            self._replace(path, next(gvars)[0])
        for path, members in series.items():
            members = [replace(one, kind="GVars", values=next(gvars)) for one in members]
            self._replace(path, source_of(members, Options()).data)
        replicas, inputs = result.main
        if rows:
            _require_equal_counts(
                {next(iter(observables)): replicas.count, ("an array",): len(rows[0])}
            )
        return Resampler(inputs, replicas.count, result)

    def _replace(self, path: Path, member: Any) -> None:
        if not path:
            self._samples = member
            return
        level = self._samples
        for key in path[:-1]:
            level = level[key]
        level[path[-1]] = member

    @property
    def _members(self) -> dict[Hashable, Any]:
        if isinstance(self._samples, dict):
            return self._samples
        times, matrix = split_times(self._samples)
        return {(i, j): _timed(times, matrix[:, i, j]) for i, j in np.ndindex(matrix.shape[1:3])}

    def __getitem__(self, key: Hashable) -> Any:
        if key not in self:
            raise MissingKey(key, f"{key!r} is not among the keys of this {self!r}")
        gvars = self._as_gvars(key)
        return ComplexParts(gvars) if isinstance(gvars, dict) else gvars

    def _as_gvars(self, key: Hashable) -> Any:
        member = self._members[key]
        values = split_times(member)[1]
        if isinstance(member, dict) and set(member) == {"real", "imag"} and _holds_gvars(member):
            return {part: gvars.copy() for part, gvars in member.items()}
        if isinstance(member, dict) or _is_matrix(member):
            return self._part(member)
        if _holds_gvars(values):
            return values if isinstance(values, gv.GVar) else values.copy()
        if values.ndim == 1 or values.shape[1] == 1:
            return self._resampler.mean_of(values, describe((key,)))
        return load(self._part({key: member}), Options()).data[key]

    def _part(self, samples: Any) -> "Ensemble":
        part = copy(self)
        part._samples, part._srcs = samples, None
        if isinstance(samples, dict) and all(_is_index_pair(key) for key in samples):
            part._srcs = tuple(range(1 + max(row for row, _ in samples)))
        return part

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
        chain, keys = self._resampler.chain, [repr(key) for key in self]
        if chain.resampled:
            samples = f"{chain.count} {chain.resampled} events"
        else:
            samples = f"{self._resampler.configurations} configurations, binsize = {chain.binsize}"
        shown = ", ".join(keys if len(keys) <= 8 else [*keys[:6], f"… ({len(keys)} in all)"])
        return f"Ensemble of {samples}: {shown}"

    @property
    def inputs(self) -> np.ndarray:
        return self._resampler.all_inputs()

    def jackknife(self, x: Any) -> Any:
        """The value of `x` in each jackknife event. Their scatter is the statistical error.

        There is an event for each of the N samples, and the variance is (N - 1) times that of the
        events. On an autocorrelated chain, an event leaves out the bin that starts at its sample.

        Parameters
        ----------
        x : GVar, array or mapping
            Anything computed from this ensemble. It is followed to linear order, as GVars are.

        Returns
        -------
        array or dict
            Arranged like `x`, with the events on a leading axis.
        """
        return self._resampler.jackknife(x)

    def bootstrap(self, x: Any, n: int = 1000, seed: int = 0) -> Any:
        """The same as `jackknife` for `n` bootstrap events, whose scatter is the whole error.

        Model errors, and any other GVars that `x` depends on, are drawn from their distributions.
        One seed gives the same events in every call. An ensemble that was given as `n` bootstrap
        events returns those.
        """
        if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 2:
            raise ODEError(f"n={n!r} is out of range: give the number of events, 2 or more")
        Options(seed=seed, nboot=max(n, 10))
        return self._resampler.bootstrap(x, int(n), seed)

    def to_pyerrors(self, x: Any) -> Any:
        """`x` as pyerrors' `Obs`, with the fluctuation of each configuration.

        Model errors are inputs of their own, as from `cov_Obs`. If the ensemble came from pyerrors,
        the `Obs` have its names and configuration numbers. Call `gamma_method` for their errors.
        """
        return self._resampler.to_pyerrors(x)

    def __copy__(self) -> "Ensemble":
        twin = object.__new__(Ensemble)
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, _: Any) -> "Ensemble":
        """It never changes what it holds, so copies can share that."""
        return copy(self)

    def __getstate__(self) -> None:
        raise ODEError(
            "pickle would lose the correlations of an Ensemble: store its samples, or use fit_many "
            "for work in other processes"
        )

    def _remove_gvars(self, gvlist: list[Any]) -> Any:
        """gvar's hook for `gvar.dump`, which then writes a dictionary of GVars."""
        return gv.remove_gvars(dict(self), gvlist)


def _standardised(samples: Any, options: Options) -> Any:
    """Dictionaries of copies, with standard axes, and with their times where those are known."""
    times, inner = split_times(samples)
    if not isinstance(inner, Mapping):
        standard = _standardised({None: samples}, options)
        return standard[None] if list(standard) == [None] else standard
    if not inner:
        raise ODEError("the mapping of correlators is empty: give at least one")
    if times is not None:
        options = replace(options, tdata=times)
    apart = {key: _without_times(key, member, options) for key, member in inner.items()}
    apart = {key: member for key, member in apart.items() if member is not None}
    correlators = {key: member for key, member in inner.items() if key not in apart}
    if correlators:
        correlators, options = in_standard_form(correlators, options)
    if not isinstance(correlators, Mapping):
        correlators = {None: correlators}
    members = apart | {key: _copied(key, member, options) for key, member in correlators.items()}
    return {key: members[key] for key in (*inner, *members) if key in members}


def _without_times(key: Hashable, member: Any, options: Options) -> Any:
    """A nested mapping, or one number for each sample. None for a correlator or a matrix."""
    if isinstance(split_times(member)[1], Mapping):
        inner = {name: options.for_member(name, (key,)) for name in ("tp", "tdata")}
        return _standardised(member, replace(options, **inner))
    if is_from_pyerrors(member, "Obs"):
        return member
    if _is_from_pyerrors(member) or split_times(member)[0] is not None:
        return None
    shape = getattr(member, "shape", None) or as_array(member, describe((key,)), True).shape
    if len(shape) == 1 or shape[1:] == (1,):
        return _checked_copy(key, member)
    return None


def _copied(key: Hashable, member: Any, options: Options) -> Any:
    times, values = split_times(member)
    if times is None:
        times = options.for_member("tdata", (key,))
    if isinstance(values, Mapping):
        return {inner: _timed(times, element) for inner, element in values.items()}
    return _timed(times, values if _is_from_pyerrors(values) else _checked_copy(key, values))


def _checked_copy(key: Hashable, values: Any) -> np.ndarray:
    name = describe(() if key is None else (key,))
    array = np.array(as_array(values, name, any_axes=True))
    if _holds_gvars(array):
        raise ODEError(f"{name} is GVars already: an Ensemble needs the samples behind them")
    return array


def _timed(times: Any, values: Any) -> Any:
    return values if times is None else (np.array(times), values)


def _leaves(samples: Any, path: Path) -> Iterator[tuple[Path, Any]]:
    if isinstance(samples, dict):
        for key, member in samples.items():
            yield from _leaves(member, (*path, key))
    else:
        yield path, samples


def _real_rows(array: np.ndarray, path: Path) -> Iterator[tuple[Path, np.ndarray]]:
    """Each real correlator in it, as sample × time, under a path of its own."""
    parts = [part.doubles for part in real_parts(array, describe(path))]
    if array.ndim == 4:
        for i, j in np.ndindex(array.shape[1:3]):
            for index, part in enumerate(parts):
                yield (*path, (i, j), index), part[:, i, j]
    else:
        for index, part in enumerate(parts):
            yield (*path, index), part.reshape(len(part), -1)


def _require_equal_counts(counts: dict[Path, int]) -> None:
    paths = list(counts)
    for path in paths[1:]:
        if counts[path] != counts[paths[0]]:
            raise ODEError(
                f"{describe(paths[0])} and {describe(path)} have {counts[paths[0]]} and "
                f"{counts[path]} samples: cut all to the configurations that they share, or make "
                "an Ensemble for each if they are independent"
            )


def _is_matrix(member: Any) -> bool:
    values = split_times(member)[1]
    return getattr(values, "ndim", 0) == 4 or (is_from_pyerrors(values, "Corr") and values.N > 1)


def _is_index_pair(key: Hashable) -> bool:
    return isinstance(key, tuple) and len(key) == 2 and all(isinstance(i, int) for i in key)


def _is_from_pyerrors(member: Any) -> bool:
    values = split_times(member)[1]
    if isinstance(values, list | tuple) or getattr(values, "dtype", None) == np.dtype(object):
        values = next((entry for entry in values if entry is not None), None)
    return any(is_from_pyerrors(values, name) for name in ("Corr", "Obs", "CObs"))


def _holds_gvars(values: Any) -> bool:
    if isinstance(values, dict):
        values = next(iter(values.values()))
    if isinstance(values, np.ndarray):
        values = values.flat[0]
    return isinstance(values, gv.GVar)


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
    """Any input of `initial_fit` as GVars, all at once. For many correlators, use an `Ensemble`.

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
