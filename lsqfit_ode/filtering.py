"""Remove states of known mass from a correlator (the appendix of arXiv:1907.09926)."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import gvar as gv
import numpy as np

from .data.layout import load_with_layout
from .data.measurements import DOUBLE_ROUNDING, Measurements, describe, in_a_row, nest
from .data.points import Symmetry
from .data.relinking import independent, may_share_samples, relinked
from .data.source import Source
from .exceptions import ODEError, warn_of
from .fit.fitter import settle_symmetry
from .ode.annihilator import KnownState, applied
from .ode.arithmetic import arithmetic_with
from .ode.tolerances import TINY
from .options import Options, Period
from .results.filtered import Filter, centre
from .results.states import State

_FEWEST_SLICES = 3
"""The filter must leave two slices for a state, and one to check it."""

_HEAVIEST = 50.0
"""Masses that add up to more than this, in inverse time steps, must be in another unit."""

_WORST_ROUNDING = 1e-11
"""Beyond this relative rounding error, what a filter leaves of exact data is no longer exact."""

_UNLINKED = (
    "the masses may have been fitted to these samples, but their GVars are uncorrelated with the "
    "data, so the errors cannot be trusted: put the samples into one Ensemble or one call of "
    "to_gvars, and both fit and filter its members"
)


def filter_states(
    data: Any,
    masses: Any = (),
    *,
    oscillating: Any = (),
    tp: Period = "auto",
    symmetric: bool | None = None,
    tdata: Any = None,
    resampled: str | None = None,
    binsize: int | None = None,
    nconf: int | None = None,
    srcs: Sequence[Any] | None = None,
    keyfmt: str = "{s1}{s2}",
    tsrc: Any = None,
    axes: str | None = None,
    snks: Sequence[Any] | None = None,
) -> Any:
    """Return the correlator without the given states, whatever their amplitudes.

    Each mass M replaces C(t) by C(t + 1) + C(t - 1) - 2 cosh(M) C(t), which removes its forward
    and its backward signal, and costs one time slice at each end.

    Parameters
    ----------
    data
        As for `initial_fit`. All members of a mapping get the same filter.
    masses : number, GVar or State, or a sequence of them
        Repeat a mass for a multiple pole. A member of `Spectrum.states` brings its multiplicity,
        frequency and oscillation. Errors are carried into the result, with their correlations;
        decimal strings and mpmath numbers keep their digits.
    oscillating : number or GVar, or a sequence of them
        The masses of oscillating states.
    tp, symmetric, tdata, resampled, binsize, nconf, srcs, keyfmt, tsrc, axes, snks
        As for `initial_fit`. The result remembers them.

    Returns
    -------
    array of GVars, or a dict of them
        Indexed like `data`, with NaN for the slices that were lost. `initial_fit`, `refine`,
        `scan` and `model_average` report the amplitudes of the original data for it. A slice or
        a copy is a plain correlator, with amplitudes that the filter has rescaled.
    """
    # This function's `oscillating` lists masses, and is not the option of that name.
    options = Options.among(locals() | {"oscillating": None})
    states = [*_known_states(masses, False), *_known_states(oscillating, True)]
    source, layout = load_with_layout(data, options)
    options = source.completed(options)
    measured = source.measurements
    _check(states, measured)
    symmetry, warning_texts = settle_symmetry(measured, layout, options)
    states, unlinked = _linked(states, source)
    digits = int(-math.log10(measured.rounding)) + 20
    removal = Filter(tuple(states), measured.step, digits)
    filtered = _filtered(source, removal)
    earlier = source.restore.states if source.restore else ()
    filtered.restore = replace(removal, states=(*earlier, *states))
    filtered.implied |= _implied(filtered.measurements, symmetry, options)
    warn_of([*warning_texts, *unlinked])
    return filtered.data


def _known_states(given: Any, oscillating: bool) -> list[KnownState]:
    if hasattr(given, "masses"):
        raise ODEError(
            "masses is a whole result: choose the states to remove, such as spectrum.masses[1:] "
            "or spectrum.states[:1]"
        )
    states = []
    for item in np.asarray(given, dtype=object).ravel():
        if not isinstance(item, State):
            states.append(KnownState(_checked_mass(item), oscillating))
            continue
        frequency = item.frequency if gv.mean(item.frequency) else None
        state = KnownState(_checked_mass(item.mass), item.oscillating, frequency)
        states += [state] * item.multiplicity
    return states


def _checked_mass(mass: Any) -> Any:
    try:
        value = float(centre(mass))
    except (TypeError, ValueError):
        value = math.nan
    error = mass.sdev if isinstance(mass, gv.GVar) else 0.0
    # A fitted zero mass may come out slightly negative.
    if not (math.isfinite(value + error) and value >= -3 * error - 1e-9):
        raise ODEError(f"{mass!r:.40} is no mass: give a number or a GVar, zero or above")
    return value if isinstance(mass, int | float | np.number) else mass


def _check(states: list[KnownState], measured: Measurements) -> None:
    if not states:
        raise ODEError("there is no state to remove: give masses or oscillating")
    if sum(float(centre(state.mass)) for state in states) * measured.step > _HEAVIEST:
        raise ODEError("the masses are too heavy to filter: give them in the inverse unit of time")
    reach = sum(1 if state.frequency is None else 2 for state in states)
    for channel in measured.channels:
        if len(channel.times) - 2 * reach < _FEWEST_SLICES:
            raise ODEError(
                f"the filter takes {2 * reach} time slices, and {describe(channel.path)} has only "
                f"{len(channel.times)}: remove fewer states"
            )
        if any(state.oscillating for state in states) and (channel.times % 1).any():
            raise ODEError("an oscillating state needs whole times: give tdata in lattice units")


def _linked(states: list[KnownState], source: Source) -> tuple[list[KnownState], list[str]]:
    """Masses that were fitted to another conversion of these samples get tied to this one."""
    table = np.array(states, dtype=object)
    uncertain = np.vectorize(isinstance)(table, gv.GVar)
    fitted = table[uncertain]
    measured = source.measurements
    if not len(fitted) or measured.exact:
        return states, []
    # The most precise entries stand for the data: all of them would make a large covariance.
    precision = abs(measured.mean) / np.where(measured.sdev > 0, measured.sdev, np.inf)
    data = source.gvars[np.argsort(-precision)[:8]]
    if not independent(fitted, data):
        return states, []
    values = relinked(fitted, source)
    if values is None:
        return states, [_UNLINKED] if may_share_samples(fitted, data) else []
    table[uncertain] = values
    return [KnownState(*row) for row in table], []


def _filtered(source: Source, removal: Filter) -> Source:
    """The errors of the masses are in the GVars, and so in all results, but not in the weights.

    A fit that could move the filter could trade any state for a removed one, and would get lost.
    """
    measured = source.measurements
    uncertain = removal.stencil()
    stencil = gv.mean(uncertain)

    def through(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        parts = [applied(weights, values[..., channel.span]) for channel in measured.channels]
        return np.concatenate(parts, axis=-1)

    mean = through(stencil, measured.mean)
    precise = None
    rows = through(stencil, measured.rows) if measured.rows is not None else None
    if measured.precise is not None:
        with arithmetic_with(removal.digits) as arithmetic:
            exact = through(removal.stencil(arithmetic), arithmetic.convert(measured.precise))
            mean = (exact.sum(axis=0) / len(exact)).astype(float)
            precise = arithmetic.export(exact)
            rows = exact.astype(float) if measured.resampled else rows
    gvars = through(uncertain, source.gvars)
    cov = through(stencil, through(stencil, measured.cov).T)
    reach = len(stencil) // 2
    channels = [
        replace(
            one,
            times=one.times[reach:-reach],
            padding=(one.padding[0] + reach, one.padding[1] + reach),
        )
        for one in measured.channels
    ]
    measurements = replace(
        measured,
        channels=in_a_row(channels),
        mean=mean,
        cov=(cov + cov.T) / 2,
        rows=rows,
        precise=precise,
        partial_cov=measured.partial_cov or any(gv.sdev(uncertain)),
    )
    rounding = measured.rounding
    if precise is None or any(isinstance(state.mass, float | gv.GVar) for state in removal.states):
        rounding = max(rounding, DOUBLE_ROUNDING)
    noise = rounding * through(abs(stencil), abs(measured.mean))
    measurements, implied = _above_rounding(measurements, noise)
    filtered = Source(measurements, source.inputs, gvars - gv.mean(gvars) + mean)
    filtered.by_index = source.by_index
    filtered.implied = implied
    return filtered


def _above_rounding(
    measured: Measurements, noise: np.ndarray
) -> tuple[Measurements, dict[str, Any]]:
    """The terms of the filter cancel, but their rounding errors do not.

    Without a light state, the tail of exact data can be nothing else; a tmax keeps it out.
    """
    if not (abs(measured.mean) > 100 * noise).any():
        raise ODEError("nothing is left of the data without these states: remove fewer")
    if not measured.exact and measured.precise is None:
        return measured, {}
    worst = measured.rounding
    limits = []
    for channel in measured.channels:
        size = abs(measured.mean[channel.span])
        relative = noise[channel.span] / (np.maximum(size, np.append(size[1:], 0)) + TINY)
        # So many slices come before the first that rounding has spoilt.
        sound = np.cumprod(relative < max(_WORST_ROUNDING, 1e3 * relative.min())).sum()
        worst = max(worst, np.median(relative[:sound]) if sound else 0)
        limits.append(channel.times[sound - 1].item() if 0 < sound < len(size) else None)
    implied = {"tmax": nest([c.path for c in measured.channels], limits)} if any(limits) else {}
    return replace(measured, rounding=float(worst)), implied


def _implied(measured: Measurements, symmetry: Symmetry, options: Options) -> dict[str, Any]:
    """Without its ends, and without its lightest state, the data no longer shows its period."""
    periods = [period or None for period in symmetry.periods]
    by_member = nest([channel.path for channel in measured.channels], periods)
    return {
        "tp": periods[0] if len(set(periods)) == 1 else by_member,
        "symmetric": not symmetry.two_sided if any(periods) else None,
        "resampled": options.resampled,
        "srcs": options.srcs,
        "snks": options.snks,
        "keyfmt": options.keyfmt,
    }
