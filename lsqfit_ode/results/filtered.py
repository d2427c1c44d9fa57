"""From the amplitudes of filtered data back to those of the original."""

import math
from dataclasses import dataclass
from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from ..ode.annihilator import KnownState, original_coefficients, stencil_of
from ..ode.arithmetic import Arithmetic, arithmetic_with
from ..ode.basis import Term
from ..ode.model import StateTable

_SAME_MASS = 1e-8


@dataclass(frozen=True)
class Filter:
    """These states were removed. Their numbers are GVars, floats or decimal strings."""

    states: tuple[KnownState, ...]
    step: float
    digits: int
    """Data and results that hold more than doubles are filtered with so many digits."""

    def __call__(self, terms: tuple[Term, ...], results: np.ndarray) -> Any:
        """Return the `flat` of a `StateTable` with the coefficients of the original data."""
        if results.dtype != object:
            return self._restored(terms, results, gv.mean(self.stencil()))
        if isinstance(results.flat[0], gv.GVar):
            self._require_distinct(StateTable(terms, gv.mean(results)))
            return self._restored(terms, results, self.stencil())
        with arithmetic_with(self.digits) as arithmetic:
            restored = self._restored(terms, arithmetic.convert(results), self.stencil(arithmetic))
            return arithmetic.export(restored)

    def stencil(self, arithmetic: Arithmetic | None = None) -> np.ndarray:
        """The weights have the digits of the `arithmetic`, or else the errors of the states."""

        def convert(number: Any) -> Any:
            if arithmetic:
                return arithmetic.convert(np.array([centre(number)], object))[0]
            return number if isinstance(number, gv.GVar) else float(number)

        return stencil_of(self.states, self.step, convert)

    def _restored(
        self, terms: tuple[Term, ...], results: np.ndarray, stencil: np.ndarray
    ) -> np.ndarray:
        table = StateTable(terms, results.copy())
        for i, term in enumerate(terms):
            state = np.s_[..., i, None, None]
            table.of(i)[:] = original_coefficients(
                stencil, self.step, term, table.masses[state], table.frequencies[state], table.of(i)
            )
        return table.flat

    def _require_distinct(self, table: StateTable) -> None:
        for term, mass, omega in zip(table.terms, table.masses, table.frequencies):
            for state in self.states:
                known = [float(centre(x)) for x in (state.mass, state.frequency or 0)]
                distance = math.dist((mass, omega), known) * self.step
                if term.oscillating == state.oscillating and distance < _SAME_MASS:
                    raise ODEError(
                        f"a state is left at the filtered mass {mass:.6g}, and its amplitude "
                        "cannot be restored: it is a multiple pole, so give filter_states that "
                        "mass once more"
                    )


def centre(number: Any) -> Any:
    """Drop the error of a number, but keep all its digits."""
    return number.mean if isinstance(number, gv.GVar) else number
