"""What it takes for `gvar.load` to open a dump of GVars in any units.

If a dump holds some of the primary GVars that the others depend on, but not all, `gvar.load`
rebuilds the missing ones from a difference of two covariance matrices. It refuses that difference
if it is asymmetric by more than 1e-8 in absolute terms. Where the two matrices nearly cancel,
their rounding errors alone exceed that for data in large units.
"""

from typing import Any

import gvar as gv
import numpy as np

from ..data.gvars import factory_of


def loadable(stored: dict[str, Any]) -> dict[str, Any]:
    """Plain values and GVars such that they hold all of their primary GVars, or none.

    All of them keep error budgets possible after loading. But a dump holds the covariance of all
    its GVars, so they are added only if that at most doubles their number. Data that is derived
    from one primary GVar for each configuration of a long chain has far more.
    """
    held: list[Any] = []
    skeleton = gv.remove_gvars(stored, held)
    if not held:
        return stored
    gvars = _distinct(held)[0]
    with factory_of(gvars):
        missing = list(gv.dependencies(gvars))
        if len(missing) <= len(gvars):
            return stored | {"primaries": missing}
        # To gvar, a sum of two GVars is a derived one, even if the second is 0 ± 0.
        zero = gv.gvar(0.0, 0.0)
    derived = {id(g): g + zero for g in gvars if g.is_primary()}
    return gv.distribute_gvars(skeleton, [derived.get(id(g), g) for g in held])


def pack(held: list[Any], gvlist: list[Any]) -> dict[str, Any]:
    """Append the GVars `held` to the list that `gvar.dump` writes, and say how to get them back.

    Each is written once, and one with a large error in units of about that error. Rounding errors
    then stay small in absolute terms, whatever else the dump holds. The units are powers of two,
    and cost no digit.
    """
    gvars, places = _distinct(held)
    exponents = np.frexp([g.sdev for g in gvars])[1]
    units = np.ldexp(1.0, np.maximum(exponents, 0)).tolist()
    packing = {"start": len(gvlist), "units": units, "places": places}
    gvlist.extend(g * (1 / unit) for g, unit in zip(gvars, units))
    if not gvlist:
        # Without any GVar in the dump, gvar.load would not call the hooks that rebuild results.
        gvlist.append(gv.gvar(0.0, 0.0))
    return packing


def unpack(packing: dict[str, Any] | None, gvlist: list[Any]) -> list[Any]:
    """The inverse of `pack`. Releases up to 37c1f71 did not pack, and refer to `gvlist` itself."""
    if packing is None:
        return gvlist
    gvars = [gvlist[packing["start"] + index] * unit for index, unit in enumerate(packing["units"])]
    return [gvars[place] for place in packing["places"]]


def _distinct(held: list[Any]) -> tuple[np.ndarray, list[int]]:
    """The GVars without repeats, and the place of each of `held` among them."""
    by_id = {id(g): g for g in held}
    places = {key: place for place, key in enumerate(by_id)}
    return np.array(list(by_id.values()), object), [places[id(g)] for g in held]
