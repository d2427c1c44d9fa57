"""Two sets of masses side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations, product
from numbers import Real
from typing import Any

import gvar as gv
import numpy as np
from scipy.optimize import linear_sum_assignment

from .data.inputs import as_gvars, current_cov
from .data.relinking import independent, may_share_samples, relinked, relinked_by_data, same_means
from .exceptions import ODEError
from .ode.linalg import all_finite, lengths
from .ode.tolerances import TINY
from .options import Options, mapped, plain, values_of
from .results.final import analysis, finished
from .results.result import Result
from .results.tables import Table, number

SAME_LEVEL = 0.7
"""From this squared cosine of their vectors of overlaps, two levels are one."""

_UNLINKED = (
    "the two sides may come from the same samples, but their GVars are uncorrelated, so the errors "
    "of the differences cannot be trusted: put all samples into one Ensemble or one call of "
    "to_gvars, and give both analyses its members"
)

_TITLES = {"spectrum": "ODE", "model average": "average", "GEVP": "GEVP"}


@dataclass(eq=False, repr=False)
class Comparison(Result):
    """It pairs the states of two sides by their overlaps where both have them, or by nearness.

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

    _kind = "comparison"

    a: np.ndarray
    b: np.ndarray
    names: tuple[str, ...]
    pairs: list[tuple[int, ...]]
    differences: np.ndarray
    correlated: bool
    warnings: list[str]

    def __post_init__(self) -> None:
        """The stored form has lists in place of arrays and tuples."""
        self.a, self.b, self.differences = map(np.array, (self.a, self.b, self.differences))
        self.names = tuple(self.names)
        self.pairs = list(map(tuple, self.pairs))
        self.warnings = list(self.warnings)
        # Below this, a difference and its error are both rounding.
        rounding = [1e-9 * max(abs(self.a[i].mean), abs(self.b[j].mean)) for i, j in self.pairs]
        variance = np.maximum(gv.var(self.differences), np.square(rounding) + TINY)
        self.pulls = gv.mean(self.differences) / np.sqrt(variance)

    @property
    def data(self) -> dict[str, np.ndarray]:
        return {"a": self.a, "b": self.b}

    @property
    def _quoted(self) -> np.ndarray:
        return self.differences

    def _to_plain(self) -> dict[str, Any]:
        return plain(super()._to_plain() | {"pulls": self.pulls})

    def _choices(self) -> dict[str, Any]:
        return {"names": self.names}

    def _brief_rows(self) -> list[dict[str, Any]]:
        """The rows go by rising mass. A state that only one side has gets one too."""
        rows = [
            {"a": self.a[i], "b": self.b[j], "difference": difference, "pull": pull}
            for (i, j), difference, pull in zip(self.pairs, self.differences, self.pulls)
        ]
        for side, paired in zip("ab", zip(*self.pairs)):
            rows += [{side: mass} for i, mass in enumerate(getattr(self, side)) if i not in paired]
        rows.sort(key=lambda row: row["a" if "a" in row else "b"].mean)
        return [{"state": f"E{n}", **row} for n, row in enumerate(rows)]

    _rows = _brief_rows

    def _table(self) -> Table:
        rows = []
        for row in self._rows():
            masses = (number(row[name]) if name in row else "" for name in ("a", "b", "difference"))
            rows.append([row["state"], *masses])
            if "pull" in row:
                rows[-1].append(format(row["pull"], "+.1f" if abs(row["pull"]) < 1e4 else "+.0e"))
        kind = "with the correlations" if self.correlated else "taken as independent"
        return Table(
            ["state", *self.names, "difference", "pull"],
            rows,
            [f"{self.names[0]} - {self.names[1]}, {kind}"],
        )


@analysis
def compare(a: Any, b: Any, *, names: Sequence[str] | None = None) -> Comparison:
    """Return the masses of two analyses, with their correlated differences and pulls.

    Analyses of one `Ensemble`, or of the same samples, are correlated. So are those of samples
    that have a correlator in common, such as a matrix and one of its elements.

    Parameters
    ----------
    a, b
        Each a `Spectrum`, a refined fit, a model average, a GEVP, a corrfitter fit, or masses as
        GVars or numbers. Of a corrfitter fit with several towers of energies, the one is taken
        whose ground state is nearest to the other side's. For oscillating states, pass
        `spectrum.oscillating.masses`.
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
    of_a, of_b = _towers(a, "a"), _towers(b, "b")
    titles = min(product(of_a, of_b), key=lambda t: abs((of_a[t[0]][0] - of_b[t[1]][0]).mean))
    masses = of_a[titles[0]], of_b[titles[1]]
    if names is None:
        names = ("a", "b") if titles[0] == titles[1] else titles
    if not isinstance(names, list | tuple) or len(names) != 2:
        raise ODEError(f"names={names!r} is not valid: give one name for each of the two sides")
    sides = [getattr(side, "spectrum", side) for side in (a, b)]
    pairs = paired_levels(*masses, *map(level_overlaps, sides))
    first, second = _linked(sides, list(map(np.take, masses, zip(*pairs))))
    correlated = not independent(first, second)
    warnings = []
    if gv.sdev(first).any() and gv.sdev(second).any() and not correlated:
        alike = same_means(*(gv.mean(_entries(side)) for side in sides))
        warnings = [_UNLINKED] if alike or may_share_samples(first, second) else []
    result = Comparison(
        *masses, tuple(map(str, names)), pairs, first - second, correlated, warnings
    )
    return finished(result, Options())


def _towers(side: Any, name: str) -> dict[str, np.ndarray]:
    """Return the masses of a side as GVars under its heading, or each tower of corrfitter's."""
    # lsqfit keeps the models of a fit only in its function.
    models = getattr(getattr(side, "fcn", None), "flatmodels", ())
    keys = [model.dE[0] for model in models if hasattr(model, "dE") and model.dE[0] is not None]
    if keys:
        return {f"corrfitter {key}": np.cumsum(side.p[key]) for key in keys}
    result = getattr(side, "spectrum", side)
    masses = np.atleast_1d(np.asarray(getattr(result, "levels", result), dtype=object))
    if masses.ndim != 1 or not all(isinstance(mass, gv.GVar | Real) for mass in masses):
        raise ODEError(
            f"{name} is {type(side).__name__} and holds no list of masses: give a result of "
            "initial_fit, refine, model_average or gevp, a corrfitter fit, or an array of GVars"
        )
    values = as_gvars(masses, current_cov())
    if not len(values) or not all_finite(gv.mean(values) + gv.sdev(values)):
        raise ODEError(f"{name} has no masses, or one that is not finite: give at least one state")
    title = _TITLES.get(getattr(side, "_kind", ""), "given") if result is side else "refined"
    return {title: values}


def _entries(side: Any) -> np.ndarray:
    """Return the data of a side, where that is known. A large matrix gives only its means."""
    source = getattr(side, "_source", None)
    if source is not None and source.measurements.factor is not None:
        return source.measurements.mean
    return np.concatenate(values_of(side.data if isinstance(side, Result) else []))


def _linked(sides: list[Any], masses: list[np.ndarray]) -> list[np.ndarray]:
    """Put the masses of both sides on the inputs of one, if they stem from the same samples."""
    sources = [getattr(side, "_source", None) for side in sides]
    bins = [0 if source is None else source.measurements.binsize or 1 for source in sources]
    # The chain with larger bins knows more of the autocorrelation, so that is tried first.
    for moved, target in permutations(np.argsort(bins, kind="stable")):
        values = None if sources[target] is None else relinked(masses[moved], sources[target])
        if values is None and independent(*masses):
            values = relinked_by_data(masses[moved], *(_entries(sides[i]) for i in (moved, target)))
        if values is not None:
            masses[moved] = values
            break
    return masses


def level_overlaps(result: Any) -> dict[Any, np.ndarray]:
    """Return the complex mean overlap of each level by operator, if the result has overlaps."""
    count = len(getattr(result, "levels", ()))
    overlaps = {}
    for src, means in mapped(gv.mean, getattr(result, "overlaps", {})).items():
        if isinstance(means, Mapping):
            means = means["real"] + 1j * means["imag"]
        overlaps[src] = means[len(means) - count :] + 0j
    return overlaps


def paired_levels(
    a: np.ndarray, b: np.ndarray, of_a: dict[Any, np.ndarray], of_b: dict[Any, np.ndarray]
) -> list[tuple[int, ...]]:
    """Levels whose overlaps are parallel are one. The others go by nearness in mass, so that a
    level that one side has missed does not shift the rest."""
    first = gv.mean(a)[:, None]
    second = gv.mean(b)
    cost = np.sqrt(abs(first - second) / (abs(first) + abs(second) + TINY))
    shared = [src for src in of_a if src in of_b]
    partners = {}
    if len(shared) > 1:
        x, y = (np.array([overlaps[src] for src in shared]) for overlaps in (of_a, of_b))
        common = min(cost.shape)
        unit = lengths(np.hstack([x[:, :common], y[:, :common]]))
        x, y = (z.T / lengths(z.T) for z in (x / unit, y / unit))
        alike = abs(x.conj() @ y.T) ** 2
        chosen = zip(*linear_sum_assignment(cost - alike))
        partners = {i: j for i, j in chosen if alike[i, j] > SAME_LEVEL}
    left_of_a = np.delete(range(len(a)), list(partners))
    left_of_b = np.delete(range(len(b)), list(partners.values()))
    rows, columns = linear_sum_assignment(cost[left_of_a][:, left_of_b])
    # Which levels have a partner follows from nearness; among those, the order does.
    partners.update(zip(left_of_a[rows], sorted(left_of_b[columns])))
    return sorted((int(i), int(j)) for i, j in partners.items())
