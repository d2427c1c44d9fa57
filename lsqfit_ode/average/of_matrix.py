"""The average of a whole matrix, level by level."""

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from ..matrix.block import Block
from ..matrix.block_ode import LOOSEST_LEVEL
from .block_scan import BlockScan
from .of_one import average_of_one, average_result
from .result import ModelAverage
from .storage import Averaging
from .tower_prior import GapPriors


def average_of_block(block: Block, method: str, known: GapPriors) -> ModelAverage:
    """Each level is averaged in its own optimised correlator."""
    if known.gap is not None:
        raise ODEError("the levels of this matrix are measured one by one: leave gap out")
    parts: list[ModelAverage] = []
    terms = []
    for level in block.levels:
        part = average_of_one(level, method, known)
        masses = part._results[: len(part._description.terms)]
        term = int(np.abs(gv.mean(masses) - level.mass).argmin())
        if parts and masses[term].sdev > LOOSEST_LEVEL * masses[term].mean:
            break
        parts.append(part)
        terms.append(term)
    description, results = block.assembly.assembled(parts, terms)
    levels = sorted(zip(parts, terms), key=lambda pair: pair[0]._results[pair[1]].mean)
    constants = len(description.terms) - len(levels)
    averaging = Averaging.of_levels([(part._averaging, term) for part, term in levels], constants)
    models = BlockScan([block], 0)
    return average_result(
        description, results, models, block.source, block.options, averaging, lambda: None
    )
