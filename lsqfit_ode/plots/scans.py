"""The stability plot, of a scan or of the fits behind an average."""

from typing import Any

from ..average.block_scan import BlockScan
from ..average.fit_table import Fits
from ..average.model_average import ModelAverage
from ..average.of_matrix import scan_behind
from ..exceptions import ODEError
from .windows import draw_fits


def stability(result: Any, ax: Any = None, *, state: str | None = None) -> Any:
    """A mass against tmin, with a marker for each order. Fits with Q < 0.05 are hollow.

    The fit of the greatest weight has a ring. The band is its mass, or the model average. A
    cross is a mass of the same rank that is too far off to be the same state. A matrix that was
    fitted in optimised correlators is solved anew at several reference times t0.

    Parameters
    ----------
    result : Scan or ModelAverage
    ax : matplotlib Axes, optional
        By default those of a new figure.
    state : str, optional
        "E1", "Eo0", … as in the table, or "all". By default the ground state.

    Returns
    -------
    matplotlib Axes
    """
    if isinstance(result, ModelAverage):
        scan, average = scan_behind(result) or result.models, result
    elif isinstance(result, Fits):
        scan, average = result, None
    else:
        raise ODEError(
            f"the stability plot needs many fits, not a {type(result).__name__}: pass the result "
            "of scan or model_average"
        )
    return draw_fits(scan, average, ax, state, "t0" if isinstance(scan, BlockScan) else "tmin")
