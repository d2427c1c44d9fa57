"""The result type: a spectrum, which can evaluate, refine and store itself."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import gvar as gv
import numpy as np

from .exceptions import ODEError, code_of, warn_of
from .intake.source import Source
from .method.roots import Discarded
from .options import Options
from .refinement.fit import RefinedFit, refinement_warnings, require_finite, run_fit
from .refinement.parametrisation import Parametrisation, evaluate
from .results.description import Description
from .results.dumping import Dumpable
from .results.fit_points import fit_points
from .results.gvars import linear_gvars, unit_normals
from .results.states import Decomposition
from .results.storage import Contents, spectrum_from_plain, spectrum_to_plain
from .results.summary import spectrum_table
from .results.tables import Table, Tabular
from .solving.paper_weights import NOT_AT_MINIMUM
from .statistics.solution import Solution


class _Setting:
    """A read-only attribute that the description holds under the same name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, spectrum: Any, owner: type | None = None) -> Any:
        return self if spectrum is None else getattr(spectrum._description, self._name)


class Spectrum(Decomposition, Tabular, Dumpable):
    """C(t) = Σ A (±1)^t t^μ exp(-M t), plus its mirror image times the t-parity.

    Made by `initial_fit`, by `refine` and by `from_dict`, not by calling the class.

    Attributes
    ----------
    masses, amplitudes : arrays of GVars
        The forward, non-oscillating states, lightest first. For a mapping, `amplitudes[key]`.
    levels : array of GVars
        `masses` without a constant term, which is listed there as mass zero. The first level is
        the ground state.
    constant : GVar or None
        The whole constant that is added to C(t); by key for a mapping.
    oscillating, backward
        Each with `masses`, `amplitudes` and `overlaps` of its own.
    overlaps : dict
        For a matrix, Z by source, with A = Z[s1] Z[s2].
    states : list of State
        Every term, also complex pairs and states that are both backward and oscillating.
    discarded : list
        The roots left out, each with its `root`, `mass` and `reason`.
    data
        The input as GVars: what the results are correlated with.
    tp, symmetric, tmin, tmax, order, weights, errors, svdcut, binsize, nconf, digits
        What was used.
    chi2, dof, Q, warnings
        How well it describes the data.
    events, precise, precise_events
        With the same `masses`, `amplitudes`, `states`, …: as doubles by resampled event (NaN
        where a state was lost), as mpmath numbers, and as both. None where there are none.
    condition_numbers : dict or None
        Of the "mass" and "amplitude" matrices, with `condition=True`.
    p0, fcn, fit_data
        For `lsqfit.nonlinear_fit(data=s.fit_data, fcn=s.fcn, p0=s.p0)`.
    """

    tp = _Setting()
    order = _Setting()
    weights = _Setting()
    errors = _Setting()
    svdcut = _Setting()
    binsize = _Setting()
    nconf = _Setting()
    digits = _Setting()
    chi2 = _Setting()
    dof = _Setting()
    Q = _Setting()

    def __init__(
        self,
        description: Description,
        contents: Contents,
        points: Callable[[], np.ndarray],
        source: Source | None,
        data: Any = None,
    ) -> None:
        super().__init__(description, contents.results)
        self._contents, self._make_points = contents, points
        self._source, self._data = source, data
        self.events, self.precise, self.precise_events = (
            None if results is None else Decomposition(description, results)
            for results in (contents.events, contents.precise, contents.precise_events)
        )

    @property
    def data(self) -> Any:
        return self._data if self._source is None else self._source.data

    @property
    def symmetric(self) -> bool:
        return not self._description.axis.two_sided

    @property
    def tmin(self) -> Any:
        return self._description.common(self._description.tmin)

    @property
    def tmax(self) -> Any:
        return self._description.common(self._description.tmax)

    @property
    def warnings(self) -> list[str]:
        return list(map(str, self._description.warnings))

    @property
    def discarded(self) -> list[Discarded]:
        return list(self._description.discarded)

    @property
    def condition_numbers(self) -> dict[str, float] | None:
        numbers = self._description.condition
        return None if numbers is None else dict(zip(("mass", "amplitude"), numbers))

    def _evaluated(self, times: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return evaluate(self._description, self._contents.fitted, times)

    def __call__(self, t: Any) -> Any:
        """The model at the times `t`, as GVars arranged like the data."""
        times = as_times(t)
        values = self._evaluated(times.ravel())
        return self._description.by_member([row.reshape(times.shape)[()] for row in values])

    @cached_property
    def _parametrisation(self) -> Parametrisation:
        return Parametrisation(self._description)

    @cached_property
    def _points(self) -> np.ndarray:
        return self._make_points()

    @property
    def p0(self) -> gv.BufferDict:
        return self._parametrisation.p0

    @property
    def fcn(self) -> Callable[[Any, Mapping[str, Any]], Any]:
        return self._parametrisation.fcn

    @property
    def fit_data(self) -> tuple[Any, Any]:
        times = self._parametrisation.arrange(self._description.axis.time.copy())
        return times, self._parametrisation.arrange(self._points.copy())

    def refine(self, **lsqfit_options: Any) -> RefinedFit:
        """The χ² fit without a prior, started from this spectrum.

        Parameters
        ----------
        **lsqfit_options
            Passed to `lsqfit.nonlinear_fit`.

        Returns
        -------
        lsqfit.nonlinear_fit
            With the refined `Spectrum` as its `spectrum`.
        """
        data = self._parametrisation.times, self.fit_data[1]
        fit = run_fit({"data": data, "fcn": self.fcn, "p0": self.p0} | lsqfit_options)
        # A fit in doubles cannot improve on a solution that is exact to the data's last digit.
        keep = self._description.noise_free and not {"prior", "data"} & set(lsqfit_options)
        description, contents = self._refined(fit, keep)
        require_finite(contents.results)
        count = len(description.terms)
        before = self._results[:count]
        after = before if keep else contents.results[:count]
        new = refinement_warnings(fit, description, before, after)
        description = replace(description, warnings=(*description.warnings, *new))
        fit.spectrum = self._sibling(description, contents)
        fit._spectrum_of = _SpectrumOfCopy(self)
        warn_of(new)
        return fit

    def _refined(self, fit: Any, keep: bool) -> tuple[Description, Contents]:
        old = self._description
        contents = self._contents
        if not keep:
            with np.errstate(all="ignore"):
                fitted = self._parametrisation.results(fit.p)
                # The mass of a constant is no parameter, and keeps the error that it had.
                held = [index for index, term in enumerate(old.terms) if term.constant]
                fitted[held] = contents.fitted[held]
                contents = Contents.of(old, fitted, contents.filter)
        # Our Q allows for few samples and lsqfit's does not, so ours stands if χ² does.
        same = fit.dof == old.dof and abs(fit.chi2 - old.chi2) < 0.01 * max(old.dof, 1)
        description = replace(
            old,
            start=gv.mean(contents.fitted),
            chi2=float(fit.chi2),
            dof=int(fit.dof),
            Q=old.Q if same else float(fit.Q) if fit.dof > 0 else 1.0,
            warnings=tuple(w for w in old.warnings if code_of(w) != NOT_AT_MINIMUM),
            refined=True,
        )
        return description, contents

    def _sibling(self, description: Description, contents: Contents) -> "Spectrum":
        return Spectrum(description, contents, self._points.copy, self._source, self._data)

    def to_dict(self) -> dict[str, Any]:
        """Plain values and GVars with a format number, for `gvar.dump`."""
        return spectrum_to_plain(self._description, self._contents, self._points, self.data)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Spectrum":
        """The spectrum that `to_dict` describes, in this release or an earlier one."""
        description, contents, points, data = spectrum_from_plain(stored)
        return cls(description, contents, points.copy, None, data)

    def _table(self) -> Table:
        return spectrum_table(self._description, self._results)


@dataclass
class _SpectrumOfCopy:
    """For the bootstrap copies of a fit. A bound method would hide its GVars from `gvar.dump`."""

    origin: Spectrum

    def __call__(self, fit: Any) -> Spectrum:
        return self.origin._sibling(*self.origin._refined(fit, keep=False))


def as_times(t: Any) -> np.ndarray:
    try:
        return np.asarray(t, dtype=float)
    except (TypeError, ValueError):
        raise ODEError(f"{t!r:.40} is no time: give a number or an array of numbers") from None


def tied_to_data(solution: Solution, source: Source, normals: np.ndarray) -> np.ndarray:
    """The results as GVars."""
    carriers = source.carriers
    jacobian = np.column_stack(
        [solution.points.unfold(solution.jacobian, len(carriers)), solution.noise]
    )
    return linear_gvars(solution.values, jacobian, np.concatenate([carriers, normals]))


def spectrum_from(
    solution: Solution, source: Source, options: Options, causes: np.ndarray | None = None
) -> Spectrum:
    """Tie a plain solution to the GVars of its data, and its noise to the unit normals `causes`."""
    description = Description.of(solution, source.measurements, options)
    carriers = source.carriers
    normals = unit_normals(solution.noise.shape[1], carriers) if causes is None else causes
    fitted = tied_to_data(solution, source, normals)
    contents = Contents.of(description, fitted, source.restore)
    extras = {name: getattr(solution, name) for name in ("events", "precise", "precise_events")}
    if source.restore is not None:
        extras = {
            name: None if results is None else source.restore(description.terms, results)
            for name, results in extras.items()
        }
    return Spectrum(
        description,
        replace(contents, **extras),
        lambda: fit_points(solution, carriers, normals),
        source,
    )
