"""lsqfit's fit, which prints and resamples itself in the data's units."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import lsqfit

from ..results.tables import Table

_UNITS = "Parameters a and Z of fit.p are scaled by their starting values; fit.spectrum has these."


class RefinedFit(lsqfit.nonlinear_fit):
    """An `lsqfit.nonlinear_fit` with a `spectrum`, which its bootstrap copies have too."""

    spectrum: Any
    _spectrum_of: Callable[[Any], Any]
    _as_data: dict[str, Any] | None = None
    """`y`, `fcn` and `prior` as lsqfit saw them, where the priors went in as data."""
    _dropped: int = 0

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
