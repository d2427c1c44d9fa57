"""Run lsqfit, and check what it returns."""

from collections.abc import Callable, Iterator
from typing import Any

import gvar as gv
import lsqfit
import numpy as np

from ..exceptions import ODEError
from ..results.description import Description
from ..tuning.refinement import LARGEST_PULL
from ..tuning.selection import POOR_FIT


class RefinedFit(lsqfit.nonlinear_fit):
    """An `lsqfit.nonlinear_fit` with a `spectrum`, which its bootstrap copies have too."""

    spectrum: Any
    _spectrum_of: Callable[[Any], Any]

    def bootstrapped_fit_iter(self, *args: Any, **kwargs: Any) -> Iterator[Any]:
        return self._with_spectra(super().bootstrapped_fit_iter(*args, **kwargs))

    bootstrap_iter = bootstrapped_fit_iter

    def simulated_fit_iter(self, *args: Any, **kwargs: Any) -> Iterator[Any]:
        return self._with_spectra(super().simulated_fit_iter(*args, **kwargs))

    def _with_spectra(self, fits: Iterator[Any]) -> Iterator[Any]:
        for fit in fits:
            fit.spectrum = self._spectrum_of(fit)
            yield fit


def run_fit(settings: dict[str, Any]) -> RefinedFit:
    try:
        with np.errstate(all="ignore"):
            return RefinedFit(**settings)
    except (ValueError, KeyError, ZeroDivisionError, OverflowError) as error:
        raise ODEError(
            f"lsqfit failed ({error}): check the options of refine, or lower the order"
        ) from error


@np.errstate(all="ignore")
def require_finite(results: np.ndarray) -> None:
    if not (np.isfinite(gv.mean(results)).all() and np.isfinite(gv.var(results)).all()):
        raise ODEError("a mass ran off in the refined fit: lower the order, or raise tmin")


def refinement_warnings(
    fit: Any, description: Description, before: np.ndarray, after: np.ndarray
) -> list[str]:
    """`description` is that of the refined spectrum; `before` and `after` are masses."""
    found = []
    if description.Q < POOR_FIT or not np.isfinite(fit.chi2):
        found.append(
            f"the refined fit is poor (χ²/dof {fit.chi2:.3g}/{fit.dof}, Q = {description.Q:.1g}), "
            "so its errors cannot be trusted: raise tmin or the order"
        )
    if description.noise_free and after is before:
        return found
    if fit.stopping_criterion == 0:
        found.append("the refined fit did not converge: raise maxit, or lower the order")
    strengths = np.linalg.svd(np.nan_to_num(fit.J, posinf=0, neginf=0), compute_uv=False)
    if strengths[-1] < 1e-13 * strengths[0]:
        found.append(
            "the data does not determine every parameter of the refined fit, and lsqfit's errors "
            "leave that freedom out: lower the order"
        )
    scale = np.abs([gv.var(before), gv.var(after)]).max(axis=0) ** 0.5
    scale += 1e-9 * np.abs(gv.mean(before)) + 1e-300
    pulls = np.abs(gv.mean(after) - gv.mean(before)) / scale
    moved = np.flatnonzero(~(pulls < LARGEST_PULL))
    if len(moved):
        found.append(
            f"the refined fit moved away from the ODE solution, from mass {before[moved[0]]} to "
            f"{after[moved[0]]}: check both with scan(data) before quoting either"
        )
    return found
