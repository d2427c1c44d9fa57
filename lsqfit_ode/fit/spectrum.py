"""The result of one fit: it is made from a solution, and can evaluate, refine and store itself."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import gvar as gv
import numpy as np

from ..adapters.parametrisation import Parametrisation, evaluate
from ..adapters.priors import NAMES, Place, entries, with_more_states
from ..adapters.refinement import (
    RefinedFit,
    checked,
    drift_warnings,
    is_exact,
    refinement_warnings,
    run_fit,
    unit_warnings,
)
from ..data.estimate import data_for_lsqfit
from ..data.inputs import Inputs, factory_of
from ..data.source import Source
from ..exceptions import ODEError, code_of, warn_of
from ..ode.annihilator import KnownState
from ..ode.linalg import chance_of
from ..ode.roots import Discarded
from ..ode.tolerances import DOUBLE_DIGITS
from ..options import Options
from ..results.description import Description
from ..results.filtered import Filter
from ..results.result import Result, ResultWithStates, described
from ..results.states import States
from ..results.storage import attached, states_from_plain, states_to_plain
from ..results.summary import heading, setting_text, spectrum_table
from ..results.tables import Table
from ..search.solution import Solution
from ..threads import numerics
from .paper_weights import NOT_AT_MINIMUM

SAME_CHI2 = 0.01
"""A refinement that changes χ²/dof by less than this, far below its scatter, leaves Q alone."""

VARIANTS = {"events": float, "precise": object, "precise_events": object}
"""A spectrum may also have its states in these forms, each with its dtype."""

_POOR_REFINEMENT = (
    "the refined fit is poor ({}), so its errors cannot be trusted: raise tmin or the order, and "
    "check any prior"
)


class Spectrum(ResultWithStates):
    """C(t) = Σ A (±1)^t t^μ exp(-M t), plus its mirror image times the t-parity.

    Made by `initial_fit`, by `refine` and by `from_dict`, not by calling the class.

    Attributes
    ----------
    masses, amplitudes : arrays of GVars
        The forward, non-oscillating states, lightest first. For a mapping, `amplitudes[key]`.
    levels : array of GVars
        `masses` without thermal terms, and without a constant, which is listed there as mass zero.
        The first level is the ground state.
    slopes : array of GVars
        B of a double pole (A + B t) exp(-M t), arranged like `amplitudes`; zero for a simple one.
    constant : GVar or None
        The whole constant that is added to C(t); by key for a mapping.
    oscillating, backward, thermal
        Each with `masses`, `amplitudes` and `overlaps` of its own. `thermal` has the terms below
        the ground state that belong to no level, a constant among them.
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

    _kind = "spectrum"

    order = described("order")
    weights = described("weights")
    errors = described("errors")
    svdcut = described("svdcut")
    digits = described("digits")
    condition_numbers = described("condition_numbers")

    events: States | None
    precise: States | None
    precise_events: States | None

    def __init__(
        self,
        description: Description,
        fitted: np.ndarray,
        points: Callable[[], np.ndarray],
        source: Source | None,
        data: Any = None,
        removal: Filter | None = None,
        **variants: np.ndarray | None,
    ) -> None:
        """`fitted` has the amplitudes that the filter `removal` left. The `VARIANTS` have the
        original ones."""
        results = removal(description.terms, fitted) if removal else fitted
        super().__init__(description, results)
        self._fitted, self._removal = fitted, removal
        self._make_points = points
        self._source, self._data = source, data
        for name in VARIANTS:
            variant = variants.get(name)
            setattr(self, name, None if variant is None else States(description, variant))

    def _choices(self) -> dict[str, Any]:
        return super()._choices() | {"order": self.order}

    @property
    def settings(self) -> dict[str, Any]:
        """With these options, `initial_fit` of the same data gives this spectrum again.

        A window or an order that it chose is left for it to choose again. Given as options, they
        would lead to the minimum by another way, and a flat minimum would then differ slightly.
        """
        chosen = {"tmin", "tmax", "order"} - self._given.keys()
        return {name: value for name, value in super().settings.items() if name not in chosen}

    @property
    def symmetric(self) -> bool:
        return not self._description.axis.two_sided

    @property
    def discarded(self) -> list[Discarded]:
        return list(self._description.discarded)

    def _evaluated(self, times: np.ndarray) -> np.ndarray:
        return evaluate(self._description, self._fitted, times)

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
        arrange = self._parametrisation.arrange
        return deepcopy(self._parametrisation.times), arrange(self._points.copy())

    def refine(self, **lsqfit_options: Any) -> RefinedFit:
        """Make a χ² fit that starts from this spectrum. It needs no prior.

        Parameters
        ----------
        **lsqfit_options
            Passed to `lsqfit.nonlinear_fit`. A `prior` may name this spectrum's members, in the
            data's units: `{"masses": …, "amplitudes": …, "oscillating.masses": …, "overlaps": …}`.
            A missing name or entry, or None, has no prior, and more entries than states add
            states. It may also have the keys of `p0`, in their units.

        Returns
        -------
        lsqfit.nonlinear_fit
            With the refined `Spectrum` as its `spectrum`.
        """
        options = checked(lsqfit_options, self.p0)
        prior = options.get("prior", {})
        data = self._parametrisation.times, self.fit_data[1]
        dropped = len(self._points) - self.p0.size - self.dof
        with factory_of(self._points), numerics():
            starts = self._starts(entries({name: prior[name] for name in prior if name in NAMES}))
            fits = (run_fit(start, data, dropped, options) for start in starts)
            fit = min(fits, key=lambda fit: fit.chi2)
            cut = {"svdcut": fit.svdcut} if {"svdcut", "eps"} & set(options) else {}
            fit._attach(self, fit._parametrisation, **cut)
            if is_exact(self, options):
                fit.spectrum = self._with(
                    _description=replace(fit.spectrum._description, start=self._description.start)
                )
            new = unit_warnings(prior, self.p0) + refinement_warnings(fit, options)
            if fit.nit and not prior:
                new += drift_warnings(self._states.masses, fit.spectrum._states.masses)
        fit.spectrum = fit.spectrum._warned(*new)._with(_given=self._given | cut)
        warn_of(text for text in new if text not in self.warnings)
        return fit

    def _starts(self, priors: dict[Place, Any]) -> list[Any]:
        """Return the parametrisations from which a fit with these priors is started."""
        if self._removal and not all(place[0].endswith(("masses", "levels")) for place in priors):
            raise ODEError("filtered data takes priors on masses only: leave the others out")
        starts = with_more_states(self._description, priors)
        return list(map(Parametrisation, starts)) or [self._parametrisation]

    def _refined_fields(self, fit: Any) -> dict[str, Any]:
        """A fit that refines this spectrum changes these fields of its description."""
        # Our Q allows for few samples and lsqfit's does not, so ours stands if χ² does.
        same = fit.dof == self.dof and abs(fit.chi2 - self.chi2) < SAME_CHI2 * max(self.dof, 1)
        return {
            "chi2": float(fit.chi2),
            "dof": int(fit.dof),
            "Q": self.Q if same else chance_of(fit.chi2, fit.dof),
            "warnings": tuple(
                w for w in self._description.warnings if code_of(w) != NOT_AT_MINIMUM
            ),
            "refined": True,
        }

    def _with_states(self, description: Description, fitted: np.ndarray) -> "Spectrum":
        # The mass of a constant is no parameter, and keeps the error that it had.
        new, old = (
            np.flatnonzero([term.constant for term in one.terms])
            for one in (description, self._description)
        )
        fitted[new] = self._fitted[old]
        description = replace(description, start=gv.mean(fitted))
        origin = self._points.copy, self._source, self._data, self._removal
        return Spectrum(description, fitted, *origin)._with(_given=self._given)

    @property
    def _poor_fit(self) -> str:  # type: ignore[override]
        return _POOR_REFINEMENT if self._description.refined else Result._poor_fit

    def _to_plain(self) -> dict[str, Any]:
        return self._plain_with(self._points, self.data)

    def _plain_with(self, points: np.ndarray, data: Any) -> dict[str, Any]:
        description = self._description
        variants = {name: one._results for name in VARIANTS if (one := getattr(self, name))}
        filtered = self._removal and self._fitted
        stored = states_to_plain(
            description, self._results, data, start=description.start, filtered=filtered, **variants
        )
        for series, member in zip(stored["series"], description.axis.members):
            series["values"] = points[member].tolist()
        if self._removal:
            stored["removed"] = [
                {"mass": _double(mass), "frequency": _double(omega), "oscillating": bool(sign)}
                for mass, sign, omega in self._removal.states
            ]
        return stored

    @classmethod
    def _from_plain(cls, stored: Mapping[str, Any]) -> "Spectrum":
        description, fitted, data = states_from_plain(stored)
        points = np.array([g for series in stored["series"] for g in series["values"]], object)
        if points.shape != description.axis.time.shape:
            raise ValueError("its fitted values do not match their times")
        removal = None
        if (filtered := attached(stored, "filtered", object)) is not None:
            removed = tuple(KnownState(**state) for state in stored["removed"])
            fitted, removal = filtered, Filter(removed, stored["step"], DOUBLE_DIGITS)
        variants = {name: attached(stored, name, dtype) for name, dtype in VARIANTS.items()}
        return Spectrum(description, fitted, points.copy, None, data, removal, **variants)

    def _table(self) -> Table:
        description, settings = self._description, super().settings
        title = "Refined spectrum" if description.refined else "ODE spectrum"
        lines = heading(title, description, settings)
        lines[1] += ", " + setting_text("order", self.order, settings)
        lines.append(f"weights = {self.weights}, errors = {self.errors}")
        if self.digits:
            lines[-1] += f", digits = {self.digits}"
        if self.condition_numbers:
            text = "condition numbers: mass matrix {mass:.1e}, amplitude matrix {amplitude:.1e}"
            lines.append(text.format(**self.condition_numbers))
        return spectrum_table(description, self._results, lines, effective=self._effective_states())

    def _effective_states(self) -> list[int]:
        """In noisy data, the highest excited state of each tower makes up for all that it lacks."""
        towers: dict[int, list[int]] = {}
        for index, term in enumerate(self._description.terms):
            if term.is_level and not self._description.noise_free:
                towers.setdefault(term.family, []).append(index)
        return [tower[-1] for tower in towers.values() if len(tower) > 1]


def noise_inputs(solution: Solution, source: Source) -> Inputs:
    """These unit normals carry the solution's `noise`."""
    masses = np.append(solution.states.masses, solution.errors.masses)
    return source.model_inputs("fit", masses, solution.noise.shape[1])


def spectrum_from(
    solution: Solution, source: Source, options: Options, inputs: Inputs | None = None
) -> Spectrum:
    description = Description.of(solution, source.measurements, options)
    inputs = inputs or noise_inputs(solution, source)
    fitted = solution.gvars(solution.points, source, inputs)
    restore = source.restore
    variants = {
        name: restore(solution.terms, results) if restore else results
        for name in VARIANTS
        if (results := getattr(solution, name)) is not None
    }
    points = partial(
        data_for_lsqfit, solution.seen, solution.across, solution.points, source, inputs
    )
    spectrum = Spectrum(description, fitted, points, source, None, restore, **variants)
    return spectrum._with(_given=spectrum._choices() | options.given())


def _double(number: Any) -> Any:
    """A refinement works in doubles, so a restored filter needs no more."""
    return number if number is None or isinstance(number, gv.GVar) else float(number)
