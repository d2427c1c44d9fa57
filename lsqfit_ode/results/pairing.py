"""Which level of one analysis is which of another."""

from collections.abc import Mapping
from typing import Any

import gvar as gv
import numpy as np
from scipy.optimize import linear_sum_assignment

from ..tuning.variational import SAME_LEVEL


def level_overlaps(result: Any) -> dict[Any, np.ndarray]:
    """By operator, the complex mean for each level; empty for a result without overlaps."""
    count, found = len(getattr(result, "levels", ())), {}
    for src, own in getattr(result, "overlaps", {}).items():
        real, imag = (own["real"], own["imag"]) if isinstance(own, Mapping) else (own, 0 * own)
        found[src] = (gv.mean(real) + 1j * gv.mean(imag))[len(real) - count :].astype(complex)
    return found


def paired_levels(
    a: np.ndarray, b: np.ndarray, of_a: dict[Any, np.ndarray], of_b: dict[Any, np.ndarray]
) -> list[tuple[int, int]]:
    """Levels whose overlaps are parallel are one. The others go by nearness in mass, so that a
    level that one side has missed does not shift the rest."""
    first, second = gv.mean(a)[:, None], gv.mean(b)
    cost = np.sqrt(np.abs(first - second) / (np.abs(first) + np.abs(second) + 1e-300))
    shared = [src for src in of_a if src in of_b]
    pairs: list[tuple[int, int]] = []
    if len(shared) > 1:
        x, y = (np.array([own[src] for src in shared]) for own in (of_a, of_b))
        common = min(len(a), len(b))
        unit = np.linalg.norm(np.hstack([x[:, :common], y[:, :common]]), axis=1, keepdims=True)
        x, y = (
            z / (np.linalg.norm(z, axis=0) + 1e-300)
            for z in (x / (unit + 1e-300), y / (unit + 1e-300))
        )
        alike = np.abs(x.conj().T @ y) ** 2
        chosen = zip(*linear_sum_assignment(cost - alike))
        pairs = [(int(i), int(j)) for i, j in chosen if alike[i, j] > SAME_LEVEL]
    left = [
        np.setdiff1d(range(len(own)), [pair[side] for pair in pairs])
        for side, own in enumerate((a, b))
    ]
    rows, columns = linear_sum_assignment(cost[np.ix_(*left)])
    # Which levels have a partner follows from nearness; among those, the order does.
    return sorted(pairs + list(zip(left[0][rows].tolist(), np.sort(left[1][columns]).tolist())))
