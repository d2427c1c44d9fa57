"""Fits of a matrix whose amplitudes are products of overlaps, started from the ODE's solutions."""

import numpy as np

from ..core.model import rank_one, typical_overlaps
from ..intake.points import Points
from ..tuning.selection import FACTORISATION_MARGIN, REACH
from .candidates import Candidate, Seed, best_of
from .constrained import fit_constrained
from .ledger import Ledger
from .objections import has_merged_states


def factorised_fits(ledger: Ledger, exhaustive: bool) -> list[Candidate] | None:
    """None if the amplitudes do not factorise."""
    free, points = list(ledger.found), ledger.points
    starts = [c for c in free if c.ordinary and np.isfinite(c.chi2)]
    rival = best_of(free)
    if rival is not None and not rival.poor and not (exhaustive or ledger.options.order):
        # Were the factorisation true, χ² would rise by one for each parameter that it saves.
        saved = points.axis.channels - len(points.grouping.srcs or ())
        bar = rival.score - saved * rival.order + 2 * REACH
        starts = [c for c in starts if c.score - saved * c.order < bar]
    units = _typical_overlaps(points)
    found = []
    for order in sorted({c.order for c in starts}):
        seeds = [_nearest_factorised(c, points, units) for c in starts if c.order == order]
        found += map(ledger.enter, fit_constrained(ledger, seeds))
    best = best_of(found)
    if best is None or rival is None:
        return best and found
    # One free state near the source stands for several factorised ones, at less cost.
    margin = FACTORISATION_MARGIN + (rival.size - rival.dof) * (not best.poor)
    # Two states of one mass mimic one whose amplitudes do not factorise.
    lowest = min(c.score for c in found if not has_merged_states(c))
    return found if lowest <= rival.score + margin else None


def _typical_overlaps(points: Points) -> np.ndarray:
    assert points.grouping.pairs is not None
    size = np.hypot(points.mean, points.sdev)
    early = np.array([size[member[:4]].mean() for member in points.axis.members])
    return typical_overlaps(early, points.grouping.pairs)


def _nearest_factorised(free: Candidate, points: Points, units: np.ndarray) -> Seed:
    pairs, count = points.grouping.pairs, len(free.terms)
    assert pairs is not None
    overlaps, signs = rank_one(free.parameters[count:].reshape(-1, count).T, pairs, units)
    return Seed(free.size, free.terms, np.append(free.parameters[:count], overlaps.T), signs)
