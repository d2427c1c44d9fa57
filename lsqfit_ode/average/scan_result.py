"""Solutions over orders and windows, with their states matched."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import gvar as gv
import numpy as np
from scipy.optimize import linear_sum_assignment

from ..data.source import Source
from ..dumping import Storable
from ..exceptions import to_report
from ..fit.spectrum import Spectrum, spectrum_from
from ..options import Options, plain
from ..results.description import state_names
from ..results.result import Result
from ..results.summary import quality_text
from ..results.tables import Table, number
from .models import Models

MASS_FLOOR = 0.1
"""Masses below this, over the length of the window, cannot be told from zero."""

FURTHEST_MATCH = 0.6
"""Two masses may still be one state if the logarithm of their ratio is below this."""


@dataclass(frozen=True)
class Fit(Storable):
    _kind = "row of fits"

    order: int
    tmin: float
    chi2: float
    dof: int
    Q: float


class Scan(Result):
    """A scan holds solutions over orders and windows. Iterating gives the spectra.

    Attributes
    ----------
    spectra : list of Spectrum
        The `models` of a stored average lack them.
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

    _kind = "scan"

    _remark = ""
    """This is printed above the table."""

    def __init__(
        self,
        rows: list[dict[str, Any]],
        spectra: Sequence[Spectrum] = (),
        rejected: Sequence[Any] = (),
        warnings: Sequence[str] = (),
    ) -> None:
        """`rows` are the stored `models` of docs/storage.md."""
        self._models, self.fits = rows, list(map(Fit._from_plain, rows))
        self.weights = np.array([row["weight"] for row in rows])
        self.masses = {name: [row["masses"][name] for row in rows] for name in rows[0]["masses"]}
        self.unmatched = [dict(row["unmatched"]) for row in rows]
        self.rejected = list(map(tuple, rejected))
        self.warnings = list(map(str, to_report(warnings)))
        if spectra:
            self.spectra = list(spectra)
            self._source, self._data = spectra[0]._source, spectra[0]._data

    @classmethod
    def _of(
        cls,
        spectra: Sequence[Spectrum],
        weights: np.ndarray,
        rejected: Sequence[Any] = (),
        warnings: Sequence[str] = (),
    ) -> "Scan":
        """The states of all spectra are matched with those of the one with the most weight."""
        rows = [
            {
                "tmin": spectrum._description.axis.time.min(),
                "tmax": max(spectrum._description.tmax),
                "order": spectrum.order,
                **spectrum._fit_quality,
                "weight": weight,
                **_matched(spectra[int(weights.argmax())], spectrum),
            }
            for spectrum, weight in zip(spectra, weights)
        ]
        return cls(plain(rows), spectra, rejected, warnings)

    @property
    def _checked(self) -> Spectrum:
        """A scan shows poor fits on purpose, so only its best is checked."""
        return self.spectra[self.weights.argmax()]

    @property
    def _quoted(self) -> np.ndarray:
        return np.array([row["mass"] for row in self._brief_rows()])

    def _brief_rows(self) -> list[dict[str, Any]]:
        rows = []
        for index, model in enumerate(self._models):
            fit: dict[str, Any] = dict(model, fit=index)
            others = {f"unmatched {name}": mass for name, mass in fit.pop("unmatched").items()}
            masses = fit.pop("masses") | others
            rows += [{"state": k, "mass": m, **fit} for k, m in masses.items() if m is not None]
        return rows

    def __len__(self) -> int:
        return len(self.fits)

    def __iter__(self) -> Iterator[Spectrum]:
        return iter(self.spectra)

    def __getitem__(self, index: int) -> Spectrum:
        return self.spectra[index]

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the stability plot, as `lsqfit_ode.plots.stability` does."""
        from ..plots import stability

        return stability(self, ax=ax, **options)

    def _to_plain(self) -> dict[str, Any]:
        return {
            "models": plain(self._models),
            "spectra": [spectrum._stored_form() for spectrum in getattr(self, "spectra", ())],
            "rejected": list(map(list, self.rejected)),
            "remark": self._remark,
        }

    @classmethod
    def _from_plain(cls, stored: Mapping[str, Any]) -> "Scan":
        spectra = list(map(Spectrum.from_dict, stored["spectra"]))
        scan = cls(stored["models"], spectra, stored["rejected"], stored["warnings"])
        return scan._with(_remark=stored.get("remark", ""))

    def _table(self) -> Table:
        rows = [
            [
                str(fit.order),
                f"{fit.tmin:g}",
                quality_text(fit.chi2, fit.dof),
                f"{fit.Q:.2f}",
                f"{row['weight']:.3f}",
                *("" if mass is None else number(mass) for mass in row["masses"].values()),
                ", ".join(f"{name} {number(mass)}" for name, mass in row["unmatched"].items()),
            ]
            for fit, row in zip(self.fits, self._models)
        ]
        header = ["order", "tmin", "chi2/dof", "Q", "weight", *self.masses, "unmatched"]
        below = []
        if count := len(self.rejected):
            fits = "fits" if count > 1 else "fit"
            below.append(f"{count} more {fits} gave no sound solution: see rejected")
        return Table(header, rows, self._remark.splitlines(), below).without_empty_notes()


def scan_of(models: Models, source: Source, options: Options) -> Scan:
    options = replace(options, tmin=None) if len(models.solutions) > 1 else options
    spectra = [spectrum_from(solution, source, options) for solution in models.solutions]
    return Scan._of(spectra, models.weights, models.rejected, models.warnings)


def _matched(best: Spectrum, spectrum: Spectrum) -> dict[str, dict[str, Any]]:
    """States of one kind are assigned by the least change of mass."""
    old, new = best._states, spectrum._states
    floor = MASS_FLOOR / best._description.axis.extent
    logarithms = (np.log(np.abs(gv.mean(one.masses)) + floor) for one in (old, new))
    alike = [[a.family == b.family and a.pair == b.pair for b in new.terms] for a in old.terms]
    distance = np.where(alike, np.abs(np.subtract.outer(*logarithms)), np.inf)
    names, its_names = state_names(old.terms), state_names(new.terms)
    masses, left = dict.fromkeys(names), dict(zip(its_names, new.masses))
    for i, j in zip(*linear_sum_assignment(np.minimum(distance, FURTHEST_MATCH) ** 2)):
        if distance[i, j] < FURTHEST_MATCH:
            masses[names[i]] = left.pop(its_names[j])
    return {"masses": masses, "unmatched": left}
