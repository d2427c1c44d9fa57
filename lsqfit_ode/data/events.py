"""Any GVars that were computed from samples, by jackknife or bootstrap event."""

from collections.abc import Iterator

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from ..ode.linalg import square_root
from ..options import Options
from ..undocumented import correlated_primaries
from .chain import bootstrap_events
from .inputs import Inputs, Origin, dependence_of, factory_name, primary_gvars, slopes_by


def no_samples(options: Options) -> ODEError:
    return ODEError(
        f"errors={options.error_method!r} needs samples, which this data does not have: pass "
        "the configurations, or leave errors out"
    )


def bootstrap_of(gvars: np.ndarray, inputs: Inputs, n: int, seed: int) -> np.ndarray:
    """Each input besides the chain's has a random stream of its own, whatever `gvars` are."""
    events = np.tile(gv.mean(gvars), (n, 1))
    for origin, slopes in modes_of(gvars, inputs):
        if origin != inputs.origin:
            generator = np.random.default_rng([seed, int(origin.name, 16)])
            events += generator.standard_normal((n, origin.count)) @ slopes.T
        elif inputs.chain.resampled == "bootstrap" and n == origin.count:
            events += inputs.chain.deviations(slopes).T
        else:
            events = bootstrap_events(events, slopes, n, seed)
    return events


def modes_of(gvars: np.ndarray, chain: Inputs) -> Iterator[tuple[Origin, np.ndarray]]:
    """Yield each source of error, or else the chain, with the derivatives by its unit normals.

    The user's own primary GVars come in whole correlated groups, under a name that is unique to
    this job.
    """
    ours, foreign = dependence_of(gvars)
    for inputs in ours or [chain]:
        yield inputs.origin, inputs.slopes(gvars)
    waiting = set(foreign)
    while waiting:
        group: set[int] = set()
        new = {min(waiting)}
        while new:
            group |= new
            new = {i for index in new for i in correlated_primaries(index, chain.cov)} - group
        waiting -= group
        indices = np.array(sorted(group))
        constant = f"gvar_{factory_name(chain.cov)}_{indices[0]}", np.eye(len(group))
        origin = Origin(str(indices[0]), len(group), constant=constant)
        factor = square_root(gv.evalcov(primary_gvars(indices, chain.cov)))
        yield origin, slopes_by(gvars, indices) @ factor
