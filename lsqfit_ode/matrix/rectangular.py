"""From the members of a real matrix whose sinks are not its sources to matrices by time."""

import numpy as np

from ..data.layout import MatrixLayout
from ..data.source import Source
from ..options import Options
from .elements import Elements, NotHermitian, WholeMatrix
from .folding import PARITY_EVIDENCE, folded, mirror_votes, symmetry_of
from .modes import Modes


def rectangular(source: Source, layout: MatrixLayout, options: Options) -> WholeMatrix:
    data, modes = source.measurements, Modes(source)
    rows, columns = layout.rows, layout.columns
    positions = (layout.positions[channel.path[0]] for channel in data.channels)
    places = [(rows.index(i), columns.index(j)) for i, j in positions]
    elements = Elements(modes, places, (len(rows), len(columns)))
    symmetry, warnings = symmetry_of(data, list(data.channels), options)
    period = 0.0 if symmetry.two_sided else symmetry.periods[0]
    if (mirror_votes(elements, period) < -PARITY_EVIDENCE).any():
        raise NotHermitian("the elements differ in their parity under time reversal")
    matrices = folded(elements, period, np.full(elements.given.shape, np.sign(period)))
    two_sided = abs(symmetry.periods[0]) if symmetry.two_sided else 0.0
    phases = np.ones(len(columns))
    return WholeMatrix(matrices, modes, places, phases, two_sided, warnings=tuple(warnings))
