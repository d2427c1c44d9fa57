"""The correlators of a result or of data, folded and ready to draw, and their residuals."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import gvar as gv
import numpy as np

from ..data.correlator import is_whole_matrix
from ..data.layout import forms_matrix, load_with_layout
from ..data.measurements import is_pair
from ..exceptions import ODEError
from ..fit.fitter import settle_symmetry
from ..matrix.spectrum import optimised_levels
from ..ode.axis import mirrors_onto_grid
from ..options import PER_CORRELATOR, Options, member_at
from ..results.result import ResultWithStates
from ..results.summary import quality_and_Q
from ..results.tables import key_text
from .canvas import Canvas, is_known, require

_TIME_DIGITS = 9
"""Times are rounded to these decimals, so that a slice and its mirror image compare as equal."""

A_FIT = "the result of initial_fit, refine or model_average"


@dataclass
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
    state: str = ""
    """This state is the lightest in it, where that is known."""
    mass: Any = None
    """It is the mass of that state."""
    optimised: bool = False
    """It is made from a matrix, so as to hold only that state."""

    def part(self, index: Any, **changes: Any) -> "Correlator":
        arrays = ("times", "values", "fitted", "model")
        return replace(self, **{name: getattr(self, name)[index] for name in arrays} | changes)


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
    result = require(result, ResultWithStates, A_FIT)
    correlators = correlators_of_result(result, keys, diagonal=False)
    canvas = Canvas(ax)
    canvas.bands([gv.gvar(0, 1)])
    largest = 2.0
    for index, whole in enumerate(correlators):
        one = whole.part(is_known(whole.model))
        errors = gv.sdev(one.values)
        pulls = gv.mean(one.values - one.model) / np.where(errors > 0, errors, np.inf)
        style = canvas.style(index) | {"ls": "-", "lw": 0.5}
        canvas.points(one.times, pulls, style, one.state or one.name)
        largest = abs(pulls).max(initial=largest)
    quality = f"χ²/dof = {quality_and_Q(result)}"
    canvas.ax.annotate(quality, (2, 2), xycoords="axes points", size="small", va="bottom")
    return canvas.finish("t", "(data - model) / error", (-largest, largest), correlators[0].times)


def correlators_of_result(result: Any, keys: Any, diagonal: bool = True) -> list[Correlator]:
    """The correlators of a `Spectrum` or a `ModelAverage` come with its window and its model."""
    if keys is None and (levels := optimised_levels(result)):
        return [
            replace(one, state=state, mass=mass, optimised=True)
            for state, mass, level in levels
            for one in correlators_of_result(level, None)
        ]
    description = result._description
    axis = description.axis
    elements = getattr(description.form, "positions", description.pairs)
    if elements is not None:
        elements = [elements[channel] for channel in description.channel_of]
    names = _chosen(description.paths, keys, description.srcs, elements, diagonal)
    model_at = cache(result.__call__)  # It gives all members, and many share their window.
    correlators = []
    for index, name in names.items():
        path = description.paths[index]
        times = description.data_times[index]
        values = np.asarray(member_at(result.data, path))
        fitted = within(times, description.tmin[index], description.tmax[index])
        model = np.full_like(times, np.nan, object)
        with suppress(ODEError):  # An old dump of a matrix may know no model of its elements.
            model[fitted] = member_at(model_at(tuple(times[fitted])), path)
        period = axis.period[description.channel_of[index]]
        whole = Correlator(name, times, values, axis.step, period, fitted, model)
        correlators += _folded(whole.part(is_known(values)), axis.two_sided)
    return correlators


def correlators_of_data(data: Any, keys: Any, options: Options) -> Iterator[Correlator]:
    """The members of a mapping are taken one by one, since they need have nothing in common."""
    if not isinstance(data, Mapping) or _is_one_quantity(data, options):
        yield from _loaded(data, keys, options)
        return
    options.check_keys(list(data))
    for key in _chosen_keys(keys, list(data)):
        member = data[key]
        if isinstance(member, gv.GVar):
            continue  # An ensemble may also hold single numbers, such as a reweighting factor.
        by_key = {name: options.for_member(name, (key,)) for name in PER_CORRELATOR}
        prefix = "" if len(data) == 1 and is_whole_matrix(member) else key_text(key)
        for one in correlators_of_data(member, None, replace(options, **by_key)):
            yield replace(one, name=f"{prefix} {one.name}".strip())


def _is_one_quantity(data: Mapping[Any, Any], options: Options) -> bool:
    """Tell whether the members are the elements of a matrix, or the parts of a complex
    correlator."""
    return (
        options.srcs is not None
        or forms_matrix(data, options.keyfmt)
        or all(map(is_pair, data))
        or set(data) <= {"real", "imag"}
    )


def _loaded(data: Any, keys: Any, options: Options) -> Iterator[Correlator]:
    source, layout = load_with_layout(data, options, large=True)
    channels = source.measurements.channels
    paths = [channel.path for channel in channels]
    elements = layout and [layout.positions[path[0]] for path in paths]
    names = _chosen(paths, keys, layout and layout.srcs, elements, diagonal=True)
    source = source.subset([channels[index] for index in names])
    measured = source.measurements.dense()
    symmetry, _ = settle_symmetry(measured, None, source.completed(options))
    for name, channel, period in zip(names.values(), measured.channels, symmetry.periods):
        times = channel.times
        values = source.gvars[channel.span]
        whole = Correlator(
            name, times, values, measured.step, period, np.isfinite(times), np.nan * times
        )
        yield from _folded(whole, symmetry.two_sided)


def _folded(whole: Correlator, two_sided: bool) -> list[Correlator]:
    """Return the folded correlator, or its two halves if they have different masses."""
    times = whole.times
    period = abs(whole.period)
    if two_sided:
        whole.period = 0
    if not period or not mirrors_onto_grid(times[0], whole.step, period):
        return [whole]
    beyond = 2 * times > period
    whole.times = distances = np.minimum(times, period - times).round(_TIME_DIGITS)
    if two_sided:
        second = np.flatnonzero(2 * times >= period)[::-1]
        name = f"{whole.name} backward".strip()
        return [whole.part(~beyond), whole.part(second, name=name, backward=True)]
    signs = np.where(beyond, np.sign(whole.period), 1)
    signed = signs * whole.values
    times = np.unique(distances)
    values = np.array([signed[distances == time].mean() for time in times])
    # Each distance takes its window and model from the first half, unless the window lies beyond.
    inside = whole.fitted & (beyond == beyond[whole.fitted.argmax()])
    fitted = np.isin(times, distances[inside])
    model = values_at(times, distances[inside], (signs * whole.model)[inside])
    return [replace(whole, times=times, values=values, fitted=fitted, model=model)]


def values_at(times: Any, known_times: Any, values: Any) -> np.ndarray:
    """Look up the `values`, which belong to the `known_times`. Any other time gets NaN."""
    table = dict(zip(np.round(known_times, _TIME_DIGITS), values))
    return np.array([table.get(time, np.nan) for time in np.round(times, _TIME_DIGITS)], object)


def within(values: Any, low: float, high: float) -> Any:
    return (low <= values) & (values <= high)


def _chosen_keys(keys: Any, known: list[Any]) -> Any:
    """`keys` is one key, a list of them, or None for all."""
    if keys is None:
        return known
    wanted = keys if isinstance(keys, list | set | tuple) and keys not in known else [keys]
    if not wanted or any(key not in known for key in wanted):
        raise ODEError(f"keys={keys!r} is not valid: choose from {known}, or leave it out")
    return wanted


def _chosen(paths: Any, keys: Any, operators: Any, elements: Any, diagonal: bool) -> dict[int, str]:
    """Return the places of the paths to draw, with their names for a legend.

    For a matrix, `elements` has the source and sink of each path as places in `operators`. With
    `diagonal` only that is shown, unless this would leave an operator out.
    """
    chosen: Any = range(len(paths))
    if keys is not None:
        wanted = _chosen_keys(keys, list(dict.fromkeys(path[0] for path in paths if path)))
        chosen = [index for key in wanted for index in chosen if paths[index][0] == key]
    elif diagonal and elements:
        same = [i for i, (src, snk) in enumerate(elements) if src == snk and "imag" not in paths[i]]
        if len(same) == len(operators):
            chosen = same

    def words(index: int) -> Iterator[str]:
        for key in paths[index]:
            match key:
                case (src, snk):
                    if elements and isinstance(src, int):
                        # An element and its transpose may share their operators.
                        snk = operators[sum(elements[index]) - src]
                        src = operators[src]
                    yield f"source {src}, sink {str(snk).removeprefix('sink ')}"
                case "imag":
                    yield "imaginary part"
                case "real":
                    # A real part is named as such only beside an imaginary one.
                    if (*paths[index][:-1], "imag") in paths:
                        yield "real part"
                case _:
                    yield key_text(key)

    return {index: ", ".join(words(index)) for index in chosen}
