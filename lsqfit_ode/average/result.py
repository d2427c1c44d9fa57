"""The result of a model average."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import gvar as gv
import numpy as np

from ..adapters.parametrisation import evaluate
from ..adapters.refinement import SpectrumFit
from ..data.inputs import dependence_of, from_slopes, primary_gvars, slopes_by
from ..data.source import Source, storable
from ..exceptions import ODEError, warn_of
from ..fit.spectrum import Spectrum
from ..options import Options, plain
from ..results.description import Description
from ..results.result import ResultWithStates
from ..results.sensitivity import Sensitivity, sensitivity_of, shifted
from ..results.states import Errors, States
from ..results.storage import attached, states_from_plain, states_to_plain
from ..results.summary import heading, spectrum_table
from ..results.tables import Table, two_digits
from .assumptions import Assumptions
from .curve import Curve
from .plain_fit import TowerModel, refined
from .scan_result import Scan

_CROSS_CHECK = (
    "These fits are only a cross-check: they do not enter the average, which is over towers.\n"
    'Their weights are those of method="windows".'
)


@dataclass(frozen=True)
class Averaging:
    """This records how an average was made."""

    method: str
    assumptions: Sequence[str]
    """These lines are printed."""
    models: Callable[[], Scan]
    curve: Callable[[], Curve | None]
    """Few callers want these two, so they are made when asked for."""
    mixture: np.ndarray | None = None
    """The distribution of the masses is (weight, mass, error) × state × component."""
    used: Assumptions | None = None
    """The values that were left to the analysis are filled in."""
    problem: Callable[[], dict[str, Any]] | None = None
    """It makes the `fcn`, `prior` and `p0` of a plain fit, with all that `like=` needs."""

    @cached_property
    def made_problem(self) -> dict[str, Any] | None:
        return self.problem() if self.problem else None


class ModelAverage(ResultWithStates):
    """An average has the states that the data determines, with what it leaves open in their errors.

    It is made by `model_average` and by `from_dict`, not by calling the class. `average(t)` is the
    model at the times `t`, with the states that are not reported.

    Attributes
    ----------
    masses, levels, constant, amplitudes, slopes, overlaps, oscillating, backward, thermal, states,
    data, tp, warnings, binsize, nconf, events
        As in `Spectrum`.
    chi2, dof, Q, tmin, tmax
        Of the towers in their window; `dof` counts the points less the parameters that the data
        determines. For the average over windows, those of the fit with the most weight.
    model_inputs : array of GVars
        Those behind the model error, for `gvar.fmt_errorbudget` and `partialsdev`.
    statistical_errors, model_errors
        The two parts of each error, which add in quadrature, as floats under the same names:
        `model_errors.masses`, `model_errors.overlaps`, ….
    method : {"towers", "windows"}
        The one that was used.
    assumptions : list of str
        What it assumed, or why it was used.
    prior, fcn, fit_data, p0
        The assumptions as an ordinary problem, for `lsqfit.nonlinear_fit(data=a.fit_data,
        fcn=a.fcn, prior=a.prior, p0=a.p0)`. `refine` runs that fit.
    models : Scan
        The fits over windows and orders, best first; it prints as a table. A stored average keeps
        their `fits`, `weights` and `masses`, but not their `spectra`.
    weights : array
        Their weights in the average over windows, which add up to one.
    """

    _kind = "model average"

    def __init__(
        self,
        description: Description,
        results: np.ndarray,
        model_part: np.ndarray,
        events: np.ndarray | None,
        averaging: Averaging,
    ) -> None:
        """`model_part` is `results` with only the fluctuations that stand for the model error."""
        super().__init__(description, results)
        self.model_errors = Errors(States(description, model_part))
        self.statistical_errors = Errors(States(description, results), self.model_errors.whole)
        self.events = None if events is None else States(description, events)
        self.method, self.assumptions = averaging.method, list(averaging.assumptions)
        self._averaging = averaging

    def _choices(self) -> dict[str, Any]:
        choices, used = super()._choices() | {"method": self.method}, self._averaging.used
        if self.method == "windows":
            # The window of the best fit would leave no windows to average over.
            del choices["tmin"], choices["tmax"]
        return choices | used.settings if used else choices

    @property
    def _problem(self) -> dict[str, Any]:
        if (problem := self._averaging.made_problem) is None:
            raise ODEError(
                "this average has no prior, since it is over windows or an earlier release stored "
                "it: run model_average with method='towers', or refine the spectrum of initial_fit"
            )
        return problem

    @property
    def prior(self) -> gv.BufferDict:
        return gv.BufferDict(self._problem["prior"])

    @property
    def p0(self) -> gv.BufferDict:
        return gv.BufferDict(self._problem["p0"])

    @property
    def fcn(self) -> Callable[[Any, Mapping[str, Any]], Any]:
        return self._problem["fcn"]

    @property
    def fit_data(self) -> tuple[Any, Any]:
        return self._problem["spectrum"].fit_data

    def refine(self, **lsqfit_options: Any) -> SpectrumFit:
        """Fit `fit_data` by `fcn` with `prior`, which comes close to this average.

        Parameters
        ----------
        **lsqfit_options
            Passed to `lsqfit.nonlinear_fit`. A `prior` replaces the keys that it has.

        Returns
        -------
        lsqfit.nonlinear_fit
            With all its states, the unresolved ones too, as its `spectrum`.
        """
        fit = refined(self._problem, lsqfit_options)
        warn_of(text for text in fit.spectrum.warnings if text not in self.warnings)
        return fit

    def sensitivity(self) -> Sensitivity:
        """Repeat this average with other windows, assumptions and bins.

        Returns
        -------
        mapping
            From the name of each variation to its average. It prints as a table of shifts and
            errors, and has `plot()` and `to_pandas()`.
        """
        from .again import again

        step = self._description.axis.step
        windows = [{"tmin": shifted(self.tmin, slices * step)} for slices in (-1, 1, 2)]
        windows.append({"tmax": shifted(self.tmax, -2 * step)})
        # The first variation would include the contact terms at the source, or lack its data.
        first = max(times[0] for times in self._description.data_times)
        if min(self._description.tmin) - step <= max(first - step, 0):
            del windows[0]
        return sensitivity_of(self, partial(again, self), windows, self.binsize)

    @property
    def _to_quote(self) -> dict[str, Any]:
        return {f"E{index}": level for index, level in enumerate(self.levels)}

    def _rows(self) -> list[dict[str, Any]]:
        """An average keeps the parts of its errors, since `to_dict` drops their inputs."""
        parts = zip(super()._rows(), self.statistical_errors.states, self.model_errors.states)
        return [
            row | {"statistical_error": statistical.mass, "model_error": model.mass}
            for row, statistical, model in parts
        ]

    @cached_property
    def models(self) -> Scan:
        return self._averaging.models()._with(_remark=_CROSS_CHECK * (self.method == "towers"))

    @cached_property
    def weights(self) -> np.ndarray:
        return self.models.weights

    @cached_property
    def _curve(self) -> Curve | None:
        return self._averaging.curve()

    def _evaluated(self, times: np.ndarray) -> np.ndarray:
        if self._curve is None:
            return evaluate(self._description, self._results, times)
        return self._curve.evaluate(times, self._description, self._results)

    def _to_plain(self) -> dict[str, Any]:
        averaging = self._averaging
        stored = states_to_plain(
            self._description,
            self._results,
            storable(self._source, self._data),
            model_part=self.model_errors.whole._results,
            events=self.events and self.events._results,
        )
        if problem := averaging.made_problem:
            problem = problem | {name: problem[name]._stored_form() for name in ("spectrum", "fcn")}
        return stored | plain(
            {
                "models": self.models._models,
                "method": self.method,
                "assumptions": self.assumptions,
                "mixture": averaging.mixture,
                "assumed": averaging.used and averaging.used.settings,
                "problem": problem,
                "curve": self._curve and vars(self._curve),
            }
        )

    @classmethod
    def _from_plain(cls, stored: Mapping[str, Any]) -> "ModelAverage":
        description, results, data = states_from_plain(stored)
        model_part, models = attached(stored, "model_part", object), Scan(stored["models"])
        if model_part is None:
            raise KeyError("model_part")
        mixture, assumed, problem, table = map(
            stored.get, ("mixture", "assumed", "problem", "curve")
        )
        if problem:
            spectrum, fcn = Spectrum._read(problem["spectrum"]), TowerModel._read(problem["fcn"])
            problem = {**problem, "spectrum": spectrum, "fcn": fcn}
        curve = table and Curve(np.array(table["times"]), np.array(table["values"], object))
        averaging = Averaging(
            stored.get("method", "windows"),
            stored.get("assumptions", ()),
            lambda: models,
            lambda: curve,
            mixture and np.array(mixture),
            assumed and Assumptions.checked(**assumed),
            problem.copy if problem else None,
        )
        events = attached(stored, "events", float)
        return cls(description, results, model_part, events, averaging)._with(_data=data)

    def _table(self) -> Table:
        parts = {"stat.": self.statistical_errors, "model": self.model_errors}
        beside = {title: [two_digits(s.mass) for s in part.states] for title, part in parts.items()}
        title = "Model average"
        if self.method == "windows":
            count = len(self.weights)
            title += " of 1 fit" if count == 1 else f" of {count} fits"
        above = heading(title, self._description, self.settings)
        table = spectrum_table(self._description, self._results, above, beside)
        remarks = list(self.assumptions)
        if self._description.srcs is None and len(self.levels) > 1:
            remarks.append(
                "an excited state of a single correlator may stand for several close ones"
            )
        return replace(table, below=[*remarks, *table.below])


def average_result(
    description: Description,
    results: np.ndarray,
    source: Source,
    options: Options,
    averaging: Averaging,
) -> ModelAverage:
    """Make the average of live data, from whose `source` its model errors and events follow."""
    primaries = source.model_primaries(results)
    if like := averaging.used and averaging.used.like:
        # The source does not know the modes of a loaded average for model inputs.
        primaries = np.union1d(primaries, dependence_of(np.ravel(like._problem["modes"]))[1])
    model_part = from_slopes(gv.mean(results), slopes_by(results, primaries), primaries, source.cov)
    average = ModelAverage(
        description, results, model_part, source.events(results, options), averaging
    )
    return average._with(_source=source, model_inputs=primary_gvars(primaries, source.cov))
