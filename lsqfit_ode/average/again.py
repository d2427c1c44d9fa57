"""An average of the same data, with other settings."""

from typing import Any

import gvar as gv

from ..data.measurements import nest
from ..data.relinking import rebinned
from ..exceptions import ODEError
from ..options import member_at
from ..results.sensitivity import remaining_settings
from ..threads import numerics
from .model_average import model_average
from .result import ModelAverage


@numerics()
def again(average: ModelAverage, **changes: Any) -> ModelAverage:
    """It starts from the result's GVars, so a stored average serves too. It issues no warnings."""
    description, data = average._description, average.data
    if not isinstance(member_at(data, description.paths[0])[0], gv.GVar):
        raise ODEError("this average was stored without its data: make it again from the samples")
    settings = remaining_settings(average)
    if average._source is None:
        settings["tdata"] = nest(description.paths, description.data_times)
        settings["nconf"] = average.nconf
    if "binsize" in changes:
        data = rebinned(data, changes.pop("binsize"))
    return model_average.__wrapped__(data, **settings | changes)  # type: ignore[attr-defined]
