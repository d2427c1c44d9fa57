"""Priors on some of a spectrum's numbers, in the data's units.

lsqfit takes priors only on its own parameters, and on all of them. A prior on a function of the
parameters, such as a mass in the data's units, adds the same term to χ² as a data point would.
So lsqfit fits the data with the priors appended, and afterwards the two are shown apart again.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import gvar as gv
import numpy as np

from ..data.measurements import nest
from ..dumping import Storable
from ..exceptions import ODEError
from ..ode.axis import BACKWARD, NORMAL, OSCILLATING
from ..ode.basis import Term
from ..ode.model import StateTable
from ..results.description import Description
from ..results.states import States
from ..search.ranking import tower_of

NEW_STATE = 0.1
"""A state that only priors add starts at least this fraction above the last one, with the square of
this fraction of its amplitude: apart from it, and too faint to spoil the fit so far."""

_TOWERS = {"": NORMAL, "oscillating": OSCILLATING, "backward": BACKWARD}
_MEMBERS = ("masses", "levels", "amplitudes", "overlaps", "slopes")
NAMES = (
    *(f"{tower}.{member}".strip(".") for tower in _TOWERS for member in _MEMBERS),
    *(f"thermal.{member}" for member in _MEMBERS if member != "levels"),
)

PRIOR_KEY = ("prior",)
"""The priors have this key among the data."""

Place = tuple[Any, ...]
"""A place consists of a name, the keys below it, and an index."""


def entries(prior: Any, place: Place = ()) -> dict[Place, gv.GVar]:
    """Return each number of the prior by its place, without those that are None."""
    if isinstance(prior, Mapping):
        found: dict[Place, gv.GVar] = {}
        for key in prior:
            found |= entries(prior[key], (*place, key))
        return found
    if np.array(prior, object).ndim:
        return entries(dict(enumerate(prior)), place)
    if prior is None:
        return {}
    with suppress(TypeError, ValueError):
        number = gv.gvar(prior) if isinstance(prior, str) else prior
        if isinstance(number, gv.GVar) and np.isfinite(number.mean) and 0 < number.sdev < np.inf:
            return {place: number}
    raise ODEError(
        f"the prior {spelt(place)} is {prior!r:.40}: give a GVar with an error, a string "
        "such as '0.5(2)', or None"
    )


def spelt(place: Place) -> str:
    return str(place[0]) + "".join(f"[{key!r}]" for key in place[1:])


def value_at(place: Place, states: States | None, p: Mapping[str, Any]) -> Any:
    """Look the place up in the spectrum, or in the parameters if it is one of their keys."""
    try:
        value = attrgetter(place[0])(states) if place[0] in NAMES else p[place[0]]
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


def with_more_states(description: Description, priors: dict[Place, gv.GVar]) -> list[Description]:
    """Return starts for a fit that includes the states which only the priors, on `NAMES`, have.

    The first is the present fit with those states added faintly. The second has the excited
    masses of the priors, if these are in rising order. There are none if no state is added.
    """
    table = StateTable(description.terms, description.start)
    multiplicity = description.axis.declared_multiplicity
    towers = []
    excited: dict[int, float] = {}
    for tower, family in _TOWERS.items():
        members = tower_of(table.terms, table.masses, family)
        given = _masses_by_rank(priors, tower, sum(not table.terms[i].is_level for i in members))
        for rank in range(len(members), max(given, default=-1) + 1):
            if not (mass := given.get(rank)):
                raise ODEError(
                    f"the priors add state {rank} of {tower or 'the normal tower'}, whose "
                    "mass has none: give it one, since the data does not determine it"
                )
            below = members[-1] if members else int(table.masses.argmax())
            start = max(mass, table.masses[below] * (1 + NEW_STATE)) if members else mass
            members.append(len(table.terms))
            table = StateTable.join(
                [*table.terms, Term(family, multiplicity)],
                [*table.masses, start],
                [*table.frequencies, 0],
                [table.coefficients, NEW_STATE**2 * table.of(below)[:, :multiplicity]],
            )
        towers.append(members)
        excited |= {members[rank]: mass for rank, mass in given.items() if rank > 0 and mass}
    if table.terms == description.terms:
        return []
    starts = [table.take(table.standard_order())]
    table.masses[list(excited)] = list(excited.values())
    if all(all(np.diff(table.masses[members]) > 0) for members in towers):
        starts.append(table.take(table.standard_order()))
    return [
        replace(description, terms=one.terms, start=one.flat, order=int(one.starts[-1]))
        for one in starts
    ]


def _masses_by_rank(
    priors: dict[Place, gv.GVar], tower: str, thermal_terms: int
) -> dict[int, float | None]:
    """Return the prior mean of the mass, or None, for each state that has any prior."""
    masses: dict[int, float | None] = {}
    for place, value in priors.items():
        its_tower, _, member = place[0].rpartition(".")
        if its_tower == tower and isinstance(rank := place[-1], int):
            if member == "levels":
                rank += thermal_terms
            is_mass = member in ("masses", "levels") and value.mean > 0
            masses[rank] = value.mean if is_mass else masses.get(rank)
    return masses


@dataclass(frozen=True)
class WithPriors(Storable):
    """This fit function gives the model, followed by the numbers that have priors."""

    _kind = "fit function with priors"

    fcn: Callable[..., Any]
    parametrisation: Any
    places: tuple[Place, ...]
    data_keys: tuple[Any, ...] = ()
    """These are the keys of the data and the priors, in the order of the weights."""

    def __call__(self, x: Any, p: Mapping[str, Any]) -> gv.BufferDict:
        states = self.parametrisation.states(p)
        return appended(self.fcn(x, p), [value_at(place, states, p) for place in self.places])

    def model(self, x: Any, p: Mapping[str, Any]) -> Any:
        """The fit shows this as its `fcn`: the model of the data alone.

        `lsqfit.vegas_fit` takes this function together with the weights of data and priors, so it
        needs the numbers that have priors too. It alone heeds `fcntype`, and passes a batch of
        parameters along a leading axis. Each row of a batch therefore ends with those numbers.
        """
        first, start = next(iter(self.parametrisation.p0.items()))
        if np.ndim(p.get(first, start)) <= start.ndim:
            return self.fcn(x, p)
        rows = (self(x, gv.BufferDict(zip(p, row))) for row in zip(*p.values()))
        return np.array([gv.BufferDict(row, keys=self.data_keys).buf for row in rows], float)

    model.fcntype = "lbatch"  # type: ignore[attr-defined]


def appended(data: Any, priors: Any) -> gv.BufferDict:
    """Return the data as a dictionary that ends with the priors."""
    members = data if isinstance(data, Mapping) else {"data": data}
    return gv.BufferDict({**members, PRIOR_KEY: priors})


def times_and_values(data: Any) -> tuple[Any, Any]:
    """Split lsqfit's `data` into its times and its GVars."""
    if not (isinstance(data, tuple) and len(data) in (2, 3)):
        raise ODEError("beside these priors, data must be a tuple (times, GVars) like fit_data")
    return data[0], gv.gvar(*data[1:])


def show_apart(fit: Any) -> None:
    """Give a fit of `WithPriors` the `y`, `prior`, `fcn` and `logGBF` of a fit with priors."""
    fit.p  # noqa: B018 (lsqfit makes it at first use, from y and prior as they are now)
    fcn, data = fit.fcn, dict(fit.y)
    fit._as_data = {"y": fit.y, "fcn": fcn, "prior": None}
    fit.logGBF = _log_evidence(fit, fcn)
    fit.fcn = replace(fcn, data_keys=tuple(data)).model
    fit.prior = _by_name(fcn.places, data.pop(PRIOR_KEY))
    fit.y = gv.BufferDict(data) if isinstance(fit.x, Mapping) else data["data"]
    fit.data = fit.x, fit.y


def _by_name(places: Sequence[Place], values: np.ndarray) -> gv.BufferDict:
    """The priors get names such as "masses" and "overlaps L", in the order of `places`."""
    prior: dict[str, Any] = {}
    for (*path, last), value in zip(places, values):
        if path:
            prior.setdefault(" ".join(map(str, path)), []).append(value)
        else:
            prior[last] = value
    return gv.BufferDict(prior)


def as_given(places: Sequence[Place], values: Sequence[Any]) -> dict[Any, Any]:
    """Arrange the priors as `refine` takes them, with None for a state that has none."""
    by_path: dict[Place, Any] = {}
    for place, value in zip(places, values):
        if path := place[:-1]:
            by_state = by_path.setdefault(path, [])
            by_state += [None] * (place[-1] + 1 - len(by_state))
            by_state[place[-1]] = value
        else:
            by_path[place] = value
    return nest(list(by_path), list(by_path.values()))


def _log_evidence(fit: Any, fcn: WithPriors) -> float | None:
    """Return lsqfit's logGBF, ½ (log det cov_q - log det cov_y - χ² - dof log 2π).

    The variables q are those that the priors are given in. One without a prior counts with a
    density of one.
    """
    names, variables = {place[0] for place in fcn.places}, None
    if names.issubset(NAMES):
        variables = fcn.parametrisation.variables(fit.p, names)
    elif names.isdisjoint(NAMES):
        without_log = {f"log({name})": name for name in names}
        variables = gv.BufferDict({key: fit.p[without_log.get(key, key)] for key in fit.p}).buf
    if variables is None:
        return None
    log_ratio = _log_det(variables) - _log_det(fit.y.buf)
    return float((log_ratio - fit.chi2 - (fit.dof + fit._dropped) * np.log(2 * np.pi)) / 2)


def _log_det(values: np.ndarray) -> float:
    return np.linalg.slogdet(gv.evalcorr(values))[1] + 2 * np.log(gv.sdev(values)).sum()
