"""The model in lsqfit's terms: a dictionary of parameters of order one, and a fit function."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, Self

import gvar as gv
import numpy as np

from ..data.inputs import linear_gvars
from ..dumping import Storable
from ..ode.axis import Axis
from ..ode.basis import Basis, families_of
from ..ode.model import Factorisation, Model
from ..ode.tolerances import TINY
from ..results.description import FAMILY_SUFFIXES, Description, factorise
from ..results.states import States

FAINTEST_UNIT = 1e-3
"""The unit of an amplitude gives at least this share of the signal at some point. An amplitude that
starts near zero would otherwise have a vanishing column in the Jacobian."""

SMALLEST_GAP = 1e-9
"""Where two masses start out equal, their gap starts at this, since it is fitted as a logarithm."""


class Parametrisation(Storable):
    """Masses are sums of gaps `dE`, as in corrfitter, which keeps them positive and ordered.

    Amplitudes `a`, or overlaps `Z`, are in units of their starting values at the beginning of the
    window: lsqfit's fitter silently drops directions of the Jacobian that are badly scaled. With
    the option `multiplicity`, `aslope` has the coefficients of t for the correlators that have any.
    """

    _kind = "fit function"

    def __init__(self, description: Description, units: Any = None) -> None:
        self._description = description
        model = Model.of(description.terms, description.axis)
        start = model.parameters(description.start)
        if (pairs := description.pairs) is not None:
            masses, coefficients = model.split(start)
            overlaps, signs = factorise(coefficients, pairs)
            model = replace(model, factorisation=Factorisation(pairs, signs[None]))
            start = np.append(masses, overlaps)
        self.model = model
        self._blocks = _named_blocks(model, len(start), by_channel=any(description.paths))
        units = _units(model, start) if units is None else units
        self._matrix = np.diag(units)
        """It turns the entries of the `_blocks` into the parameters of the model."""
        self._p0 = {}
        for name, block in self._blocks.items():
            if name.startswith("dE"):
                self._matrix[np.ix_(block, block)] = np.tri(len(block))
                gaps = np.diff(start[block], prepend=0)
                self._p0[f"log({name})"] = np.log(gaps.clip(SMALLEST_GAP))
            else:
                self._p0[name] = (start / units)[block]
        self._keys = [path[0] if len(path) == 1 else path for path in description.channel_paths]
        self.times = self.arrange(description.axis.time)

    def _to_plain(self) -> dict[str, Any]:
        start = States(self._description, self._description.start)
        return {"start": start, "units": self._matrix.diagonal().tolist()}

    @classmethod
    def _from_plain(cls, stored: Mapping[str, Any]) -> Self:
        return cls(stored["start"]._description, stored["units"])

    @property
    def p0(self) -> gv.BufferDict:
        return gv.BufferDict(self._p0)

    def arrange(self, values: np.ndarray) -> Any:
        """Arrange values by point as lsqfit data: one array, or a dictionary of arrays."""
        if self._keys == [()]:
            return values
        members = self._description.axis.members
        return {key: values[member] for key, member in zip(self._keys, members)}

    def _linearised(self, function: Callable[..., Any], p: Mapping[str, Any]) -> np.ndarray:
        """`function` gives values and their Jacobian (parameter × value), as `Model.at` does.

        The values become GVars if `p` holds any.
        """
        flat = np.empty(len(self._matrix), object)
        for name, block in self._blocks.items():
            flat[block] = parameter(p, name)
        varying = [isinstance(value, gv.GVar) for value in flat]
        with np.errstate(all="ignore"):
            values, jacobian = function(self._matrix @ gv.mean(flat))
            if not any(varying):
                return values
            return linear_gvars(values, jacobian.T @ self._matrix[:, varying], flat[varying])

    def fcn(self, x: Any, p: Mapping[str, Any]) -> Any:
        """Return the model at the times `x`, which are arranged like the data."""
        by_key = {(): x} if self._keys == [()] else x
        times = [np.array(each, float, ndmin=1) for each in by_key.values()]
        model, lengths = self.model, list(map(len, times))
        if x is not self.times:
            channels = np.repeat(list(map(self._keys.index, by_key)), lengths)
            model = _model_at(
                model, replace(model.axis, channel=channels, time=np.concatenate(times))
            )
        values = self._linearised(model.at, p)
        return dict(zip(x, np.split(values, np.cumsum(lengths)))) if by_key is x else values

    __call__ = fcn

    def results(self, p: Mapping[str, Any]) -> np.ndarray:
        """Return masses, frequencies and coefficients, as GVars if `p` holds any."""
        model = self.model
        return self._linearised(lambda x: (model.states(x).flat, model.results_jacobian(x).T), p)

    def states(self, p: Mapping[str, Any]) -> States:
        return States(self._description, self.results(p))

    def spectrum(self, p: Mapping[str, Any], origin: Any, changes: dict[str, Any]) -> Any:
        """It has the data of the `origin`, and these `changes` to its description."""
        return origin._with_states(replace(self._description, **changes), self.results(p))

    def variables(self, p: Mapping[str, Any], names: Collection[str]) -> np.ndarray | None:
        """Return as many numbers in the data's units as there are parameters.

        There are none if priors of these `names` cannot be among them.
        """
        table, basis, pairs = self.states(p)._states, self.model.basis, self._description.pairs
        if pairs is None:
            linear = self.model.flattened(table.coefficients)
        elif any(name.endswith("amplitudes") for name in names):
            return None
        else:
            linear = factorise(table.coefficients, pairs)[0].ravel()
        return np.concatenate(
            [table.masses[basis.massive], table.frequencies[basis.paired], linear]
        )


def parameter(p: Mapping[str, Any], name: str) -> np.ndarray:
    """A plain dictionary may hold it as its logarithm."""
    return gv.exp(p[f"log({name})"]) if f"log({name})" in p else np.asarray(p[name])


def _named_blocks(model: Model, size: int, by_channel: bool) -> dict[str, np.ndarray]:
    """Return where the entries of each of lsqfit's parameters are among those of the model."""
    basis, multiplicity = model.basis, model.axis.multiplicity
    nonlinear, linear = model.split(np.arange(size))
    masses, frequencies = np.split(nonlinear, [len(basis.massive)])
    # Each kind of parameter has its places, and the term that each column of them belongs to.
    kinds = {"dE": (masses, basis.massive), "omega": (frequencies, basis.paired)}
    if multiplicity:
        is_slope = basis.powers == 1
        kinds["a"] = linear[:, ~is_slope], basis.owner[~is_slope]
        kinds["aslope"] = linear[np.equal(multiplicity, 2)][:, is_slope], basis.owner[is_slope]
    else:
        kinds["Z" if model.factorisation else "a"] = linear, basis.owner
    family = families_of(basis.terms)
    return {
        name + suffix: block if by_channel else block.ravel()
        for index, suffix in enumerate(FAMILY_SUFFIXES)
        for name, (places, terms) in kinds.items()
        if (block := places[..., family[terms] == index]).size
    }


def _units(model: Model, start: np.ndarray) -> np.ndarray:
    """A mass has the unit one, and an amplitude its starting value unless that is faint."""
    count = model.basis.nonlinear_count
    sizes, slopes = abs(start[count:]), abs(model.at(start)[1][count:])
    floor = FAINTEST_UNIT / ((slopes / (sizes @ slopes + TINY)).max(axis=1) + TINY)
    return np.append(np.ones(count), floor.clip(sizes, sizes.max()) + TINY)


def _model_at(model: Model, axis: Axis) -> Model:
    """Return the same function of the same parameters, at other points."""
    return replace(
        model, basis=Basis(model.basis.terms, axis, anchors=model.basis.anchors), axis=axis
    )


def evaluate(description: Description, results: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the model as channel × time, for results that are GVars."""
    axis = description.axis
    model = _model_at(Model.of(description.terms, axis), axis.at(times, range(axis.channels)))
    parameters = model.parameters(results)
    values, jacobian = model.at(gv.mean(parameters))
    return linear_gvars(values, jacobian.T, parameters).reshape(axis.channels, -1)


def numbered(parts: Iterable[Mapping[str, Any]]) -> gv.BufferDict:
    """The keys of each part get its number, as in `log(0.dE)` and `0.a`."""
    return gv.BufferDict(
        (f"log({index}.{key[4:]}" if key.startswith("log(") else f"{index}.{key}", value)
        for index, part in enumerate(parts)
        for key, value in part.items()
    )


def of_part(p: Mapping[str, Any], index: int) -> dict[str, Any]:
    """Take one part out of what `numbered` has joined."""
    number = f"{index}."
    return {
        key.replace(number, "", 1): p[key]
        for key in p
        if key.removeprefix("log(").startswith(number)
    }


@dataclass(eq=False)
class LevelsModel(Storable):
    """This fit function of a matrix has a part for each optimised correlator.

    Keys carry the number of the part, as in `log(0.dE)` and `0.a`; the data goes by that number.
    """

    _kind = "model of levels"
    parts: list[Any]

    def fcn(self, x: Mapping[int, Any], p: Mapping[str, Any]) -> dict[int, Any]:
        return {index: self.parts[index](x[index], of_part(p, index)) for index in x}

    __call__ = fcn

    def spectrum(self, p: Mapping[str, Any], origin: Any, changes: dict[str, Any]) -> Any:
        each = enumerate(zip(self.parts, origin._assembly.fits))
        fits = [part.spectrum(of_part(p, index), fit, {}) for index, (part, fit) in each]
        return origin._moved(fits, changes)


@dataclass(eq=False)
class Joined(LevelsModel):
    """Its parts are `Parametrisation`s, so that it takes priors on the levels."""

    _kind = "joined fit functions"

    terms: list[int]
    """This state of each part is a level."""
    constants: int
    """So many constants precede the levels among the masses."""

    @property
    def times(self) -> dict[int, np.ndarray]:
        return {index: part.times for index, part in enumerate(self.parts)}

    @property
    def p0(self) -> gv.BufferDict:
        return numbered(part.p0 for part in self.parts)

    def arrange(self, values: np.ndarray) -> dict[int, np.ndarray]:
        edges = np.cumsum([len(part.times) for part in self.parts])
        return dict(zip(self.times, np.split(values, edges)))

    def states(self, p: Mapping[str, Any]) -> Any:
        """Return the only numbers that may have priors: `levels` and `masses`."""
        levels = [self.parts[i].results(of_part(p, i))[term] for i, term in enumerate(self.terms)]
        return SimpleNamespace(levels=levels, masses=[0 * levels[0]] * self.constants + levels)

    def variables(self, p: Mapping[str, Any], names: Collection[str]) -> np.ndarray:
        return np.concatenate(
            [part.variables(of_part(p, i), ()) for i, part in enumerate(self.parts)]
        )
