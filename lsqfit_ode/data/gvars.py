"""GVars from values and a Jacobian, in the same gvar factory as the data behind them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gvar as gv
import numpy as np

from ..undocumented import weighted_sum

DENSE_SUM_RATIO = 300
"""gvar's fast sum takes time in proportion to all the GVars that the process has made. With this
many of them for each term, the plain sum is as quick. It changes no result."""


def linear_gvars(values: np.ndarray, jacobian: np.ndarray, causes: np.ndarray) -> np.ndarray:
    """GVars with these means that fluctuate as `jacobian` × `causes`."""
    used = jacobian.any(axis=0)
    if not used.any():
        make = gv.gvar_factory(causes[0].cov) if len(causes) else gv.gvar
        return make(values, np.zeros(len(values)))
    causes, rows = causes[used], np.ascontiguousarray(jacobian[:, used], dtype=float)
    gvars, means = np.empty(len(values), object), values.tolist()
    if len(causes[0].cov) > DENSE_SUM_RATIO * len(causes):
        gvars[:] = [gv.gvar_function(causes, mean, row) for mean, row in zip(means, rows)]
    else:
        sums = [weighted_sum(row, causes) for row in rows]
        gvars[:] = [total - total.mean + mean for total, mean in zip(sums, means)]
    return gvars


def current_cov() -> Any:
    """The covariance matrix of the factory that `gvar.gvar` stands for."""
    return gv.gvar.cov


@contextmanager
def factory_of(gvars: np.ndarray) -> Iterator[None]:
    """Within it, `gvar.gvar` makes GVars that can be combined with these, whatever
    `switch_gvar` and `restore_gvar` have done since they were made."""
    if current_cov() is gvars[0].cov:
        yield
        return
    gv.switch_gvar(gvars[0].cov)
    try:
        yield
    finally:
        gv.restore_gvar()
