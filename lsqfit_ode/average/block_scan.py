"""The block ODE over its orders and reference times."""

from collections.abc import Sequence

import numpy as np

from ..exceptions import ODEError
from ..matrix.block import Block
from ..matrix.block_ode import clear_times, later_time, solve_block
from ..matrix.matrices import BlockMatrices
from ..matrix.spectrum import MatrixSpectrum
from ..ode.tolerances import TIME_TOLERANCE
from .scan_result import Scan

SCANNED_TIMES = 4
"""A scan of a matrix tries so many values of t0."""


def _cell(block: Block) -> tuple[int, float]:
    matrices = block.vectors.matrices
    return matrices.order, matrices.times[block.vectors.t0]


def scanned_blocks(chosen: Block, tmins: Sequence[float] | None) -> Scan:
    """A row's `tmin` is its t0. The solution that `initial_fit` gives has all the weight."""
    plain, rows, rejected = BlockMatrices(chosen.forward), {}, []
    clear = clear_times(plain)
    starts = clear[np.linspace(0, len(clear) - 1, SCANNED_TIMES).astype(int)]
    if tmins is not None:
        starts = np.searchsorted(plain.times[:-2] + TIME_TOLERANCE * chosen.forward.step, tmins)
    for matrices in (plain, BlockMatrices(chosen.forward, 2)):
        for t0 in np.unique(starts).tolist():
            try:
                vectors = solve_block(matrices, plain.times[t0], later_time(plain, t0, clear) - t0)
                if vectors is None:
                    raise ODEError("the window has no room for this order")
                block = Block(chosen.whole, chosen.options, chosen.unshifted, vectors)
                if block.needs_shift:
                    raise ODEError("a constant takes up a direction of the matrix")
                rows[_cell(block)] = block
            except ODEError as error:
                rejected.append((float(plain.times[t0]), matrices.order, str(error)))
    order, time = _cell(chosen)
    if tmins is None or not rows:
        rows[order, time] = chosen
    cells = sorted(rows)
    best = cells.index(min(cells, key=lambda cell: (cell[0] != order, abs(cell[1] - time))))
    spectra = [MatrixSpectrum._of(rows[cell]) for cell in cells]
    scan = Scan._of(spectra, np.eye(len(cells))[best], rejected, spectra[best].warnings)
    return scan._with(start_name="t0")
