"""The table of a spectrum: its states, and every choice that was made."""

from collections import Counter

import numpy as np

from ..core.basis import Term
from .description import Description
from .states import factorise
from .tables import Table, label, number

FAMILY_SUFFIXES = ("", "o", "b", "bo")
"""For normal, oscillating, backward and backward oscillating states; "o" is corrfitter's."""

_FAMILY_NAMES = ("", "oscillating", "backward", "backward, oscillating")


def spectrum_table(description: Description, results: np.ndarray) -> Table:
    terms = description.terms
    by_column = results[2 * len(terms) :].reshape(description.axis.channels, -1)
    if description.pairs is not None and description.srcs is not None:
        by_column, signs = factorise(by_column, description.pairs)
        columns = [f"Z[{src}]" for src in description.srcs]
    else:
        signs = np.ones(by_column.shape[1])
        firsts = [description.channel_of.index(c) for c in range(description.axis.channels)]
        paths = [description.paths[first] for first in firsts]
        columns = [f"A[{label(path)}]" if path else "amplitude" for path in paths]
    rows, column = [], 0
    for index, (term, name) in enumerate(zip(terms, state_names(terms))):
        for own in range(term.width):
            notes = _notes(term, own, results[len(terms) + index]) + ["A = -Z Z"] * int(
                signs[column] < 0
            )
            lead = ["", ""] if own else [name, number(results[index])]
            rows.append([*lead, *map(number, by_column[:, column]), ", ".join(notes)])
            column += 1
    header = ["state", "mass", *columns, "kind"]
    width = len(header) - (not any(row[-1] for row in rows))
    below = [f"discarded {root}" for root in description.discarded]
    below += [f"warning: {message}" for message in description.warnings]
    return Table(header[:width], [row[:width] for row in rows], settings_lines(description), below)


def state_names(terms: tuple[Term, ...]) -> list[str]:
    """E0, E1, … and Eo0, Eb0, …, numbered as in each tower's `masses`."""
    counts: Counter[str] = Counter()
    names = []
    for term in terms:
        stem = "pair" if term.pair else "E" + FAMILY_SUFFIXES[term.family]
        names.append(f"{stem}{counts[stem]}")
        counts[stem] += 1
    return names


def _notes(term: Term, column: int, frequency: object) -> list[str]:
    notes = [] if column else [_FAMILY_NAMES[term.family], "constant" * term.constant]
    if term.pair:
        notes.append(
            "sin(ωt)/ω" if column >= term.multiplicity else f"cos(ωt), ω = {number(frequency)}"
        )
    if term.multiplicity > 1:
        notes.append(f"t^{column % term.multiplicity}")
    return [note for note in notes if note]


def symmetry_text(description: Description) -> str:
    period = description.axis.period
    if description.axis.two_sided:
        kind = "backward states with masses of their own"
    elif len(set(np.sign(period))) > 1:
        kind = "mixed"
    else:
        kind = "periodic" if period[0] > 0 else "antiperiodic" if period[0] < 0 else "open"
    return f"tp = {description.tp} ({kind})"


def sampling_text(description: Description) -> str:
    parts = []
    if description.noise_free:
        parts.append("noise-free data, no svdcut")
    else:
        parts.append(f"svdcut = {description.svdcut:g}")
    if description.neighbours is not None:
        parts.append(f"covariance shrunk to {description.neighbours} neighbours a point")
    if description.binsize is not None:
        parts.append(f"binsize = {description.binsize}")
    if description.nconf is not None:
        parts.append(
            f"{description.nconf} {'bins' if (description.binsize or 1) > 1 else 'samples'}"
        )
    return ", ".join(parts)


def settings_lines(description: Description) -> list[str]:
    d = description
    title = "Refined spectrum" if d.refined else "ODE spectrum"
    precision = "" if d.digits is None else f", digits = {d.digits}"
    lines = [
        f"{title}: chi2/dof = {d.chi2 / max(d.dof, 1):.3g} [{d.dof}], Q = {d.Q:.2g}",
        f"{symmetry_text(d)}, tmin = {d.common(d.tmin)}, tmax = {d.common(d.tmax)}, "
        f"order = {d.order}",
        f"weights = {d.weights}, errors = {d.errors}{precision}, {sampling_text(d)}",
    ]
    if d.condition is not None:
        lines.append(
            "condition numbers: mass matrix {:.1e}, amplitude matrix {:.1e}".format(*d.condition)
        )
    return lines
