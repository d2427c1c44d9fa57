"""Results as the JSON of format 1, which docs/command-line.md describes."""

import math
from collections.abc import Mapping
from typing import Any

import gvar as gv
import mpmath
import numpy as np

from ..average.result import ModelAverage
from ..fit.spectrum import Spectrum
from ..results.description import state_names
from ..results.tables import key_text
from ..threepoint.refinement import BLOCKS
from ..threepoint.result import ThreePoint
from .analysis import Analysis

DOUBLE_DIGITS = 17

_OF_A_TOWER = "masses levels amplitudes overlaps slopes"
_OF_THE_SINGLE_FIT = (
    "tp symmetric tmin tmax order weights errors svdcut binsize nconf digits condition_numbers"
)
_OF_AN_AVERAGE = "method assumptions tp tmin tmax binsize nconf settings"
_OF_BOUNDS = "levels amplitudes threshold chi2 dof Q settings"
_OF_A_MATRIX_ELEMENT = (
    f"matrix_element statistical_error model_error {' '.join(BLOCKS)} ratio summation differences "
    "separations margin symmetric chi2 dof Q settings warnings"
)


def record(analysis: Analysis) -> dict[str, Any]:
    ode = analysis.ode
    return jsonable(
        {
            "levels_to_quote": None if analysis.average is None else analysis.average.levels,
            **fit_record(analysis.refined),
            **_members(ode, _OF_THE_SINGLE_FIT),
            "discarded": [vars(root) for root in ode.discarded],
            "ode": fit_record(ode),
            "model_average": _average(analysis.average),
            "gevp": _gevp(analysis),
            "bounds": analysis.bounds and _members(analysis.bounds, _OF_BOUNDS),
            "warnings": analysis.warnings,
            "notes": analysis.notes,
        }
    )


def three_point_record(result: ThreePoint) -> dict[str, Any]:
    record = _members(result, _OF_A_MATRIX_ELEMENT) | _members(result._findings, "imaginary notes")
    for name, end in _members(result, "source sink").items():
        record[name] = fit_record(end) | _members(end, "tp tmin tmax")
    return jsonable(record)


def _members(result: Any, names: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names.split()}


def _towers(result: Any) -> dict[str, Any]:
    others = _members(result, "oscillating backward thermal")
    towers = {name: _members(tower, _OF_A_TOWER) for name, tower in others.items()}
    return _members(result, f"{_OF_A_TOWER} constant") | towers


def fit_record(result: Spectrum | ModelAverage) -> dict[str, Any]:
    states = [
        {"name": name, **vars(state), "frequency": state.frequency + gv.gvar(0, 0)}
        for name, state in zip(state_names(result._description.terms), result.states)
    ]
    if isinstance(result, Spectrum) and result.precise is not None:
        for state, precise in zip(states, result.precise.states):
            state["precise_mass"] = mpmath.nstr(precise.mass, result.digits or DOUBLE_DIGITS)
    return _towers(result) | {"states": states} | _members(result, "chi2 dof Q")


def _average(average: ModelAverage | None) -> dict[str, Any] | None:
    if average is None:
        return None
    return {
        **fit_record(average),
        **_members(average, _OF_AN_AVERAGE),
        "statistical_errors": _towers(average.statistical_errors),
        "model_errors": _towers(average.model_errors),
        "models": [
            {"weight": weight, **vars(fit)}
            for weight, fit in zip(average.weights, average.models.fits)
        ],
    }


def _gevp(analysis: Analysis) -> dict[str, Any] | None:
    if analysis.gevp is None:
        return None
    of_average = None if analysis.average is None else analysis.quoted_minus_gevp
    return {
        **_members(analysis.gevp, "masses levels windows t0 ts shift"),
        "differences": getattr(analysis.refined_minus_gevp, "differences", []),
        "average_differences": getattr(of_average, "differences", []),
        "average_pairs": getattr(of_average, "pairs", []),
    }


def jsonable(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key_text(key): jsonable(member) for key, member in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return jsonable(value.tolist())
    if isinstance(value, list | tuple | range):
        return [jsonable(member) for member in value]
    if isinstance(value, gv.GVar):
        return jsonable({"mean": value.mean, "sdev": value.sdev})
    if isinstance(value, ModelAverage):  # This is the setting `like`.
        return {"levels": jsonable(value.levels)}
    if isinstance(value, complex):
        return jsonable({"real": value.real, "imag": value.imag})
    return None if isinstance(value, float) and not math.isfinite(value) else value
