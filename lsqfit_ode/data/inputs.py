"""The primary GVars behind all errors: one for each sample, and a few for each model error.

A set of inputs is named by a digest of what it stands for, and is made once in each gvar factory.
So the same samples, or the same analysis of them, always give the same GVars. And any GVar shows
through its derivatives which samples it was computed from.
"""

import hashlib
import threading
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..undocumented import add_primaries, derivatives_of, gvar_with
from .chain import Chain


@dataclass(frozen=True)
class Origin:
    """What a set of inputs stands for. It can cross process borders."""

    name: str
    count: int
    chain: Chain | None = None
    """None for a model error."""
    correlators: frozenset[str] = frozenset()
    """Digests of those that were measured on the chain."""


@dataclass(frozen=True)
class Inputs:
    """Independent unit normals, which follow each other in gvar's covariance matrix `cov`."""

    origin: Origin
    cov: Any
    start: int

    @property
    def indices(self) -> np.ndarray:
        return self.start + np.arange(self.origin.count)

    @property
    def gvars(self) -> np.ndarray:
        one, indices = np.ones(1), self.indices
        return _array(gvar_with(0.0, one, indices[[i]], self.cov) for i in range(len(indices)))

    def combined(self, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """GVars with these means and derivatives (value × input)."""
        return from_slopes(values, slopes, self.indices, self.cov)

    def slopes(self, gvars: np.ndarray) -> np.ndarray:
        """The inverse of `combined`: GVar × input."""
        slopes = np.zeros((len(gvars), self.origin.count))
        for row, gvar in zip(slopes, gvars):
            indices, values = derivatives_of(gvar)
            inside = slice(*np.searchsorted(indices, [self.start, self.start + len(row)]))
            row[indices[inside] - self.start] = values[inside]
        return slopes


@dataclass
class _Register:
    """The inputs of one gvar factory. It holds no reference to that, which can then be freed."""

    starts: list[int] = field(default_factory=list)
    origins: list[Origin] = field(default_factory=list)
    start_by_name: dict[str, int] = field(default_factory=dict)


_REGISTERS: dict[int, _Register] = {}
_LOCK = threading.Lock()


def _register_of(cov: Any) -> _Register:
    """A new factory can get the address of one that was freed, so each has a mark."""
    register = _REGISTERS.get(id(cov))
    if register is not None and register.starts:
        index, mark = register.starts[0] - 1, _mark(register)
        if index < len(cov) and gvar_with(0.0, np.ones(1), np.array([index]), cov).var == mark:
            return register
    _REGISTERS[id(cov)] = register = _Register()
    return register


def _mark(register: _Register) -> float:
    """The variance of an unused primary GVar, which precedes the first inputs."""
    return float(id(register))


def inputs_for(origin: Origin, cov: Any) -> Inputs:
    with _LOCK:
        register = _register_of(cov)
        if origin.name not in register.start_by_name:
            if not register.starts:
                add_primaries(cov, np.array([_mark(register)]))
            start = add_primaries(cov, np.ones(origin.count))
            register.starts.append(start)
            register.origins.append(origin)
            register.start_by_name[origin.name] = start
        return Inputs(origin, cov, register.start_by_name[origin.name])


def forget(cov: Any) -> None:
    """For a factory that is about to be freed."""
    with _LOCK:
        _REGISTERS.pop(id(cov), None)


def primaries_of(gvars: Iterable[Any]) -> np.ndarray:
    """The indices of all primary GVars that these depend on."""
    distinct = {}
    for gvar in gvars:
        indices = derivatives_of(gvar)[0]
        distinct[indices.tobytes()] = indices
    return np.unique(np.concatenate([np.zeros(0, np.intp), *distinct.values()]))


def dependence_of(gvars: np.ndarray) -> tuple[list[Inputs], np.ndarray]:
    """Our inputs that the GVars depend on, and the indices of all other primaries."""
    if not len(gvars):
        return [], np.zeros(0, np.intp)
    return sorted_by_origin(primaries_of(gvars), gvars[0].cov)


def sorted_by_origin(indices: np.ndarray, cov: Any) -> tuple[list[Inputs], np.ndarray]:
    """The same for rising indices of primaries."""
    with _LOCK:
        register = _register_of(cov)
    ours, foreign, position, unit = [], [], 0, np.ones(1)
    while position < len(indices):
        place = bisect_right(register.starts, indices[position]) - 1
        end = register.starts[place] + register.origins[place].count if place >= 0 else 0
        if indices[position] < end:
            ours.append(Inputs(register.origins[place], cov, register.starts[place]))
            position = int(np.searchsorted(indices, end))
        else:
            # gvar makes a primary even for a number without an error.
            if gvar_with(0.0, unit, indices[position : position + 1], cov).var:
                foreign.append(indices[position])
            position += 1
    return ours, np.array(foreign, np.intp)


def slopes_by(gvars: np.ndarray, primaries: np.ndarray) -> np.ndarray:
    """GVar × primary, for any rising indices of primaries."""
    slopes = np.zeros((len(gvars), len(primaries)))
    for row, gvar in zip(slopes, gvars if len(primaries) else ()):
        indices, values = derivatives_of(gvar)
        places = np.minimum(np.searchsorted(primaries, indices), len(primaries) - 1)
        wanted = primaries[places] == indices
        row[places[wanted]] = values[wanted]
    return slopes


def from_slopes(
    values: np.ndarray, slopes: np.ndarray, primaries: np.ndarray, cov: Any
) -> np.ndarray:
    """The inverse of `slopes_by`."""
    rows = np.ascontiguousarray(slopes, dtype=float)
    return _array(gvar_with(mean, row, primaries, cov) for mean, row in zip(values.tolist(), rows))


def _array(gvars: Iterable[Any]) -> np.ndarray:
    return np.fromiter(gvars, object)


def digest(*parts: Any) -> str:
    """Of arrays and of plain values."""
    hashed = hashlib.blake2b(digest_size=12)
    for part in parts:
        hashed.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return hashed.hexdigest()


def chain_origin(chain: Chain, correlators: Iterable[np.ndarray]) -> Origin:
    """For arrays of sample × time. Their sums along both axes stand for all their numbers."""
    digests = set()
    for rows in correlators:
        finite = np.ascontiguousarray(rows[:, np.isfinite(rows[0]) & rows.any(axis=0)])
        digests.add(digest(finite.sum(axis=0), finite.sum(axis=1)))
    return Origin(digest(chain, *sorted(digests)), chain.count, chain, frozenset(digests))
