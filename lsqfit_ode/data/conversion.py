"""From the real series of any input to a `Source`: samples, GVars, Obs or exact numbers."""

from dataclasses import replace

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from ..limits import MAX_VALUES
from ..options import Options
from .chain import Chain, chain_of
from .copied_halves import COPIED_HALF, with_copies_identified
from .correlator import Series
from .gvars import current_cov
from .inputs import Inputs, chain_origin, dependence_of, inputs_for
from .measurements import Channel, Measurements, describe, off_diagonal, require_dense
from .observables import converted
from .samples import fewest_samples, from_samples, recovered
from .source import Source

LARGEST = 1e120
"""Of the size of the data, and its inverse. Variances and their products must stay doubles."""

_UNCORRELATED = (
    "the GVars are uncorrelated: if they come from the same configurations, these errors are too "
    "small, so pass the samples"
)


def source_of(series: list[Series], options: Options, inputs: Inputs | None = None) -> Source:
    """`inputs` are those of the ensemble that the series are taken from, if any."""
    if inputs is not None and len({one.kind for one in series}) > 1:
        series = [_as_gvars(one, inputs) if one.kind == "samples" else one for one in series]
    _check_compatible(series)
    channels, kind = _channels(series), series[0].kind
    if kind == "pyerrors Obs":
        _refuse_sample_options(replace(options, binsize=None), kind)
        gvars = converted([one.values for one in series], options.binsize, current_cov()).gvars
        source = _from_gvars(channels, np.concatenate(gvars), replace(options, binsize=None))
    elif kind == "GVars":
        source = _from_gvars(channels, np.concatenate([one.values for one in series]), options)
    else:
        source = _from_numbers(series, channels, options, inputs)
    missing = [text for one in series for text in one.warnings][:1]
    warnings = (*missing, *source.measurements.warnings)
    source.measurements = replace(source.measurements, warnings=warnings)
    return source


def _as_gvars(series: Series, inputs: Inputs) -> Series:
    return replace(series, kind="GVars", values=source_of([series], Options(), inputs).gvars)


def _channels(series: list[Series]) -> tuple[Channel, ...]:
    starts = np.cumsum([0] + [len(one.times) for one in series])
    return tuple(
        Channel(
            one.path,
            one.times,
            int(start),
            one.padding,
            one.complex_part,
            one.extent,
            one.ends_in_zero,
            one.warnings,
        )
        for one, start in zip(series, starts)
    )


def _from_numbers(
    series: list[Series], channels: tuple[Channel, ...], options: Options, inputs: Inputs | None
) -> Source:
    values = np.ascontiguousarray(np.concatenate([one.values for one in series], axis=-1))
    if max(values.max(), -values.min()) > LARGEST:
        raise ODEError(f"the data exceeds {LARGEST:g}, where variances overflow: rescale it")
    if series[0].kind == "exact numbers":
        _refuse_sample_options(options, "exact numbers")
        require_dense(values.size)
        measurements = Measurements(channels, values[0], np.zeros((values.size, values.size)))
    else:
        if inputs is None:
            correlators = [one.values for one in series]
            skipped = off_diagonal(one.path for one in series)
            searched = [one.values for one in series if one.path not in skipped]
            chain = chain_of(searched, options.resampled, options.binsize, options.nconf)
            inputs = inputs_for(chain_origin(chain, correlators), current_cov())
        measurements = from_samples(channels, values, _settled_chain(inputs, options))
    precise = None
    if any(one.precise is not None for one in series):
        parts = [one.values if one.precise is None else one.precise for one in series]
        precise = np.concatenate(parts, axis=-1, dtype=object)
    rounding = max(one.rounding for one in series)
    return Source(replace(measurements, precise=precise, rounding=rounding), inputs)


def _from_gvars(channels: tuple[Channel, ...], entries: np.ndarray, options: Options) -> Source:
    factories = {id(g.cov): g.cov for g in entries if isinstance(g, gv.GVar)}
    if len(factories) > 1:
        raise ODEError("the data holds GVars from both sides of a switch_gvar: remake one part")
    make = gv.gvar_factory(*factories.values())
    gvars = np.array([g if isinstance(g, gv.GVar) else make(g, 0.0) for g in entries])
    with np.errstate(all="ignore"):
        with_samples = recovered(channels, gvars)
    if with_samples is not None and options.nconf in (None, with_samples[0].count):
        _settled_chain(with_samples[1], options)
        return Source(*with_samples, gvars)
    _refuse_sample_options(options, "GVars")
    require_dense(len(gvars))
    notes = []
    if (identified := with_copies_identified(gvars, channels)) is not None:
        notes.append(COPIED_HALF)
    with np.errstate(all="ignore"):
        cov = gv.evalcov(gvars)
    if not np.isfinite(cov).all():
        raise ODEError("the data has a NaN or infinite error: mend that entry, or rescale it")
    if cov.any() and np.count_nonzero(cov) == np.count_nonzero(np.diag(cov)):
        notes.append(_UNCORRELATED)
    if identified is not None:
        gvars, cov = identified, gv.evalcov(identified)
    chains = [inputs.origin.chain for inputs in dependence_of(gvars)[0]]
    warnings = dict.fromkeys(text for chain in chains if chain for text in chain.warnings)
    measurements = Measurements(
        channels,
        gv.mean(gvars),
        cov,
        options.nconf or fewest_samples(gvars),
        warnings=tuple(warnings),
        notes=tuple(notes),
    )
    return Source(measurements, gvars=gvars)


def _settled_chain(inputs: Inputs, options: Options) -> Chain:
    """All results of an ensemble share its bins, or their differences would not cancel."""
    chain = inputs.origin.chain
    assert chain is not None
    binsize = chain.binsize or 1
    for name, used in (("binsize", binsize), ("resampled", chain.resampled)):
        if getattr(options, name) not in (None, used):
            raise ODEError(
                f"{name}={getattr(options, name)!r} comes too late, since the ensemble was made "
                f"with {name}={used!r}: give it to Ensemble or to_gvars, with the samples"
            )
    return chain


def _refuse_sample_options(options: Options, kind: str) -> None:
    if options.resampled:
        raise ODEError(f"resampled needs rows of events, but the data is {kind}: leave it out")
    if options.binsize not in (None, 1):
        raise ODEError(f"binsize needs configurations, but the data is {kind}: leave it out")


def _check_compatible(series: list[Series]) -> None:
    first = series[0]
    for other in series[1:]:
        names = f"{describe(first.path)} and {describe(other.path)}"
        if other.kind != first.kind:
            raise ODEError(
                f"{names} are {first.kind} and {other.kind}: give all in one form, so that their "
                "correlations are known"
            )
        if first.kind == "samples" and len(other.values) != len(first.values):
            raise ODEError(
                f"{names} have {len(first.values)} and {len(other.values)} samples: give the same "
                "configurations for all, or convert each with to_gvars if they are independent"
            )
        if not np.isclose(other.times[1] - other.times[0], first.times[1] - first.times[0]):
            raise ODEError(f"{names} have different time steps: thin them to a common step")
    if sum(one.values.size for one in series) > MAX_VALUES:
        raise ODEError(f"the data has more than the limit of {MAX_VALUES} values: bin it first")
