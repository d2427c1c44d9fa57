"""Fits of a matrix whose amplitudes are products of overlaps, started from the ODE's solutions."""

import numpy as np

from ..core.overlaps import overlaps_of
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
    found: list[Candidate] = []
    for order in sorted({c.order for c in starts}):
        seeds = [_nearest_factorised(c, points) for c in starts if c.order == order]
        found += map(ledger.enter, fit_constrained(ledger, seeds))
    best = best_of(found)
    if best is None or rival is None:
        return None if best is None else found
    # One free state near the source stands for several factorised ones, at less cost.
    margin = FACTORISATION_MARGIN + (rival.size - rival.dof) * (not best.poor)
    # Two states of one mass mimic one whose amplitudes do not factorise.
    lowest = min(c.score for c in found if not has_merged_states(c))
    return found if lowest <= rival.score + margin else None


def _nearest_factorised(free: Candidate, points: Points) -> Seed:
    pairs, count = points.grouping.pairs, len(free.terms)
    assert pairs is not None
    overlaps, signs = overlaps_of(free.parameters[count:].reshape(-1, count), pairs)
    return Seed(free.size, free.terms, np.append(free.parameters[:count], overlaps), signs)
