"""The number to quote: the average over windows and orders."""

from typing import Any

import numpy as np

from ..choice.averaging import average
from ..choice.ensemble import Ensemble, likely_models
from ..exceptions import warn_of
from ..intake.matrix import load_with_layout
from ..intake.source import Source
from ..options import Options
from ..results.states import Decomposition
from ..results.summary import sampling_text, spectrum_table, symmetry_text
from ..results.tables import Table, Tabular
from ..spectrum import spectrum_from
from .stability import Scan


class ModelAverage(Decomposition, Tabular):
    """The states on which the likely models agree, with their spread in the errors.

    Attributes
    ----------
    masses, amplitudes, overlaps, oscillating, backward, states, data, tp, warnings
        As in `Spectrum`.
    statistical_errors, model_errors
        The two parts of each error, which add in quadrature, under the same names:
        `model_errors.masses`, `model_errors.amplitudes`, ….
    models : Scan
        The fits that were averaged, best first; it prints as a table.
    weights : array
        Their weights, which add up to one.
    """

    def __init__(self, ensemble: Ensemble, source: Source, options: Options) -> None:
        with np.errstate(all="ignore"):
            mean = average(ensemble)
        spectrum = spectrum_from(mean.solution, source, options)
        super().__init__(spectrum._description, spectrum._results)
        self._source = source
        self.models = Scan(ensemble, source, options)
        self.weights = self.models.weights
        # A filter rescales the amplitudes, and their errors with them.
        fitted, shown = (
            np.array([g.sdev for g in x]) for x in (spectrum._contents.fitted, self._results)
        )
        scale = shown / np.where(fitted > 0, fitted, 1.0)
        self.statistical_errors = Decomposition(self._description, mean.statistical_errors * scale)
        self.model_errors = Decomposition(self._description, mean.model_errors * scale)
        self.tp, self.warnings = spectrum.tp, spectrum.warnings

    @property
    def data(self) -> Any:
        return self._source.data

    def _table(self) -> Table:
        table = spectrum_table(self._description, self._results)
        parts = zip(self.statistical_errors.states, self.model_errors.states)
        rows = []
        for row in table.rows:
            errors = [f"{part.mass:.2g}" for part in next(parts)] if row[0] else ["", ""]
            rows.append([*row[:2], *errors, *row[2:]])
        best = self.models.spectra[int(self.weights.argmax())]
        above = [
            f"Model average of {len(self.weights)} fits; the best has weight "
            f"{self.weights.max():.2f}, order = {best.order}, tmin = {best.tmin}, Q = {best.Q:.2g}",
            f"{symmetry_text(self._description)}, {sampling_text(self._description)}",
        ]
        return Table(
            [*table.header[:2], "stat.", "model", *table.header[2:]], rows, above, table.below
        )


def model_average(data: Any, **options: Any) -> ModelAverage:
    """The weighted average over χ² fits in all windows and orders: the number to quote.

    Parameters
    ----------
    data, **options
        As for `initial_fit`. What is set is not varied.

    Returns
    -------
    ModelAverage
    """
    settings = Options.from_keywords(options)
    source, layout = load_with_layout(data, settings)
    settings = source.completed(settings)
    result = ModelAverage(likely_models(source.measurements, layout, settings), source, settings)
    warn_of(result.warnings)
    return result
