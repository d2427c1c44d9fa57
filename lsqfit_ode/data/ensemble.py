"""Everything that was measured on the same configurations."""

from typing import Any

from ..exceptions import warn_of
from ..options import Options, Period
from .loading import load


def to_gvars(
    data: Any,
    *,
    tdata: Any = None,
    resampled: str | None = None,
    binsize: int | None = None,
    nconf: int | None = None,
    tsrc: Any = None,
    tp: Period = "auto",
    axes: str | None = None,
) -> Any:
    """Any input of `initial_fit` as GVars, binned as it would bin them.

    Analyses of the returned arrays are correlated with each other. Until an array is sliced or
    changed, it also remembers its times and samples, so that results are the same as from `data`.
    `tp` only serves the shift to `tsrc`.

    Returns
    -------
    array of GVars, or a dict of them
        A complex correlator becomes `{"real": …, "imag": …}`; a missing slice is NaN.
    """
    source = load(data, Options(**{k: v for k, v in locals().items() if k != "data"}))
    warn_of(source.measurements.warnings)
    return source.data
