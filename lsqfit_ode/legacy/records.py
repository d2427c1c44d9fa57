"""From the attributes that the releases 544a58c, 37c1f71 and f8d771f dumped to stored forms.

An object of such a dump arrives as a `Record`, is converted once, and is then read like any stored
form. Objects that only sit inside others, such as an axis, are never converted: their attributes
are read off, also where today's class of that name has received them.
"""

from functools import cache
from types import SimpleNamespace
from typing import Any

import gvar as gv
import lsqfit
import numpy as np

from ..dumping import FORMAT, from_fields, recast, restored, unpacked
from ..exceptions import ODEError
from ..ode.axis import Axis
from ..ode.basis import Term
from ..results.description import Description
from ..results.matrix_form import MatrixForm
from ..results.storage import states_to_plain
from .gevp import gevp_form

_KINDS = {
    "Comparison": "comparison",
    "Decomposition": "states",
    "Discarded": "discarded root",
    "Errors": "errors",
    "Fit": "row of fits",
    "Fits": "scan",
    "GEVP": "GEVP",
    "Joined": "joined fit functions",
    "JointFit": "three-point fit",
    "JointModel": "three-point fit function",
    "ModelFunction": "fit function",
    "Parametrisation": "fit function",
    "RefinedFit": "refined fit",
    "Spectra": "many results",
    "State": "state",
    "Tower": "states",
    "TowerErrors": "errors",
    "WithPriors": "fit function with priors",
}


class Record:
    """What a released dump says of one object: its arguments and its attributes."""

    def __new__(cls, *args: Any) -> "Record":
        record = super().__new__(cls)
        vars(record)["args"] = args
        return record

    def __setstate__(self, state: dict[str, Any]) -> None:
        take_over(self, state)

    def _distribute_gvars(self, gvlist: Any) -> Any:
        """`gvar.load` calls this."""
        state = dict(vars(self))
        packing = state.pop("packing", None) or state.pop("_packing", None)
        if packing and "start" in packing:
            # For a long chain, the list has the GVars themselves, each in a unit.
            start, units = packing["start"], packing["units"]
            gvlist, packing = [gvlist[start + i] * units[i] for i in packing["places"]], None
        held = unpacked(packing, gvlist)
        if "fitterargs" in state:
            fit = recast(SimpleNamespace(**state), lsqfit.nonlinear_fit)
            return _converted(type(self).__name__, {"fit": gv.distribute_gvars(fit, held)})
        return _converted(type(self).__name__, gv.distribute_gvars(state, held))


@cache
def record_class(name: str) -> type:
    base = {"Doubt": str, "WarningText": str, "NotHermitian": ODEError}.get(name, Record)
    return type(name, (base,), {})


def take_over(old: Any, state: dict[str, Any]) -> None:
    """Give an object that pickle has just made its attributes, and the class that it needs.

    In a dump without GVars no hook is called later, so what has none is converted at once.
    """
    name = type(old).__name__
    if name in _KINDS and not _awaits_gvars(state):
        new = _converted(name, state)
        kind, state = type(new), vars(new)
    else:
        kind = record_class(name)
    object.__setattr__(old, "__class__", kind)
    vars(old).pop("args", None)
    vars(old).update(state)


def _awaits_gvars(value: Any) -> bool:
    if isinstance(value, Record):
        value = vars(value)
    if hasattr(value, "keys"):
        value = list(value.values())
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return any(map(_awaits_gvars, value))
    return type(value).__name__ == "GVarRef"


def _converted(name: str, state: dict[str, Any]) -> Any:
    if "stored" in state:
        return restored(state["stored"] | {k: state[k] for k in state if k == "model_inputs"})
    old = SimpleNamespace(**state)
    if name not in _KINDS:
        return old
    return restored(state | _changed_entries(name, old) | {"format": FORMAT, "kind": _KINDS[name]})


def _changed_entries(name: str, old: Any) -> dict[str, Any]:
    """Return the entries of the stored form that are no attribute of the same name."""
    match name:
        case "Comparison":
            # The first release paired by position.
            return {"pairs": getattr(old, "pairs", [(n, n) for n in range(len(old.pulls))])}
        case "Decomposition" | "Tower":
            indices = getattr(old, "_own", getattr(old, "_indices", None))
            return _states_form(old._description, old._results) | {"indices": indices}
        case "Errors" | "TowerErrors":
            return {"whole": old._whole, "without": old._without}
        case "Fits":
            return {"models": _rows(old), "spectra": [], "rejected": [], "warnings": []}
        case "GEVP":
            return gevp_form(old)
        case "Spectra":
            return {"outcomes": dict(old._outcomes).items()}
        case "Parametrisation":
            start = {"_description": old._description, "_results": old._description.start}
            return {"start": _converted("Decomposition", start), "units": old._matrix.diagonal()}
        case "Joined":
            return {"terms": old._terms, "constants": old._constants}
        case "WithPriors":
            return {"parametrisation": old.states.__self__}
        case "ModelFunction":
            return old.with_priors.parametrisation._stored_form()
        case "RefinedFit":
            _rename_in_fit(old.fit)
    return {}


def _rows(old: Any) -> list[dict[str, Any]]:
    masses, unmatched = old._stored
    return [
        vars(fit)
        | {
            "weight": old.weights[row],
            "masses": {name: column[row] for name, column in masses.items()},
            "unmatched": unmatched[row],
        }
        for row, fit in enumerate(old.fits)
    ]


def _rename_in_fit(fit: Any) -> None:
    copies = vars(fit).pop("_spectrum_of")
    fit._origin = copies.origin
    # The first release dumped the parametrisation only within the fit function.
    fit._parametrisation = getattr(copies, "parametrisation", None) or getattr(
        getattr(fit, "fcn", None), "__self__", fit._origin._parametrisation
    )
    if as_data := vars(fit).get("_as_data"):
        fit.fcn = recast(as_data["fcn"], type(as_data["fcn"]), data_keys=tuple(as_data["y"])).model


def _states_form(old: Any, results: np.ndarray) -> dict[str, Any]:
    """`old` is a description, and `results` have today's layout."""
    form = getattr(old, "form", None)
    parts = {
        "terms": [Term(*getattr(term, "args", term)) for term in old.terms],
        "axis": from_fields(Axis, vars(old.axis)),
        "form": form and from_fields(MatrixForm, vars(form)),
        "discarded": (),
        "warnings": (),
    }
    return states_to_plain(from_fields(Description, vars(old) | parts), results, None)
