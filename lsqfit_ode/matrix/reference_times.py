"""The times t0 and ts of the GEVP, and the operators that are left at t0."""

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np

from ..exceptions import ODEError
from ..ode.tolerances import TIME_TOLERANCE
from .block_ode import LEAST_PIVOT, Eigenvectors, clear_times, later_time, reference_time
from .matrices import BlockMatrices

LEVELS_APART = 1.0
"""The least gap × t0 of the GEVP, from which a later t0 only adds noise."""


def reference_vectors(
    matrices: BlockMatrices, t0: Any, ts: Any, last: float, gap: float
) -> Iterator[Eigenvectors]:
    """At the user's times, or else at the chosen ones and then at ever earlier ones.

    `gap` is the least between two levels, or zero.
    """
    times = matrices.times
    if t0 is None:
        clear = clear_times(matrices, last)
        latest = clear[times[clear] * gap >= LEVELS_APART].min(initial=reference_time(clear, 1))
        pairs = [(t, later_time(matrices, t, clear)) for t in range(latest, clear[0] - 1, -1)]
    else:
        given = _index_of("t0", t0, times[:-1], matrices.step)
        pairs = [(given, given + 1)]
    for start, later in pairs:
        later = later if ts is None else _index_of("ts", ts, times, matrices.step)
        if later <= start:
            raise ODEError(f"ts={ts} is not later than t0={times[start]:g}: raise it")
        rows = matrices.usable(start, LEAST_PIVOT)[0]
        if rows:
            yield Eigenvectors(matrices, rows, rows, start, later)
        elif start == pairs[0][0]:
            raise ODEError(
                f"{_not_positive(times[start])}, for any source: lower t0, and check the "
                "diagonal's signs"
            )


def pruning_warnings(
    vectors: Eigenvectors, srcs: tuple[Any, ...], excluded: tuple[int, ...]
) -> list[str]:
    """The operators `excluded` have a warning of their own."""
    lost = [src for i, src in enumerate(srcs) if i not in (*vectors.rows, *excluded)]
    if not lost:
        return []
    return [
        f"{_not_positive(vectors.matrices.times[vectors.t0])}, so the sources {lost} were pruned: "
        "lower t0, or take them out of srcs"
    ]


def _not_positive(time: float) -> str:
    return f"C(t0) is not positive definite beyond its errors at t0={time:g}"


def _index_of(name: str, time: Any, times: np.ndarray, step: float) -> int:
    wanted = float(time) if isinstance(time, Real) else np.nan
    matches = np.flatnonzero(np.abs(times - wanted) < TIME_TOLERANCE * step)
    if not len(matches):
        raise ODEError(
            f"{name}={time!r} is not a time at which the GEVP can be set up: choose one of "
            f"t = {times[0]:g}…{times[-1]:g}"
        )
    return int(matches[0])
