"""The iteration of the ODE, and the minimiser of fits with constraints.

These set how fast the minimum of χ² is reached, not where it is. `benchmarks/engine.py` counts how
often a search from many random starts finds a lower one.
"""

HEAVIEST = 7.0
"""In inverse time steps. A heavier state falls by 10³ in one step, and touches one point only."""

LIGHTEST = 0.02
"""In inverse time extents. A lighter state changes by 2% in all, and passes for a constant."""

LIGHTEST_ROOT = 1e-4
"""In inverse time extents. The ODE's roots may come this near to a constant, to stand for one."""

FIRST_DAMPING, DAMPING_FACTOR, LEAST_RETREAT = 0.1, 10.0, 3.0
"""Marquardt's damping, in units of χ²: at the start, its change in a round, and its least value
after a step that failed."""

SEARCH_TOLERANCE, SEARCH_RELATIVE_TOLERANCE, SEARCH_ROUNDS = 0.1, 0.02, 15
"""While models are compared, χ² need only be known to well below one, and less well where it is far
too large. A root that is still moving after these rounds is one that the data does not hold."""

FINAL_TOLERANCE, FINAL_ROUNDS = 1e-4, 200
"""For a fit that is reported: within 0.01σ of the minimum, from where one Newton step is made."""

HEAVIER_BY, PARTNER_BY, LIGHTER_BY = 0.7, 0.5, 0.5
"""Where a new root starts: above the heaviest of its tower by the first (in inverse steps), above
the lightest state by the second if it opens a tower, or at the third times the lightest mass."""

NEAR_LIMIT = 0.75
"""A mass within this ratio of `HEAVIEST` or `LIGHTEST` is on its way there."""

CONSTRAINED_ROUNDS, CONSTRAINED_FINAL_ROUNDS = 30, 500
"""Overlaps cannot be projected out, and creep along curved valleys."""

FLATTEST_CURVATURE = 0.02
"""Of χ², over that of its linearised model. Below it the minimum is too flat for a derivative."""
