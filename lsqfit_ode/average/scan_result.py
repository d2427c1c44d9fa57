"""Solutions over orders and windows, with their states matched."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..data.source import Source
from ..exceptions import ODEError, to_report
from ..fit.objections import FURTHEST_MATCH
from ..fit.solution import Solution
from ..fit.spectrum import Spectrum, spectrum_from
from ..fit.summary import state_names
from ..fit.tables import Table
from ..ode.basis import Term
from ..options import Options
from .fit_table import Fit, Fits, Matched
from .models import Models


class Scan(Fits):
    """Solutions over orders and windows. Iterating gives the spectra.

    Attributes
    ----------
    spectra : list of Spectrum
    fits : list
        For each spectrum its `order`, `tmin`, `chi2`, `dof` and `Q`.
    weights : array
        The weight of each in a model average of these.
    masses : dict
        By the name of a state in the best solution ("E0", "E1", "Eo0", …): its mass in each
        spectrum, or None where nothing matches it.
    unmatched : list of dict
        For each spectrum, the masses that match no state of the best, by their own names.
    rejected : list of (tmin, order, reason)
        The fits that gave no sound solution.
    data, warnings
        As in `Spectrum`.
    """

    def __init__(self, models: Models, source: Source, options: Options) -> None:
        self._solutions, self._source, self._options = models.solutions, source, options
        self.fits = [
            Fit(
                int(s.order), float(s.points.axis.time.min()), float(s.chi2), int(s.dof), float(s.Q)
            )
            for s in self._solutions
        ]
        self.weights = models.weights
        self.rejected = list(models.rejected)
        self.warnings = list(map(str, to_report(models.warnings)))

    @property
    def data(self) -> Any:
        return self._source.data

    @cached_property
    def spectra(self) -> list[Spectrum]:
        options = replace(self._options, tmin=None) if len(self) > 1 else self._options
        return [spectrum_from(solution, self._source, options) for solution in self._solutions]

    @cached_property
    def _matched(self) -> Matched:
        best = self._solutions[int(self.weights.argmax())]
        names = state_names(best.terms)
        masses: dict[str, list[Any]] = {name: [None] * len(self) for name in names}
        unmatched = []
        for row, (solution, spectrum) in enumerate(zip(self._solutions, self.spectra)):
            own_names = state_names(solution.terms)
            left = dict(zip(own_names, spectrum._results))
            for reference, own in _matches(best, solution):
                masses[names[reference]][row] = left.pop(own_names[own])
            unmatched.append(left)
        return masses, unmatched

    def __iter__(self) -> Iterator[Spectrum]:
        return iter(self.spectra)

    def __getitem__(self, index: int) -> Spectrum:
        return self.spectra[index]

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """The stability plot; see `lsqfit_ode.plots.stability`."""
        from ..plots.windows import stability

        return stability(self, ax=ax, **options)

    def _remove_gvars(self, gvlist: list[Any]) -> None:
        """gvar's hook for `gvar.dump`."""
        raise ODEError("a scan cannot be stored whole: dump its masses, or some of its spectra")

    def _table(self) -> Table:
        count = len(self.rejected)
        below = [
            f"{count} more {'fits' if count > 1 else 'fit'} gave no sound solution: see rejected"
        ]
        below = below * bool(count) + [f"warning: {message}" for message in self.warnings]
        return replace(super()._table(), below=below)


def _matches(reference: Solution, solution: Solution) -> list[tuple[int, int]]:
    """Pairs of indices that assign the states of one kind by the least change of mass."""

    def kinds(terms: tuple[Term, ...]) -> np.ndarray:
        return np.array([2 * term.family + term.pair for term in terms])

    floor = 0.1 / reference.points.axis.extent
    old, new = (np.abs(s.values[: len(s.terms)]) + floor for s in (reference, solution))
    distance = np.minimum(np.abs(np.log(old[:, None] / new)), FURTHEST_MATCH)
    distance[kinds(reference.terms)[:, None] != kinds(solution.terms)] = FURTHEST_MATCH
    rows, columns = linear_sum_assignment(distance**2)
    return [(i, j) for i, j in zip(rows, columns) if distance[i, j] < FURTHEST_MATCH]
