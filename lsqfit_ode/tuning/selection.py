"""The choice of window and order. Set with `benchmarks/closure.py --seed 1`.

A false-alarm rate is the chance that noise alone passes the test in one window.
"""

HIGHEST_ORDER, HIGHEST_ROUGH_ORDER = 14, 5
"""No data in doubles holds more roots; the second suffices to tell which symmetry fits."""

WINDOWS, SCANNED_WINDOWS, ROUGH_WINDOWS = 12, 20, 3
"""How many values of tmin are tried: for a result, for a scan, and to compare symmetries."""

FEWEST_SLICES = 4
"""In the narrowest window: two for a state, and two to check it."""

CONTACT_SLICES = 10
"""With as many slices, that at the source can be spared. It holds contact terms."""

SIGNAL = 3.5
"""In errors: a point that stands out from the noise. The window ends soon after the last one."""

POOR_FIT = 1e-3
"""The false-alarm rate of χ² itself."""

STATE_FALSE_ALARM = 0.03
"""Of a state above others. A false one only widens their errors, so the test is lenient."""

TOWER_FALSE_ALARM = 2.5e-3
"""Of a state that heads a tower together with another that blurs it, or lies between others."""

FLUKE_FALSE_ALARM = 3e-7
"""Of a faint state that stands alone at the head of a tower, and so would change the ground
state. Noise is free to choose its mass, and is not Gaussian in the tail: hence 5σ."""

FAINT, CLEAR = 3.0, 5.0
"""In errors, with all else free: an amplitude that needs further evidence, and one that is sure."""

MERGE_FALSE_ALARM = 2.7e-3
"""The chance that a true constant or multiple pole is taken for distinct roots: 3σ."""

UNRESOLVED = 6.0
"""In errors: the distance of two roots at that rate. χ² is smooth in its square, hence 2 × 3σ."""

FLAT = 3.0
"""Distance of two roots × the time for which they are seen. They are one, or a root is a constant,
only if the data rules out a distance as large as this: that of ordinary states."""

EXOTIC_MARGIN = 8.0
"""In the information criterion: by how much a constant, a multiple pole, a complex pair or an
oscillating tower must beat ordinary states, which are far commoner. That is odds of 50 to 1."""

IMITATED_SLICES = 6
"""For so many slices at most, an oscillating root passes for a heavy normal state. An estimate:
the staggered closure families check it, but no benchmark has set it."""

FACTORISATION_MARGIN = 12.0
"""In the information criterion: by how much free amplitudes must beat overlaps, for odds of 400."""

REACH = 12.0
"""In the information criterion: a fit further behind the best has less than 1/400 of its weight."""

CREDIT_WITHHELD = 1.7
"""Of the 2 that the information criterion credits for each point, when one fit is chosen. With
less, an early window wins in which a missing state shifts the others; with more, errors grow."""

TWINS = 0.02
"""The relative gap within which two unresolved states are one."""

WORTH_ANOTHER_ROOT = 0.135
"""The chance of the last root, below which the next order is solved. Here the information
criterion breaks even for a single correlator."""

SHARP, FITS_WELL = 100.0, 0.02
"""Gap over error of every state, and Q, from which the widest window is taken. In the closure
families, whose towers have no end, fits that lack a state reach a ratio of 60."""

FURTHEST_MATCH = 0.6
"""The logarithm of the ratio of two masses that may still be one state."""
