"""When the readers doubt what a file seems to say. None of these changes a number that is read."""

LOCALISED = 0.7
"""Modulus of the first Fourier mode of |C|², over the zeroth, above which a correlator shows where
its source is. One state has 0.72 at mT = 5, and flat noise about 1/√T."""

SOURCE_GAP = 0.08
"""Distance, as a share of T, from which two sources do not sit at one time. Noise moves a peak by
about one slice, so at least one and a half are asked for."""

OTHER_CORRELATOR = 0.5
"""Relative difference of two means, significant too, beyond which they are not of one correlator.
Approximate solves differ from exact ones by far less."""

MANY_DATASETS = 20
"""Numbered 1-d datasets from which the number counts configurations, not momenta or operators."""

JUMP, JUMP_OVER_NEIGHBOURS = 1.0, 2.0
"""A step in log |C| in the middle of a row, and its ratio to the largest step near it, from which
the second half is no continuation of the first."""

CLEAR_SIGNAL, NO_SIGNAL = 3.0, 5.0
"""A column has a clear signal if its mean exceeds the first of these times the scatter of its
entries, and none if the mean is within the second of these times its own error."""
