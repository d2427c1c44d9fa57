"""The model in lsqfit's terms: a dictionary of parameters of order one, and a fit function."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any, Self

import gvar as gv
import numpy as np

from ..data.inputs import linear_gvars
from ..dumping import Storable
from ..ode.axis import Axis
from ..ode.basis import Basis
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
        self.model = Model.of(description.terms, description.axis)
        start = self.model.parameters(description.start)
        if description.pairs is not None:
            masses, coefficients = self.model.split(start)
            overlaps, signs = factorise(coefficients, description.pairs)
            self.model = replace(
                self.model, factorisation=Factorisation(description.pairs, signs[None])
            )
            start = np.append(masses, overlaps)
        self._blocks = self._name_blocks(len(start))
        self._matrix = np.diag(self._units(start) if units is None else units)
        for name, block in self._blocks.items():
            if name.startswith("dE"):
                self._matrix[np.ix_(block, block)] = np.tri(len(block))
        self._start = np.linalg.solve(self._matrix, start)
        self._keys = [p[0] if len(p) == 1 else p for p in description.channel_paths]
        self.times = self.arrange(description.axis.time)

    def _to_plain(self) -> dict[str, Any]:
        start = States(self._description, self._description.start)
        return {"start": start, "units": self._matrix.diagonal().tolist()}

    @classmethod
    def _from_plain(cls, stored: Mapping[str, Any]) -> Self:
        return cls(stored["start"]._description, stored["units"])

    def _name_blocks(self, size: int) -> dict[str, np.ndarray]:
        """Return where the entries of each parameter are among those of the model."""
        basis = self.model.basis
        family = np.array([term.family for term in basis.terms])
        linear = self.model.split(np.arange(size))[1]
        letter = "a" if self.model.factorisation is None else "Z"
        blocks = {}
        for index, suffix in enumerate(FAMILY_SUFFIXES):
            blocks["dE" + suffix] = np.flatnonzero(family[basis.massive] == index)
            blocks["omega" + suffix] = len(basis.massive) + np.flatnonzero(
                family[basis.paired] == index
            )
            in_family = family[basis.owner] == index
            tables = {letter: linear[:, in_family]}
            if (multiplicity := self.model.axis.multiplicity) is not None:
                doubled = linear[np.array(multiplicity) == 2]
                tables = {
                    "a": linear[:, in_family & (basis.powers == 0)],
                    "aslope": doubled[:, in_family & (basis.powers == 1)],
                }
            for name, table in tables.items():
                blocks[name + suffix] = table if self._description.paths[0] else table[0]
        return {name: block for name, block in blocks.items() if block.size}

    def _units(self, start: np.ndarray) -> np.ndarray:
        """A mass has the unit one, and an amplitude its starting value unless that is faint."""
        count = self.model.basis.nonlinear_count
        slopes = np.abs(self.model.predict(start[None])[1][0, count:])
        signal = np.abs(start[count:]) @ slopes
        floor = FAINTEST_UNIT / ((slopes / (signal + TINY)).max(axis=1) + TINY)
        largest = np.abs(start[count:]).max()
        return np.append(
            np.ones(count), np.maximum(np.abs(start[count:]), np.minimum(floor, largest)) + TINY
        )

    @property
    def p0(self) -> gv.BufferDict:
        p0 = gv.BufferDict()
        for name, block in self._blocks.items():
            if name.startswith("dE"):
                p0[f"log({name})"] = np.log(np.maximum(self._start[block], SMALLEST_GAP))
            else:
                p0[name] = self._start[block]
        return p0

    def arrange(self, values: np.ndarray) -> Any:
        """Arrange values by point as lsqfit data: one array, or a dictionary of arrays."""
        if self._keys == [()]:
            return values
        members = self._description.axis.members
        return {key: values[member] for key, member in zip(self._keys, members)}

    def _linearised(self, function: Callable[..., Any], p: Mapping[str, Any]) -> np.ndarray:
        """`function` gives values and their Jacobian for the parameters of `Model`. They become
        GVars if `p` holds any."""
        flat = np.empty(len(self._start), object)
        for name, block in self._blocks.items():
            flat[block] = gv.exp(p[f"log({name})"]) if f"log({name})" in p else p[name]
        varying = np.array([isinstance(value, gv.GVar) for value in flat])
        with np.errstate(all="ignore"):
            values, jacobian = function(self._matrix @ gv.mean(flat).astype(float))
            if not varying.any():
                return values
            return linear_gvars(values, (jacobian @ self._matrix)[:, varying], flat[varying])

    def fcn(self, x: Any, p: Mapping[str, Any]) -> Any:
        """Return the model at the times `x`, which are arranged like the data."""
        by_key = {(): x} if self._keys == [()] else x
        times = [np.atleast_1d(np.asarray(by_key[key], dtype=float)) for key in by_key]
        model, lengths = self.model, list(map(len, times))
        if x is not self.times:
            channels = np.repeat(list(map(self._keys.index, by_key)), lengths)
            model = _model_at(
                model, replace(model.axis, channel=channels, time=np.concatenate(times))
            )
        values = self._linearised(partial(_predicted, model), p)
        return dict(zip(x, np.split(values, np.cumsum(lengths)))) if by_key is x else values

    __call__ = fcn

    def results(self, p: Mapping[str, Any]) -> np.ndarray:
        """Return masses, frequencies and coefficients, as GVars if `p` holds any."""
        model = self.model
        return self._linearised(lambda x: (model.states(x).flat, model.results_jacobian(x)), p)

    def states(self, p: Mapping[str, Any]) -> States:
        return States(self._description, self.results(p))

    def variables(self, p: Mapping[str, Any], names: Collection[str]) -> np.ndarray | None:
        """Return as many numbers in the data's units as there are parameters, or None if priors
        of these `names` cannot be among them."""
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


def _predicted(model: Model, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, jacobian = model.at(parameters)
    return values, jacobian.T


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
    values = linear_gvars(*_predicted(model, gv.mean(parameters)), parameters)
    return values.reshape(axis.channels, -1)


def numbered(parts: Iterable[Mapping[str, Any]]) -> gv.BufferDict:
    """The keys of each part get its number, as in `log(0.dE)` and `0.a`."""
    return gv.BufferDict(
        (f"log({index}.{key[4:]}" if key.startswith("log(") else f"{index}.{key}", value)
        for index, part in enumerate(parts)
        for key, value in part.items()
    )


def of_part(p: Mapping[str, Any], index: int) -> dict[str, Any]:
    """This takes one part out of what `numbered` has joined."""
    keys = (key for key in p if key.removeprefix("log(").startswith(f"{index}."))
    return {key.replace(f"{index}.", "", 1): p[key] for key in keys}


class Joined(Storable):
    """Keys carry the number of the part, as in `log(0.dE)` and `0.a`; the data goes by that number.

    `terms` says which state of each part is a level, and so many `constants` precede the levels.
    """

    _kind = "joined fit functions"

    def __init__(self, parts: list[Parametrisation], terms: list[int], constants: int) -> None:
        self.parts, self._terms, self._constants = parts, terms, constants
        self.times = {index: part.times for index, part in enumerate(parts)}

    def _to_plain(self) -> dict[str, Any]:
        return {"parts": self.parts, "terms": self._terms, "constants": self._constants}

    @classmethod
    def _from_plain(cls, stored: Mapping[str, Any]) -> Self:
        return cls(stored["parts"], stored["terms"], stored["constants"])

    @property
    def p0(self) -> gv.BufferDict:
        return numbered(part.p0 for part in self.parts)

    def arrange(self, values: np.ndarray) -> dict[int, np.ndarray]:
        edges = np.cumsum(list(map(len, self.times.values())))
        return dict(zip(self.times, np.split(values, edges)))

    def fcn(self, x: Mapping[int, Any], p: Mapping[str, Any]) -> dict[int, Any]:
        """Return the model of each optimised correlator at its times."""
        return {index: self.parts[index].fcn(x[index], of_part(p, index)) for index in x}

    __call__ = fcn

    def states(self, p: Mapping[str, Any]) -> Any:
        each = (part.states(of_part(p, index)) for index, part in enumerate(self.parts))
        levels = [states._results[term] for states, term in zip(each, self._terms)]
        return SimpleNamespace(levels=levels, masses=[0 * levels[0]] * self._constants + levels)

    def variables(self, p: Mapping[str, Any], names: Collection[str]) -> np.ndarray:
        each = enumerate(self.parts)
        return np.concatenate([part.variables(of_part(p, index), ()) for index, part in each])
