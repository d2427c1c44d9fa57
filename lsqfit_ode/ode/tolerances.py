"""Guards against rounding, which decide no result."""

TINY = 1e-300
"""Added to a denominator, or under a logarithm, that may be exactly zero."""

TIME_TOLERANCE = 1e-6
"""In time steps: two times that differ by less are the same slice."""
