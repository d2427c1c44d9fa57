"""corrfitter's models, each with the data that it fits."""

import copy
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gvar as gv
import lsqfit
import numpy as np

from ..data.correlator import split_times
from ..exceptions import ODEError
from ..extras import import_extra
from ..ode.linalg import inverse_cholesky

SHRINKAGE = 1e-3
"""Keeps a correlation matrix from few samples invertible; a start needs no finer weights."""

SMALLEST = 1e-150
"""In place of a zero whose square, or the inverse of that, must be a double."""

LEAST_RELATIVE_ERROR = 1e-10
"""Gives a slice without an error a large but finite weight."""


@dataclass(frozen=True)
class Series:
    """The normal or the oscillating part of a `Corr2`: s Σ a b exp(-E t), by its keys."""

    a: Hashable
    b: Hashable
    dE: Hashable
    s: float
    oscillating: bool


@dataclass(frozen=True)
class Fitted:
    """A model of corrfitter, with the data in its window."""

    model: Any
    times: np.ndarray
    values: np.ndarray
    """GVars by time, or samples × time: folded, reversed and averaged by the model itself."""

    @property
    def mean(self) -> np.ndarray:
        return gv.mean(self.values) if self.values.ndim == 1 else self.values.mean(axis=0)

    @cached_property
    def whitener(self) -> np.ndarray:
        """W with χ² = |W (model − mean)|²."""
        if self.values.ndim == 1:
            cov = gv.evalcov(self.values)
        else:
            cov = np.atleast_2d(np.cov(self.values, rowvar=False)) / len(self.values)
        sdev = np.maximum(
            np.sqrt(np.abs(np.diag(cov))), LEAST_RELATIVE_ERROR * np.abs(self.mean) + SMALLEST
        )
        correlation = (1 - SHRINKAGE) * cov / np.outer(sdev, sdev)
        np.fill_diagonal(correlation, 1.0)
        whitener = inverse_cholesky(correlation)
        return (np.eye(len(sdev)) if whitener is None else whitener) / sdev


@dataclass(frozen=True)
class TwoPoint(Fitted):
    @cached_property
    def series(self) -> list[Series]:
        model = self.model
        return [
            Series(model.a[i], model.b[i], model.dE[i], float(model.s[i]), oscillating=i == 1)
            for i in (0, 1)
            if model.a[i] is not None and model.s[i]
        ]

    def columns(self, series: Series, energies: np.ndarray) -> np.ndarray:
        """State × time, whitened: s (±1)^t [exp(−E t) ± exp(−E (|tp| − t))], as in `Corr2`."""
        t, tp = self.times, self.model.tp
        shape = np.exp(-np.outer(energies, t))
        if tp is not None:
            shape += np.sign(tp) * np.exp(-np.outer(energies, abs(tp) - t))
        signs = (-1.0) ** np.rint(t) if series.oscillating else 1.0
        return (series.s * signs * shape) @ self.whitener.T


def read_models(models: Any, data: Any) -> tuple[list[TwoPoint], list[Fitted]]:
    """The `Corr2` and the `Corr3` among the models."""
    corrfitter = import_extra("corrfitter", "corrfitter")
    if not isinstance(data, Mapping):
        raise ODEError("data is not a mapping: pass the data that you give to CorrFitter.lsqfit")
    try:
        listed = models.models if isinstance(models, lsqfit.MultiFitter) else models
        flat = lsqfit.MultiFitter.flatten_models(listed)
    except (RuntimeError, TypeError, ValueError):
        flat = []
    two_points, three_points = [], []
    for model in flat:
        if isinstance(model, corrfitter.Corr2):
            times = _even_times(model)
            two_points.append(TwoPoint(model, times, _values(model, times, data)))
        elif isinstance(model, corrfitter.Corr3):
            three_points.append(Fitted(model, model.tfit, _values(model, model.tfit, data)))
    two_points = [one for one in two_points if one.series]
    if not two_points:
        raise ODEError(
            "models holds no Corr2, from which the energies would come: pass the list of models "
            "that you give to CorrFitter"
        )
    return two_points, three_points


def _even_times(model: Any) -> np.ndarray:
    """The fitted times; with the gaps filled where the ODE method needs that."""
    fitted = np.unique(model.tfit)
    steps = np.diff(fitted)
    oscillates = model.a[1] is not None and model.s[1]
    if len(steps) and np.allclose(steps, steps[0]) and not (oscillates and steps[0] % 2 == 0):
        return fitted
    times = np.unique(model.tdata)
    return _longest_even_run(times[(times >= fitted[0]) & (times <= fitted[-1])])


def _longest_even_run(times: np.ndarray) -> np.ndarray:
    """Of times with gaps; the earliest of equally long ones."""
    runs = []
    for start, step in zip(times, np.diff(times)):
        grid = start + step * np.arange(len(times) + 1)
        first_gap = np.isin(grid, times).argmin()
        runs.append(times[np.isin(times, grid[:first_gap])])
    return max(runs, key=len, default=times)


def _values(model: Any, times: np.ndarray, data: Mapping[Any, Any]) -> np.ndarray:
    arrays = {
        tag: _array(tag, data) for tag in (model.datatag, *model.otherdata, *model.reverseddata)
    }
    widened = copy.copy(model)
    widened.tfit = times
    has_samples = arrays[model.datatag].ndim == 2
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(
                (widened.builddataset if has_samples else widened.builddata)(arrays)
            )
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
    if not np.isfinite(values if has_samples else [gv.mean(values), gv.sdev(values)]).all():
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
        return array.astype(float, copy=False)
    if array.ndim == 1 and any(isinstance(item, gv.GVar) for item in array):
        return array
    raise ODEError(
        f"{tag!r} is not data that corrfitter takes: give GVars by time, or real samples × time; "
        "to_gvars converts other forms"
    )
