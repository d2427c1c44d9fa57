"""The primary GVars behind all errors: one for each sample, and a few for each model error.

A set of inputs is named by a digest of what it stands for, and is made once in each gvar factory.
So the same samples, or the same analysis of them, always give the same GVars. And any GVar shows
through its derivatives which samples it was computed from.
"""

import hashlib
import os
import sys
import threading
import uuid
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import gvar as gv
import numpy as np

from ..undocumented import add_primaries, derivatives_of, gvar_with, primaries_of, primary_at
from .chain import Chain


@dataclass(frozen=True)
class Origin:
    """An origin says what a set of inputs stands for. It can cross process borders."""

    name: str
    count: int
    chain: Chain | None = None
    """It is None for a model error or a constant."""
    correlators: frozenset[str] = frozenset()
    """The correlators of the chain have these digests."""
    constant: tuple[str, Any] | None = None
    """A constant of pyerrors has this name and covariance."""


@dataclass(frozen=True)
class Inputs:
    """These independent unit normals follow each other in gvar's covariance matrix `cov`."""

    origin: Origin
    cov: Any
    start: int

    @property
    def chain(self) -> Chain:
        assert self.origin.chain is not None
        return self.origin.chain

    @property
    def indices(self) -> np.ndarray:
        return self.start + np.arange(self.origin.count)

    @property
    def gvars(self) -> np.ndarray:
        return primary_gvars(self.indices, self.cov)

    def combined(self, values: np.ndarray | float, slopes: np.ndarray) -> np.ndarray:
        """Return GVars with these means and derivatives (value × input)."""
        return from_slopes(values, slopes, self.indices, self.cov)

    def slopes(self, gvars: np.ndarray) -> np.ndarray:
        """Return the derivatives of the GVars by these inputs, as GVar × input."""
        return slopes_by(gvars, self.indices)

    def means_of(self, rows: np.ndarray) -> np.ndarray:
        """Return the means of configuration × entry, as GVars."""
        return self.combined(rows.mean(axis=0), self.chain.fluctuations_of_mean(rows))


class _Register:
    """It lists each set of inputs in a gvar factory by its origin and its first primary."""

    def __init__(self, cov: Any) -> None:
        self.cov = cov
        self.name = uuid.uuid4().hex
        self.in_order: list[tuple[Origin, int]] = []
        self.by_name: dict[str, tuple[Origin, int]] = {}
        self.of_ensembles: dict[Origin, Origin] = {}
        """Each `Ensemble` has taken these inputs, which may be an earlier one's."""


_REGISTERS: dict[int, _Register] = {}
_LOCK = threading.RLock()


def _register_of(cov: Any) -> _Register:
    """gvar's factories allow no weak reference. So a register holds its factory, and is dropped
    when the next one is made if nothing else refers to that factory any more."""
    with _LOCK:
        if id(cov) not in _REGISTERS:
            for key, register in list(_REGISTERS.items()):
                # The register's reference, and that of the argument.
                if sys.getrefcount(register.cov) <= 2:
                    del _REGISTERS[key]
            _REGISTERS[id(cov)] = _Register(cov)
        return _REGISTERS[id(cov)]


def inputs_for(origin: Origin, cov: Any) -> Inputs:
    with _LOCK:
        register = _register_of(cov)
        if origin.name not in register.by_name:
            register.in_order.append((origin, add_primaries(cov, np.ones(origin.count))))
            register.by_name[origin.name] = register.in_order[-1]
        origin, start = register.by_name[origin.name]
        return Inputs(origin, cov, start)


def inputs_of_chain(origin: Origin, of_ensemble: bool) -> Inputs:
    """An `Ensemble` takes those of the latest one with some of the same samples and like bins.

    Plain arrays with all of its samples follow it only where that leaves their errors as they are.
    """
    with _LOCK:
        taken = _register_of(current_cov()).of_ensembles
        if of_ensemble and origin not in taken:
            related = [taken[one] for one in taken if one.correlators & origin.correlators]
            alike = [one for one in related if one.chain and one.chain.serves_for(origin.chain)]
            taken[origin] = [origin, *alike][-1]
        shared = taken.get(origin, origin)
        follows = of_ensemble or shared.chain == origin.chain
        return inputs_for(shared if follows else origin, current_cov())


def factory_name(cov: Any) -> str:
    """No other factory has it, in this job or any other, not even after a fork."""
    return digest(_register_of(cov).name, os.getpid())


def digest(*parts: Any) -> str:
    """Return a short name for arrays and plain values."""
    hashed = hashlib.blake2b(digest_size=12)
    for part in parts:
        hashed.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return hashed.hexdigest()


def dependence_of(gvars: np.ndarray) -> tuple[list[Inputs], np.ndarray]:
    """Return our inputs that the GVars depend on, and the indices of all other primaries."""
    return sorted_by_origin(primaries_of(gvars), _cov_of(gvars))


def _cov_of(gvars: np.ndarray) -> Any:
    return gvars[0].cov if len(gvars) else current_cov()


def chains_behind(gvars: np.ndarray) -> list[Inputs]:
    return [inputs for inputs in dependence_of(gvars)[0] if inputs.origin.chain]


def sorted_by_origin(indices: np.ndarray, cov: Any) -> tuple[list[Inputs], np.ndarray]:
    """Return our inputs among these rising indices of primaries, and the indices of all others."""
    known = _register_of(cov).in_order
    ours, foreign = [], []
    while len(indices):
        place = bisect_right(known, indices[0], key=itemgetter(1))
        origin, start = known[place - 1] if place else (Origin("", 0), 0)
        if count := np.searchsorted(indices, start + origin.count):
            ours.append(Inputs(origin, cov, start))
        # gvar makes a primary even for a number without an error.
        elif primary_at(indices[0], cov).var > 0:
            foreign.append(indices[0])
        indices = indices[count or 1 :]
    return ours, np.array(foreign, np.intp)


def primary_gvars(indices: np.ndarray, cov: Any) -> np.ndarray:
    """Return the primaries at these indices, with the mean zero."""
    return np.fromiter((primary_at(index, cov) for index in indices), object)


def slopes_by(gvars: np.ndarray, primaries: np.ndarray) -> np.ndarray:
    """Return the derivatives as GVar × primary, for any rising indices of primaries."""
    slopes = np.zeros((len(gvars), len(primaries)))
    for row, gvar in zip(slopes, gvars):
        indices, values = derivatives_of(gvar)
        if np.array_equal(indices, primaries):
            row[:] = values
        else:
            _, columns, own = np.intersect1d(
                primaries, indices, assume_unique=True, return_indices=True
            )
            row[columns] = values[own]
    return slopes


def quick_sdev(gvars: np.ndarray) -> Any:
    """Return the same errors as `gvar.sdev`, whose time grows with the square of the samples.

    Our own inputs are independent and have unit errors. So for a GVar that depends on no others,
    the error is the root of the sum of its squared derivatives.
    """
    if len(dependence_of(gvars)[1]):
        return gv.sdev(gvars)
    return [np.linalg.norm(derivatives_of(gvar)[1]) for gvar in gvars]


def from_slopes(
    values: np.ndarray | float, slopes: np.ndarray, primaries: np.ndarray, cov: Any
) -> np.ndarray:
    """Return GVars with these means and these derivatives by the primaries."""
    pairs = zip(
        np.full(len(slopes), values, float).tolist(), np.ascontiguousarray(slopes, dtype=float)
    )
    return np.fromiter((gvar_with(mean, row, primaries, cov) for mean, row in pairs), object)


def linear_gvars(
    values: np.ndarray | float, jacobian: np.ndarray, causes: np.ndarray
) -> np.ndarray:
    """Return GVars with these means that fluctuate as `jacobian` × `causes`."""
    used = np.flatnonzero(jacobian.any(axis=0))
    primaries = primaries_of(causes[used])
    slopes = jacobian[:, used] @ slopes_by(causes[used], primaries)
    return from_slopes(values, slopes, primaries, _cov_of(causes))


def as_gvars(entries: Iterable[Any], cov: Any) -> np.ndarray:
    """Plain numbers among the entries become GVars without an error."""
    make = gv.gvar_factory(cov)
    return np.array([one if isinstance(one, gv.GVar) else make(float(one), 0.0) for one in entries])


def fresh_noise(covariance: np.ndarray, cov: Any) -> np.ndarray:
    """Return new GVars about zero in the factory of `cov`. gvar is many times faster with one
    correlated block than with as many independent GVars."""
    return gv.gvar_factory(cov)(np.zeros(len(covariance)), covariance, fast=True)


def current_cov() -> Any:
    """Return the covariance matrix of the factory that `gvar.gvar` stands for."""
    return gv.gvar.cov


@contextmanager
def factory_of(gvars: np.ndarray) -> Iterator[None]:
    """Within it, `gvar.gvar` makes GVars that can be combined with these, whatever
    `switch_gvar` and `restore_gvar` have done since they were made."""
    if current_cov() is gvars[0].cov:
        yield
        return
    gv.switch_gvar(gvars[0].cov)
    try:
        yield
    finally:
        gv.restore_gvar()
