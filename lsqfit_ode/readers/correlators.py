"""A correlator in the form that `read` returns."""

from typing import Any

import numpy as np

from .sizes import check_times


def with_times(times: np.ndarray | None, values: np.ndarray) -> Any:
    check_times(values.shape[-1])
    if values.ndim == 2 and len(values) == 1:
        values = values[0]
    if np.iscomplexobj(values) and not values.imag.any():
        values = values.real
    values = np.ascontiguousarray(values)
    if times is None or np.array_equal(times, np.arange(len(times))):
        return values
    return times, values
