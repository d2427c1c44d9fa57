"""All that we use of other libraries beyond their documentation. A test pins each."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np


def jacobian_of(fit: Any) -> np.ndarray | None:
    """Return whitened residual × parameter of an lsqfit fit. It is None without a search, and with
    `linear`, where it is that of the projected problem."""
    return None if len(fit.linear) else getattr(fit, "J", None)


def derivatives_of(gvar: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the rising indices of its primary GVars, and its derivatives by them.

    The public `der` has an entry for every primary GVar that the process has made.
    """
    sparse = gvar.internaldata[1]
    return sparse.indices(), sparse.values()


def primaries_of(gvars: Iterable[Any]) -> np.ndarray:
    """Return the indices of all primary GVars that these depend on."""
    distinct = {indices.tobytes(): indices for indices, _ in map(derivatives_of, gvars)}
    return np.unique(np.concatenate([np.zeros(0, np.intp), *distinct.values()]))


def gvar_with(mean: float, derivatives: np.ndarray, indices: np.ndarray, cov: Any) -> Any:
    """This undoes `derivatives_of`, for the covariance matrix `cov` of a gvar factory."""
    import gvar

    sparse = gvar.svec(len(indices))
    sparse._assign(derivatives, indices)
    return gvar.GVar(mean, sparse, cov)


def primary_at(index: int, cov: Any) -> Any:
    """Return the primary GVar with this index, less its mean."""
    return gvar_with(0.0, np.ones(1), np.array([index], np.intp), cov)


def correlated_primaries(index: int, cov: Any) -> np.ndarray:
    """Return the indices of this primary GVar and of those that are correlated with it."""
    return cov.dot(primary_at(index, cov).internaldata[1]).indices()


class OperandOfGVar(type):
    """The metaclass of a container to whose reflected operators a GVar on the left must defer.

    A GVar defers only to a type that equals `numpy.ndarray` or gvar's own `PowerSeries`.
    """

    def __eq__(cls, other: object) -> bool:
        from gvar.powerseries import PowerSeries

        return other is cls or other is PowerSeries

    __hash__ = type.__hash__


def add_primaries(cov: Any, variances: np.ndarray) -> int:
    """Add independent ones, without a GVar for each, and return the index of the first."""
    start = len(cov)
    cov.append_diag(variances)
    return start


def binary_parts(number: Any) -> tuple[int, int, int, int] | None:
    """Return the sign bit, mantissa, exponent and bit count of an mpmath real, or else None.

    The public `man_exp` lacks the sign and the special values, and is several times slower.
    """
    return getattr(number, "_mpf_", None)


def from_binary_parts(parts: tuple[int, ...]) -> Any:
    """This undoes `binary_parts`. `mpmath.mpf` would round to the working precision."""
    import mpmath

    return mpmath.mp.make_mpf(parts)


def exact_mpf(mantissa: int, exponent: int) -> Any:
    """Return mantissa × 2^exponent, with all its bits."""
    from mpmath.libmp import from_man_exp

    return from_binary_parts(from_man_exp(mantissa, exponent))


def close_result_pipe(pool: Any) -> None:
    """This frees a `ProcessPoolExecutor` that waits for the rest of a killed worker's result.

    `shutdown` does not, even without `wait`, since Python joins the waiting thread at exit. A pool
    that is built otherwise, or has shut down, is left as it is.
    """
    with suppress(AttributeError):
        pool._result_queue._writer.close()
