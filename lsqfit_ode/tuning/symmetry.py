"""Reading off the time symmetry. Penalties are in the information criterion, against open data."""

MEAN_PULL_SQUARED, LARGEST_PULL_SQUARED, STUDENT_TAILS = 12.0, 30.0, 25
"""Of mirror pairs, beyond which they rule a period out: generous, because neighbouring pairs
fluctuate together. Both grow by the last over the number of samples."""

VANISHES = 4.0
"""In errors: a value or a rise that may be zero."""

SHORTEST_HALF = 6
"""The last time, below which no period is guessed: its bend would pass for an excited state."""

FOLDED = 3.0
"""For data that ends in the middle of the lattice."""

ODD_PERIOD = 3.0
"""More for a period that is odd, or for folded data no multiple of four."""

CUT_SHORT = 7.0
"""For data that ends just before the middle."""

TWO_SIDED = 12.0
"""For backward states with masses of their own."""

ALIKE, APART = 4.0, 2.0
"""Two symmetries that fit alike within the first, with masses further apart in errors than the
second, draw a warning."""
