"""The number to quote: the average over towers of states, or over windows and orders."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Unpack

import gvar as gv
import numpy as np

from ..averaging.models import Models, likely_models
from ..averaging.tower_prior import Estimate, Knowledge
from ..averaging.towers import TowerAverage, average_towers, obstacle, whole_lattice
from ..averaging.windows import average
from ..exceptions import ODEError, warn_of
from ..options import Keywords, Options
from ..refinement.parametrisation import evaluate
from ..results.averaging import Averaging
from ..results.curve import Curve
from ..results.description import Description
from ..results.dumping import Dumpable
from ..results.error_parts import Errors
from ..results.fits import Fits
from ..results.gvars import linear_gvars, unit_normals
from ..results.states import Decomposition
from ..results.storage import average_from_plain, average_to_plain
from ..results.summary import sampling_text, spectrum_table, symmetry_text
from ..results.tables import Table, Tabular, two_digits
from ..spectrum import as_times, spectrum_from, tied_to_data
from ..statistics.solution import Solution
from ..tuning.towers import GIVEN_WIDTH
from .problem import Problem
from .stability import Scan

METHODS = ("towers", "windows")


class ModelAverage(Decomposition, Tabular, Dumpable):
    """The states that the data determines, with what it leaves open in their errors.

    Made by `model_average` and by `from_dict`, not by calling the class. `average(t)` is the model
    at the times `t`, with the states that are not reported.

    Attributes
    ----------
    masses, levels, constant, amplitudes, overlaps, oscillating, backward, states, data, tp,
    warnings
        As in `Spectrum`.
    statistical_errors, model_errors
        The two parts of each error, which add in quadrature, as floats under the same names:
        `model_errors.masses`, `model_errors.overlaps`, ….
    method : {"towers", "windows"}
        The one that was used.
    assumptions : list of str
        What it assumed, or why it was used.
    models : Scan
        The fits over windows and orders, best first; it prints as a table. A stored average keeps
        their `fits`, `weights` and `masses`, but not their `spectra`.
    weights : array
        Their weights in the average over windows, which add up to one.
    """

    def __init__(
        self,
        description: Description,
        results: np.ndarray,
        model_part: np.ndarray,
        models: Fits,
        data: Any,
        averaging: Averaging,
        curve: Callable[[], Curve | None],
    ) -> None:
        """`model_part` is `results` with only the fluctuations that stand for the model error."""
        super().__init__(description, results)
        self._model_part = Decomposition(description, model_part)
        self.statistical_errors = Errors(
            Decomposition(description, results), without=self._model_part
        )
        self.model_errors = Errors(self._model_part)
        self.models, self.weights, self.data = models, models.weights, data
        self.tp, self.warnings = description.tp, list(map(str, description.warnings))
        self.method, self.assumptions = averaging.method, list(averaging.assumptions)
        self._averaging, self._make_curve = averaging, curve

    @cached_property
    def _curve(self) -> Curve | None:
        return self._make_curve()

    def _evaluated(self, times: np.ndarray) -> np.ndarray:
        description = self._description
        with np.errstate(all="ignore"):
            if self._curve is None:
                return evaluate(description, self._results, times)
            lightest = min(self._results[: len(description.terms)], key=gv.mean)
            return self._curve.at(times, description.axis, lightest)

    def __call__(self, t: Any) -> Any:
        """The model at the times `t`, as GVars arranged like the data."""
        times = as_times(t)
        values = self._evaluated(times.ravel())
        return self._description.by_member([row.reshape(times.shape)[()] for row in values])

    def to_dict(self) -> dict[str, Any]:
        """Plain values and GVars with a format number, for `gvar.dump`."""
        parts = self._description, self._results, self._model_part._results, self.models, self.data
        return average_to_plain(*parts, self._averaging, self._curve)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "ModelAverage":
        """The average that `to_dict` describes, in this release or an earlier one."""
        parts = average_from_plain(stored)
        return cls(*parts[:6], lambda: parts[6])

    def _table(self) -> Table:
        parts = {"stat.": self.statistical_errors, "model": self.model_errors}
        beside = {title: [two_digits(s.mass) for s in part.states] for title, part in parts.items()}
        description, times = self._description, self._description.axis.time
        best, count = self.models.fits[int(self.weights.argmax())], len(self.weights)
        title = (
            f"Model average over towers from t = {times.min():g}; "
            if self.method == "towers"
            else f"Model average of {count} {'fits' if count > 1 else 'fit'} over windows; "
        )
        above = [
            f"{title}best fit: weight {self.weights.max():.2f}, order = {best.order}, "
            f"tmin = {best.tmin:g}, Q = {best.Q:.2g}",
            symmetry_text(description),
            sampling_text(description),
        ]
        table = spectrum_table(description, self._results, beside)
        return replace(table, above=above, below=[*self._remarks(), *table.below])

    def _remarks(self) -> list[str]:
        """The lines under the table, but for the warnings."""
        blurred = self._description.pairs is None and len(self.levels) > 1
        several = "an excited state of a single correlator may stand for several close ones"
        return [*self.assumptions, *[several] * blurred]


def model_average(
    data: Any,
    *,
    method: str = "towers",
    gap: Any = None,
    spacing: Any = None,
    **options: Unpack[Keywords],
) -> ModelAverage:
    """Masses and amplitudes whose errors allow for the unresolved states: the numbers to quote.

    Parameters
    ----------
    data, **options
        As for `initial_fit`. What is set is not varied. Errors are propagated linearly and the
        weights are those of χ², whatever `errors` and `weights` say.
    method : {"towers", "windows"}
        The average over whole towers of states, or that over fits of arXiv:2008.01069. The second
        also serves where towers make no sense; the result's `method` says which was used.
    gap, spacing : GVar, str or number, optional
        What you know of the ground state's tower: E1 - E0, such as the gap to Nπ, and the typical
        gap above. A number counts as known to 10%. A GVar's correlations are not kept.

    Returns
    -------
    ModelAverage
    """
    known = knowledge(method, gap, spacing)
    result = average_of(Problem(data, Options.from_keywords(options)), method, known)
    warn_of(result.warnings)
    return result


def knowledge(method: Any, gap: Any, spacing: Any) -> Knowledge:
    """The options of the average, checked."""
    if not isinstance(method, str) or method not in METHODS:
        raise ODEError(f"method={method!r} is not valid: choose from {METHODS}")
    if method == "windows" and (gap is not None or spacing is not None):
        raise ODEError("the average over windows assumes nothing: leave gap and spacing out")
    return Knowledge(_estimate("gap", gap), _estimate("spacing", spacing))


def _estimate(name: str, given: Any) -> Estimate | None:
    if given is None:
        return None
    try:
        value = gv.gvar(given) if isinstance(given, str) else given
        mean, sdev = float(gv.mean(value)), float(gv.sdev(value))
    except (TypeError, ValueError, AttributeError):
        mean = sdev = np.nan
    if not 0 <= sdev < mean < np.inf:
        raise ODEError(
            f"{name}={given!r} is not valid: give a positive number, or one with a smaller error "
            "as in '0.25(3)'"
        )
    return mean, sdev or GIVEN_WIDTH * mean


def average_of(problem: Problem, method: str, known: Knowledge) -> ModelAverage:
    inquiry = problem.inquiry
    with inquiry.explained():
        fits = likely_models(inquiry)
        if method == "windows":
            return _over_windows(problem, fits, [])
        reason = obstacle(fits.chosen, problem.options.order)
        if inquiry.prepared.assumed_noise is not None:
            reason = "the data has no errors"
        if reason is None:
            assert inquiry.prepared.setup is not None
            towers = average_towers(inquiry.prepared.setup, fits.chosen, known)
            if towers is not None:
                return _over_towers(problem, fits, towers, known)
            text = (
                "no tower of states describes the data as well as the best fit, so this is the "
                "average over windows, whose excited states may be off by more than their errors: "
                "raise tmin, or check gap and spacing"
            )
            return _over_windows(problem, replace(fits, warnings=(*fits.warnings, text)), [])
        return _over_windows(problem, fits, [f"averaged over windows, since {reason}"])


def _over_towers(
    problem: Problem, fits: Models, towers: TowerAverage, known: Knowledge
) -> ModelAverage:
    whole, grid = towers.solution, towers.grid
    normals = unit_normals(whole.noise.shape[1], problem.source.carriers)
    states, table = whole.part(slice(-len(grid))), whole.part(slice(-len(grid), None))

    def curve() -> Curve:
        values = tied_to_data(table, problem.source, normals)
        return Curve(grid.time[grid.members[0]], values.reshape(grid.channels, -1))

    first = "" if known.gap is None else f"  a first gap of {gv.gvar(*known.gap)}"
    assumed = (
        "assumed of the states that the data does not resolve (options gap and spacing):",
        *filter(None, [first]),
        f"  gaps of about {towers.spacing:.2g}, within a factor of 2",
        "  amplitudes like the resolved ones within a factor of 4, or of a few per cent",
    )
    averaging = Averaging("towers", assumed, towers.mixture)
    of_models = normals[len(normals) - towers.model_columns :]
    return _tied(problem, fits, states, normals, of_models, averaging, curve)


def _over_windows(problem: Problem, fits: Models, remarks: list[str]) -> ModelAverage:
    solution = average(fits)
    normals = unit_normals(solution.noise.shape[1], problem.source.carriers)
    of_models = normals[-len(fits.solutions) :]

    def curve() -> Curve:
        last = max(channel.times[-1] for channel in problem.source.measurements.channels)
        grid = whole_lattice(solution.points.axis, last)
        times = grid.time[grid.members[0]]
        spectra = [spectrum_from(one, problem.source, problem.options) for one in fits.linear]
        each = np.array([evaluate(s._description, s._contents.fitted, times) for s in spectra])
        mean = np.tensordot(fits.weights, each, 1)
        spread = (gv.mean(each) - gv.mean(mean)) * np.sqrt(fits.weights)[:, None, None]
        return Curve(times, mean + np.tensordot(of_models, spread, 1))

    averaging = Averaging("windows", tuple(remarks))
    return _tied(problem, fits, solution, normals, of_models, averaging, curve)


def _tied(
    problem: Problem,
    fits: Models,
    solution: Solution,
    normals: np.ndarray,
    of_models: np.ndarray,
    averaging: Averaging,
    curve: Callable[[], Curve],
) -> ModelAverage:
    source, used = problem.source, problem.options
    if not solution.noise_free:
        used = replace(used, weights="residual")
    linear = used if solution.noise_free else replace(used, errors="linear")
    spectrum = spectrum_from(solution, source, linear, normals)
    results = spectrum._results
    model_part = linear_gvars(gv.mean(results), gv.deriv(results, of_models), of_models)
    models = Scan(fits, source, used)
    return ModelAverage(
        spectrum._description, results, model_part, models, source.data, averaging, curve
    )
