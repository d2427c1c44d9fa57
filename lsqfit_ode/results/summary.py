"""The table of a spectrum: its states, and every choice that was made."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from ..data.measurements import nest
from ..ode.basis import Term
from ..ode.model import StateTable
from ..options import Options, leaves_of, values_of
from .description import Description, state_names
from .tables import Table, key_text, label, number

_FAMILY_NAMES = ("", "oscillating", "backward", "backward, oscillating")
_MOST_COLUMNS = 5
"""With more amplitudes than this for a state, the states stand side by side."""
_MOST_KEYS = 4
"""With more keys than this, only the range of a setting that goes by key fits on the line."""


def spectrum_table(
    description: Description,
    results: np.ndarray,
    heading: Sequence[str],
    beside_mass: Mapping[str, Sequence[str]] | None = None,
    effective: Collection[int] = (),
) -> Table:
    """`beside_mass` holds further columns, with a cell for each state. The `effective` states are
    marked as standing in for those above them."""
    states, extra = StateTable(description.terms, results), beside_mass or {}
    columns, signs = _amplitudes(description, states)
    rows = []
    for index, (term, state) in enumerate(zip(states.terms, state_names(states.terms))):
        lead = [state, number(states.masses[index]), *(cells[index] for cells in extra.values())]
        notes = [
            _FAMILY_NAMES[term.family],
            "constant" if term.constant else "thermal" * term.thermal,
            "amplitude = -Z Z" if signs[states.starts[index]] < 0 else "",
            "stands in for all above it" * (index in effective),
            f"ω = {number(states.frequencies[index])}" if term.pair else "",
        ]
        for column in range(term.width):
            values = (number(each[states.starts[index] + column]) for each in columns.values())
            rows.append([*lead, *values, ", ".join(filter(None, [*notes, _factor(term, column)]))])
            lead, notes = [""] * len(lead), []
    below = [*description.notes, *(f"discarded {root}" for root in description.discarded)]
    header = ["state", "mass", *extra, *columns, "kind"]
    table = Table(header, rows, heading, below).without_empty_notes()
    return table.transposed() if len(columns) > max(_MOST_COLUMNS, len(rows)) else table


def coefficient_cells(description: Description, states: StateTable) -> list[dict[str, Any]]:
    """Each state has its amplitudes or overlaps under the titles of the printed table."""
    columns, rows = _amplitudes(description, states)[0], []
    for index, term in enumerate(states.terms):
        row = {"frequency": states.frequencies[index]} if term.pair else {}
        for column, (title, values) in product(range(term.width), columns.items()):
            if column == 1 < term.multiplicity:
                title = re.sub("^(A|amplitude)", "slope", title)
            elif column:
                title += " " + _factor(term, column)
            row[title] = values[states.starts[index] + column]
        rows.append(row)
    return rows


def cells(title: str, nested: Any) -> dict[str, Any]:
    """A number gets one cell, and a mapping one for each key."""
    return {
        title + "".join(f"[{key_text(key)}]" for key in path): value
        for path, value in leaves_of(nested)
    }


def recovered_options(description: Description) -> dict[str, Any]:
    """A result that was stored without its options gets those that its description shows."""
    by_path, axis = description.data_times, description.axis
    options = {name: getattr(description, name) for name in ("weights", "errors", "digits")}
    if not description.noise_free and description.svdcut != 1e-12:
        options["svdcut"] = description.svdcut
    if any(times[0] != 0 or axis.step != 1 for times in by_path):
        options["tdata"] = nest(description.paths, by_path)
    if axis.multiplicity is not None:
        options["multiplicity"] = description.common(
            [axis.multiplicity[channel] for channel in description.channel_of]
        )
    if description.srcs is not None:
        options["srcs"] = list(description.srcs)
    return Options(**options).given()


def _amplitudes(description: Description, states: StateTable) -> tuple[dict[str, Any], np.ndarray]:
    """Return the overlaps, or else the coefficients, by title, and the sign before each Z Z."""
    overlaps, signs = description.overlaps(states)
    columns: dict[str, Any] = {}
    for src, Z in overlaps.items():
        parts = {"Re ": Z["real"], "Im ": Z["imag"]} if isinstance(Z, dict) else {"": Z}
        columns |= {f"{prefix}Z[{src}]": part for prefix, part in parts.items()}
    titles = (f"A[{label(path)}]" if path else "amplitude" for path in description.channel_paths)
    return columns or dict(zip(titles, states.coefficients)), signs


def _factor(term: Term, column: int) -> str:
    """The coefficient multiplies this function of time, beside the exponential."""
    factors = []
    if term.multiplicity > 1:
        factors.append(f"t^{column % term.multiplicity}")
    if term.pair:
        factors.append("sin(ωt)/ω" if column >= term.multiplicity else "cos(ωt)")
    elif term.multiplicity == 2 and column == 1:
        factors.append("(slope)")
    return " ".join(factors)


def quality_text(chi2: float, dof: int) -> str:
    """lsqfit prints χ²/dof [dof] in the same way."""
    return f"{chi2 / max(dof, 1):.3g} [{dof}]"


def quality_and_Q(fit: Any) -> str:
    return f"{quality_text(fit.chi2, fit.dof)}, Q = {fit.Q:.2g}"


def heading(title: str, description: Description, settings: Mapping[str, Any]) -> list[str]:
    """Three lines give the quality of the fit, its window, and the samples behind it."""
    window = [
        setting_text(name, description.common(getattr(description, name)), settings)
        for name in ("tmin", "tmax")
    ]
    return [
        f"{title}: chi2/dof = {quality_and_Q(description)}",
        ", ".join([_symmetry_text(description, settings), *window]),
        ", ".join(_sampling_texts(description, settings)),
    ]


def setting_text(name: str, value: Any, settings: Mapping[str, Any]) -> str:
    """The text has an equals sign only if `name=value` gives the result again."""
    if not isinstance(value, Mapping):
        return f"{name} = {value}" if name in settings else f"{name} {value}"
    if name in settings and len(value) <= _MOST_KEYS:
        return f"{name} = {value}"
    distinct = sorted(set(values_of(value)), key=lambda time: time or 0)
    return f"{name} {distinct[0]} {'or' if len(distinct) == 2 else 'to'} {distinct[-1]} by key"


def _symmetry_text(description: Description, settings: Mapping[str, Any]) -> str:
    period, tp = description.axis.period, setting_text("tp", description.tp, settings)
    if description.axis.two_sided:
        return f"{tp}, symmetric = False (backward states with masses of their own)"
    if len(set(np.sign(period))) > 1:
        return f"{tp} (mixed)"
    return f"{tp} ({'periodic' if period[0] > 0 else 'antiperiodic' if period[0] < 0 else 'open'})"


def _sampling_texts(description: Description, settings: Mapping[str, Any]) -> Iterator[str]:
    count, binsize = description.nconf, description.binsize or 1
    if count is not None:
        # Unless the user gave their size, the bins overlap, and are only worth this many.
        yield f"about {count} independent bins" if binsize > 1 else f"{count} samples"
    if "binsize" in settings:
        yield f"binsize = {binsize}"
    elif description.binsize is not None:
        yield f"bins of {binsize}" if binsize > 1 else "no bins"
    if description.noise_free:
        yield "noise-free data, no svdcut"
    else:
        yield f"svdcut = {settings.get('svdcut', 'auto')}"
    if description.covariance:
        yield description.covariance
