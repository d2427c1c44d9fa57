"""The average of a whole matrix: each level is averaged in its own optimised correlator."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import gvar as gv
import numpy as np

from ..adapters.parametrisation import LevelsModel, numbered
from ..data.inputs import fresh_noise
from ..dumping import recast
from ..exceptions import ODEError
from ..fit.spectrum import Spectrum
from ..matrix.assembly import assembled
from ..matrix.block import Block
from ..matrix.levels import Level
from ..matrix.spectrum import OfMatrix, optimised_levels
from ..ode.basis import Term
from ..ode.model import StateTable
from .assumptions import Assumptions
from .result import ModelAverage, average_result
from .scan_result import Scan

UNSHARED_NOISE = 0.1
"""In the lsqfit problem, each level's data gets this share of its covariance once more, independent
of the other levels. Their joint covariance can be singular, for want of samples."""


class MatrixAverage(OfMatrix, ModelAverage):
    _of_parts = ModelAverage

    @cached_property
    def _problem(self) -> dict[str, Any]:  # type: ignore[override]
        """It is the union of the levels' problems. One that had no towers stays as it is."""
        ground, *others = self._assembly.fits
        parts = [ground._problem, *(fit._problem for fit in others if fit.method == "towers")]
        return parts[0] | {
            "prior": numbered(part["prior"] for part in parts),
            "p0": numbered(part["p0"] for part in parts),
            "fcn": LevelsModel([part["fcn"] for part in parts]),
            "spectrum": self._moved([_loosened(p["spectrum"]) for p in parts], None),
            "dropped": sum(part["dropped"] for part in parts),
        }


ModelAverage._of_matrix = MatrixAverage


def _loosened(spectrum: Spectrum) -> Spectrum:
    points = spectrum._points
    noise = fresh_noise(UNSHARED_NOISE * gv.evalcov(points), points[0].cov)
    return spectrum._with(_points=points + noise)


def average_of_block(
    block: Block, known: Assumptions, average_of_one: Callable[[Level, Assumptions], ModelAverage]
) -> ModelAverage:
    if known.gap is not None or isinstance(known.positive, Mapping):
        raise ODEError(
            "the levels of this matrix are measured one by one: leave gap out, and give positive "
            "as one value"
        )
    others = optimised_levels(known.like)
    alike = {"E0": known.like} | {name: fit for name, _, fit in others if fit.method == "towers"}

    def average_of(level: Level, name: str) -> ModelAverage:
        nonlocal known
        like, gap = alike.get(name), _gap_among_two_hadrons(block, level)
        fit = average_of_one(level, replace(known, optimised=True, from_matrix=gap, like=like))
        # The ground state settles what the user has left open, so that one statement holds for all.
        if known.hidden_states is None and fit._averaging.used:
            known = replace(known, hidden_states=fit._averaging.used.hidden_states)
        return fit

    description, results, assembly = assembled(block, average_of)
    fits = assembly.fits
    mixture, remarks = None, list(fits[0].assumptions)
    if all(fit.method == "towers" for fit in fits):
        places = assembly.places(StateTable(description.terms, results))
        rows = [fits[fit]._averaging.mixture[:, term] for _, fit, term in places]
        rows = rows[:1] * (len(description.terms) - len(rows)) + rows
        width = max(row.shape[1] for row in rows)
        mixture = np.stack([np.pad(row, ((0, 0), (0, width - row.shape[1]))) for row in rows], 1)
    elif fits[0].method == "towers":
        remarks.append("some levels were averaged over windows")
    averaging = replace(
        fits[0]._averaging,
        assumptions=remarks,
        models=lambda: _models(average),
        curve=lambda: None,
        mixture=mixture,
    )
    average: ModelAverage = average_result(
        description, results, block.whole.modes.source, block.options, averaging
    )
    average = recast(average, MatrixAverage, _assembly=assembly)
    return average


def _models(average: ModelAverage) -> Scan:
    """These are the fits of each optimised correlator in turn, which share the weight evenly."""
    levels = optimised_levels(average)
    rows, spectra, blank = [], [], dict.fromkeys(name for name, _, _ in levels)
    for name, _, part in levels:
        spectra += part.models.spectra
        for row in part.models._models:
            masses, weight = blank | {name: row["masses"].get("E0")}, row["weight"] / len(levels)
            rows.append(row | {"weight": weight, "masses": masses, "unmatched": {}})
    return Scan(rows, spectra, (), average.warnings)


def _gap_among_two_hadrons(block: Block, level: Level) -> float | None:
    """Return the likely gap from a level of two moving hadrons to the states that contaminate it.

    It is None unless the matrix has kept a thermal term, which is the sign of such hadrons. Their
    levels lie close together, and the fit of one optimised correlator misses them. The eigenvector
    removes the next level only in part, and the first level above the basis not at all. So we take
    the geometric mean of the gaps to those two. The second lies one mean spacing above the basis.
    """
    masses = np.array([one.mean for one in block.levels])
    if block.shift or not block.has_thermal_term or level.kind != Term() or len(masses) < 2:
        return None
    gaps = np.append(masses[masses > level.mean], masses[-1] + np.diff(masses).mean()) - level.mean
    return np.sqrt(gaps[0] * gaps[-1])
