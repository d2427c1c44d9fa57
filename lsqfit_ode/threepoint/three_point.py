"""Matrix elements from three-point functions: the order of the steps."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any, Unpack

import numpy as np

from ..average.assumptions import NAMES
from ..data.inputs import primary_gvars
from ..data.measurements import tidy
from ..data.points import window_limits
from ..data.source import Source
from ..exceptions import ODEError, to_report
from ..options import Keywords, Options, member_at, plain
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
from .average import averaged
from .cross_checks import plateau, ratios_of, summation
from .diagnostics import end_warnings, symmetry_warnings, vertex_warnings
from .ends import End
from .fits import VertexFits
from .insertions import Insertions
from .loading import load_together
from .phases import three_point_signal, unit_of
from .refinement import blocks
from .resolved import joint_problem
from .result import Findings, ThreePoint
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
    listed = list(wanted.values())
    given = margins(margin)
    shared = Options(**options)
    assumed = gap, spacing, hidden_states, prior_width, extra_states, positive
    by_end = assumptions_of(listed, dict(zip(NAMES, assumed, strict=True)))
    check_options(shared, list(data), listed)
    whole = load_together(data, listed, shared)
    # Each end is solved once, for all the currents that it serves.
    ends = {keys: End(whole, keys, known, shared) for keys, known in by_end.items()}
    results = {
        name: _analysed(whole, current, [ends[keys] for keys in current.ends], given, shared)
        for name, current in wanted.items()
    }
    return results if is_nested(separations) else results[None]


def _analysed(
    whole: Source, current: Current, ends: list[End], given: np.ndarray | None, options: Options
) -> ThreePoint:
    """Analyse one current. `given` has the user's margins."""
    separations = current.separations
    phases = {end.keys[0]: unit_of(end.channels[0]) * end.sign for end in ends}
    channels, phase, notes, warnings = three_point_signal(whole.measurements, separations, phases)
    sign = phase.real + phase.imag
    source = whole.subset([channel for end in ends for channel in end.channels] + channels)
    source.measurements = data = source.measurements.dense()

    lengths = list(separations.values())
    insertions = measured = Insertions.of(data, lengths)
    if not measured:
        raise ODEError("the data has only contact points: give longer separations")
    if len(ends) == 1:
        if measured.contradicts_symmetry(data):
            warnings += symmetry_warnings(measured, data, ends[0])
        # Unequal margins would cut the two halves differently.
        elif given is None or given[0] == given[1]:
            insertions = measured.symmetrised()
    ends = list(with_images(ends, insertions, data))

    search = partial(best_window, data, insertions, options, given)
    margin, fits = search([end.towers.setup.points for end in ends], partial(VertexFits, ends))
    vertices, curve, model_error = averaged(source, ends, fits, sign)
    joint = partial(joint_problem, source, current, ends, insertions.folded, search, vertices, sign)
    warnings = [text for end in ends for text in end_warnings(end)] + warnings
    warnings += vertex_warnings(fits, ends, 2 * model_error**2 > vertices[0, 0].var)

    values = sign * source.gvars[measured.entries[:, 0]]
    ratios = ratios_of(ends, lengths, measured, values, fits.insertions, curve)

    source_key, *other_source_keys = ends[0].keys
    sink_key, *other_sink_keys = ends[-1].keys
    findings = Findings(
        source_key=source_key,
        sink_key=sink_key,
        separations=list(map(list, separations.items())),
        vertices=plain(blocks(vertices, ends[0].oscillating, ends[-1].oscillating)),
        model_error=model_error,
        ratio=plateau(ratios, data.step),
        summation=summation(ratios, margin, data.step),
        margin=margin,
        symmetric=insertions.folded,
        chi2=fits.chi2,
        dof=fits.dof,
        Q=fits.Q,
        warnings=list(map(str, to_report(warnings))),
        other_source_keys=other_source_keys,
        other_sink_keys=other_sink_keys,
        wraps=any(end.wrapped for end in ends),
        imaginary=bool(phase.imag),
        notes=current.notes + [text for end in ends for text in end.notes] + notes,
        choices=_choices(ends),
        times=[[channel.path[0], channel.padded_times.tolist()] for channel in data.channels],
        assumed=list(dict.fromkeys(str(end.towers.assumptions) for end in ends)),
    )
    gvars = {key: whole.data[key] for key, _ in findings.times}
    result = ThreePoint(findings, [end.spectrum for end in ends], ratios, gvars, joint)
    result.model_inputs = primary_gvars(source.model_primaries(result._quoted), source.cov)
    return finished(result, for_keys(options, gvars))


def _choices(ends: list[End]) -> dict[str, Any]:
    """Return the two-point windows and what was assumed, as options. They go by key where the keys
    differ."""
    by_name: dict[str, dict[Any, Any]] = defaultdict(dict)
    for end in ends:
        known = end.towers.assumptions
        starts = window_limits(end.towers.setup.points, Options())[0]
        by_name["tmin"].update(zip(end.keys, map(tidy, starts)))
        for name in NAMES:
            for key in end.keys if name == "positive" else end.keys[:1]:
                by_name[name][key] = member_at(getattr(known, name), (key,))
    return {
        name: values if len(distinct := set(values.values())) > 1 else distinct.pop()
        for name, values in by_name.items()
    }
