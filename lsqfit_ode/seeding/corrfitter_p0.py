"""Starting values for an existing corrfitter analysis."""

from collections.abc import Mapping
from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import warn_of
from .energies import find_energies
from .models import read_models
from .overlaps import seed_two_points
from .start import Start, checked_prior, stand_in_prior
from .vertices import seed_vertices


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
    two_points, three_points = read_models(models, data)
    checked = None if prior is None else checked_prior(prior, [*two_points, *three_points])
    with np.errstate(all="ignore"):
        energies, warnings = find_energies(two_points)
        start = Start(
            stand_in_prior(two_points, three_points, energies) if checked is None else checked
        )
        warnings += seed_two_points(start, two_points, energies)
        seed_vertices(start, three_points, has_prior=prior is not None)
    warn_of(warnings)
    return gv.BufferDict(start.p0)
