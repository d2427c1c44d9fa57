"""The states of a result as the user sees them, and the parts of their errors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import gvar as gv
import numpy as np

from ..dumping import Storable
from ..ode.axis import BACKWARD, NORMAL, OSCILLATING
from ..ode.basis import Term
from ..ode.model import StateTable
from .description import ByKey, Description
from .storage import states_from_plain, states_to_plain

MEMBERS = (
    *("masses", "levels", "amplitudes", "slopes", "overlaps", "constant"),
    *("oscillating", "backward", "thermal", "states"),
)


@dataclass(frozen=True)
class State(Storable):
    """One term Σ_μ coefficients[μ] t^μ (±1)^t exp(-mass t), without its mirror image.

    Attributes
    ----------
    mass, frequency
        `frequency` is the ω of a complex pair, and zero for any other state.
    coefficients
        Of t^0, t^1, …; by key for a mapping. For a pair, those of cos(ωt) come first, and then
        those of sin(ωt)/ω.
    multiplicity : int
    oscillating : bool
    backward : bool
        If so, t stands for T - t.
    thermal : bool
        It lies below the ground state and belongs to no level, as a constant does.
    """

    _kind = "state"

    mass: Any
    coefficients: Any
    multiplicity: int
    oscillating: bool
    backward: bool
    frequency: Any
    thermal: bool = False


class States(Storable):
    """All states, or one tower of them. `masses` and `amplitudes` are those of the tower, or else
    of the forward, normal states, lightest first and without complex pairs."""

    _kind = "states"

    def __init__(
        self, description: Description, results: np.ndarray, tower: list[int] | None = None
    ) -> None:
        """`results` is the `flat` of a `StateTable`, and `tower` has indices of its states."""
        self._description, self._results, self._tower = description, results, tower

    @property
    def _states(self) -> StateTable:
        return StateTable(self._description.terms, self._results)

    def _where(self, family: int, is_wanted: Callable[[Term], bool] = bool) -> list[int]:
        return [
            index
            for index, term in enumerate(self._description.terms)
            if term.family == family and not term.pair and is_wanted(term)
        ]

    @property
    def _indices(self) -> list[int]:
        return self._where(NORMAL) if self._tower is None else self._tower

    def _columns(self, columns: Any) -> np.ndarray:
        """Return these coefficients as channel × ... × column."""
        return np.moveaxis(self._states.coefficients[..., columns], -2, 0)

    @property
    def masses(self) -> np.ndarray:
        return self._states.masses[..., self._indices]

    @property
    def levels(self) -> np.ndarray:
        """Levels are the masses without constant and thermal terms. The first is the ground
        state."""
        return self.masses[..., [self._description.terms[i].is_level for i in self._indices]]

    @property
    def amplitudes(self) -> Any:
        """An amplitude is the whole coefficient of t^0, sign included. A mapping has them by
        key."""
        return self._description.by_member(self._columns(self._states.starts[self._indices]))

    @property
    def slopes(self) -> Any:
        """A slope is the coefficient of t^1, and zero for a simple pole."""
        terms = self._description.terms
        has_slope = np.array([terms[i].multiplicity > 1 for i in self._indices], int)
        columns = self._columns(self._states.starts[self._indices] + has_slope)
        return self._description.by_member(columns * has_slope)

    @cached_property
    def overlaps(self) -> dict[Any, Any]:
        """A matrix has Z by source, with A = ±Z Z and the first source's Z positive."""
        return self._description.overlaps(self._states, self._states.starts[self._indices])[0]

    @cached_property
    def oscillating(self) -> "States":
        return States(self._description, self._results, self._where(OSCILLATING))

    @cached_property
    def backward(self) -> "States":
        return States(self._description, self._results, self._where(BACKWARD))

    @cached_property
    def thermal(self) -> "States":
        """`levels` leaves these terms of `masses` out, a constant among them."""
        below = self._where(NORMAL, lambda term: not term.is_level)
        return States(self._description, self._results, below)

    @property
    def constant(self) -> Any:
        """This is added to C(t) at every time. It is None without a constant."""
        description, axis = self._description, self._description.axis
        flat = [i for i, t in enumerate(description.terms) if t.constant and not t.oscillating]
        if not flat:
            return None
        total = self._columns(self._states.starts[flat]).sum(axis=-1)
        # The mirror image of a constant is the same constant again.
        images = np.where(axis.mirrored, 1 + np.sign(axis.period).astype(int), 1)
        return description.by_member([value * n for value, n in zip(total, images.tolist())])

    @property
    def states(self) -> list[State]:
        table = self._states
        return [
            State(
                mass=table.masses.T[i],
                coefficients=self._description.by_member(np.moveaxis(table.of(i), -2, 0).copy()),
                multiplicity=term.multiplicity,
                oscillating=term.oscillating,
                backward=term.backward,
                frequency=table.frequencies.T[i] if term.pair else 0.0,
                thermal=term.below_levels,
            )
            for i, term in enumerate(table.terms)
        ]

    def _to_plain(self) -> dict[str, Any]:
        return states_to_plain(self._description, self._results, None) | {"indices": self._tower}

    @classmethod
    def _from_plain(cls, stored: Mapping[str, Any]) -> Any:
        description, results, _ = states_from_plain(stored)
        if isinstance(results.flat[0], float):
            results = results.astype(float)
        return cls(description, results, stored.get("indices"))

    def __len__(self) -> int:
        return len(self._indices)

    def __bool__(self) -> bool:
        return self._tower != []

    def __repr__(self) -> str:
        return f"masses {self.masses}\namplitudes {self.amplitudes}"


@dataclass(repr=False, eq=False)
class Errors(Storable):
    """The errors of `whole`, less the fluctuations of `without`, have the names of the values."""

    _kind = "errors"
    whole: States
    without: States | None = None

    @cached_property
    def _part(self) -> States:
        if self.without is None:
            return self.whole
        others = self.without._results
        results = self.whole._results - others + gv.mean(others)
        return States(self.whole._description, results, self.whole._tower)

    def __getattr__(self, name: str) -> Any:
        if name not in MEMBERS:
            raise AttributeError(f"there are no errors of {name!r}")
        return _errors(getattr(self._part, name))

    def __dir__(self) -> tuple[str, ...]:
        return MEMBERS

    __repr__ = States.__repr__


def _errors(member: Any) -> Any:
    match member:
        case None:
            return None
        case States():
            return Errors(member)
        case Mapping():
            return ByKey({key: _errors(member[key]) for key in member})
        case list():
            return list(map(_errors, member))
        case State():
            names = ("mass", "frequency", "coefficients")
            return replace(member, **{name: _errors(getattr(member, name)) for name in names})
    return gv.sdev(member)
