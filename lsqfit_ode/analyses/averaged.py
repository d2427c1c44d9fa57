"""The number to quote: the average over windows and orders."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import gvar as gv
import numpy as np

from ..averaging.models import Models, likely_models
from ..averaging.windows import average
from ..exceptions import warn_of
from ..intake.matrix import load_with_layout
from ..intake.source import Source
from ..options import Keywords, Options
from ..results.description import Description
from ..results.dumping import Dumpable
from ..results.error_parts import Errors
from ..results.fits import Fits
from ..results.gvars import linear_gvars, unit_normals
from ..results.states import Decomposition
from ..results.storage import average_from_plain, average_to_plain
from ..results.summary import sampling_text, spectrum_table, symmetry_text
from ..results.tables import Table, Tabular, two_digits
from ..spectrum import spectrum_from
from .stability import Scan


class ModelAverage(Decomposition, Tabular, Dumpable):
    """The states on which the likely models agree, with their spread in the errors.

    Made by `model_average` and by `from_dict`, not by calling the class.

    Attributes
    ----------
    masses, levels, constant, amplitudes, overlaps, oscillating, backward, states, data, tp,
    warnings
        As in `Spectrum`.
    statistical_errors, model_errors
        The two parts of each error, which add in quadrature, as floats under the same names:
        `model_errors.masses`, `model_errors.overlaps`, ….
    models : Scan
        The fits that were averaged, best first; it prints as a table. A stored average keeps
        their `fits`, `weights` and `masses`, but not their `spectra`.
    weights : array
        Their weights, which add up to one.
    """

    def __init__(
        self,
        description: Description,
        results: np.ndarray,
        model_part: np.ndarray,
        models: Fits,
        data: Any,
    ) -> None:
        """`model_part` is `results` with only the fluctuations that stand for the model error."""
        super().__init__(description, results)
        self._model_part = Decomposition(description, model_part)
        self.statistical_errors = Errors(
            Decomposition(description, results), without=self._model_part
        )
        self.model_errors = Errors(self._model_part)
        self.models, self.weights, self.data = models, models.weights, data
        self.tp, self.warnings = description.tp, list(description.warnings)

    def to_dict(self) -> dict[str, Any]:
        """Plain values and GVars with a format number, for `gvar.dump`."""
        return average_to_plain(
            self._description, self._results, self._model_part._results, self.models, self.data
        )

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "ModelAverage":
        """The average that `to_dict` describes, in this release or an earlier one."""
        return cls(*average_from_plain(stored))

    def _table(self) -> Table:
        parts = {"stat.": self.statistical_errors, "model": self.model_errors}
        beside = {title: [two_digits(s.mass) for s in part.states] for title, part in parts.items()}
        best, count = self.models.fits[int(self.weights.argmax())], len(self.weights)
        above = [
            f"Model average of {count} {'fits' if count > 1 else 'fit'}; the best has weight "
            f"{self.weights.max():.2f}, order = {best.order}, tmin = {best.tmin:g}, "
            f"Q = {best.Q:.2g}",
            symmetry_text(self._description),
            sampling_text(self._description),
        ]
        return replace(spectrum_table(self._description, self._results, beside), above=above)


def _averaged(fits: Models, source: Source, options: Options) -> ModelAverage:
    with np.errstate(all="ignore"):
        solution = average(fits)
    normals = unit_normals(solution.noise.shape[1])
    spectrum = spectrum_from(solution, source, options, normals)
    results, of_models = spectrum._results, normals[-len(fits.solutions) :]
    model_part = linear_gvars(gv.mean(results), gv.deriv(results, of_models), of_models)
    models = Scan(fits, source, options)
    return ModelAverage(spectrum._description, results, model_part, models, source.data)


def model_average(data: Any, **options: Unpack[Keywords]) -> ModelAverage:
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
    result = _averaged(likely_models(source.measurements, layout, settings), source, settings)
    warn_of(result.warnings)
    return result
