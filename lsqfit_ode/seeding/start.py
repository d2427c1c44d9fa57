"""Starting values under the models' names, and their translation into the prior's keys."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from .models import SMALLEST, Fitted, TwoPoint

FURTHEST_START = 3.0
"""How many of its prior's errors a bounded parameter may start from the mean."""

BISECTIONS = 60
"""Enough to halve an interval down to the last bit of a double."""

_INVERSES = {"log": np.log, "sqrt": np.sqrt}


class Start:
    """`p0` begins as lsqfit's own default, and is set name by name."""

    def __init__(self, prior: gv.BufferDict) -> None:
        self._prior = prior
        mean, sdev = gv.mean(prior.buf), gv.sdev(prior.buf)
        # lsqfit starts a tenth of an error away from a mean of zero.
        self.p0 = gv.BufferDict(prior, buf=np.where(mean != 0, mean, 0.1 * sdev))

    def __getitem__(self, name: Hashable) -> np.ndarray:
        # A new dictionary, since gvar caches the values behind keys such as log(a).
        key = gv.dictkey(self._prior, name)
        return np.array(gv.BufferDict({key: self.p0[key]})[name], dtype=float)

    def __setitem__(self, name: Hashable, values: np.ndarray) -> None:
        key, form = gv.dictkey(self._prior, name), self._form(name)
        if form is None:
            self.p0[key] = values
        elif form in _INVERSES:
            self.p0[key] = _INVERSES[form](np.maximum(np.abs(values), SMALLEST))
        else:
            self.p0[key] = _inverted(gv.BufferDict.invfcn[form], values, self._prior[key])

    def expected(self, name: Hashable) -> tuple[np.ndarray, np.ndarray]:
        """The prior's mean and error."""
        values = self._prior[name]
        return gv.mean(values), np.maximum(gv.sdev(values), SMALLEST)

    def is_positive(self, name: Hashable) -> bool:
        return self._form(name) in _INVERSES

    def _form(self, name: Hashable) -> str | None:
        """The function in the prior's key, such as "log" for log(a); None for a plain key."""
        key = gv.dictkey(self._prior, name)
        return None if key == name else key.removesuffix(f"({name})")


def _inverted(function: Any, values: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """By bisection: gvar knows only the way from a user's distribution to the values."""
    low, high = (gv.mean(prior) + side * FURTHEST_START * gv.sdev(prior) for side in (-1, 1))
    rising = function(high) > function(low)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        too_low = (function(middle) < values) == rising
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
    return (low + high) / 2


def checked_prior(prior: Any, fitted: Sequence[Fitted]) -> gv.BufferDict:
    try:
        copied = gv.BufferDict(prior) if isinstance(prior, Mapping) else None
    except (TypeError, ValueError):
        copied = None
    if copied is None or not any(isinstance(item, gv.GVar) for item in copied.flat):
        raise ODEError("prior is no mapping of GVars: pass what you give to CorrFitter.lsqfit")
    if not np.isfinite([gv.mean(copied.buf), gv.sdev(copied.buf)]).all():
        raise ODEError(
            "the prior holds NaN or infinity: look for the log of a prior with mean zero"
        )
    for one in fitted:
        try:
            one.model.buildprior(copied)
        except (LookupError, TypeError, ValueError) as error:
            raise ODEError(
                f"the prior does not fit the model of {one.model.datatag!r} ({error}): give an "
                "array, with an entry for each state, under each of the model's keys"
            ) from None
    return copied


def stand_in_prior(
    two_points: list[TwoPoint], three_points: list[Fitted], energies: dict[Hashable, np.ndarray]
) -> gv.BufferDict:
    """corrfitter's customary keys, with as many states as were resolved and at least one."""
    sizes: dict[Hashable, Any] = {}
    gaps = {series.dE for one in two_points for series in one.series}
    for series in (series for one in two_points for series in one.series):
        count = max(len(energies.get(series.dE, ())), 1)
        for name in (series.a, series.b, series.dE):
            if sizes.setdefault(name, count) != count:
                raise ODEError(f"{name!r} goes with several sets of energies: pass your prior")
    for model in (one.model for one in three_points):
        for name in (*model.a, *model.b, *model.dEa, *model.dEb):
            if name is not None and name not in sizes:
                raise ODEError(
                    f"{name!r} of {model.datatag!r} is in no Corr2: add that model, or pass a prior"
                )
        for i, j in np.ndindex(2, 2):
            if model.V[i][j] is not None:
                shape = sizes[model.a[i]], sizes[model.b[j]]
                triangle = shape[0] * (shape[0] + 1) // 2
                shape = shape[::-1] if model.transpose_V else shape
                sizes[model.V[i][j]] = triangle if model.symmetric_V and i == j else shape
    prior = gv.BufferDict()
    for name, size in sizes.items():
        ones = np.ones(size)
        if name in gaps:
            prior[f"log({name})"] = gv.gvar(np.log(0.5) * ones, ones)
        else:
            prior[name] = gv.gvar(0 * ones, ones)
    return prior
