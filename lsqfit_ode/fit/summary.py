"""The table of a spectrum: its states, and every choice that was made."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..ode.basis import Term
from .description import Description
from .states import factorise
from .tables import Table, label, number

FAMILY_SUFFIXES = ("", "o", "b", "bo")
"""For normal, oscillating, backward and backward oscillating states; "o" is corrfitter's."""

_FAMILY_NAMES = ("", "oscillating", "backward", "backward, oscillating")
_MOST_COLUMNS = 5
"""With more amplitudes than this for a state, the states stand side by side."""


class Quantity(NamedTuple):
    """One number of a spectrum."""

    state: str
    name: str
    value: Any
    note: str = ""

    @property
    def position(self) -> tuple[str, str]:
        return self.state, self.name


def quantities(description: Description, results: np.ndarray) -> list[Quantity]:
    """State by state: the mass, a pair's frequency, and the amplitudes or overlaps."""
    terms = description.terms
    titles, by_column, signs = _amplitudes(description, results)
    found, column = [], 0
    for index, (term, state) in enumerate(zip(terms, state_names(terms))):
        found.append(Quantity(state, "mass", results[index], _kind(term, signs[column])))
        if term.pair:
            found.append(Quantity(state, "frequency", results[len(terms) + index]))
        for own in range(term.width):
            factor = _factor(term, own)
            found += [
                Quantity(state, f"{title} of {factor}" if factor else title, value)
                for title, value in zip(titles, by_column[:, column])
            ]
            column += 1
    return found


def spectrum_table(
    description: Description,
    results: np.ndarray,
    beside_mass: Mapping[str, Sequence[str]] | None = None,
) -> Table:
    """`beside_mass` holds further columns, with a cell for each state."""
    terms, extra = description.terms, beside_mass or {}
    titles, by_column, signs = _amplitudes(description, results)
    rows, column = [], 0
    for index, (term, state) in enumerate(zip(terms, state_names(terms))):
        lead = [state, number(results[index]), *(cells[index] for cells in extra.values())]
        notes = [_kind(term, signs[column])]
        notes += [f"ω = {number(results[len(terms) + index])}"] if term.pair else []
        for own in range(term.width):
            note = ", ".join(filter(None, [*notes, _factor(term, own)]))
            rows.append([*lead, *map(number, by_column[:, column]), note])
            lead, notes, column = [""] * len(lead), [], column + 1
    below = [*description.notes, *(f"discarded {root}" for root in description.discarded)]
    below += [f"warning: {message}" for message in description.warnings]
    header = ["state", "mass", *extra, *titles, "kind"]
    table = Table(header, rows, _heading(description), below).without_empty("kind")
    return table.transposed() if len(titles) > max(_MOST_COLUMNS, len(rows)) else table


def _amplitudes(
    description: Description, results: np.ndarray
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Their titles, their values as title × column, and the sign before each product Z Z."""
    by_column = results[2 * len(description.terms) :].reshape(description.axis.channels, -1)
    if description.pairs is not None and description.srcs is not None:
        return [f"Z[{src}]" for src in description.srcs], *factorise(by_column, description.pairs)
    if description.form is not None and description.srcs is not None:
        overlaps = description.form.overlaps(description.paths, by_column)
        parts = {"real": "Re ", "imag": "Im "} if description.form.is_complex else {None: ""}
        named = {
            f"{prefix}Z[{src}]": own if part is None else own[part]
            for src, own in zip(description.srcs, overlaps)
            for part, prefix in parts.items()
        }
        return list(named), np.array(list(named.values())), np.ones(by_column.shape[1])
    titles = [f"A[{label(path)}]" if path else "amplitude" for path in description.channel_paths]
    return titles, by_column, np.ones(by_column.shape[1])


def state_names(terms: tuple[Term, ...]) -> list[str]:
    """E0, E1, … and Eo0, Eb0, …, numbered as in each tower's `levels`; a constant is "const"."""
    counts: Counter[str] = Counter()
    names = []
    for term in terms:
        suffix = FAMILY_SUFFIXES[term.family]
        stem = "pair" if term.pair else f"const {suffix}" if term.constant else "E" + suffix
        names.append(stem.strip() if term.constant else f"{stem}{counts[stem]}")
        counts[stem] += 1
    return names


def _kind(term: Term, sign: float) -> str:
    notes = [_FAMILY_NAMES[term.family], "constant" * term.constant, "A = -Z Z" * bool(sign < 0)]
    return ", ".join(filter(None, notes))


def _factor(term: Term, column: int) -> str:
    """The function of time that a coefficient multiplies, beside the exponential."""
    power = f"t^{column % term.multiplicity}" * (term.multiplicity > 1)
    wave = ("sin(ωt)/ω" if column >= term.multiplicity else "cos(ωt)") * term.pair
    return f"{power} {wave}".strip()


def quality_text(chi2: float, dof: int) -> str:
    """χ²/dof [dof], as lsqfit prints it."""
    return f"{chi2 / max(dof, 1):.3g} [{dof}]"


def symmetry_text(description: Description) -> str:
    period = description.axis.period
    if description.axis.two_sided:
        kind = "backward states with masses of their own"
    elif len(set(np.sign(period))) > 1:
        kind = "mixed"
    else:
        kind = "periodic" if period[0] > 0 else "antiperiodic" if period[0] < 0 else "open"
    periods = [float(period[channel]) or None for channel in description.channel_of]
    return f"tp = {_times_text(description, periods)} ({kind})"


def _times_text(description: Description, by_path: Sequence[float | None]) -> str:
    """The usual value, with its exceptions if they are few."""
    texts = ["None" if time is None else f"{time:g}" for time in by_path]
    usual = Counter(texts).most_common(1)[0][0]
    others = [f"{label(p)}: {text}" for p, text in zip(description.paths, texts) if text != usual]
    if len(others) > 3:
        distinct = sorted(set(zip((time or 0 for time in by_path), texts)))
        listed = " or " if len(distinct) == 2 else " to "
        return f"{distinct[0][1]}{listed}{distinct[-1][1]} by key"
    return f"{usual} [{', '.join(others)}]" if others else usual


def sampling_text(description: Description) -> str:
    d = description
    parts = []
    if d.nconf is not None:
        parts.append(f"{d.nconf} {'bins' if (d.binsize or 1) > 1 else 'samples'}")
    if d.binsize is not None:
        parts.append(f"binsize = {d.binsize}")
    if d.noise_free:
        parts.append("noise-free data, no svdcut")
    else:
        parts.append("svdcut = None" if d.svdcut is None else f"svdcut = {d.svdcut:.2g}")
    return ", ".join([*parts, *filter(None, [d.covariance])])


def choice_lines(description: Description) -> list[str]:
    """Every setting, whether chosen or given."""
    d = description
    precision = "" if d.digits is None else f", digits = {d.digits}"
    lines = [
        f"{symmetry_text(d)}, tmin = {_times_text(d, d.tmin)}, tmax = {_times_text(d, d.tmax)}, "
        f"order = {d.order}",
        sampling_text(d),
        f"weights = {d.weights}, errors = {d.errors}{precision}",
    ]
    if d.condition is not None:
        lines.append(
            "condition numbers: mass matrix {:.1e}, amplitude matrix {:.1e}".format(*d.condition)
        )
    return lines


def _heading(description: Description) -> list[str]:
    d = description
    title = "Refined spectrum" if d.refined else "ODE spectrum"
    return [f"{title}: chi2/dof = {quality_text(d.chi2, d.dof)}, Q = {d.Q:.2g}", *choice_lines(d)]
