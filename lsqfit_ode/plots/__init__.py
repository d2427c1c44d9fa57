"""Pictures of results. Each function takes matplotlib axes, returns them, and shows nothing.

matplotlib is imported when the first picture is drawn.
"""

from .against_time import effective_mass, residuals
from .complex_plane import roots
from .distributions import levels
from .insertions import ratio
from .operators import overlaps
from .two_methods import comparison
from .windows import stability

__all__ = [
    "comparison",
    "effective_mass",
    "levels",
    "overlaps",
    "ratio",
    "residuals",
    "roots",
    "stability",
]
