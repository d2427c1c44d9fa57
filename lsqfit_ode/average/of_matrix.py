"""The average of a whole matrix, level by level."""

from typing import Any, NamedTuple

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from ..matrix.block import Block
from ..matrix.block_ode import LOOSEST_LEVEL
from ..matrix.spectrum import MatrixSpectrum
from .block_scan import BlockScan, scanned_blocks
from .of_one import average_of_one, average_result
from .result import ModelAverage
from .scan_result import Scan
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
    models.level_averages = parts, terms
    return average_result(
        description, results, models, block.source, block.options, averaging, lambda: None
    )


class OptimisedLevel(NamedTuple):
    """A level of a matrix, with the analysis of its own optimised correlator."""

    name: str
    """As in tables: E0, E1, …"""
    mass: Any
    analysis: Any
    """A `Spectrum` or a `ModelAverage`, whose `data` is that correlator."""


def optimised_levels(result: Any) -> list[OptimisedLevel]:
    """Of the forward, normal tower. Empty without the block ODE, and for a loaded average."""
    if isinstance(result, MatrixSpectrum):
        parts, terms = result._fits, result._terms
    elif isinstance(getattr(result, "models", None), BlockScan):
        parts, terms = result.models.level_averages
    else:
        return []
    count = len(result.levels)
    by_mass = sorted(zip(parts[:count], terms), key=lambda pair: pair[0]._results[pair[1]].mean)
    return [
        OptimisedLevel(f"E{rank}", mass, part)
        for rank, (mass, (part, _)) in enumerate(zip(result.levels, by_mass))
    ]


def scan_behind(average: ModelAverage) -> Scan | None:
    """The block ODE over its orders and t0, which takes some seconds. None for other averages."""
    if not isinstance(average.models, BlockScan):
        return None
    with np.errstate(all="ignore"):
        return scanned_blocks(average.models.chosen, None)
