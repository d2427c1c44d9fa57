"""Guards against rounding, which decide no result."""

TINY = 1e-300
"""This is added to a denominator, or under a logarithm, that may be exactly zero."""

TIME_TOLERANCE = 1e-6
"""Two times that differ by less than so many steps are the same slice."""


DOUBLE_DIGITS = 17
"""So many decimal digits give any double back."""

SIX_DIGITS = 1e-6
"""Numbers without errors may be rounded by this relative amount, since text files often have six
digits. A solution of noise-free data must be as accurate."""
