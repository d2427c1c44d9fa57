"""The one way in which this package runs `lsqfit.nonlinear_fit`."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import gvar as gv
import lsqfit
import numpy as np

from ..dumping import Storable, recast
from ..exceptions import ODEError
from ..ode.linalg import chance_of, finite, pseudo_inverse
from ..threads import numerics
from ..undocumented import jacobian_of

SINGULAR = 1e13
"""At this condition number of a Jacobian, lsqfit begins to drop directions."""

_NONE_MEANS_ABSENT = ("data", "udata", "prior", "fcn", "p0", "linear")


class WrappedFit(Storable, lsqfit.nonlinear_fit):
    """This `lsqfit.nonlinear_fit` keeps the errors of loose parameters, counts its degrees of
    freedom as we do and loads in any units. Its bootstrap and simulated copies do the same."""

    _kind = "lsqfit fit"

    _dropped: int = 0
    """A negative SVD cut of ours has taken so many modes out of χ². They have a huge
    error, but are still points to lsqfit."""

    @classmethod
    def _run(cls, settings: dict[str, Any], dropped: int, advice: str) -> Self:
        """`settings` are lsqfit's. If it fails, the error ends with the `advice`."""
        if settings.get("maxit") == 0 and settings.get("prior") is None:
            raise ODEError(
                "maxit=0 gives no errors without a prior on every key of p0: raise maxit"
            )
        try:
            fit = cls(**settings)
            fit._correct(dropped)
            # lsqfit makes the parameters when they are first read, which can fail too.
            _ = fit.p
        except ODEError:
            raise
        except (ValueError, LookupError, TypeError, ArithmeticError, AssertionError) as error:
            raise ODEError(f"lsqfit failed ({error}): {advice}") from error
        return fit

    def _correct(self, dropped: int) -> None:
        self._dropped = dropped
        if dropped:
            self.dof -= dropped
            self.Q = chance_of(self.chi2, self.dof)
        jacobian = jacobian_of(self)
        if jacobian is not None and np.linalg.cond(finite(jacobian)) > SINGULAR:
            # lsqfit leaves the small directions of the Jacobian out of the errors.
            solver = pseudo_inverse(jacobian.T)[0]
            self.cov = solver @ solver.T
            self.palt.flat = gv.gvar(self.pmean.flat[:], self.cov, fast=True)
            self.psdev = gv.sdev(self.palt)

    @property
    def _is_undetermined(self) -> bool:
        """The data leaves a combination of the parameters free, whatever their units."""
        jacobian = jacobian_of(self)
        return jacobian is not None and pseudo_inverse(jacobian.T)[1] > SINGULAR

    @property
    def _has_not_converged(self) -> bool:
        return self.nit > 0 and self.stopping_criterion == 0

    def _adopt(self, fit: Any) -> Self:
        """Turn a copy that lsqfit has made into a fit of this class."""
        fit.__class__ = type(self)
        fit._correct(self._dropped)
        return fit

    def _copies(self, fits: Iterator[Any]) -> Iterator[Self]:
        while True:
            # In large units lsqfit overflows in numbers that it does not use.
            with numerics():
                if (fit := next(fits, None)) is None:
                    return
                fit = self._adopt(fit)
            yield fit

    def bootstrapped_fit_iter(self, *args: Any, **kwargs: Any) -> Iterator[Self]:
        return self._copies(super().bootstrapped_fit_iter(*args, **kwargs))

    def simulated_fit_iter(self, *args: Any, **kwargs: Any) -> Iterator[Self]:
        return self._copies(super().simulated_fit_iter(*args, **kwargs))

    def bootstrap_iter(self, *args: Any, **kwargs: Any) -> Iterator[Self]:
        """This is lsqfit's older name of `bootstrapped_fit_iter`."""
        return self.bootstrapped_fit_iter(*args, **kwargs)

    def simulate_iter(self, *args: Any, **kwargs: Any) -> Iterator[Self]:
        """This is lsqfit's older name of `simulated_fit_iter`."""
        return self.simulated_fit_iter(*args, **kwargs)

    def _to_plain(self) -> dict[str, Any]:
        """Store an ordinary fit with the same attributes, which lsqfit knows how to dump."""
        return {"fit": recast(self, lsqfit.nonlinear_fit)}

    @classmethod
    def _from_plain(cls, stored: Mapping[str, Any]) -> Self:
        return recast(stored["fit"], cls)


def given_options(options: dict[str, Any]) -> dict[str, Any]:
    """Leave out the options that are None where lsqfit takes that for absent."""
    return {k: v for k, v in options.items() if v is not None or k not in _NONE_MEANS_ABSENT}
