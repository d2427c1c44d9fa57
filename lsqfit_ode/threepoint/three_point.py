"""Matrix elements from three-point functions: the order of the steps."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import gvar as gv
import numpy as np

from ..average.assumptions import NAMES
from ..data.measurements import tidy
from ..data.points import window_limits
from ..data.source import Source
from ..exceptions import ODEError, to_report
from ..options import Keywords, Options, member_at
from ..results.final import analysis, finished
from .arguments import (
    Current,
    assumptions_of,
    check_options,
    currents,
    for_keys,
    is_nested,
    margins,
)
from .average import averaged, fit_vertices
from .cross_checks import plateau, ratios_of, summation
from .diagnostics import end_warnings, symmetry_warnings, vertex_warnings
from .ends import End
from .insertions import Insertions, Margins
from .loading import load_together
from .phases import phase_of, three_point_signal, unit_of
from .refinement import blocks
from .resolved import joint_problem
from .result import Findings, ThreePoint
from .rules import RULES
from .windows import best_window
from .wrapping import with_images


@analysis
def three_point(
    data: Mapping[Any, Any],
    source: Any,
    sink: Any = None,
    separations: Mapping[Any, Any] | None = None,
    *,
    margin: float | tuple[float, float] | None = None,
    gap: Any = None,
    spacing: Any = None,
    hidden_states: Any = None,
    prior_width: Any = None,
    extra_states: Any = None,
    positive: Any = None,
    **options: Unpack[Keywords],
) -> Any:
    """The matrix element of a current between two ground states.

    Parameters
    ----------
    data : Ensemble or mapping
        Two- and three-point correlators by key, as samples, events or GVars. A three-point
        function runs over the time of the insertion, from the source at 0 to the sink at T.
    source, sink : key or list of keys
        Of the two-point functions. The first has the three-point function's operator at both
        ends, and any others share its states. By default the sink is the source. For several
        currents, each may be a mapping from their names.
    separations : mapping
        From the key of each three-point function to its T. For several currents or momenta, a
        mapping from their names to such mappings.
    margin : number or pair, optional
        The least distance of the insertion from source and sink. By default it is chosen.
    gap, spacing, hidden_states, prior_width, extra_states, positive : optional
        As in `model_average`: for both ends, or as a mapping from the first key of each.
        `hidden_states` is 0.8 by default, and `prior_width` also scales the vertices' prior.
    **options
        As in `initial_fit`. Those about times and states apply to the two-point functions. `tsrc`
        also shifts three-point data that covers the whole lattice.

    Returns
    -------
    ThreePoint
        For several currents, a dict of them by name. They are correlated through the data, and
        through what is assumed of the states of their two-point functions.
    """
    wanted = currents(data, source, sink, separations)
    listed, given, shared = list(wanted.values()), margins(margin), Options.from_keywords(options)
    assumed = gap, spacing, hidden_states, prior_width, extra_states, positive
    by_end = assumptions_of(listed, dict(zip(NAMES, assumed, strict=True)))
    check_options(shared, list(data), listed)
    whole, ends = load_together(data, listed, shared), {}
    # Each end is solved once, for all the currents that it serves.
    for keys, known in by_end.items():
        if known.hidden_states is None:
            known = replace(known, hidden_states=RULES.hidden_states * bool(known.extra_states))
        ends[keys] = End(whole, keys, known, shared)
    results = {}
    for name, current in wanted.items():
        result = _analysed(whole, current, [ends[keys] for keys in current.ends], given, shared)
        results[name] = finished(result, for_keys(shared, list(result.data)))
    return results if is_nested(separations) else results[None]


def _analysed(
    whole: Source, current: Current, ends: list[End], given: Margins | None, options: Options
) -> ThreePoint:
    channels, notes, warnings = three_point_signal(whole.measurements, current.separations)
    phases = {end.keys[0]: unit_of(end.channels[0]) * end.sign for end in ends}
    phase, of_phase, phase_warnings = phase_of(unit_of(channels[0]), phases)
    sign = phase.real + phase.imag
    source = whole.subset([*(channel for end in ends for channel in end.channels), *channels])
    source.measurements = data = source.measurements.dense()
    lengths = list(current.separations.values())
    insertions = measured = Insertions.of(data, lengths)
    if not len(measured):
        raise ODEError("the data has only contact points: give longer separations")
    if len(ends) == 1 and measured.contradicts_symmetry(data):
        warnings += symmetry_warnings(measured, data, ends[0])
    # Unequal margins would cut the two halves differently.
    elif len(ends) == 1 and (given is None or given[0] == given[1]):
        insertions = measured.symmetrised()
    ends = with_images(ends, insertions, data)
    search = partial(best_window, data, insertions, options, given)
    used, fits = fit_vertices(ends, search)
    vertices, curve, model_error = averaged(source, ends, fits)
    vertices, signals = sign * vertices, [end.signal for end in ends]
    ratios = ratios_of(
        signals, lengths, measured, sign * source.gvars, fits.insertions, sign * curve
    )
    warnings = [text for end in ends for text in end_warnings(end)] + warnings + phase_warnings
    warnings += vertex_warnings(fits, ends, 2 * model_error**2 > vertices[0, 0].var)
    by_block = blocks(vertices, ends[0].oscillating, ends[-1].oscillating)
    times = {channel.path[0]: channel.padded_times.tolist() for channel in data.channels}
    findings = Findings(
        source_key=ends[0].keys[0],
        sink_key=ends[-1].keys[0],
        separations=list(map(list, current.separations.items())),
        vertices={name: block.tolist() for name, block in by_block.items()},
        model_error=model_error,
        ratio=plateau(ratios, data.step),
        summation=summation(ratios, used, data.step),
        margin=list(used),
        symmetric=insertions.folded,
        chi2=fits.chi2,
        dof=fits.dof,
        Q=fits.Q,
        warnings=list(dict.fromkeys(map(str, to_report(warnings)))),
        other_source_keys=list(ends[0].keys[1:]),
        other_sink_keys=list(ends[-1].keys[1:]),
        wraps=any(end.wrapped for end in ends),
        imaginary=bool(phase.imag),
        notes=[*current.notes, *(text for end in ends for text in end.notes), *notes, *of_phase],
        choices=_choices(ends),
        times=list(map(list, times.items())),
        assumed=list(dict.fromkeys(str(end.towers.assumptions) for end in ends)),
    )
    start = gv.mean(vertices)
    joint = partial(joint_problem, source, current, ends, insertions.folded, search, start, sign)
    gvars = {key: whole.data[key] for key in times}
    result = ThreePoint(findings, [end.spectrum for end in ends], ratios, gvars, joint)
    inputs = source.model_inputs_of(result._quoted)
    result.model_inputs = np.array([gvar for one in inputs for gvar in one.gvars], object)
    return result


def _choices(ends: list[End]) -> dict[str, Any]:
    """Return the two-point windows and what was assumed, as options. They go by key where the keys
    differ."""
    by_name: dict[str, dict[Any, Any]] = {name: {} for name in ("tmin", *NAMES)}
    for end in ends:
        known = end.towers.assumptions
        for name in NAMES:
            by_name[name][end.keys[0]] = getattr(known, name)
        by_name["positive"] |= {key: member_at(known.positive, (key,)) for key in end.keys}
        starts = window_limits(end.towers.setup.points, Options())[0]
        by_name["tmin"] |= dict(zip(end.keys, map(tidy, starts)))
    return {
        name: values if len(distinct := set(values.values())) > 1 else distinct.pop()
        for name, values in by_name.items()
    }
