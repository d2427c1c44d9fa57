"""lsqfit's fit, which prints and resamples itself in the data's units."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import gvar as gv
import lsqfit
import numpy as np

from ..dumping import recast
from ..exceptions import ODEError, warn_of
from ..results.final import faults
from ..results.tables import Table
from .lsqfit_wrapper import WrappedFit, given_options
from .priors import (
    NAMES,
    PRIOR_KEY,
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
_ADVICE = "check the options of refine, or lower the order"


class RefinedFit(WrappedFit):
    """An `lsqfit.nonlinear_fit` with a `spectrum`, which its bootstrap copies have too."""

    _kind = "refined fit"

    spectrum: Any
    _origin: Any
    """This spectrum was refined."""
    _parametrisation: Any
    _as_data: dict[str, Any] | None = None
    """Where the priors went in as data, it has `y`, `fcn` and `prior` as lsqfit saw them."""

    def _as_fitted(self, **changes: Any) -> "RefinedFit":
        return recast(self, RefinedFit, **(self._as_data or {}) | changes, _as_data=None)

    def _adopt(self, fit: Any) -> "RefinedFit":
        fit = super()._adopt(fit)
        if isinstance(fit.fcn, WithPriors):
            show_apart(fit)
        fit._origin, fit._parametrisation = self._origin, self._parametrisation
        fit.spectrum = self._origin._refined_by(fit, self._parametrisation)
        fit.Q = fit.spectrum.Q
        return fit

    def bootstrapped_fit_iter(
        self, n: int | None = None, datalist: Iterable[Any] | None = None, **kwargs: Any
    ) -> Iterator["RefinedFit"]:
        """As in lsqfit, the means of the priors fluctuate too. A `prior` is as for `refine`."""
        priors = None
        if "prior" in kwargs:
            warn_of(unit_warnings(kwargs["prior"] or {}, self._parametrisation.p0))
            priors = _needed_as_data(kwargs["prior"], self.p0)
            kwargs["prior"] = None if priors is not None else kwargs["prior"]
        elif self._as_data is not None:
            priors = dict(zip(self._as_data["fcn"].places, self._as_data["y"][PRIOR_KEY]))
        if not priors:
            return super().bootstrapped_fit_iter(n, datalist, **kwargs)
        values = np.array(list(priors.values()))
        if datalist is not None:
            pairs = zip(map(times_and_values, datalist), gv.bootstrap_iter(values))
            datalist = ((x, appended(y, drawn)) for (x, y), drawn in pairs)
        fcn = WithPriors(kwargs.pop("fcn", self.fcn), self._parametrisation, tuple(priors))
        twin = self._as_fitted(y=appended(self.y, values), fcn=fcn, prior=None)
        return twin.bootstrapped_fit_iter(n, datalist, **kwargs)

    def simulated_fit_iter(self, *args: Any, **kwargs: Any) -> Iterator["RefinedFit"]:
        """As in lsqfit, the priors keep their means, or fluctuate about them."""
        if self._as_data is None:
            return super().simulated_fit_iter(*args, **kwargs)

        def with_priors_appended(*args: Any, **kwargs: Any) -> Iterator[Any]:
            for y, prior in lsqfit.nonlinear_fit.simulated_data_iter(self, *args, **kwargs):
                yield appended(y, prior.flat[:]), None

        if "fcn" in kwargs:
            kwargs["fcn"] = replace(self._as_data["fcn"], fcn=kwargs["fcn"])
        twin = self._as_fitted(simulated_data_iter=with_priors_appended)
        return twin.simulated_fit_iter(*args, **kwargs)

    def simulated_data_iter(self, *args: Any, **kwargs: Any) -> Iterator[tuple[Any, Any]]:
        """This is lsqfit's, but each prior is arranged as `refine` takes it."""
        for y, prior in super().simulated_data_iter(*args, **kwargs):
            as_data = self._as_data
            yield y, as_given(as_data["fcn"].places, prior.flat[:]) if as_data else prior

    def _states(self) -> Table:
        return replace(self.spectrum._table(), above=[])

    def format(self, maxline: Any = 0, pstyle: str | None = "v", **kwargs: Any) -> str:
        """This is lsqfit's, but the states in the data's units replace the scaled parameters.

        With `pstyle="vv"`, both are shown.
        """
        scaled = pstyle if pstyle is not None and pstyle.startswith("vv") else None
        text = super(RefinedFit, self._as_fitted()).format(maxline, scaled, **kwargs)
        if pstyle is None:
            return text
        head, _, rest = text.partition("\n\n")
        return "\n\n".join(
            [head, "\n".join([str(self._states()), *self._prior_lines(), _UNITS]), rest]
        )

    def _prior_lines(self) -> list[str]:
        return [f"prior on {name}: {self.prior[name]}" for name in self.prior or ()]

    __repr__ = WrappedFit.__str__

    def _repr_html_(self) -> str:
        head = self.format(pstyle=None).split("\n\n")[0].splitlines()
        table = self._states()
        return replace(table, above=head, below=[*table.below, *self._prior_lines()]).html()


def checked(options: dict[str, Any], p0: gv.BufferDict) -> dict[str, Any]:
    """Return the options of `refine` that were given, if they can be honoured."""
    options = given_options(options)
    if "data" in options and "udata" in options:
        raise ODEError("data and udata are both given: leave one out")
    prior = options.get("prior", {})
    if not isinstance(prior, Mapping):
        raise ODEError("prior is no mapping: give one such as {'masses': ['0.4(1)', '1.0(3)']}")
    if unknown := [key for key in prior if key not in NAMES and _key_in(key, p0) is None]:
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


def _needed_as_data(prior: Any, p0: gv.BufferDict) -> dict[Any, gv.GVar] | None:
    """Return the entries of the prior, or None if there is none, or lsqfit can take it as it is."""
    if prior is None:
        return None
    covered = {_key_in(key, p0): np.array(prior[key], object) for key in prior}
    is_complete = set(covered) == set(p0) and all(
        values.shape == np.shape(p0[key]) and all(value is not None for value in values.flat)
        for key, values in covered.items()
    )
    return None if is_complete else entries(prior)


def has_data(options: Mapping[str, Any]) -> bool:
    return "data" in options or "udata" in options


def run_fit(
    parametrisation: Any, data: tuple[Any, Any], dropped: int, options: dict[str, Any]
) -> RefinedFit:
    """Fit the `data`, with so many `dropped` modes, unless the options bring data of their own."""
    settings = {"fcn": parametrisation.fcn, "p0": parametrisation.p0, **options}
    if not options:
        settings["tol"] = AT_THE_MINIMUM
    if has_data(options):
        dropped = 0
    else:
        settings["data"] = data
    priors = _needed_as_data(settings.get("prior"), parametrisation.p0)
    if priors is not None:
        del settings["prior"]
    if priors:
        fit = _with_priors_as_data(settings, priors, parametrisation, dropped)
    else:
        fit = RefinedFit._run(settings, dropped, _ADVICE)
    fit._parametrisation = parametrisation
    return fit


def _with_priors_as_data(
    settings: dict[str, Any], priors: dict[Any, gv.GVar], parametrisation: Any, dropped: int
) -> RefinedFit:
    uncorrelated = "udata" in settings
    given = settings.pop("udata" if uncorrelated else "data")
    x, y = times_and_values(given)
    if uncorrelated:
        y = gv.gvar(gv.mean(y), gv.sdev(y))
    values = np.array(list(priors.values()))
    _, prior_noise = np.broadcast_to(settings.get("noise") or False, 2)
    if prior_noise:
        values = values + (gv.sample(values) - gv.mean(values))
    settings["data"] = x, appended(y, values)
    settings["fcn"] = WithPriors(settings["fcn"], parametrisation, tuple(priors))
    fit = RefinedFit._run(settings, dropped, _ADVICE)
    show_apart(fit)
    fit.data, fit.uncorrelated_data = given, uncorrelated
    return fit


def unit_warnings(prior: Mapping[Any, Any], p0: gv.BufferDict) -> list[str]:
    """corrfitter's users call their overlaps `a` too, and no number shows which units are meant.
    So only a prior that is centred on all of p0 passes in silence."""
    scaled = [key for key in prior if key not in NAMES and key.rpartition(".")[2][0] in "aZ"]
    is_from_p0 = _needed_as_data(prior, p0) is None and all(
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
    if not np.isfinite([gv.mean(spectrum._results), gv.var(spectrum._results)]).all():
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


def drift_warnings(before: np.ndarray, after: np.ndarray) -> list[str]:
    """Without priors, a refinement is expected to leave the masses where they are."""
    scale = np.maximum(gv.sdev(before), gv.sdev(after)) + MASS_ROUNDING * abs(gv.mean(before))
    return [
        f"the refined fit moved away from the ODE solution, from mass {old} to {new}: check both "
        "with scan(data) before quoting either"
        for old, new, error in zip(before, after, scale)
        if not abs(new.mean - old.mean) <= LARGEST_PULL * error
    ][:1]
