"""How the states change with the window and the order."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..choice.ensemble import Ensemble, scanned_models
from ..choice.solution import Solution
from ..core.basis import Term
from ..exceptions import ODEError, warn_of
from ..intake.matrix import load_with_layout
from ..intake.source import Source
from ..options import Options
from ..results.summary import state_names
from ..results.tables import Table, Tabular, number
from ..spectrum import Spectrum, spectrum_from

_FURTHEST_MATCH = 0.6
"""The logarithm of the ratio of two masses that may still be one state."""


class Scan(Tabular):
    """Solutions over orders and windows. Iterating gives the spectra.

    Attributes
    ----------
    spectra : list of Spectrum
    weights : array
        The weight of each in a model average of these.
    masses : dict
        By the name of a state in the best solution ("E0", "E1", "Eo0", …): its mass in each
        spectrum, or None where nothing matches it.
    rejected : list of (tmin, order, reason)
        The fits that gave no sound solution.
    data, warnings
        As in `Spectrum`.
    """

    def __init__(self, ensemble: Ensemble, source: Source, options: Options) -> None:
        self._solutions, self._source, self._options = ensemble.solutions, source, options
        self.weights = ensemble.weights
        self.rejected = list(ensemble.rejected)
        self.warnings = list(ensemble.warnings)

    @property
    def data(self) -> Any:
        return self._source.data

    @cached_property
    def spectra(self) -> list[Spectrum]:
        options = replace(self._options, tmin=None) if len(self) > 1 else self._options
        return [spectrum_from(solution, self._source, options) for solution in self._solutions]

    @cached_property
    def masses(self) -> dict[str, list[Any]]:
        best = self._solutions[int(self.weights.argmax())]
        names = state_names(best.terms)
        masses: dict[str, list[Any]] = {name: [None] * len(self) for name in names}
        for row, (solution, spectrum) in enumerate(zip(self._solutions, self.spectra)):
            states = spectrum.states
            for reference, own in _matches(best, solution):
                masses[names[reference]][row] = states[own].mass
        return masses

    def __len__(self) -> int:
        return len(self._solutions)

    def __iter__(self) -> Iterator[Spectrum]:
        return iter(self.spectra)

    def plot(self, ax: Any = None) -> Any:
        """The stability plot; see `lsqfit_ode.plots.stability`."""
        from ..plots import stability

        return stability(self, ax=ax)

    def _table(self) -> Table:
        rows = [
            [
                str(spectrum.order),
                f"{spectrum._description.axis.time.min():g}",
                f"{spectrum.chi2 / max(spectrum.dof, 1):.3g} [{spectrum.dof}]",
                f"{spectrum.Q:.2f}",
                f"{self.weights[row]:.3f}",
                *("" if own[row] is None else number(own[row]) for own in self.masses.values()),
            ]
            for row, spectrum in enumerate(self.spectra)
        ]
        below = [f"{len(self.rejected)} more fits were rejected"] * bool(self.rejected)
        below += [f"warning: {message}" for message in self.warnings]
        return Table(["order", "tmin", "chi2/dof", "Q", "weight", *self.masses], rows, below=below)


def _matches(reference: Solution, solution: Solution) -> list[tuple[int, int]]:
    """Pairs of indices that assign the states of one kind by the least change of mass."""

    def kinds(terms: tuple[Term, ...]) -> np.ndarray:
        return np.array([2 * term.family + term.pair for term in terms])

    floor = 0.1 / reference.points.axis.extent
    old, new = (np.abs(s.values[: len(s.terms)]) + floor for s in (reference, solution))
    distance = np.minimum(np.abs(np.log(old[:, None] / new)), _FURTHEST_MATCH)
    distance[kinds(reference.terms)[:, None] != kinds(solution.terms)] = _FURTHEST_MATCH
    rows, columns = linear_sum_assignment(distance**2)
    return [(i, j) for i, j in zip(rows, columns) if distance[i, j] < _FURTHEST_MATCH]


def scan(
    data: Any,
    *,
    tmins: Iterable[float] | None = None,
    orders: Iterable[int] | None = None,
    **options: Any,
) -> Scan:
    """The solutions over orders and windows, with their states matched.

    Parameters
    ----------
    data, **options
        As for `initial_fit`.
    tmins, orders : sequence, optional
        By default up to twenty windows, and in each the orders that add something.

    Returns
    -------
    Scan
        It prints as a table, and has a `plot`.
    """
    settings = Options.from_keywords(options)
    windows, counts = _values_of("tmin", tmins, settings), _values_of("order", orders, settings)
    source, layout = load_with_layout(data, settings)
    settings = source.completed(settings)
    counts = [settings.order] if settings.order else counts
    result = Scan(
        scanned_models(source.measurements, layout, settings, windows, counts), source, settings
    )
    warn_of(result.warnings)
    return result


def _values_of(name: str, given: Any, settings: Options) -> list[Any] | None:
    if given is None:
        return None
    values = list(given) if isinstance(given, Iterable) else []
    if not values or None in values or getattr(settings, name) is not None:
        raise ODEError(
            f"{name}s={given!r} is not valid: give a list of values, and leave {name} out"
        )
    for value in values:
        replace(settings, **{name: value})
    return sorted(set(values))
