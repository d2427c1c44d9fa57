"""The vertices of `Corr3` models, which are linear once the two-point spectra are known."""

from collections.abc import Hashable

import numpy as np

from ..ode.linalg import finite, pseudo_inverse
from ..ode.tolerances import TINY
from .models import SMALLEST, Fitted
from .start import Start

STAND_IN_WIDTH = 3.0
"""Without a prior, a vertex may be this many times the size that would explain all the data."""

NEARLY_ZERO = 0.01
"""The share of its default at which a positive vertex starts if the data wants it negative."""


def seed_vertices(start: Start, three_points: list[Fitted], has_prior: bool) -> None:
    """Minimise χ² + Σ ((V − prior's mean) / prior's error)², which is linear in the vertices V.

    All models are solved together, as they share vertices. Those that the data does not determine
    stay at the prior's mean.
    """
    names = list(dict.fromkeys(name for one in three_points for name in _vertex_names(one)))
    shapes = {name: start[name].shape for name in names}
    ends = np.cumsum([start[name].size for name in names], dtype=int)
    if not len(ends) or not ends[-1]:
        return
    # A plain dictionary: gvar's refuses V beside log(V).
    p = {name: start[name] for name in [*start.p0, *start.p0.extension_keys()]}

    def by_name(flat: np.ndarray) -> dict[Hashable, np.ndarray]:
        return {name: part.reshape(shapes[name]) for name, part in zip(names, np.split(flat, ends))}

    def whitened(flat: np.ndarray) -> np.ndarray:
        values = p | by_name(flat)
        return np.concatenate(
            [
                one.whitener @ (np.zeros(len(one.times)) + one.model.fitfcn(values))
                for one in three_points
            ]
        )

    columns = finite(np.array([whitened(unit) for unit in np.eye(ends[-1])]))
    target = np.concatenate([one.whitener @ one.mean for one in three_points])
    mean, sdev = (np.concatenate([start.expected(n)[i].ravel() for n in names]) for i in (0, 1))
    if not has_prior:
        sdev = np.full(
            len(mean), STAND_IN_WIDTH * np.linalg.norm(target) / (np.linalg.norm(columns) + TINY)
        )
    solver = pseudo_inverse(np.column_stack([columns, np.diag(1 / (sdev + SMALLEST))]))[0]
    vertices = mean + solver[:, : len(target)] @ (target - mean @ columns)
    for name, values in by_name(vertices).items():
        start[name] = (
            np.where(values > 0, values, NEARLY_ZERO * start[name])
            if start.is_positive(name)
            else values
        )


def _vertex_names(three_point: Fitted) -> list[Hashable]:
    return [name for row in three_point.model.V for name in row if name is not None]
