"""Pictures of data and results.

Each function takes matplotlib axes, returns them, and shows nothing.
matplotlib is imported when the first picture is drawn.
"""

from .complex_plane import roots
from .distributions import levels
from .insertions import ratio
from .operators import overlaps
from .plateaus import effective_mass
from .pulls import residuals
from .scans import stability
from .two_methods import comparison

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
