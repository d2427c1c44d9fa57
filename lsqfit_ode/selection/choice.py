"""The one fit that stands for a search."""

from collections import Counter

from ..exceptions import ODEError
from ..tuning.selection import CREDIT_WITHHELD, FITS_WELL, REACH, SHARP, STATE_FALSE_ALARM
from .candidates import Candidate, best_of


def choose(candidates: list[Candidate], order: int | None = None) -> Candidate:
    """The highest order that the data establishes, in the window where it fits best.

    The fit with the best score often has too few states and too small an error: each state that
    a fit lacks shifts those that it has. For the same reason early slices earn no credit for
    merely fitting, unless the heaviest state is so sharp that a missing one would have shown.
    """
    best = _best(candidates)
    sound = [c for c in candidates if c.objection is None]
    near = [c for c in sound if c.score < best.score + REACH]
    if order:
        # The user's roots cost nothing.
        near += [c for c in sound if c.size == best.size and not c.poor]
    else:
        near = [c for c in near if c.chance < STATE_FALSE_ALARM and c.resolution > 1]
    highest = max((c.order for c in near), default=best.order)
    near = [c for c in near if c.order == highest] or [best]
    complete = [c for c in near if c.resolution > SHARP and c.Q > FITS_WELL]
    if complete:
        return min(complete, key=lambda c: (-c.size, c.score))
    return min(near, key=lambda c: c.score + CREDIT_WITHHELD * c.size)


def _best(candidates: list[Candidate]) -> Candidate:
    best = best_of(candidates)
    if best is None:
        reasons = Counter(candidate.objection for candidate in candidates).most_common(1)
        cause = f"the usual objection to a root: {reasons[0][0]}" if reasons else "too few points"
        raise ODEError(
            f"no state could be established ({cause}): check tp and the data, widen the window, "
            "or gather more samples"
        )
    return best
