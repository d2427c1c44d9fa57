"""The correlators of a result or of data, folded and ready to draw, and their residuals."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import gvar as gv
import numpy as np

from ..data.correlator import is_whole_matrix
from ..data.layout import forms_matrix, load_with_layout
from ..exceptions import ODEError
from ..fit.fitter import settle_symmetry
from ..matrix.spectrum import optimised_levels
from ..ode.axis import mirrors_onto_grid
from ..options import PER_CORRELATOR, Options, Path, member_at
from ..results.result import ResultWithStates
from ..results.summary import quality_text
from ..results.tables import key_text
from .canvas import Canvas, require

_TIME_DIGITS = 9
"""Times are rounded to these decimals, so that a slice and its mirror image compare as equal."""

_PARTS = {"real": "real part", "imag": "imaginary part"}


@dataclass(frozen=True)
class Correlator:
    name: str
    times: np.ndarray
    values: np.ndarray
    step: float
    period: float
    """The period is negative for a sinh, and zero without a mirror image."""
    fitted: np.ndarray
    """It tells which times lie in the window. All do before a fit."""
    model: np.ndarray
    """The model is NaN where there is no fit."""
    backward: bool = False
    """It is the second half of a correlator whose halves differ, and `times` are T - t."""

    def part(self, index: Any) -> "Correlator":
        names = ("times", "values", "fitted", "model")
        return replace(self, **{name: getattr(self, name)[index] for name in names})


def residuals(result: Any, ax: Any = None, *, keys: Any = None) -> Any:
    """(data − model) / error at each fitted time of the folded data.

    Neighbouring times are correlated, so smooth waves are normal: χ² judges the fit.

    Parameters
    ----------
    result : Spectrum, refined fit or ModelAverage
    ax : matplotlib Axes, optional
    keys : key or list of keys, optional
        By default all correlators, or each level's optimised correlator if those were fitted.
    """
    result = require(result, ResultWithStates, "the result of initial_fit, refine or model_average")
    correlators = [
        replace(one, name=name)
        for name, _, level in (optimised_levels(result) if keys is None else ())
        for one in correlators_of_result(level, None)
    ] or correlators_of_result(result, keys, diagonal=False)
    canvas, largest = Canvas(ax), 2.0
    canvas.band(gv.gvar(0, 1))
    for index, one in enumerate(correlators):
        errors = np.where(gv.sdev(one.values) > 0, gv.sdev(one.values), np.inf)
        pulls = (gv.mean(one.values) - gv.mean(one.model)) / errors
        known = np.isfinite(pulls)
        style = canvas.style(index) | {"ls": "-", "lw": 0.5}
        canvas.points(one.times[known], pulls[known], style, one.name)
        largest = abs(pulls[known]).max(initial=largest)
    quality = f"χ²/dof = {quality_text(result.chi2, result.dof)}, Q = {result.Q:.2g}"
    canvas.ax.annotate(quality, (2, 2), xycoords="axes points", size="small", va="bottom")
    return canvas.finish("t", "(data - model) / error", (-largest, largest), correlators[0].times)


def correlators_of_result(result: Any, keys: Any, diagonal: bool = True) -> list[Correlator]:
    """The correlators of a `Spectrum` or a `ModelAverage` come with its window and its model."""
    description = result._description
    axis, all_times = description.axis, np.unique(np.concatenate(description.data_times))
    covered = all_times[(all_times >= min(description.tmin)) & (all_times <= max(description.tmax))]
    model = None
    with suppress(ODEError):  # An old dump of a matrix may know no model of its elements.
        model = result(covered)
    correlators = []
    elements = description.pairs if description.form is None else description.form.positions
    if elements is not None:
        elements = [elements[channel] for channel in description.channel_of]
    names = _chosen(description.paths, keys, description.srcs, elements, diagonal)
    for index, name in names.items():
        path, times = description.paths[index], description.data_times[index]
        values, curve = member_at(result.data, path), np.full_like(times, np.nan, object)
        fitted = (times >= description.tmin[index]) & (times <= description.tmax[index])
        if model is not None:
            curve[fitted] = member_at(model, path)[np.searchsorted(covered, times[fitted])]
        period = axis.period[description.channel_of[index]]
        whole = Correlator(name, times, np.asarray(values), axis.step, period, fitted, curve)
        correlators += _sides(whole, axis.two_sided)
    return correlators


def correlators_of_data(data: Any, keys: Any, options: Options) -> list[Correlator]:
    """The members of a mapping are taken one by one, since they need have nothing in common."""
    if not isinstance(data, Mapping) or _is_one_quantity(data, options):
        return list(_loaded(data, keys, options))
    options.check_keys(list(data))
    correlators = []
    for key in _chosen_keys(keys, list(data)):
        member = data[key]
        if isinstance(member, gv.GVar):
            continue  # An ensemble may also hold single numbers, such as a reweighting factor.
        by_key = {name: options.for_member(name, (key,)) for name in PER_CORRELATOR}
        prefix = "" if len(data) == 1 and is_whole_matrix(member) else key_text(key)
        correlators += [
            replace(one, name=f"{prefix} {one.name}".strip())
            for one in correlators_of_data(member, None, replace(options, **by_key))
        ]
    return correlators


def _is_one_quantity(data: Mapping[Any, Any], options: Options) -> bool:
    """Tell whether the members are the elements of a matrix, or the parts of a complex
    correlator."""
    named = options.srcs is not None or forms_matrix(data, options.keyfmt)
    return named or all(map(_is_pair, data)) or data.keys() <= _PARTS.keys()


def _loaded(data: Any, keys: Any, options: Options) -> Iterator[Correlator]:
    source, layout = load_with_layout(data, options, large=True)
    channels = source.measurements.channels
    paths = [channel.path for channel in channels]
    elements = layout and [layout.positions[path[0]] for path in paths]
    names = _chosen(paths, keys, layout and layout.srcs, elements, diagonal=True)
    source = source.subset([channels[index] for index in names])
    measurements = source.measurements.dense()
    symmetry = settle_symmetry(measurements, None, source.completed(options))[0]
    for name, channel, period in zip(names.values(), measurements.channels, symmetry.periods):
        times, values = channel.times, source.gvars[channel.span]
        fitted, model = np.isfinite(times), np.nan * times
        whole = Correlator(name, times, values, measurements.step, period, fitted, model)
        yield from _sides(whole, symmetry.two_sided)


def _sides(whole: Correlator, two_sided: bool) -> list[Correlator]:
    """Return the folded correlator, or its two halves if they have different masses."""
    whole = whole.part(np.isfinite(gv.mean(whole.values)))
    times, period = whole.times, abs(whole.period)
    if not period or not mirrors_onto_grid(times[0], whole.step, period):
        return [replace(whole, period=0.0) if two_sided else whole]
    beyond = 2 * times > period
    distances = np.where(beyond, period - times, times).round(_TIME_DIGITS)
    if two_sided:
        whole = replace(whole, times=distances, period=0.0)
        second = whole.part(np.flatnonzero(2 * times >= period)[::-1])
        name = f"{whole.name} backward".strip()
        return [whole.part(~beyond), replace(second, name=name, backward=True)]
    # Each distance takes its window and model from the first half, unless the window lies beyond.
    fitted = whole.fitted & (beyond == beyond[whole.fitted.argmax()])
    times, place, counts = np.unique(distances, return_inverse=True, return_counts=True)
    signs = np.where(beyond, np.sign(whole.period), 1)
    sums, model = np.zeros_like(times, object), np.full_like(times, np.nan, object)
    np.add.at(sums, place, signs * whole.values)
    model[place[fitted]] = (signs * whole.model)[fitted]
    fitted = np.isin(times, distances[fitted])
    return [replace(whole, times=times, values=sums / counts, fitted=fitted, model=model)]


def _chosen_keys(keys: Any, known: list[Any]) -> list[Any]:
    """`keys` is one key, a list of them, or None for all."""
    several = isinstance(keys, list | set) or (isinstance(keys, tuple) and keys not in known)
    wanted = known if keys is None else list(keys) if several else [keys]
    if not wanted or any(key not in known for key in wanted):
        raise ODEError(f"keys={keys!r} is not valid: choose from {known}, or leave it out")
    return wanted


def _chosen(paths: Any, keys: Any, operators: Any, elements: Any, diagonal: bool) -> dict[int, str]:
    """Return the places of the paths to draw, with their names for a legend.

    For a matrix, `elements` has the source and sink of each path as places in `operators`. With
    `diagonal` only that is shown, unless this would leave an operator out.
    """
    chosen: Sequence[int] = range(len(paths))
    if keys is not None:
        wanted = _chosen_keys(keys, list(dict.fromkeys(path[0] for path in paths if path)))
        chosen = [index for key in wanted for index in chosen if paths[index][0] == key]
    elif diagonal and elements:
        same = [i for i in chosen if np.ptp(elements[i]) == 0 and paths[i][1:] != ("imag",)]
        chosen = same if len(same) == len(operators) else chosen
    return {i: _name(paths[i], paths, operators, elements and elements[i]) for i in chosen}


def _name(path: Path, paths: Any, operators: Any, element: Any) -> str:
    words: list[Any] = list(path)
    if path and path[-1] in _PARTS:
        # A real part is named as such only beside an imaginary one.
        words[-1:] = [_PARTS[words[-1]]] if (*path[:-1], "imag") in paths else []
    if words and _is_pair(words[0]):
        src, snk = words[0]
        if element is not None and isinstance(src, int):
            # An element and its transpose may share their operators.
            src, snk = operators[src], operators[sum(element) - src]
        words[0] = f"source {src}, sink {str(snk).removeprefix('sink ')}"
    return ", ".join(map(key_text, words))


def _is_pair(key: Any) -> bool:
    return isinstance(key, tuple) and len(key) == 2
