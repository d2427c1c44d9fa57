"""Matrix elements from three-point functions: the order of the steps."""

from collections.abc import Hashable, Mapping
from typing import Any, Unpack

import numpy as np

from ..average.tower_prior import GapPriors
from ..data.source import Source
from ..exceptions import ODEError, to_report, warn_of
from ..options import Keywords, Options
from .arguments import Current, currents, is_nested, known_gaps, load_together, margins
from .average import average_vertices
from .cross_checks import Ratios, normalised, plateau, summation
from .diagnostics import centre_warnings, vertex_warnings
from .ends import End, channel_of
from .insertions import Insertions, Margins
from .refinement import JointModel, blocks, joint_model, joint_points
from .resolved import fit_resolved
from .result import Findings, ThreePoint


def three_point(
    data: Mapping[Any, Any],
    source: Any,
    sink: Any = None,
    separations: Mapping[Any, Any] | None = None,
    *,
    margin: float | tuple[float, float] | None = None,
    gap: Any = None,
    spacing: Any = None,
    **options: Unpack[Keywords],
) -> Any:
    """The matrix element of a current between two ground states, without priors.

    Parameters
    ----------
    data : mapping
        Two- and three-point correlators by key, as samples, events or GVars. A three-point
        function runs over the time of the insertion, from the source at 0 to the sink at T.
    source, sink : keys
        Of the two-point functions, each with the same operator at both ends. By default the sink
        is the source. For several currents, each may be a mapping from their names to keys.
    separations : mapping
        From the key of each three-point function to its T. For several currents or momenta, a
        mapping from their names to such mappings.
    margin : number or pair, optional
        The least distance of the insertion from source and sink. By default it is chosen.
    gap, spacing : optional
        As in `model_average`: for every two-point function, or as a mapping from their keys.
    **options
        As in `initial_fit`. Those about times and states apply to the two-point functions.

    Returns
    -------
    ThreePoint
        For several currents, a dict of them by name. They are correlated through the data.
    """
    wanted = currents(data, source, sink, separations)
    known = known_gaps(list(wanted.values()), gap, spacing)
    results = _of_currents(data, wanted, margins(margin), known, Options.from_keywords(options))
    warn_of(
        dict.fromkeys(
            text if name is None else f"{name}: {text}"
            for name, result in results.items()
            for text in result.warnings
        )
    )
    return results if is_nested(separations) else results[None]


def _of_currents(
    data: Mapping[Any, Any],
    wanted: dict[Any, Current],
    given: Margins | None,
    known: dict[Hashable, GapPriors],
    options: Options,
) -> dict[Any, ThreePoint]:
    """Each two-point function is solved once, for all the currents that it serves."""
    whole = load_together(data, list(wanted.values()), options)
    longest: dict[Hashable, float] = {}
    for current in wanted.values():
        for key in current.ends:
            longest[key] = max(longest.get(key, 0), *current.separations.values())
    with np.errstate(all="ignore"):
        ends = {
            key: End(whole, key, length, known[key], options) for key, length in longest.items()
        }
        return {
            name: _analysed(whole, current, [ends[key] for key in current.ends], given, options)
            for name, current in wanted.items()
        }


def _analysed(
    whole: Source, current: Current, ends: list[End], given: Margins | None, options: Options
) -> ThreePoint:
    plain, data_gvars, legs = whole.measurements, whole.gvars, [end.towers for end in ends]
    channels = [channel_of(whole, key) for key in current.separations]
    every = Insertions.of(channels, list(current.separations.values()), plain.step)
    if not len(every):
        raise ODEError("the data has only contact points: give longer separations")
    # Unequal margins would cut the two halves differently.
    may_fold = len(ends) == 1 and (given is None or given[0] == given[1])
    insertions = every.symmetrised(plain, options) if may_fold else every
    average = average_vertices(plain, legs, insertions, options, given)
    known_by = np.array([average.values[0], average.chi2])
    inputs = whole.model_inputs("vertices", known_by, average.assumed.shape[1])
    results = whole.tied(average.values, average.jacobian, average.fluctuations)
    results = results + inputs.combined(np.zeros(len(results)), average.assumed)
    inside, signals, ratios = average.insertions, [end.signal for end in ends], []
    for member, separation in enumerate(current.separations.values()):
        own, fitted = every.take(every.member == member), inside.member == member
        measured = normalised(signals, separation, own.time, data_gvars[own.entries[:, 0]])
        model = results[-len(inside) :][fitted]
        curve = normalised(signals, separation, inside.time[fitted], model)
        ratios.append(Ratios(separation, *measured, *curve))
    resolved = [end.resolved for end in ends]
    vertices = blocks(results[average.layout], resolved[0].oscillating, resolved[-1].oscillating)
    warning_texts = [text for end in ends for text in end.warnings]
    if may_fold and not insertions.folded:
        warning_texts += centre_warnings(every.symmetric_about(plain, options))
    warning_texts += vertex_warnings(average, dict(zip(current.ends, legs)), results[0].sdev)
    findings = Findings(
        current.source,
        current.sink,
        [list(pair) for pair in current.separations.items()],
        {name: block.tolist() for name, block in vertices.items()},
        float(np.linalg.norm(average.assumed[0])),
        plateau(ratios, plain.step),
        summation(ratios, average.margins, plain.step),
        list(average.margins),
        *(insertions.folded, average.chi2, average.dof, average.Q),
        list(dict.fromkeys(map(str, to_report(warning_texts)))),
    )

    def joint() -> tuple[JointModel, np.ndarray]:
        with np.errstate(all="ignore"):
            start = fit_resolved(plain, resolved, insertions, options, given)
            model = joint_model(current, resolved, start)
            return model, joint_points(model, start, ends[0].fit, whole)

    data = {key: whole.data[key] for key in (*current.ends, *current.separations)}
    return ThreePoint(findings, [end.spectrum for end in ends], ratios, data, joint)
