"""The result of `bounds`."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ..data.source import storable
from ..results.result import Result
from ..results.summary import quality_text
from ..results.tables import Table, number
from ..threads import numerics


class Bounds(Result):
    """These confidence intervals assume positive amplitudes and a threshold, and no prior.

    They are made by `bounds`, not by calling the class.

    Attributes
    ----------
    levels : array
        A row (lower, upper) for each level below the threshold. An end that the data does not
        bound is infinite.
    amplitudes : array or None
        The same for the ground state's amplitude, if the data is one correlator.
    threshold : float
    chi2, dof, Q
        Of the best spectrum that the assumptions allow. For a matrix they are those of the level
        with the least Q.
    data, settings, warnings
        As in `Spectrum`.
    """

    _kind = "bounds"
    _poor_fit = "the fit is poor ({}) with any positive spectrum: check tp and the threshold"

    def __init__(
        self,
        rows: list[dict[str, Any]],
        threshold: float,
        sigmas: float,
        warnings: list[str],
        average: Callable[[], list[Any]],
        curves: Callable[[], dict[str, Any]],
    ) -> None:
        """The levels of the `average` and the `curves` of the plot are made when asked for."""
        self._by_level, self.warnings = rows, warnings
        self.threshold, self._sigmas = threshold, sigmas
        self._make_average, self._make_curves = average, curves
        self.levels = np.array([[row["lower"], row["upper"]] for row in rows])
        ends = [rows[0].get(f"amplitude_{end}") for end in ("lower", "upper")]
        self.amplitudes = None if ends[0] is None else np.array([ends])
        worst = min(rows, key=lambda row: row["Q"])
        self.chi2, self.dof, self.Q = worst["chi2"], worst["dof"], worst["Q"]

    @cached_property
    def _average(self) -> list[Any]:
        with numerics():
            return self._make_average()

    @cached_property
    def _curves(self) -> dict[str, Any]:
        with numerics():
            return self._make_curves()

    def _brief_rows(self) -> list[dict[str, Any]]:
        return self._by_level

    def _rows(self) -> list[dict[str, Any]]:
        rows = list(map(dict, self._by_level))
        for row, level in zip(rows, self._average):
            row["average"] = level
        return rows

    def _table(self) -> Table:
        cells = [
            [
                row["state"],
                *printed_ends(row["lower"], row["upper"]),
                number(row["average"]) if "average" in row else "",
                f"{row['tmin']:g}…{row['tmax']:g}",
                quality_text(row["chi2"], row["dof"]),
                f"{row['Q']:.2g}",
            ]
            for row in self._rows()
        ]
        if self.amplitudes is not None:
            cells.append(["A0", *printed_ends(*self.amplitudes[0])])
        header = ["state", "lower", "upper", "average", "window", "chi2/dof", "Q"]
        title = f"Bounds: threshold = {self.threshold}, sigmas = {self._sigmas:g}"
        count = len(self.levels)
        below = "only the ground state lies" if count == 1 else f"only {count} levels lie"
        assumed = (
            f"These {math.erf(self._sigmas / math.sqrt(2)):.1%} confidence intervals assume that "
            f"the spectral weights are positive, and that {below} below E = {self.threshold:.4g}."
        )
        return Table(header, cells, [title], [assumed])

    def plot(self, ax: Any = None) -> Any:
        """Draw the intervals against the threshold, with χ² against the energy in an inset."""
        from ..plots.checks import bounds

        return bounds(self, ax)

    def _to_plain(self) -> dict[str, Any]:
        return {
            "levels": self._by_level,
            "threshold": self.threshold,
            "sigmas": self._sigmas,
            "average": self._average,
            "curves": self._curves,
            "data": storable(self._source, self._data),
        }

    @classmethod
    def _from_plain(cls, stored: Mapping[str, Any]) -> "Bounds":
        found = stored["levels"], stored["threshold"], stored["sigmas"], stored["warnings"]
        result = cls(*found, lambda: stored["average"], lambda: stored["curves"])
        return result._with(_data=stored["data"])


def printed_ends(lower: float, upper: float) -> list[str]:
    """The ends get as many digits as show the width of the interval to two of its own."""
    size = max((abs(end) for end in (lower, upper) if math.isfinite(end)), default=0)
    digits = 3
    if size and math.isfinite(upper - lower):
        digits = 2 + math.floor(math.log10(size)) - math.floor(math.log10(upper - lower))
    return [f"{end:#.{digits}g}" if math.isfinite(end) else "open" for end in (lower, upper)]
