"""Two averages whose unresolved states resemble each other, so that they share their model error.

The second takes the prior and the window of the first. The unit normals z behind the prior are
their model inputs, and those of the second are

    z' = ρ z + √(1 - ρ²) η,    with 2 (1 - ρ) = δ²,

so the two towers differ by δ of the prior's width in every direction. The data checks this. The
posterior means of z and z' differ by their statistical error and by at most δ.
"""

from typing import Any

import gvar as gv
import numpy as np

from ..ode.basis import Term
from ..ode.linalg import chance_of
from ..search.candidates import POOR_FIT
from .prior import Tower, TowerPrior

DIFFERENCE = 0.2
"""δ amounts to 14% of each gap, and to 30% of each amplitude relative to the ground state's."""

STATEMENT = (
    f"the unresolved states are those of the average `like`, up to {DIFFERENCE:.0%} of the "
    "prior's widths"
)
CONTRADICTED = (
    "the data contradicts like=: its excited states differ from those of the other average by more "
    "than is assumed, so the two model errors are left independent; leave like out"
)


def with_towers_of(like: Any, towers: list[Tower]) -> list[Tower]:
    """Put the gaps and relative amplitudes of the average `like` on the heads of these towers."""
    others = {}
    for stored in like._problem["towers"]:
        arrays: Any = {name: np.array(stored[name]) for name in ("masses", "amplitudes", "errors")}
        term = Term(*stored["term"])
        if term.is_level:
            others[term] = Tower(term, gap=stored["gap"], **arrays)
    return [others[one.term].moved_to(one) if one.term in others else one for one in towers]


def share_modes(
    prior: TowerPrior, modes: np.ndarray, estimates: np.ndarray, parameters: int
) -> bool:
    """Turn the GVars η in `modes` into z', and say whether the data allows that.

    It does not if the `estimates` of the modes, which are their posterior means, differ by more
    than is assumed. The data determines so many `parameters`, and the other directions stay near
    zero in both averages. The arrays are row × state.
    """
    other = prior.assumptions.like._problem
    names = [(Term(*fields), place) for fields, place in other["names"]]
    ours = [name in names for name in prior.names]
    theirs = [names.index(name) for name in prior.names if name in names]
    correlation = 1 - DIFFERENCE**2 / 2
    z = np.take(other["modes"], theirs, axis=1)
    modes[:, ours] = correlation * z + np.sqrt(1 - correlation**2) * modes[:, ours]
    difference = np.ravel(estimates[:, ours] - np.take(other["estimates"], theirs, axis=1))
    cov = gv.evalcov(difference) + DIFFERENCE**2 * np.eye(len(difference))
    chi2 = gv.mean(difference) @ np.linalg.solve(cov, gv.mean(difference))
    return chance_of(chi2, parameters) >= POOR_FIT
