"""tmLQCD's online measurements: rows `type 1 t C(t) C(T − t)` for t = 0…T/2."""

from typing import Any

import numpy as np

from ..exceptions import ODEError
from .cells import Table
from .request import Request
from .samples import as_correlator

_KEYS = {1: "PP", 2: "PA", 6: "P4"}

_LEAST_MIRROR_IMAGE = 0.05
"""A pion's C(T − t) exceeds this share of C(t). An imaginary part would be smaller."""


def is_onlinemeas(table: Table) -> bool:
    if table.width != 5 or len(table.numbers) < 3 or np.iscomplexobj(table.cells):
        return False
    types, ones, times, forward, backward = table.numbers.T
    if set(types) - _KEYS.keys() or set(ones) != {1} or (times % 1).any():
        return False
    # An imaginary part would be neither exactly zero at t = 0 nor as large as the real one.
    pion = (types == 1) & (times > 0) & (backward != 0)
    alike = ((forward > 0) & (backward > _LEAST_MIRROR_IMAGE * forward))[pion].all()
    placeholders = not backward[times == 0].any()
    return bool(pion.any() and placeholders and (alike or set(types) == _KEYS.keys()))


def read_onlinemeas(table: Table, request: Request) -> dict[str, Any]:
    """The rows are unfolded to t = 0…T − 1. Files that were joined end to end give a sample
    each."""
    types, _, times, _, backward = table.numbers.T
    order = list(dict.fromkeys(types))
    length = int(np.clip(times.max(), 1, len(times))) + 1
    wrong = (times != np.arange(len(times)) % length) | (
        types != np.resize(np.repeat(order, length), len(times))
    )
    wrong |= (times == length - 1) & (backward != 0)
    wrong[-1] |= len(times) % (len(order) * length) > 0
    if wrong.any():
        raise ODEError(
            f"{table.place(wrong.argmax())}: each correlator of tmLQCD's online measurement runs "
            "over t = 0…T/2, so the file is cut off or damaged here: copy it again, or leave it out"
        )
    cells = table.cells.reshape(-1, len(order), length, 5)
    unfolded = np.concatenate([cells[..., 3], cells[..., -2:0:-1, 4]], axis=-1)
    correlators = {_KEYS[kind]: as_correlator(None, unfolded[:, i]) for i, kind in enumerate(order)}
    request.other_keys[request.stem] = correlators
    return correlators
