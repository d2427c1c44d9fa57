"""Results as the JSON of format 1, which docs/command-line.md describes."""

from collections.abc import Mapping
from math import isfinite
from typing import Any

import gvar as gv
import mpmath
import numpy as np

from ..average.result import ModelAverage
from ..fit.spectrum import Spectrum
from ..ode.roots import Discarded
from ..positivity.result import Bounds
from ..results.description import state_names
from ..results.states import Errors, States
from ..results.tables import key_text
from ..threepoint.refinement import BLOCKS
from ..threepoint.result import ThreePoint

DOUBLE_DIGITS = 17

_OF_A_TOWER = "masses levels amplitudes overlaps slopes"
_OF_ALL_TOWERS = f"{_OF_A_TOWER} constant oscillating backward thermal"
_OF_THE_SINGLE_FIT = (
    "tp symmetric tmin tmax order weights errors svdcut binsize nconf digits condition_numbers "
    "discarded"
)
_OF_A_MATRIX_ELEMENT = (
    f"matrix_element statistical_error model_error {' '.join(BLOCKS)} ratio summation differences "
    "separations margin symmetric chi2 dof Q settings warnings"
)


def record(
    ode: Spectrum, refined: Spectrum, average: ModelAverage | None, **others: Any
) -> dict[str, Any]:
    return jsonable(
        {
            "levels_to_quote": average and average.levels,
            **_fit_record(refined),
            **_members(ode, _OF_THE_SINGLE_FIT),
            "ode": _fit_record(ode),
            "model_average": average and _average_record(average),
            **others,
        }
    )


def three_point_record(result: ThreePoint) -> dict[str, Any]:
    return {
        **_members(result, _OF_A_MATRIX_ELEMENT),
        **_members(result._findings, "imaginary notes"),
        "source": _fit_record(result.source) | _members(result.source, "tp tmin tmax"),
        "sink": _fit_record(result.sink) | _members(result.sink, "tp tmin tmax"),
    }


def gevp_record(gevp: Any, of_refined: Any, of_average: Any) -> dict[str, Any]:
    """Either of its comparisons may be missing."""
    return {
        **_members(gevp, "masses levels windows t0 ts shift"),
        "differences": getattr(of_refined, "differences", []),
        "average_differences": getattr(of_average, "differences", []),
        "average_pairs": getattr(of_average, "pairs", []),
    }


def _fit_record(result: Any) -> dict[str, Any]:
    states = [
        {"name": name, **vars(state), "frequency": state.frequency + gv.gvar(0, 0)}
        for name, state in zip(state_names(result._description.terms), result.states)
    ]
    if precise := getattr(result, "precise", None):
        for state, mass in zip(states, precise._states.masses):
            state["precise_mass"] = mpmath.nstr(mass, result.digits or DOUBLE_DIGITS)
    return {**_members(result, _OF_ALL_TOWERS), "states": states, **_members(result, "chi2 dof Q")}


def _average_record(average: ModelAverage) -> dict[str, Any]:
    return {
        **_fit_record(average),
        **_members(average, "method assumptions tp tmin tmax binsize nconf settings"),
        "statistical_errors": _members(average.statistical_errors, _OF_ALL_TOWERS),
        "model_errors": _members(average.model_errors, _OF_ALL_TOWERS),
        "models": [
            {"weight": weight, **vars(fit)}
            for weight, fit in zip(average.weights, average.models.fits)
        ],
    }


def _members(value: Any, names: str) -> dict[str, Any]:
    return {name: jsonable(getattr(value, name)) for name in names.split()}


def jsonable(value: Any) -> Any:
    match value:
        case Mapping():
            return {key_text(key): jsonable(member) for key, member in value.items()}
        case np.ndarray() | np.generic():
            return jsonable(value.tolist())
        case [*members]:
            return list(map(jsonable, members))
        case gv.GVar():
            return _members(value, "mean sdev")
        case complex():
            return _members(value, "real imag")
        case Discarded():
            return _members(value, "root mass reason")
        case Bounds():
            return _members(value, "levels amplitudes threshold chi2 dof Q settings")
        case ModelAverage():  # This is the setting `like`.
            return _members(value, "levels")
        case States() | Errors():
            return _members(value, _OF_A_TOWER)
        case float() if not isfinite(value):
            return None
    return value
