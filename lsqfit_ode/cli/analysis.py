"""All that the command does with one correlator, one matrix, or the three-point functions."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from warnings import catch_warnings

from .. import plots
from ..average.assumptions import NAMES, Assumptions
from ..average.model_average import GIVE_TO_A_SINGLE_FIT, average_of
from ..comparison import compare
from ..exceptions import ODEError
from ..matrix.gevp import gevp_of
from ..matrix.problem import Problem
from ..plots import checks
from ..positivity.bounds import bounds_of
from ..results.tables import printable
from ..single_fit import fit_of
from ..threepoint.three_point import three_point
from .arguments import OF_THE_BOUNDS, OF_THE_GEVP, given
from .records import gevp_record, record, three_point_record
from .report import gevp_table, quoted_table, single_fit_tables
from .tasks import of_key

_NO_GEVP = "there is no GEVP, since that needs every operator both as a source and as a sink"


@dataclass
class Outcome:
    """It holds what is shown of an analysis. No more than that travels back from a worker."""

    report: Any
    """It is the tables as text, or the record for JSON."""
    rows: list[dict[str, Any]]
    """They are those of the result to quote."""
    warnings: list[str]
    panels: Any
    """A panel is a plot with its subject, and lacks only the axes `ax`."""
    notes: Sequence[str] = ()
    """A note tells the user something, but casts no doubt on the result."""
    average: Any = None
    """It is kept only for `--like`."""


def outcome_of(name: str, is_matrix: bool, arguments: Namespace, problem: Problem) -> Outcome | str:
    """Return the outcome, which holds its warnings, or else the text of an error."""
    try:
        with catch_warnings(action="ignore"):
            return _analysed(name, is_matrix, arguments, problem)
    except Exception as error:
        return explain(error)


def _analysed(name: str, is_matrix: bool, arguments: Namespace, problem: Problem) -> Outcome:
    """The ODE solution and its refinement must succeed; the rest may fail with a warning."""
    for_gevp = _with_one_tmax(problem)
    ode = fit_of(problem)
    refined = ode.refine().spectrum
    messages = {text: text for text in ode.warnings + refined.warnings}
    attempt = partial(_attempt, messages)
    average = bounds = gevp = less_gevp = refined_less_gevp = None
    notes = []

    if arguments.average:
        method = arguments.method
        assumed = Assumptions.checked(method, like=arguments.reference, **given(arguments, NAMES))
        average = attempt("model average", average_of, problem, method, assumed)
    quoted = average or refined
    for text in refined.warnings:
        if text not in quoted.warnings:
            messages[text] = f"single fit: {text}"
    if "threshold" in (for_bounds := of_key(given(arguments, OF_THE_BOUNDS), name)):
        bounds = attempt("interval", bounds_of, problem, **for_bounds)
    times = given(arguments, OF_THE_GEVP)
    if is_matrix and not times and problem.layout and problem.layout.missing():
        notes.append(_NO_GEVP)
    elif is_matrix:
        # A fit of several states starts long before a plateau does, so tmin is not passed on.
        gevp = attempt("GEVP", gevp_of, for_gevp, *map(times.get, OF_THE_GEVP), tmin=None)
    if gevp:
        less_gevp = attempt("comparison", compare, quoted, gevp)
        refined_less_gevp = attempt("comparison", compare, refined, gevp)
    # The single fit above has used the options that the average has no use for.
    warnings = [text for text in messages.values() if not text.endswith(GIVE_TO_A_SINGLE_FIT)]

    if arguments.format == ".json":
        of_gevp = gevp and gevp_record(gevp, refined_less_gevp, average and less_gevp)
        report: Any = record(
            ode, refined, average, gevp=of_gevp, bounds=bounds, warnings=warnings, notes=notes
        )
    else:
        tables = [quoted_table(name, quoted, warnings)]
        if gevp:
            tables.append(gevp_table(gevp, less_gevp, "average" if average else "fit"))
        if bounds:
            tables.append(bounds._table())
        if arguments.details:
            tables += single_fit_tables(ode, refined, quoted)
        report = "\n\n".join(map(str, tables))
    panels = arguments.plot and _panels(quoted, average, gevp, bounds)
    reference = average if name == arguments.like else None
    return Outcome(report, _rows(quoted, bounds), warnings, panels, notes, reference)


def _with_one_tmax(problem: Problem) -> Problem:
    """The GEVP has one window for all elements."""
    if isinstance(tmax := problem.options.tmax, dict):
        problem = copy(problem)
        problem.options = replace(problem.options, tmax=min(tmax.values()))
    return problem


def _attempt(
    messages: dict[str, str], stage: str, work: Callable[..., Any], *inputs: Any, **options: Any
) -> Any:
    """Return the result or None. A failure, or any new warning, is added to the `messages`."""
    try:
        result = work(*inputs, **options)
    except Exception as error:
        messages[stage] = f"there is no {stage}: {explain(error)}"
        return None
    for text in result.warnings:
        messages.setdefault(text, f"{stage}: {text}")
    return result


def _rows(quoted: Any, bounds: Any) -> list[dict[str, Any]]:
    rows = {row["state"]: row for row in quoted._rows()}
    for level, (lower, upper) in enumerate(bounds.levels if bounds else ()):
        state = f"E{level}"
        rows.setdefault(state, {}).update(state=state, lower=lower, upper=upper)
    return list(rows.values())


def _panels(quoted: Any, average: Any, gevp: Any, bounds: Any) -> list[Any]:
    """Every band is the result to quote."""
    second = plots.overlaps if len(quoted.overlaps) > 2 else plots.residuals
    panels = [partial(plots.effective_mass, quoted), partial(second, quoted)]
    if gevp:
        panels.append(partial(plots.comparison, quoted, gevp))
    else:
        panels.append(partial(plots.stability if average else plots.roots, quoted))
    if bounds:
        panels.append(partial(checks.bounds, bounds))
    return panels


def matrix_elements(
    data: dict[str, Any], options: dict[str, Any], arguments: Namespace
) -> dict[str, Outcome]:
    """A current is named by its keys."""

    def keys(text: str | None) -> str | list[str] | None:
        """Commas part the keys of one end, unless they are part of a key."""
        return text if text is None or text in data else list(map(str.strip, text.split(",")))

    currents = {",".join(separations): separations for separations in arguments.three_point}
    options |= given(arguments, ("margin", *NAMES))
    results = three_point(data, keys(arguments.source), keys(arguments.sink), currents, **options)
    as_json = arguments.format == ".json"
    return {
        name: Outcome(
            report=three_point_record(one) if as_json else f"== {printable(name)} ==\n{one}",
            rows=one._rows(),
            warnings=one.warnings,
            panels=[partial(plots.ratio, one)],
        )
        for name, one in results.items()
    }


def explain(error: BaseException) -> str:
    """Return one line in place of a traceback."""
    text = " ".join(str(error).split())
    match error:
        case ODEError() | OSError():
            return text
        case MemoryError():
            return "the memory ran out: fit fewer keys or times at once, or lower --jobs"
    return f"unexpected {type(error).__name__}: {text}"
