"""How near to source and sink the insertion may go."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..exceptions import ODEError
from ..tuning.vertices import NEAREST, WIDEST_SHARE, WINDOWS
from .insertions import Insertions, Margins
from .legs import Leg


def windows(
    legs: Sequence[Leg], insertions: Insertions, given: Margins | None
) -> Iterator[tuple[Margins, Insertions]]:
    """The user's, or else ever narrower ones, from where the two-point fits start."""
    step, longest = insertions.step, insertions.separation.max()
    widest = max(np.floor(WIDEST_SHARE * longest / step), NEAREST) * step
    starts = [leg.points.axis.time.min() for leg in (legs[0], legs[-1])]
    first = np.clip(starts, NEAREST * step, widest) if given is None else np.array(given)
    for inwards in range(WINDOWS if given is None else 1):
        margins = float(first[0] + inwards * step), float(first[1] + inwards * step)
        window = insertions.within(margins)
        if len(window) > 1:
            yield margins, window
        elif not inwards:
            raise ODEError(
                f"fewer than two insertions lie {margins[0]:g} from the source and "
                f"{margins[1]:g} from the sink: give longer separations, or a smaller margin"
            )
