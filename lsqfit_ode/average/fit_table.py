"""Many fits of the same data, a row each, with their states matched."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..fit.summary import quality_text
from ..fit.tables import Table, Tabular, number

Matched = tuple[dict[str, list[Any]], list[dict[str, Any]]]
"""`masses` and `unmatched`."""


@dataclass(frozen=True)
class Fit:
    order: int
    tmin: float
    chi2: float
    dof: int
    Q: float


class Fits(Tabular):
    """The part of a scan that is left when it is stored. `Scan` describes the attributes."""

    def __init__(
        self,
        fits: list[Fit],
        weights: np.ndarray,
        matched: Matched,
    ) -> None:
        self.fits, self.weights, self._stored = fits, weights, matched

    @cached_property
    def _matched(self) -> Matched:
        return self._stored

    @property
    def masses(self) -> dict[str, list[Any]]:
        return self._matched[0]

    @property
    def unmatched(self) -> list[dict[str, Any]]:
        return self._matched[1]

    def __len__(self) -> int:
        return len(self.fits)

    def _table(self) -> Table:
        rows = [
            [
                str(fit.order),
                f"{fit.tmin:g}",
                quality_text(fit.chi2, fit.dof),
                f"{fit.Q:.2f}",
                f"{self.weights[row]:.3f}",
                *("" if own[row] is None else number(own[row]) for own in self.masses.values()),
                ", ".join(f"{name} {number(mass)}" for name, mass in self.unmatched[row].items()),
            ]
            for row, fit in enumerate(self.fits)
        ]
        header = ["order", "tmin", "chi2/dof", "Q", "weight", *self.masses, "unmatched"]
        return Table(header, rows).without_empty("unmatched")
