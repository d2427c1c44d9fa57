"""The results of a whole matrix, which are put together from those of its optimised correlators."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import gvar as gv
import numpy as np

from ..adapters.parametrisation import Joined
from ..adapters.priors import Place, spelt
from ..data.source import storable
from ..dumping import recast
from ..exceptions import ODEError
from ..fit.spectrum import Spectrum, spectrum_from
from ..results.description import state_names
from ..results.result import ResultWithStates
from .assembly import Assembly, assembled
from .block import Block


class OfMatrix(ResultWithStates):
    """A fit or an average of the block ODE has this in addition."""

    _assembly: Assembly
    _of_parts: ClassVar[Any]
    """The results of the optimised correlators have this class."""

    @classmethod
    def restored(cls, result: Any, stored: Mapping[str, Any]) -> Self:
        """`result` has been read as any other, and `stored` is its entry "block"."""
        assembly = Assembly.from_plain(
            stored, cls._of_parts._read, result._description.axis.channels
        )
        return recast(result, cls, _assembly=assembly, _make_points=assembly.points)

    def _stored_form(self) -> dict[str, Any]:
        return super()._stored_form() | {"block": self._assembly.to_plain()}

    def _choices(self) -> dict[str, Any]:
        """Its order is that of the block ODE, whereas the option asks for a joint fit."""
        return {name: value for name, value in super()._choices().items() if name != "order"}

    def _evaluated(self, times: np.ndarray) -> np.ndarray:
        return self._assembly.curve(self._description.axis, self._states, times, errors=True)

    def _means(self, times: np.ndarray) -> np.ndarray:
        return self._assembly.curve(self._description.axis, self._states, times, errors=False)

    def _moved(self, fits: list[Spectrum], changes: dict[str, Any] | None) -> "MatrixSpectrum":
        """Its states follow these refinements of its optimised correlators.

        Without `changes` to the description, the `fits` have the result's own states.
        """
        states, description = self._states, self._description
        if changes is not None:
            states = self._assembly.moved(states, description.axis.step, fits)
            description = replace(description, start=gv.mean(states.flat), **changes)
        assembly = replace(self._assembly, fits=fits)
        spectrum = MatrixSpectrum(
            description, states.flat, assembly.points, self._source, self._data
        )
        return spectrum._with(_assembly=assembly)


class MatrixSpectrum(OfMatrix, Spectrum):
    """Its parameters are those of each optimised correlator, under the number of its level."""

    _of_parts = Spectrum

    @classmethod
    def _of(cls, block: Block) -> Self:
        """Its events, if the options ask for any, follow the data to linear order."""
        description, results, assembly = assembled(
            block, lambda level, _: spectrum_from(level.solution, level.source, level.options)
        )
        source = block.whole.modes.source
        events = source.events(results, block.options)
        return cls(description, results, assembly.points, source, events=events)._with(
            _assembly=assembly
        )

    @cached_property
    def _parametrisation(self) -> Joined:  # type: ignore[override]
        parts = [fit._parametrisation for fit in self._assembly.fits]
        return Joined(parts, self._assembly.terms, len(self.masses) - len(self.levels))

    def _starts(self, priors: dict[Place, Any]) -> list[Any]:
        for place in priors:
            name = place[0]
            if name not in ("levels", "masses") or place[-1] >= len(getattr(self, name)):
                raise ODEError(
                    f"the prior {spelt(place)} has no place in a fit of optimised correlators: "
                    "give priors on the levels that were found, or set order for a joint fit"
                )
        return [self._parametrisation]

    def _to_plain(self) -> dict[str, Any]:
        blank = np.zeros(len(self._description.axis))
        return self._plain_with(blank, storable(self._source, self._data))


Spectrum._of_matrix = MatrixSpectrum


def optimised_levels(result: Any) -> list[tuple[str, Any, Any]]:
    """Return each level's name, its mass, and the result of its own optimised correlator.

    The level is a normal state in that: an oscillating one was multiplied by (-1)^t, and a backward
    one runs in T - t. The list is empty without the block ODE.
    """
    if not isinstance(result, OfMatrix):
        return []
    states = result._states
    assembly = result._assembly
    return [
        (state_names(states.terms)[state], states.masses[state], assembly.fits[fit])
        for state, fit, _ in assembly.places(states)
        if states.terms[state].is_level
    ]
