"""Starting values for an existing corrfitter analysis."""

from collections.abc import Hashable, Mapping
from typing import Any

import gvar as gv
import numpy as np
from scipy.optimize import minimize_scalar

from ..exceptions import warn_of
from ..ode.linalg import finite
from ..ode.tolerances import TINY
from .corrfitter_prior import assumed_prior, checked_prior
from .models import Fitted, read_models
from .towers import Tower, find_towers, is_positive, ridge_solution

HARMLESS = 0.5
"""A state that was not resolved starts with this signal, in errors of the data. At zero, the fit
would start on a saddle."""

OFF_ZERO = 0.1
"""lsqfit starts this share of an error away from a mean of zero."""

FURTHEST_START = 3.0
"""A bounded parameter starts within so many of its prior's errors."""

_INVERSES = {"log": np.log, "sqrt": np.sqrt}


def corrfitter_p0(
    models: Any, data: Mapping[Any, Any], prior: Mapping[Any, Any] | None = None
) -> gv.BufferDict:
    """Starting values for `CorrFitter.lsqfit`, from the ODE method.

    Keys, periods, windows, signs and shared energies are read from the `Corr2` models, and the
    data is folded, reversed and averaged as they prescribe. The vertices of `Corr3` models follow
    from a linear solve. States of the prior that the data does not resolve start with amplitudes
    too small to matter; parameters of other kinds of model start at their prior.

    Parameters
    ----------
    models
        What `CorrFitter` takes, also nested for a chained fit, or the `CorrFitter` itself.
    data : mapping
        By datatag, GVars as for `CorrFitter.lsqfit`, or samples × time.
    prior : mapping, optional
        The fit's prior, whose keys (such as `log(a)`) and shapes the result takes. Without it, the
        result holds the resolved states only, under `log(dE)` and plain amplitude keys.

    Returns
    -------
    gvar.BufferDict
        To be passed as `p0`.

    Raises
    ------
    ODEError
        If models, data and prior do not fit together, or no state is found in any correlator.

    Warns
    -----
    ODEWarning
        Where a model cannot describe its data, or a correlator holds no state.
    """
    with np.errstate(all="ignore"):
        two_points, three_points = read_models(models, data)
        given = () if prior is None else checked_prior(prior, two_points + three_points)
        towers, warnings, refusals = find_towers(two_points, given)
        used = given or _resolved_prior(two_points, three_points, towers)
        mean = gv.mean(used.buf)
        p0 = gv.BufferDict(used, buf=np.where(mean != 0, mean, OFF_ZERO * gv.sdev(used.buf)))
        # A plain dictionary, since gvar's refuses a beside log(a).
        start = {name: np.array(p0[name]) for name in p0.all_keys()}
        for key, tower in towers.items():
            start |= _two_point_start(key, tower, used, start)
        start |= _vertex_start(three_points, used, start)
        for name in start.keys() - p0.keys():
            key = gv.dictkey(used, name)
            start[key] = _inverted(key.removesuffix(f"({name})"), start[name], used[key])
    warn_of(warnings + refusals)
    return gv.BufferDict((key, start[key]) for key in p0)


def _resolved_prior(
    two_points: list[Fitted], three_points: list[Fitted], towers: Mapping[Hashable, Tower]
) -> gv.BufferDict:
    """This stands in for the user's. It has the resolved states only, and plain overlaps."""
    prior = assumed_prior(two_points, three_points, towers, lambda tower: len(tower.energies))
    for tower in towers.values():
        for name in tower.names:
            if name not in prior:
                prior[name] = gv.exp(prior.pop(f"log({name})"))
    return prior


def _two_point_start(
    key: Hashable, tower: Tower, prior: gv.BufferDict, default: Mapping[Hashable, np.ndarray]
) -> dict[Hashable, np.ndarray]:
    """States above the resolved ones have the prior's gaps, and its overlaps scaled down until the
    data does not notice them."""
    gaps = gv.mean(prior[key])
    resolved = tower.gaps[: len(gaps)]
    gaps = np.append(resolved, np.where(gaps > 0, gaps, gv.sdev(prior[key]))[len(resolved) :])
    overlaps = np.array([default[name] for name in tower.names])
    scales = np.ones_like(overlaps)
    for series, pair in zip(tower.series, tower.pairs):
        norms = np.linalg.norm(series.columns(gaps.cumsum()), axis=1)
        signal = abs(overlaps[pair].prod(axis=0)) * norms
        scales[pair] = np.minimum(scales[pair], np.sqrt(HARMLESS / signal))
    overlaps *= scales
    positive = [is_positive(prior, name) for name in tower.names]
    for state in range(len(resolved)):
        expected = [prior[name][state] for name in tower.names]
        mean, sdev = gv.mean(expected), gv.sdev(expected) + TINY
        found = tower.overlaps(state, np.hypot(mean, sdev), np.where(positive, np.inf, mean / sdev))
        overlaps[:, state] = np.where(positive & (found < 0), overlaps[:, state], found)
    return {key: gaps, **dict(zip(tower.names, overlaps))}


def _vertex_start(
    three_points: list[Fitted], prior: gv.BufferDict, start: dict[Hashable, np.ndarray]
) -> dict[Hashable, np.ndarray]:
    """Minimise χ² + Σ ((V - prior's mean) / prior's error)², which is linear in the vertices V.

    All models are solved together, as they share vertices.
    """
    names = (name for one in three_points for row in one.model.V for name in row)
    vertices = gv.BufferDict({name: prior[name] for name in names if name is not None})
    if not vertices.size:
        return {}
    units = [start | dict(gv.BufferDict(vertices, buf=unit)) for unit in np.eye(vertices.size)]
    columns = finite(np.hstack([[one.whitened(p) for p in units] for one in three_points]))
    target = np.hstack([one.target for one in three_points])
    mean, sdev = gv.mean(vertices.buf), gv.sdev(vertices.buf) + np.sqrt(TINY)
    solved = mean + ridge_solution(columns, target - mean @ columns, sdev)[0]
    return {
        name: np.where(is_positive(prior, name) & (values <= 0), OFF_ZERO * start[name], values)
        for name, values in gv.BufferDict(vertices, buf=solved).items()
    }


def _inverted(form: str, values: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """gvar has no inverse of a user's distribution, so the nearest value is searched for."""
    if form in _INVERSES:
        return _INVERSES[form](np.maximum(values, TINY))
    function = gv.BufferDict.invfcn[form]

    def nearest(value: float, expected: gv.GVar) -> float:
        reach = FURTHEST_START * expected.sdev
        bounds = expected.mean - reach, expected.mean + reach
        return minimize_scalar(
            lambda x: abs(function(x) - value), bounds=bounds, options={"xatol": TINY}
        ).x

    return np.vectorize(nearest, [float])(values, prior)
