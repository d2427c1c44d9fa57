"""Results as tables for a terminal."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import gvar as gv
import numpy as np

from ..average.error_parts import errors_of
from ..data.correlator import is_from_pyerrors, split_times
from ..fit.summary import choice_lines, quality_text, quantities
from ..fit.tables import Table, number, two_digits
from .analysis import Analysis


def comparison_text(analysis: Analysis) -> str:
    """The ODE solution, the refined fit and the model average side by side."""
    ode, refined, average = analysis.ode, analysis.refined, analysis.average
    results = {"ODE": ode, "refined": refined, "model average": average}
    columns = {
        title: quantities(result._description, result._results)
        for title, result in results.items()
        if result is not None
    }
    cells = {
        title: {q.position: number(q.value) for q in column} for title, column in columns.items()
    }
    if average is not None:
        parts = quantities(average._description, average._model_part._results)
        pairs = list(zip(columns["model average"], parts))
        cells["stat."] = {q.position: two_digits(errors_of(q.value, m.value)) for q, m in pairs}
        cells["model"] = {q.position: two_digits(errors_of(m.value)) for q, m in pairs}
    notes = {q.position: q.note for column in reversed(columns.values()) for q in column}
    positions = dict.fromkeys(at for column in cells.values() for at in column)
    rows = [
        [at[0] * (at[1] == "mass"), at[1], *(own.get(at, "") for own in cells.values()), notes[at]]
        for at in positions
    ]
    rows.append(["fit", "chi2/dof", *(quality_text(s.chi2, s.dof) for s in (ode, refined))])
    rows.append(["", "Q", *(f"{s.Q:.2g}" for s in (ode, refined))])
    below = [*ode._description.notes, *(f"discarded {root}" for root in ode.discarded)]
    if average is not None:
        fits = f"{len(average.weights)} fit" + "s" * (len(average.weights) > 1)
        rows[-2].append("towers" if average.method == "towers" else fits)
        below += average._remarks()
    if analysis.warnings:
        below.append("This result needs a second look: see the messages about it.")
    above = [f"== {analysis.task.name} ==", *choice_lines(ode._description)]
    text = str(Table(["state", "", *cells, "kind"], rows, above, below).without_empty("kind"))
    # Their warnings have gone to standard error.
    beside = [part._table() for part in (analysis.gevp, analysis.comparison) if part is not None]
    return "\n\n".join([text, *(str(replace(table, below=())) for table in beside)])


def headline(analysis: Analysis) -> dict[str, str]:
    """The masses to quote, by the name of their state."""
    best = analysis.refined if analysis.average is None else analysis.average
    found = quantities(best._description, best._results)
    return {q.state: number(q.value) for q in found if q.name == "mass"}


def overview_text(headlines: Mapping[str, tuple[dict[str, str], str]], averaged: bool) -> str:
    """A row for each key, from its masses and a remark."""
    names = list(dict.fromkeys(name for masses, _ in headlines.values() for name in masses))
    names.sort(key=lambda name: (len(name.rstrip("0123456789")), name.rstrip("0123456789")))
    rows = [
        [key, *(masses.get(name, "") for name in names), remark]
        for key, (masses, remark) in headlines.items()
    ]
    title = "== Masses to quote: the model average ==" if averaged else "== Refined masses =="
    return str(Table(["key", *names, "remark"], rows, [title]).without_empty("remark"))


def listing_text(data: Mapping[str, Any]) -> str:
    return str(Table(["key", "content", "times"], [[key, *_content(data[key])] for key in data]))


def _content(correlator: Any) -> list[str]:
    times, values = split_times(correlator)
    if is_from_pyerrors(values, "Corr"):
        return [f"pyerrors Corr, {values.N} x {values.N}", f"0 to {values.T - 1}"]
    if times is None:
        times = range(values.shape[-1])
    errors = isinstance(values.flat[0], gv.GVar)
    kind = "means with errors" if errors else "exact numbers, or one configuration"
    if values.ndim > 1:
        kind = f"{len(values)} {'complex ' * np.iscomplexobj(values)}samples"
    if values.ndim == 4:
        kind += " of a {} x {} matrix".format(*values.shape[1:3])
    return [kind, f"{times[0]:g} to {times[-1]:g}"]
