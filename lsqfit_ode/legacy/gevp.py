"""GEVPs that the releases 544a58c and 37c1f71 dumped before they had computed all their members."""

from typing import Any

import gvar as gv
import numpy as np

from ..data.inputs import Inputs, Origin
from ..data.layout import MatrixLayout
from ..data.measurements import Channel, Measurements
from ..data.source import Source
from ..matrix.block_ode import Eigenvectors
from ..matrix.elements import WholeMatrix
from ..matrix.matrices import BlockMatrices
from ..matrix.result import GEVP
from ..options import Options, plain
from ..undocumented import primaries_of

_KEPT = (
    "masses",
    "windows",
    "shift",
    "warnings",
    "principal",
    "effective_masses",
    "vectors",
    "overlaps",
)
"""Where a dump has these members, they are taken as they are."""


def gevp_form(record: Any) -> dict[str, Any]:
    """The eigenvectors are solved again, from the data and the settings."""
    old = vars(record)
    if "_solved" in old:
        old.update(_settings_of(record._solved, record.srcs))
    layout = MatrixLayout(record.srcs, record._layout.positions)
    source = _source_of(record._source)
    options = Options(tp=record.tp, symmetric=None if record.tp is None else True)
    with np.errstate(all="ignore"):
        whole = WholeMatrix(source, layout, options)
        side = whole.matrices.shifted() if old.get("shift") else whole.matrices
        matrices = BlockMatrices(side.part(slice(len(record.times))))
        t0, ts = (abs(side.times - time).argmin() for time in (record.t0, record.ts))
        vectors = Eigenvectors.of(matrices, [(row, row) for row in record._rows], t0, ts)
    by_eigenvalue = np.argsort(-vectors.optimised[:, ts, 0])
    gevp = GEVP._of(whole, vectors.in_order(by_eigenvalue[record._order]))
    kept = {name: old[name] for name in _KEPT if name in old}
    gevp = gevp._with(_Q=record._goodness, _notes=list(old.get("_notes", ())), **kept)
    return gevp._to_plain() | {"data": plain(source.data)}


def _source_of(record: Any) -> Source:
    old = record.measurements
    channels = tuple(
        Channel(c.path, c.times, c.start, c.padding, c.complex_part) for c in old.channels
    )
    if getattr(old, "factor", None) is None:
        cov = gv.evalcov(record.carriers)
        return Source(Measurements(channels, old.mean, cov, old.count), gvars=record.carriers)
    # A large matrix is mean + factor × normals, and gvar.load has made those one after the other.
    start = primaries_of(record.normals)[0]
    normals = Inputs(Origin("released", len(record.normals)), record.normals[0].cov, start)
    return Source(Measurements(channels, old.mean, old.cov, old.count, factor=old.factor), normals)


def _settings_of(solved: Any, srcs: tuple[Any, ...]) -> dict[str, Any]:
    """The first release dumped its eigensystem, of which only the settings are needed."""
    grouping = solved.points.grouping
    pairs = [tuple(grouping.pairs[channel]) for channel in grouping.channel_of]
    positions = {
        path[0]: pair[::-1] if pair in pairs[:index] else pair
        for index, (path, pair) in enumerate(zip(grouping.paths, pairs))
    }
    at_ts = solved.system.values[:, np.searchsorted(solved.times, solved.ts)]
    return {
        "_layout": MatrixLayout(srcs, positions),
        "_rows": solved.sources,
        "_order": np.argsort(np.argsort(-at_ts)),
        "_goodness": [level.Q for level in solved.levels],
    }
