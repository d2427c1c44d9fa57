"""Priors on some of a spectrum's numbers, in the data's units. They enter the fit as more data."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from ..ode.axis import BACKWARD, NORMAL, OSCILLATING
from ..ode.basis import Term
from .description import Description
from .states import Decomposition

NEW_STATE = 0.1
"""A state that only priors add starts at least this much above the last, with its square of that
one's amplitude."""

_TOWERS = {"": NORMAL, "oscillating": OSCILLATING, "backward": BACKWARD}
_MEMBERS = ("masses", "levels", "amplitudes", "overlaps")
NAMES = tuple(f"{tower}.{member}".strip(".") for tower in _TOWERS for member in _MEMBERS)

Place = tuple[Any, ...]
"""A name, the keys below it, and an index."""


def entries(prior: Mapping[Any, Any]) -> dict[Place, gv.GVar]:
    """Those that are not None."""
    return {place: value for name in prior for place, value in _walk((name,), prior[name])}


def _walk(place: Place, value: Any) -> Iterator[tuple[Place, gv.GVar]]:
    if isinstance(value, Mapping) or np.ndim(np.array(value, object)):
        for key in value if isinstance(value, Mapping) else range(len(value)):
            yield from _walk((*place, key), value[key])
    elif value is not None:
        try:
            number = gv.gvar(value) if isinstance(value, str) else value
        except (TypeError, ValueError):
            number = None
        if not (
            isinstance(number, gv.GVar) and np.isfinite(number.mean) and 0 < number.sdev < np.inf
        ):
            raise ODEError(
                f"the prior {spelt(place)} is {value!r:.40}: give a GVar with an error, a string "
                "such as '0.5(2)', or None"
            )
        yield place, number


def spelt(place: Place) -> str:
    return str(place[0]) + "".join(f"[{key!r}]" for key in place[1:])


def _split(name: str) -> tuple[str, str]:
    tower, _, member = name.rpartition(".")
    return tower, member


def value_at(place: Place, states: Decomposition | None, p: Mapping[str, Any]) -> Any:
    """Of the spectrum, or of the parameters for one of their keys."""
    try:
        if place[0] in NAMES:
            tower, member = _split(place[0])
            value = getattr(getattr(states, tower) if tower else states, member)
        else:
            value = p[place[0]]
        for key in place[1:]:
            value = value[key]
        if isinstance(value, Mapping) or np.ndim(value):
            raise TypeError
    except (LookupError, TypeError):
        raise ODEError(
            f"the fit has no single number {spelt(place)} for that prior: arrange priors like the "
            f"spectrum's members, under the names {', '.join(NAMES[:4])}, oscillating.masses, …, "
            "with a sequence by state, and by key or source where the spectrum has those"
        ) from None
    return value


@dataclass(frozen=True)
class WithPriors:
    """The fit function, followed by the numbers that have priors."""

    fcn: Callable[..., Any]
    states: Callable[[Mapping[str, Any]], Decomposition]
    places: tuple[Place, ...]

    KEY = "prior"

    def __call__(self, x: Any, p: Mapping[str, Any]) -> dict[Any, Any]:
        states = self.states(p) if any(place[0] in NAMES for place in self.places) else None
        return joined(self.fcn(x, p), [value_at(place, states, p) for place in self.places])


def joined(data: Any, priors: list[Any]) -> dict[Any, Any]:
    members = dict(data) if isinstance(data, Mapping) else {"data": data}
    return {**members, (WithPriors.KEY,): np.array(priors)}


def with_more_states(description: Description, priors: dict[Place, gv.GVar]) -> list[Description]:
    """With the states that only the priors have: starting from the fit with those added faintly,
    and if there are any, also from the priors."""
    terms, channels = list(description.terms), description.axis.channels
    masses = list(description.start[: len(terms)])
    frequencies = list(description.start[len(terms) : 2 * len(terms)])
    edges = np.cumsum([term.width for term in terms])[:-1]
    columns = np.split(description.start[2 * len(terms) :].reshape(channels, -1), edges, axis=1)
    wanted = list(masses)
    for tower, family in _TOWERS.items():
        own = [i for i, term in enumerate(terms) if term.family == family and not term.pair]
        given = _masses_by_rank(priors, tower, sum(terms[i].constant for i in own))
        for rank, mass in given.items():
            if 0 < rank < len(own) and mass is not None:
                wanted[own[rank]] = mass
        for rank in range(len(own), max(given, default=-1) + 1):
            if (mass := given.get(rank)) is None:
                raise ODEError(
                    f"the priors add state {rank} of {tower or 'the normal tower'}, whose "
                    "mass has none: give it one, since the data does not determine it"
                )
            below = own[-1] if own else int(np.argmax(masses))
            place = own[-1] + 1 if own else sum(term.family < family for term in terms)
            start = max(mass, masses[below] * (1 + NEW_STATE)) if own else mass
            for values, new in zip(
                (terms, masses, wanted, frequencies, columns),
                (Term(family), start, mass, 0.0, NEW_STATE**2 * columns[below][:, :1]),
            ):
                values.insert(place, new)  # type: ignore[attr-defined]
            own.append(place)
    if len(terms) == len(description.terms):
        return [description]
    rest = np.append(frequencies, np.hstack(columns))
    alike = [np.array(wanted)[[term == kind for term in terms]] for kind in set(terms)]
    starts = [masses, wanted] if all((np.diff(own) > 0).all() for own in alike) else [masses]
    order = sum(term.width for term in terms)
    return [
        replace(description, terms=tuple(terms), start=np.append(start, rest), order=order)
        for start in starts
    ]


def _masses_by_rank(
    priors: dict[Place, gv.GVar], tower: str, constants: int
) -> dict[int, float | None]:
    """For each state that has any prior, the mean of that on its mass."""
    found: dict[int, float | None] = {}
    for place, value in priors.items():
        if place[0] in NAMES and _split(place[0])[0] == tower and isinstance(place[-1], int):
            member = _split(place[0])[1]
            rank = place[-1] + constants * (member == "levels")
            found[rank] = (
                value.mean if member in _MEMBERS[:2] and value.mean > 0 else found.get(rank)
            )
    return found
