"""lsqfit's fit, which prints and resamples itself in the data's units."""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import gvar as gv
import lsqfit
import numpy as np

from ..exceptions import ODEError
from ..ode.linalg import finite, pseudo_inverse
from ..ode.tolerances import TINY
from ..undocumented import jacobian_of
from .candidates import POOR_FIT
from .description import Description
from .dumping import pack, unpack
from .priors import NAMES, Place, WithPriors, entries, joined, value_at
from .tables import Table

LARGEST_PULL = 3.0
"""In errors: how far a refinement may move a mass without a warning."""

AT_THE_MINIMUM = (1e-6, 1e-10, 1e-6)
"""lsqfit's `tol` for a fit without options, which starts at its minimum. A tighter one only lets
it creep along the valley of a loose state."""

SINGULAR = 1e13
"""The condition number of a Jacobian at which lsqfit begins to drop directions."""

FAR_PRIOR = 5.0
"""In its widths: the distance of a prior from the start at which its units are in doubt."""

_UNITS = "Parameters a and Z of fit.p are scaled by their starting values; fit.spectrum has these."


class RefinedFit(lsqfit.nonlinear_fit):
    """An `lsqfit.nonlinear_fit` with a `spectrum`, which its bootstrap copies have too."""

    spectrum: Any
    _spectrum_of: Callable[[Any], Any]
    _as_data: dict[str, Any] | None = None
    """`y`, `fcn` and `prior` as lsqfit saw them, where the priors went in as data."""
    _dropped: int = 0

    def _remove_gvars(self, gvlist: list[Any]) -> "RefinedFit":
        held: list[Any] = []
        shell = super()._remove_gvars(held)
        shell._packing = pack(held, gvlist)
        return shell

    def _distribute_gvars(self, gvlist: list[Any]) -> "RefinedFit":
        return super()._distribute_gvars(unpack(vars(self).pop("_packing", None), gvlist))

    def _as_fitted(self) -> "RefinedFit":
        if self._as_data is None:
            return self
        twin = copy.copy(self)
        twin.__dict__ = vars(self) | self._as_data | {"_as_data": None}
        return twin

    def bootstrapped_fit_iter(self, *args: Any, **kwargs: Any) -> Iterator[Any]:
        return self._copies(
            super(RefinedFit, self._as_fitted()).bootstrapped_fit_iter(*args, **kwargs)
        )

    def simulated_fit_iter(self, *args: Any, **kwargs: Any) -> Iterator[Any]:
        return self._copies(
            super(RefinedFit, self._as_fitted()).simulated_fit_iter(*args, **kwargs)
        )

    bootstrap_iter, simulate_iter = bootstrapped_fit_iter, simulated_fit_iter

    def simulated_data_iter(self, *args: Any, **kwargs: Any) -> Iterator[Any]:
        return super(RefinedFit, self._as_fitted()).simulated_data_iter(*args, **kwargs)

    def plot_residuals(self, *args: Any, **kwargs: Any) -> Any:
        return super(RefinedFit, self._as_fitted()).plot_residuals(*args, **kwargs)

    def _copies(self, fits: Iterator[Any]) -> Iterator[Any]:
        for fit in fits:
            fit.__class__ = RefinedFit
            fit._spectrum_of, fit._dropped = self._spectrum_of, self._dropped
            fit.dof -= self._dropped
            fit.spectrum = self._spectrum_of(fit)
            fit.Q = fit.spectrum.Q
            yield fit

    def _states(self) -> Table:
        return replace(self.spectrum._table(), above=[])

    def format(self, maxline: Any = 0, pstyle: str | None = "v", **kwargs: Any) -> str:
        """As in lsqfit, with the states in the data's units in place of the scaled parameters.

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

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        head = self.format(pstyle=None).split("\n\n")[0].splitlines()
        table = self._states()
        return replace(table, above=head, below=[*table.below, *self._prior_lines()]).html()


def checked(options: dict[str, Any], p0: gv.BufferDict) -> dict[str, Any]:
    """Without those that are None where lsqfit takes that for absent."""
    absent = ("data", "udata", "prior", "fcn", "p0", "linear")
    options = {k: v for k, v in options.items() if v is not None or k not in absent}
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
    if options.get("maxit") == 0 and not is_complete(prior, p0):
        raise ODEError("maxit=0 gives no errors without a prior on every key of p0: raise maxit")
    return options


def _key_in(key: Any, p0: gv.BufferDict) -> str | None:
    return next((own for own in (key, f"log({key})") if own in list(p0)), None)


def is_complete(prior: Mapping[Any, Any], p0: gv.BufferDict) -> bool:
    """Whether lsqfit can take it as it is."""
    covered = {_key_in(key, p0): np.array(prior[key], object) for key in prior}
    return set(covered) == set(p0) and all(
        own.shape == np.shape(p0[key]) and all(x is not None for x in own.flat)
        for key, own in covered.items()
    )


def run_fit(parametrisation: Any, data: tuple[Any, Any], options: dict[str, Any]) -> RefinedFit:
    settings = {"fcn": parametrisation.fcn, "p0": parametrisation.p0}
    if not options:
        settings["tol"] = AT_THE_MINIMUM
    settings |= options if {"data", "udata"} & set(options) else {"data": data, **options}
    prior = settings.get("prior")
    if prior is None or is_complete(prior, parametrisation.p0):
        return _lsqfit(settings)
    del settings["prior"]
    priors = entries(prior)
    return (
        _with_priors_as_data(parametrisation, settings, prior, priors)
        if priors
        else _lsqfit(settings)
    )


def _lsqfit(settings: dict[str, Any]) -> RefinedFit:
    try:
        with np.errstate(all="ignore"):
            fit = RefinedFit(**settings)
    except ODEError:
        raise
    except (ValueError, LookupError, TypeError, ArithmeticError) as error:
        raise ODEError(
            f"lsqfit failed ({error}): check the options of refine, or lower the order"
        ) from error
    jacobian = jacobian_of(fit)
    if jacobian is not None and np.linalg.cond(finite(jacobian)) > SINGULAR:
        # lsqfit leaves the small directions of the Jacobian out of the errors.
        solver = pseudo_inverse(jacobian.T)[0]
        fit.cov = solver @ solver.T
        fit.palt.flat = gv.gvar(fit.pmean.flat[:], fit.cov, fast=True)
        fit.psdev = gv.sdev(fit.palt)
    return fit


def _with_priors_as_data(
    parametrisation: Any,
    settings: dict[str, Any],
    prior: Mapping[Any, Any],
    priors: dict[Place, gv.GVar],
) -> RefinedFit:
    uncorrelated = "udata" in settings
    given = settings.pop("udata" if uncorrelated else "data")
    if not (isinstance(given, tuple) and len(given) == 2):
        raise ODEError("beside these priors, data must be a tuple (times, GVars) like fit_data")
    x, y = given[0], gv.gvar(gv.mean(given[1]), gv.sdev(given[1])) if uncorrelated else given[1]
    values = np.array(list(priors.values()))
    if np.broadcast_to(settings.get("noise") or False, 2)[1]:
        values = values + (gv.sample(values) - gv.mean(values))
    fcn = WithPriors(settings["fcn"], parametrisation.states, tuple(priors))
    fit = _lsqfit(settings | {"data": (x, joined(y, list(values))), "fcn": fcn})
    fit.p  # noqa: B018 (lsqfit makes it at first use, from y and prior as they are now)
    fit._as_data = {"y": fit.y, "fcn": fcn, "prior": None}
    fit.logGBF = _log_evidence(fit, parametrisation, priors)
    fit.y = (
        gv.BufferDict({key: fit.y[key] for key in y}) if isinstance(y, Mapping) else fit.y["data"]
    )
    fit.data, fit.fcn, fit.uncorrelated_data = given, settings["fcn"], uncorrelated
    fit.prior = gv.BufferDict()
    for place, value in zip(priors, values):
        name = " ".join(map(str, place[:-1])) if isinstance(place[-1], int) else place[0]
        fit.prior.setdefault(
            name,
            [v for p, v in zip(priors, values) if p[:-1] == place[:-1]]
            if len(place) > 1
            else value,
        )
    return fit


def _log_evidence(fit: Any, parametrisation: Any, priors: dict[Place, gv.GVar]) -> float | None:
    """lsqfit's logGBF, ½ (log det cov_q - log det cov_y - χ² - dof log 2π), in the variables q that
    the priors are given in. One without a prior counts with a density of one."""
    physical = {place[0] in NAMES for place in priors}
    if len(physical) > 1:
        return None
    if physical == {True}:
        variables = parametrisation.variables(fit.p, {place[0] for place in priors})
    else:
        names = {place[0] for place in priors}
        keys = [key[4:-1] if key[4:-1] in names else key for key in fit.p]
        variables = np.concatenate([np.ravel(fit.p[key]) for key in keys])
    if variables is None:
        return None
    inside, outside = (_log_det(np.asarray(values)) for values in (variables, fit.y.flat[:]))
    return float((inside - outside - fit.chi2 - fit.dof * np.log(2 * np.pi)) / 2)


def _log_det(values: np.ndarray) -> float:
    return float(np.linalg.slogdet(gv.evalcorr(values))[1] + 2 * np.log(gv.sdev(values)).sum())


def unit_warnings(prior: Mapping[Any, Any], p0: gv.BufferDict) -> list[str]:
    """For a prior on a key of p0 that looks as if it were in the data's units."""
    scaled = {
        key: prior[key]
        for key in prior
        if key not in NAMES and str(key).rpartition(".")[2][0] in "aZ"
    }
    for place, value in entries(scaled).items():
        start = value_at(place, None, p0)
        if abs(value.mean - start) > FAR_PRIOR * value.sdev:
            return [
                f"the prior on {place[0]!r} is far from its start, {value} against {start:.3g}: "
                "that parameter is in units of the starting amplitude; for the data's units, give "
                "the prior as 'amplitudes' or 'overlaps'"
            ]
    return []


@np.errstate(all="ignore")
def require_finite(results: np.ndarray) -> None:
    if not (np.isfinite(gv.mean(results)).all() and np.isfinite(gv.var(results)).all()):
        raise ODEError("a mass ran off in the refined fit: lower the order, or raise tmin")


def refinement_warnings(
    fit: Any, description: Description, before: np.ndarray | None, after: np.ndarray
) -> list[str]:
    """`description` is that of the refined spectrum. `before` and `after` are the masses that are
    expected to agree; None if the fit is not used."""
    found = []
    if description.Q < POOR_FIT or not np.isfinite(fit.chi2):
        found.append(
            f"the refined fit is poor (χ²/dof {fit.chi2:.3g}/{fit.dof}, Q = {description.Q:.1g}), "
            "so its errors cannot be trusted: raise tmin or the order, and check any prior"
        )
    if before is None or not fit.nit:
        return found
    if fit.stopping_criterion == 0:
        found.append("the refined fit did not converge: raise maxit, or lower the order")
    jacobian = jacobian_of(fit)
    if jacobian is not None and pseudo_inverse(jacobian.T)[1] > SINGULAR:
        found.append(
            "the data does not determine every parameter of the refined fit, so its errors are not "
            "linear: lower the order, or give priors"
        )
    scale = np.abs([gv.var(before), gv.var(after)]).max(axis=0) ** 0.5
    scale += 1e-9 * np.abs(gv.mean(before)) + TINY
    pulls = np.abs(gv.mean(after) - gv.mean(before)) / scale
    for moved in np.flatnonzero(~(pulls < LARGEST_PULL))[:1]:
        found.append(
            f"the refined fit moved away from the ODE solution, from mass {before[moved]} to "
            f"{after[moved]}: check both with scan(data) before quoting either"
        )
    return found
