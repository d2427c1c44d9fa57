"""corrfitter's models, each with the data that it fits."""

import copy
import statistics
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import gvar as gv
import lsqfit
import numpy as np

from ..data.correlator import split_times
from ..data.weighting import plain_weights
from ..exceptions import ODEError
from ..extras import import_extra
from ..ode.axis import NORMAL, OSCILLATING
from ..ode.linalg import all_finite

ROUGH_SVDCUT = 1e-4
"""It keeps a correlation matrix from few samples invertible. A start needs no finer weights."""


class Fitted:
    """A `Corr2` or `Corr3` with its data, which the model itself has folded, reversed and averaged.

    The `values` are GVars by time, or samples × time. The `whitener` W gives χ² = |W f - target|².
    """

    def __init__(self, model: Any, times: np.ndarray, data: Mapping[Any, Any]) -> None:
        self.model = model
        self.times = times
        self.values = _values(model, times, data)
        gvars = self.values if self.values.ndim == 1 else gv.dataset.avg_data(self.values)
        self.mean, self.sdev = gv.mean(gvars), gv.sdev(gvars)
        # A slice without an error gets the smallest error of the others.
        self.sdev[self.sdev == 0] = min(self.sdev[self.sdev > 0], default=1.0)
        self.whitener = plain_weights(gv.evalcov(gvars), self.sdev, ROUGH_SVDCUT).whitener
        self.target = self.whitener @ self.mean

    def whitened(self, p: Mapping[Hashable, Any]) -> np.ndarray:
        """Return W f. A model without any states gives a single zero for f."""
        return self.whitener @ np.broadcast_to(self.model.fitfcn(p), len(self.times))

    @property
    def series(self) -> list["Series"]:
        """A `Corr2` has a normal series of states, an oscillating one, or both."""
        model = self.model
        both = zip(model.a, model.b, model.dE, model.s, (NORMAL, OSCILLATING))
        return [Series(self, *one) for one in both if one[0] is not None]

    @property
    def energy_keys(self) -> dict[int, Hashable]:
        """Each family that adds to the signal has its key of dE here."""
        return {series.family: series.dE for series in self.series if series.s}


class Series(NamedTuple):
    """A series is s Σ a b exp(-E t), where a, b and dE are keys of the fit's parameters."""

    fitted: Fitted
    a: Hashable
    b: Hashable
    dE: Hashable
    s: float
    family: int

    def columns(self, energies: np.ndarray) -> np.ndarray:
        """Return s (±1)^t [exp(-E t) ± exp(-E (|tp| - t))] as state × time, whitened."""
        t = self.fitted.times
        tp = self.fitted.model.tp
        shape = np.exp(-np.outer(energies, t))
        if tp:
            shape += np.sign(tp) * np.exp(np.outer(energies, t - abs(tp)))
        if self.family == OSCILLATING:
            shape *= (-1) ** np.rint(t)
        return self.s * shape @ self.fitted.whitener.T


def read_models(models: Any, data: Any) -> tuple[list[Fitted], list[Fitted]]:
    """Return the `Corr2` and the `Corr3` among the models."""
    corrfitter = import_extra("corrfitter", "corrfitter")
    if not isinstance(data, Mapping):
        raise ODEError("data is not a mapping: pass the data that you give to CorrFitter.lsqfit")
    try:
        listed = models.models if isinstance(models, lsqfit.MultiFitter) else models
        flat = lsqfit.MultiFitter.flatten_models(listed)
    except (RuntimeError, TypeError, ValueError):
        flat = []
    two_points = [Fitted(m, _even_times(m), data) for m in flat if isinstance(m, corrfitter.Corr2)]
    if not two_points:
        raise ODEError(
            "models holds no Corr2, from which the energies would come: pass the list of models "
            "that you give to CorrFitter"
        )
    return two_points, [Fitted(m, m.tfit, data) for m in flat if isinstance(m, corrfitter.Corr3)]


def _even_times(model: Any) -> np.ndarray:
    """The ODE needs even steps, and odd ones to see an oscillation, so gaps in tfit are filled."""
    fitted = np.unique(model.tfit)
    steps = np.diff(fitted)
    oscillates = model.a[1] is not None and model.s[1]
    if np.allclose(steps, steps[:1]) and not (oscillates and (steps % 2 == 0).any()):
        return fitted
    times = np.unique([t for t in model.tdata if fitted[0] <= t <= fitted[-1]])
    steps = np.diff(times)
    gaps = np.flatnonzero(~np.isclose(steps, statistics.mode(steps)))
    return max(np.split(times, gaps + 1), key=len)


def _values(model: Any, times: np.ndarray, data: Mapping[Any, Any]) -> np.ndarray:
    arrays = {
        tag: _array(tag, data) for tag in (model.datatag, *model.otherdata, *model.reverseddata)
    }
    widened = copy.copy(model)
    widened.tfit = times
    has_samples = arrays[model.datatag].ndim == 2
    try:
        values = np.asarray((widened.builddataset if has_samples else widened.builddata)(arrays))
    except IndexError:
        raise ODEError(
            f"the data of {model.datatag!r} has fewer time slices than the model's tdata: check "
            "tdata and tp, and pass whole correlators, not the pdata of process_data"
        ) from None
    except (ArithmeticError, TypeError, ValueError, RuntimeError) as error:
        raise ODEError(
            f"corrfitter cannot build the data of {model.datatag!r} ({error}): check it for NaN "
            "and zero errors, and give all its tags in one form"
        ) from error
    if not all_finite(values if has_samples else [gv.mean(values), gv.sdev(values)]):
        raise ODEError(
            f"{model.datatag!r} is NaN or infinite inside the fitted times: mend the data, or "
            "narrow the model's window"
        )
    return values


def _array(tag: Hashable, data: Mapping[Any, Any]) -> np.ndarray:
    if tag not in data:
        raise ODEError(
            f"a model needs {tag!r}, but the data has {list(data)[:8]}: check its datatag, "
            "otherdata and reverseddata"
        )
    try:
        array = np.asarray(split_times(data[tag])[1])
    except ValueError:
        array = np.zeros(0)
    if array.ndim == 2 and array.dtype.kind in "iuf" and len(array) > 2:
        return array.astype(float)
    if array.ndim == 1 and any(isinstance(item, gv.GVar) for item in array):
        return array
    raise ODEError(
        f"{tag!r} is not data that corrfitter takes: give GVars by time, or real samples × time; "
        "to_gvars converts other forms"
    )
