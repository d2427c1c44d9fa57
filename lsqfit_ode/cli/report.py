"""Results as tables for a terminal."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import gvar as gv
import numpy as np

from ..average.result import ModelAverage
from ..comparison import Comparison
from ..data.correlator import is_from_pyerrors, split_times
from ..fit.spectrum import Spectrum
from ..matrix.result import GEVP
from ..results.result import Result
from ..results.summary import heading
from ..results.tables import Table, number

_NOT_AVERAGED = "this is one fit, whose errors do not allow for states that it leaves out"

SECOND_LOOK = "needs a second look"


def quoted_table(name: str, quoted: ModelAverage | Spectrum, warnings: list[str]) -> Table:
    table = quoted._table()
    below = list(table.below)
    if isinstance(quoted, ModelAverage):
        above = heading("Result to quote (model average)", quoted._description, quoted.settings)
    else:
        above = list(table.above)
        below.append(_NOT_AVERAGED)
    if warnings:
        below.append(f"This result {SECOND_LOOK}: see the messages about it.")
    return Table(table.header, table.rows, [f"== {name} ==", *above], below)


def gevp_table(gevp: GEVP, comparison: Comparison | None, compared: str) -> Table:
    """Return the GEVP's own table, with the distance of each plateau from the result to quote."""
    table = gevp._table()
    title, *above = table.above
    header, *rows = map(list, (table.header, *table.rows))
    if comparison:
        header += [f"{compared} - GEVP", "pull"]
        each = zip(comparison.pairs, comparison.differences, comparison.pulls)
        for (level, plateau), difference, pull in each:
            partner = "" if level == plateau else f" (from E{level})"
            rows[plateau] += [number(difference) + partner, f"{pull:+.1f}"]
    return Table(header, rows, [f"Cross-check: {title}", *above], table.below)


def single_fit_tables(ode: Spectrum, refined: Spectrum, quoted: Result) -> list[Table]:
    """Return the ODE solution and its refinement, unless they only repeat what is shown already."""
    before = ode._table()
    after = refined._table()
    tables = [before] if before.rows == after.rows else [before, after]
    return tables[:-1] if refined is quoted else tables


def overview_table(
    rows: list[dict[str, Any]], differences: Mapping[str, Any], averaged: bool
) -> Table:
    """Return a line for each key, from the `rows` of all states."""
    columns: Any = defaultdict(dict)
    for row in sorted(rows, key=_family_order):
        if "mass" in row and not row["state"].startswith("const"):
            columns[row["state"]][row["key"]] = number(row["mass"])
    for key, difference in differences.items():
        columns[f"E0 - E0[{difference['less']}]"][key] = number(difference["E0"])
    columns["remark"] = remarks = {row["key"]: row.get("remark", "") for row in rows}
    cells = [[key, *(column.get(key, "") for column in columns.values())] for key in remarks]
    title = "== Masses to quote (model average) ==" if averaged else "== Masses of single fits =="
    return Table(["key", *columns], cells, [title]).without_empty_notes()


def _family_order(row: dict[str, Any]) -> tuple[int, str]:
    """E comes before Eb and Eo, and those before the longer names."""
    family = row.get("state", "").rstrip("0123456789")
    return len(family), family


def content_of(correlator: Any) -> dict[str, str]:
    """Describe a correlator for `--list`."""
    if isinstance(correlator, Mapping):
        element = content_of(next(iter(correlator.values())))
        element["content"] += f" of {len(correlator)} elements"
        return element
    times, values = split_times(correlator)
    if is_from_pyerrors(values, "Corr"):
        kind = f"pyerrors Corr, {values.N} x {values.N}"
        times = range(values.T)
    elif values.ndim > 1:
        count, *matrix, _ = values.shape
        kind = f"{count} {'complex samples' if np.iscomplexobj(values) else 'samples'}"
        if len(matrix) == 2:
            kind += " of a {} x {} matrix".format(*matrix)
    elif isinstance(values[0], gv.GVar):
        kind = "means with errors"
    else:
        kind = "exact numbers, or one configuration"
    if times is None:
        times = range(values.shape[-1])
    return {"content": kind, "times": f"{times[0]:g} to {times[-1]:g}"}
