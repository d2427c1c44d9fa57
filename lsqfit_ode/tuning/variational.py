"""Matrices: the block ODE and the GEVP. Set with `benchmarks/gevp_coverage.py --seed 1`."""

DENSE_POINTS = 2500
"""Of a matrix of samples. Beyond it the covariance is kept as a factor, which changes no result."""

JOINT_OPERATORS = 4
"""Up to so many real operators, `initial_fit` fits all elements at once unless levels are close.
The time for that grows with the sixth power of their number."""

CLOSE_LEVELS = 0.1
"""The relative gap below which one polynomial for all elements no longer tells two levels apart."""

DISAGREEING_TRANSPOSES = 25.0
"""Their mean squared pull. Generous, because neighbouring times fluctuate together."""

LINEAR_SIGNAL, LEAST_PIVOT = 5.0, 2.0
"""Signal to noise of a direction of the matrix: down to which an eigenvalue is linear in the data,
and below which the GEVP prunes it."""

LEAST_INDEPENDENCE = 1e-12
"""Of an operator's norm: what is left of it beside the others, above rounding."""

WAY_TO_NOISE = (0.6, 0.33)
"""For each order: t0 lies this share of the way to where noise swallows the first direction of
the matrix. The second order removes more states by itself, and is noisier."""

LEVELS_APART = 1.0
"""The least gap × t0 of the GEVP, from which a later t0 only adds noise. An estimate from the
example data: the benchmark checks it, but has not set it."""

LATE_START = 2.0
"""In units of ts. An optimised correlator that fits only from a later time has a fault before."""

RETREAT, RETREATS = 0.75, 5
"""Where a lighter state or a thermal term shows in an optimised correlator, its window is cut to
this share, at most so often."""

LOOSEST_LEVEL = 0.25
"""The relative error beyond which an excited level is not reported, nor any above it."""

OVERLAP_TIMES, OVERLAP_DRIFT = (0.7, 1.0, 1.5, 2.2, 3.3), 1.5
"""Overlaps are read off at the best of these times, in units of ts. The error from states above
the basis is so many times their change until half as late again."""

LEAST_LIKENESS, SHORTEST_PLATEAU, LOOSEST_PLATEAU = 0.6, 3, 0.5
"""A plateau ends where its eigenvector has turned further from that at ts. It needs so many
effective masses, and that of an excited state a relative doubt below the last."""

DECAY_RATES = 9
"""Of the approach to a plateau: so many are tried, from a quarter to four times the gap."""

COST_OF_A_CUT_POINT = 3.0
"""Above the 2 of arXiv:2008.01069, with which ever noisier late windows dominate the variance."""

CORRECTION_WIDTH, PLATEAU_ROUNDS, NEGLIGIBLE_PLATEAU = 3.0, 3, 0.01
"""The prior for the correction to a plateau, over the fall of the effective mass; the rounds in
which the two are found in turn; and the relative weight below which a fit is left out."""

SAME_LEVEL = 0.7
"""The squared cosine of two vectors of overlaps, from which `compare` pairs their levels."""

DOMINANT = 0.1
"""The lightest state with this share of the largest signal at ts is the level. A fainter one is
what is left of a lower level."""

SLOWEST_DECAY = 2.0
"""Gap × t0, at least: slower states would have shown as levels of their own."""

SCANNED_TIMES = 4
"""Values of t0 in a scan of a matrix."""

FAR_LIGHTER = 3.0
"""A faint state that hardly decays, and is so many times lighter than the next, is thermal."""

MIXING_MARGIN = 2.0
"""On the shift from the mixing of close levels, of which only a part has shown at that time."""
