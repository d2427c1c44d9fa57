"""How anything of ours gets into `gvar.dump` and out of `gvar.load`.

A dump holds stored forms, which are plain values, and names nothing of ours but `restored`. So any
class may change or go, as long as the stored form of its kind is still read.
"""

import math
from collections import UserList
from collections.abc import Mapping
from dataclasses import fields
from functools import cache
from importlib import import_module
from typing import Any, ClassVar, Self
from weakref import WeakValueDictionary

import gvar as gv
import numpy as np

from .codec import decoded, encoded
from .exceptions import ODEError
from .undocumented import primaries_of, primary_at

FORMAT = 1
"""It must stay readable for ever. Entries may be added to it, if reading does without them."""

LARGE_ERROR = 1e3
"""`gvar.load` refuses a covariance whose rounding errors exceed 1e-8 in absolute terms. Those of a
smaller error's square stay well below that."""

_CLASSES: dict[str, type["Storable"]] = {}


class Storable:
    """A subclass sets `_kind`. Unless it is a dataclass, it has `_to_plain` and `_from_plain`."""

    _kind: ClassVar[str]
    """The stored form calls it by this name."""

    def __init_subclass__(cls) -> None:
        if "_kind" in vars(cls):
            _CLASSES[cls._kind] = cls

    def _to_plain(self: Any) -> dict[str, Any]:
        """Return the entries of the stored form: plain values, GVars and other storables."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def _from_plain(cls: Any, stored: Mapping[str, Any]) -> Any:
        """This undoes `_to_plain`. It needs no checks of its own."""
        return from_fields(cls, stored)

    def _stored_form(self) -> dict[str, Any]:
        return {"format": FORMAT, "kind": self._kind, **self._to_plain()}

    @classmethod
    def _read(cls, stored: Any) -> Self:
        """This undoes `_stored_form` and `_dumped_form`, for all releases so far."""
        return cls._from_plain(stored)

    def _dumped_form(self) -> dict[str, Any]:
        """A whole dump may hold more than `to_dict` gives."""
        return self._stored_form()

    def _remove_gvars(self, gvlist: Any) -> "_Shell":
        """`gvar.dump` calls this. The outermost storable packs the GVars of all within it."""
        held = gvlist if isinstance(gvlist, UserList) else UserList()
        before = len(held)
        stored = gv.remove_gvars(self._dumped_form(), held)
        shell = _Shell(stored, {} if len(held) > before else None)
        if held and held is not gvlist:
            shell.pack(held.data, gvlist)
        return shell

    def _distribute_gvars(self, _: Any) -> Self:
        """`gvar.load` only calls this for one that had no GVars, and is complete."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return restored, (self._stored_form(),)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Only a released dump names a class, which may still be there under that name."""
        import_module(".legacy.records", __package__).take_over(self, state)

    def _with(self, **attributes: Any) -> Self:
        return recast(self, type(self), **attributes)

    __copy__ = _with


class DumpedAsDict(dict[Any, Any]):
    """A dict with methods of our own is stored as a plain one."""

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def _remove_gvars(self, gvlist: list[Any]) -> dict[Any, Any]:
        """`gvar.dump` calls this."""
        return gv.remove_gvars(dict(self), gvlist)


def recast(value: Any, kind: type, **changes: Any) -> Any:
    """Return an instance of `kind` with the attributes of `value`."""
    twin: Any = object.__new__(kind)
    vars(twin).update(vars(value), **changes)
    return twin


def from_fields(kind: Any, entries: Mapping[str, Any]) -> Any:
    """Make a dataclass of those entries that name its fields."""
    return kind(**{f.name: entries[f.name] for f in fields(kind) if f.name in entries})


def restored(stored: dict[str, Any], packing: dict[str, Any] | None = None) -> Any:
    """Dumps name this function, so it must keep its name, its module and its arguments."""
    if packing is not None:
        return _Shell(stored, packing)
    _import_all_kinds()
    if stored["format"] != FORMAT or stored["kind"] not in _CLASSES:
        raise ODEError(f"a later release has stored this {stored['kind']}: upgrade lsqfit_ode")
    return _CLASSES[stored["kind"]]._read(stored)


@cache
def _import_all_kinds() -> None:
    package = import_module(__package__)
    for name in package._HOMES:
        getattr(package, name)


class _Shell:
    """A stored form whose GVars are out, on its way into a dump or out of one.

    `gvar.dump` writes one list of GVars with their covariance. That list gets only the primary
    GVars, once for all results, and so correlates them with each other and with any other GVar.
    """

    _FIRST: ClassVar[WeakValueDictionary[int, "_Shell"]] = WeakValueDictionary()
    """The first shell of each list that is being filled knows which primaries that list has."""

    def __init__(self, stored: dict[str, Any], packing: dict[str, Any] | None) -> None:
        self.stored, self.packing = stored, packing
        self.written: dict[tuple[Any, int], tuple[int, float]] = {}

    def pack(self, held: list[Any], gvlist: list[Any]) -> None:
        # While the shell lives, no other list can get the address of this one.
        self.gvlist = gvlist
        written, cov = self._FIRST.setdefault(id(gvlist), self).written, held[0].cov

        def place_and_unit(index: int) -> tuple[int, float]:
            if (cov, index) not in written:
                # The unit keeps it below LARGE_ERROR. As a power of two, it costs no digit.
                primary = primary_at(index, cov)
                unit = math.ldexp(1.0, max(math.frexp(primary.sdev)[1], 0))
                written[cov, index] = len(gvlist), unit
                gvlist.append(primary * (1 / unit))
            return written[cov, index]

        if not gvlist:
            # Without any GVar in the list, gvar.load would not call the hook below.
            gvlist.append(gv.gvar_factory(cov)(0.0, 0.0))
        distinct = {id(gvar): gvar for gvar in held}
        places = {key: place for place, key in enumerate(distinct)}
        self.packing = {
            "terms": encoded(list(distinct.values()), place_and_unit),
            "places": [places[id(gvar)] for gvar in held],
        }

    def _distribute_gvars(self, gvlist: Any) -> Any:
        return restored(gv.distribute_gvars(self.stored, unpacked(self.packing, gvlist)))

    def __reduce__(self) -> tuple[Any, ...]:
        return restored, (self.stored, self.packing)


def unpacked(packing: dict[str, Any] | None, gvlist: Any) -> Any:
    """Return the GVars that a shell refers to. Without a packing, those are the list's own."""
    if not packing:
        return gvlist
    gvars = decoded(packing["terms"], gvlist, gvlist[0].cov)
    return [gvars[place] for place in packing["places"]]


def with_primaries(stored: dict[str, Any], model_inputs: Any) -> dict[str, Any]:
    """Return a stored form for users to dump, with primary GVars that keep its error budget.

    gvar writes the covariance of them all. So those of a long chain are left out, and `gvar.load`
    makes up for them by a difference of covariances, unless the rounding of that would stop it.
    """
    held: list[Any] = []
    gv.remove_gvars(stored, held)
    if not held:
        return stored
    present = primaries_of(gvar for gvar in held if gvar.is_primary())
    missing = np.setdiff1d(primaries_of(held), present)
    if len(missing) > len(held) and not any(gvar.sdev > LARGE_ERROR for gvar in held):
        missing = np.intersect1d(
            missing, primaries_of([] if model_inputs is None else model_inputs)
        )
    return stored | {"primaries": [primary_at(index, held[0].cov) for index in missing]}
