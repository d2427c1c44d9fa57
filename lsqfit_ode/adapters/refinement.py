"""lsqfit's fit, which prints and resamples itself in the data's units."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Self

import gvar as gv
import lsqfit
import numpy as np

from ..dumping import recast
from ..exceptions import ODEError, warn_of
from ..ode.linalg import all_finite
from ..results.final import faults
from .lsqfit_wrapper import WrappedFit, given_options
from .priors import (
    NAMES,
    Place,
    WithPriors,
    appended,
    as_given,
    entries,
    show_apart,
    times_and_values,
)

LARGEST_PULL = 3.0
"""A refinement may move a mass by so many errors without a warning."""

AT_THE_MINIMUM = (1e-6, 1e-10, 1e-6)
"""A fit without options starts at its minimum, and gets this `tol`. A tighter one only lets it
creep along the valley of a loose state."""

MASS_ROUNDING = 1e-9
"""Rounding alone can change a mass by this share in a fit of exact data."""

ON_P0 = 1e-3
"""Within this relative distance, a prior is centred on p0, or on the `pmean` of its fit."""

_UNITS = "Parameters a and Z of fit.p are scaled by their starting values; fit.spectrum has these."


class SpectrumFit(WrappedFit):
    """This `lsqfit.nonlinear_fit` has a `spectrum`, and so have its bootstrap copies."""

    _kind = "fit of towers"

    spectrum: Any
    _origin: Any
    """This spectrum was refined."""
    _parametrisation: Any

    def _attach(self, origin: Any, parametrisation: Any, **changes: Any) -> None:
        self._origin = origin
        self._parametrisation = parametrisation
        self.spectrum = parametrisation.spectrum(
            self.p, origin, origin._refined_fields(self) | changes
        )
        self.Q = self.spectrum.Q

    def _adopt(self, fit: Any) -> Self:
        fit = super()._adopt(fit)
        fit._attach(self._origin, self._parametrisation)
        return fit


class RefinedFit(SpectrumFit):
    """The fit of a `Spectrum` takes priors in the data's units, and prints its states."""

    _kind = "refined fit"
    _as_data: dict[str, Any] | None = None
    """Where the priors went in as data, it has `y`, `fcn` and `prior` as lsqfit saw them."""

    def _as_fitted(self, **changes: Any) -> "RefinedFit":
        """Return a twin in which the priors are data, as they were when lsqfit fitted them."""
        return recast(self, RefinedFit, **(self._as_data or {}) | changes, _as_data=None)

    def _correct(self, dropped: int) -> None:
        super()._correct(dropped)
        if isinstance(self.fcn, WithPriors):
            show_apart(self)

    def bootstrapped_fit_iter(
        self, n: int | None = None, datalist: Iterable[Any] | None = None, **kwargs: Any
    ) -> Iterator["RefinedFit"]:
        """As in lsqfit, the means of the priors fluctuate too. A `prior` is as for `refine`."""
        priors = {}
        if "prior" in kwargs:
            warn_of(unit_warnings(kwargs["prior"] or {}, self._parametrisation.p0))
            priors = _taken_as_data(kwargs, self.p0)
        elif self._as_data:
            priors = dict(zip(self._as_data["fcn"].places, self.prior.buf))
        if not priors:
            return super().bootstrapped_fit_iter(n, datalist, **kwargs)
        values = list(priors.values())
        if datalist is not None:
            pairs = zip(map(times_and_values, datalist), gv.bootstrap_iter(values))
            datalist = ((x, appended(y, drawn)) for (x, y), drawn in pairs)
        fcn = WithPriors(kwargs.pop("fcn", self.fcn), self._parametrisation, tuple(priors))
        twin = self._as_fitted(y=appended(self.y, values), fcn=fcn, prior=None)
        return twin.bootstrapped_fit_iter(n, datalist, **kwargs)

    def simulated_fit_iter(self, *args: Any, **kwargs: Any) -> Iterator["RefinedFit"]:
        """As in lsqfit, the priors keep their means, or fluctuate about them."""
        if not self._as_data:
            return super().simulated_fit_iter(*args, **kwargs)

        def with_priors_appended(*args: Any, **kwargs: Any) -> Iterator[Any]:
            for y, prior in lsqfit.nonlinear_fit.simulated_data_iter(self, *args, **kwargs):
                yield appended(y, prior.buf), None

        if "fcn" in kwargs:
            kwargs["fcn"] = replace(self._as_data["fcn"], fcn=kwargs["fcn"])
        twin = self._as_fitted(simulated_data_iter=with_priors_appended)
        return twin.simulated_fit_iter(*args, **kwargs)

    def simulated_data_iter(self, *args: Any, **kwargs: Any) -> Iterator[tuple[Any, Any]]:
        """This is lsqfit's, but each prior is arranged as `refine` takes it."""
        for y, prior in super().simulated_data_iter(*args, **kwargs):
            yield y, as_given(self._as_data["fcn"].places, prior.buf) if self._as_data else prior

    def _prior_lines(self) -> list[str]:
        return [f"prior on {name}: {self.prior[name]}" for name in self.prior or ()]

    def format(self, maxline: Any = 0, pstyle: str | None = "v", **kwargs: Any) -> str:
        """This is lsqfit's, but the states in the data's units replace the scaled parameters.

        With `pstyle="vv"`, both are shown.
        """
        scaled = pstyle if pstyle and pstyle.startswith("vv") else None
        text = super(RefinedFit, self._as_fitted()).format(maxline, scaled, **kwargs)
        if pstyle is None:
            return text
        head, _, rest = text.partition("\n\n")
        states = str(replace(self.spectrum._table_with_warnings(), above=()))
        return "\n".join([head, "", states, *self._prior_lines(), _UNITS, "", rest])

    __repr__ = WrappedFit.__str__

    def _repr_html_(self) -> str:
        head = self.format(pstyle=None).split("\n\n")[0]
        table = self.spectrum._table_with_warnings()
        below = [*table.below, *self._prior_lines()]
        return replace(table, above=head.splitlines(), below=below).html()


def checked(options: dict[str, Any], p0: gv.BufferDict) -> dict[str, Any]:
    """Return the options of `refine` that were given, if they can be honoured."""
    options = given_options(options)
    if "data" in options and "udata" in options:
        raise ODEError("data and udata are both given: leave one out")
    prior = options.get("prior", {})
    if not isinstance(prior, Mapping):
        raise ODEError("prior is no mapping: give one such as {'masses': ['0.4(1)', '1.0(3)']}")
    if unknown := [key for key in prior if key not in NAMES and not _key_in(key, p0)]:
        raise ODEError(
            f"the prior names {unknown}, which the fit does not have: use {', '.join(NAMES[:4])}, "
            f"oscillating.masses, …, or the keys {list(p0)} of p0"
        )
    if wrong := [
        k for k in options.get("linear", ()) if k not in p0 or k.rpartition(".")[2][0] != "a"
    ]:
        raise ODEError(f"the model is not linear in {wrong}: give linear only amplitudes a of p0")
    return options


def _key_in(key: Any, p0: gv.BufferDict) -> str | None:
    return next((name for name in (key, f"log({key})") if name in list(p0)), None)


def _is_complete(prior: Mapping[Any, Any], p0: gv.BufferDict) -> bool:
    """lsqfit itself takes a prior only if it has a number for each entry of `p0`."""
    covered = {_key_in(key, p0): np.array(prior[key], object) for key in prior}
    return set(covered) == set(p0) and all(
        values.shape == np.shape(p0[key]) and None not in values.flat
        for key, values in covered.items()
    )


def _taken_as_data(options: dict[str, Any], p0: gv.BufferDict) -> dict[Place, gv.GVar]:
    """Take a prior that is not complete out of lsqfit's `options`, and return its entries."""
    prior = options.get("prior") or {}
    if _is_complete(prior, p0):
        return {}
    options["prior"] = None
    return entries(prior)


def has_data(options: Mapping[str, Any]) -> bool:
    return "data" in options or "udata" in options


def run_fit(
    parametrisation: Any, data: tuple[Any, Any], dropped: int, options: dict[str, Any]
) -> RefinedFit:
    """Fit the `data`, with so many `dropped` modes, unless the options bring data of their own."""
    p0 = parametrisation.p0
    settings = {"fcn": parametrisation.fcn, "p0": p0, **(options or {"tol": AT_THE_MINIMUM})}
    if has_data(options):
        dropped = 0
    else:
        settings["data"] = data
    if priors := _taken_as_data(settings, p0):
        given = settings.pop("udata", settings.get("data"))
        x, y = times_and_values(given)
        if "udata" in options:
            y = gv.gvar(gv.mean(y), gv.sdev(y))
        values = list(priors.values())
        # lsqfit's `noise` is one flag for both, or a pair for the SVD cut and the priors.
        if np.ravel(options.get("noise", False))[-1]:
            values = values + (gv.sample(values) - gv.mean(values))
        settings["data"] = x, appended(y, values)
        settings["fcn"] = WithPriors(settings["fcn"], parametrisation, tuple(priors))
    fit = RefinedFit._run(settings, dropped, "check the options of refine, or lower the order")
    if priors:
        fit.data, fit.uncorrelated_data = given, "udata" in options
    fit._parametrisation = parametrisation
    return fit


def unit_warnings(prior: Mapping[Any, Any], p0: gv.BufferDict) -> list[str]:
    """corrfitter's users call their overlaps `a` too, and no number shows which units are meant.

    So only a prior that is centred on all of p0 passes in silence.
    """
    scaled = [key for key in prior if key not in NAMES and key.rpartition(".")[2][0] in "aZ"]
    is_from_p0 = _is_complete(prior, p0) and all(
        key in list(p0) and np.allclose(gv.mean(gv.gvar(prior[key])), p0[key], ON_P0)
        for key in prior
    )
    if not scaled or is_from_p0:
        return []
    return [
        f"the prior on {scaled[0]!r} was taken in units of the starting amplitude, as in p0, and "
        "not in corrfitter's: for the data's units, give it as 'amplitudes' or 'overlaps'"
    ]


def refinement_warnings(fit: Any, options: Mapping[str, Any]) -> list[str]:
    """Put the `spectrum` of a fit with these options through the final check, and judge the fit."""
    spectrum = fit.spectrum
    if not all_finite([gv.mean(spectrum._results), gv.var(spectrum._results)]):
        raise ODEError("a mass ran off in the refined fit: lower the order, or raise tmin")
    is_of_other_data = has_data(options) or "fcn" in options
    messages = faults(spectrum._with(_source=None) if is_of_other_data else spectrum)
    if not fit.nit or is_exact(spectrum, options):
        return messages
    if fit._has_not_converged:
        messages.append("the refined fit did not converge: raise maxit, or lower the order")
    if fit._is_undetermined:
        messages.append(
            "the data does not determine every parameter of the refined fit, so its errors are not "
            "linear: lower the order, or give priors"
        )
    return messages


def is_exact(spectrum: Any, options: Mapping[str, Any]) -> bool:
    """A fit in doubles cannot improve on a solution that is exact to the data's last digit."""
    return spectrum._description.noise_free and not (has_data(options) or options.get("prior"))


def drift_warnings(before: np.ndarray, after: np.ndarray) -> Iterator[str]:
    """Without priors, a refinement is expected to leave the masses where they are."""
    for old, new in zip(before, after):
        error = max(old.sdev, new.sdev) + MASS_ROUNDING * abs(old.mean)
        if abs(new.mean - old.mean) > LARGEST_PULL * error:
            yield (
                f"the refined fit moved away from the ODE solution, from mass {old} to {new}: "
                "check both with scan(data) before quoting either"
            )
            return
