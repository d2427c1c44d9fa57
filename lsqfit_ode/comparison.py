"""Two sets of masses side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import gvar as gv
import numpy as np
from scipy.optimize import linear_sum_assignment

from .data.loading import load
from .data.relinking import Estimate, independent, may_share_samples, relinked
from .exceptions import ODEError, warn_of
from .fit.tables import Table, Tabular, number
from .ode.tolerances import TINY
from .options import Options

SAME_LEVEL = 0.7
"""The squared cosine of two vectors of overlaps, from which `compare` pairs their levels."""

_UNLINKED = (
    "the two sides may come from the same samples, but their GVars are uncorrelated, so the errors "
    "of the differences cannot be trusted: convert all samples in one call of to_gvars, and give "
    "both analyses those GVars"
)


class Comparison(Tabular):
    """States side by side, paired by their overlaps where both sides have them, or by nearness.

    Attributes
    ----------
    a, b : arrays of GVars
        The masses of each side, without a constant term.
    differences : array of GVars
        a - b, for the states that both sides have.
    pairs : list of (int, int)
        For each difference, its places in `a` and `b`.
    pulls : array
        Each difference over its error.
    correlated : bool
        False if the errors of the two sides were added in quadrature.
    names, warnings
    """

    def __init__(
        self,
        first: Estimate,
        second: Estimate,
        names: tuple[str, str],
        pairs: list[tuple[int, int]],
    ) -> None:
        self.a, self.b, self.names = first.values, second.values, names
        self.pairs = pairs
        first, second = (
            Estimate(side.values[list(own)], side.source)
            for side, own in zip((first, second), zip(*pairs))
        )
        a, b = _linked(first, second)
        self.differences = a - b
        self.correlated = not independent(a, b)
        suspect = not self.correlated and may_share_samples(first, second)
        self.warnings = [_UNLINKED] if suspect else []
        # Below this, a difference and its error are both rounding.
        rounding = 1e-9 * np.maximum(np.abs(gv.mean(a)), np.abs(gv.mean(b))) + TINY
        variance = np.maximum(gv.var(self.differences), 0)
        self.pulls = gv.mean(self.differences) / np.maximum(np.sqrt(variance), rounding)

    def _table(self) -> Table:
        pulls = [f"{pull:+.1f}" if abs(pull) < 1e4 else f"{pull:+.0e}" for pull in self.pulls]
        # The first release paired by position.
        pairs = vars(self).get("pairs") or list(enumerate(range(len(pulls))))
        lines = [
            (self.a[i].mean, [number(self.a[i]), number(self.b[j]), number(difference), pull])
            for (i, j), difference, pull in zip(pairs, self.differences, pulls)
        ]
        for side, (masses, paired) in enumerate(zip((self.a, self.b), zip(*pairs))):
            lines += [
                (m.mean, [""] * side + [number(m)]) for i, m in enumerate(masses) if i not in paired
            ]
        rows = [[f"E{n}", *row] for n, (_, row) in enumerate(sorted(lines))]
        kind = "with the correlations" if self.correlated else "taken as independent"
        return Table(
            ["state", *self.names, "difference", "pull"],
            rows,
            [f"{self.names[0]} - {self.names[1]}, {kind}"],
            [f"warning: {message}" for message in self.warnings],
        )


def compare(a: Any, b: Any, *, names: Sequence[str] | None = None) -> Comparison:
    """The masses of two analyses, with their correlated differences and pulls.

    Two analyses that were each given the same samples have GVars of their own. They are
    recognised by their data and linked, so that the differences are correlated all the same.

    Parameters
    ----------
    a, b
        Each a `Spectrum`, a refined fit, a model average, a GEVP, or masses as GVars or numbers.
        For oscillating states, pass `spectrum.oscillating.masses`.
    names : pair of str, optional
        The headings of the two sides.

    Returns
    -------
    Comparison

    Warns
    -----
    ODEWarning
        If the sides seem to share samples in a way that cannot be linked.
    """
    if names is None:
        names = (_name(a), _name(b))
        names = ("a", "b") if names[0] == names[1] else names
    if not isinstance(names, list | tuple) or len(names) != 2:
        raise ODEError(f"names={names!r} is not valid: give one name for each of the two sides")
    first, second = _estimate(a, "a"), _estimate(b, "b")
    pairs = paired_levels(
        first.values,
        second.values,
        *(level_overlaps(getattr(side, "spectrum", side)) for side in (a, b)),
    )
    result = Comparison(first, second, (str(names[0]), str(names[1])), pairs)
    warn_of(result.warnings)
    return result


def _name(side: Any) -> str:
    if hasattr(side, "spectrum"):
        return "refined"
    names = {"Spectrum": "ODE", "MatrixSpectrum": "ODE", "ModelAverage": "average", "GEVP": "GEVP"}
    return names.get(type(side).__name__, "given")


def _estimate(side: Any, name: str) -> Estimate:
    result = getattr(side, "spectrum", side)
    is_ours = hasattr(result, "levels")
    masses = np.atleast_1d(np.asarray(result.levels if is_ours else result, dtype=object))
    kinds = gv.GVar | int | float | np.integer | np.floating
    if masses.ndim != 1 or not all(isinstance(mass, kinds) for mass in masses):
        raise ODEError(
            f"{name} is {type(side).__name__} and holds no list of masses: give a result of "
            "initial_fit, refine, model_average or gevp, or an array of GVars"
        )
    values = np.array([m if isinstance(m, gv.GVar) else gv.gvar(float(m), 0.0) for m in masses])
    if not len(values) or not np.isfinite(gv.mean(values) + gv.sdev(values)).all():
        raise ODEError(f"{name} has no masses, or one that is not finite: give at least one state")
    source = getattr(result, "_source", None) if is_ours else None
    if source is not None and source.measurements.factor is not None:
        return Estimate(values, source)
    data = getattr(result, "data", None) if is_ours else None
    if (
        getattr(getattr(result, "_description", None), "form", None)
        and source is None
        and not _holds_gvars(data)
    ):
        return Estimate(values)
    return Estimate(values, None if data is None else load(data, Options()))


def _holds_gvars(data: Any) -> bool:
    return (
        _holds_gvars(next(iter(data.values())))
        if isinstance(data, Mapping)
        else isinstance(data[0], gv.GVar)
    )


def _linked(first: Estimate, second: Estimate) -> tuple[np.ndarray, np.ndarray]:
    sides = [side.source for side in (first, second)]
    # Filtered data can be tied to the other side through its masses alone.
    filtered = any(source is not None and source.parent is not None for source in sides)
    if not filtered and not independent(first.values, second.values):
        return first.values, second.values
    # Of two conversions, the one with larger bins knows more of the autocorrelation.
    for own, other in sorted([(first, second), (second, first)], key=lambda x: _binsize(x[0])):
        values = None if other.source is None else relinked(own, other.source)
        if values is not None:
            return (values, other.values) if own is first else (other.values, values)
    return first.values, second.values


def _binsize(side: Estimate) -> int:
    return 0 if side.source is None else side.source.measurements.binsize or 1


def level_overlaps(result: Any) -> dict[Any, np.ndarray]:
    """By operator, the complex mean for each level; empty for a result without overlaps."""
    count, found = len(getattr(result, "levels", ())), {}
    for src, own in getattr(result, "overlaps", {}).items():
        real, imag = (own["real"], own["imag"]) if isinstance(own, Mapping) else (own, 0 * own)
        found[src] = (gv.mean(real) + 1j * gv.mean(imag))[len(real) - count :].astype(complex)
    return found


def paired_levels(
    a: np.ndarray, b: np.ndarray, of_a: dict[Any, np.ndarray], of_b: dict[Any, np.ndarray]
) -> list[tuple[int, int]]:
    """Levels whose overlaps are parallel are one. The others go by nearness in mass, so that a
    level that one side has missed does not shift the rest."""
    first, second = gv.mean(a)[:, None], gv.mean(b)
    cost = np.sqrt(np.abs(first - second) / (np.abs(first) + np.abs(second) + TINY))
    shared = [src for src in of_a if src in of_b]
    pairs: list[tuple[int, int]] = []
    if len(shared) > 1:
        x, y = (np.array([own[src] for src in shared]) for own in (of_a, of_b))
        common = min(len(a), len(b))
        unit = np.linalg.norm(np.hstack([x[:, :common], y[:, :common]]), axis=1, keepdims=True)
        x, y = (
            z / (np.linalg.norm(z, axis=0) + TINY) for z in (x / (unit + TINY), y / (unit + TINY))
        )
        alike = np.abs(x.conj().T @ y) ** 2
        chosen = zip(*linear_sum_assignment(cost - alike))
        pairs = [(int(i), int(j)) for i, j in chosen if alike[i, j] > SAME_LEVEL]
    left = [
        np.setdiff1d(range(len(own)), [pair[side] for pair in pairs])
        for side, own in enumerate((a, b))
    ]
    rows, columns = linear_sum_assignment(cost[np.ix_(*left)])
    # Which levels have a partner follows from nearness; among those, the order does.
    return sorted(pairs + list(zip(left[0][rows].tolist(), np.sort(left[1][columns]).tolist())))
