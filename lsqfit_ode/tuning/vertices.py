"""What `three_point` assumes of the vertices V, and how finely it integrates.

Checked with `benchmarks/three_point.py --seed 1`; other seeds are left to judge them.
"""

TOWER_COMPONENTS, FEW_STATES = 128, 8
"""Of the prior of a two-point function; twice as many up to `FEW_STATES`, where they are cheap."""

COMPONENTS = 256
"""Draws of a source's tower, a sink's tower and a size of the excited vertices."""

GROUND_WIDTH = 30.0
"""Of the ground states' vertex, over the largest ratio: wide enough to be no prior."""

EXCITED_SIZE, EXCITED_SIZE_WIDTH = 0.7, 0.8
"""The typical excited vertex over the largest ratio, and the width of its logarithm. Where source
and sink are the same, a state's own vertex is never narrower than that ratio: a charge is about the
same in every state."""

FAINT_CHANCE = 0.5
"""That faint states of two hadrons lie lowest. A mass hardly feels them, but a matrix element does,
through the square root of their amplitude, so they get even odds. With the quarter that is used for
masses, 85% of the family `precise` lay within 2σ."""

ENHANCED_CHANCE, ENHANCED_OVERLAP = 0.5, 0.5
"""A current may couple the ground state to a state that the two-point function hardly shows, as the
axial current makes a pion: the chance of that, and the overlap over the ground state's with which
such a state then enters."""

SIGNIFICANT = 2.0
"""Errors by which a ratio is lowered before the largest is taken, so that noise sets no scale."""

NEAREST, WIDEST_SHARE = 2, 0.25
"""The insertion stays so many steps from source and sink, since lattice currents and actions reach
over one. It starts as far out as the towers do, but within this share of the longest separation."""

WINDOWS, ACCEPTED = 4, 0.01
"""At most so many margins are tried, from the narrowest, until Q reaches this."""

ASYMMETRIC = 1e-3
"""The probability of the odd part's χ² below which the data is not symmetric in time."""

ROUNDS, TOLERANCE, LONGEST_STEP = 12, 0.1, 3.0
"""For the minimum of each component's χ². A step is in errors of the two-point fit."""

HOPELESS = 25.0
"""A component whose χ², after the gain that its next step promises, is this far above the best is
not followed: its weight would be below 1e-5."""

NEGLIGIBLE_COMPONENT = 1e-3
"""The weight, relative to the largest, below which a component is left out."""

CONVERGED = 2.0
"""The effective number of components below which their scatter says nothing of the model error."""

SHORT = 2.0
"""The longest separation times the first gap, below which excited states have hardly decayed
(to 37% in the middle), so that the assumptions and not the data make the extrapolation."""

FREE_WIDTH, WORTHWHILE = 1e4, 2.0
"""For the fit without priors: the width that stands for none, over the largest ratio, and the gain
in χ² for which a vertex is added (Akaike's criterion)."""

DETERMINED = 3.0
"""A vertex that χ² does not ask for is still free if its error is below so many times the largest
ratio. With a wider one, zero is a better guess than the fit's."""

OVERCONFIDENT = 2.5
"""The fit without priors warns if the average over towers, by its distance from that fit and its
error in quadrature, is more than so many of the fit's errors."""

RESOLVED_FIT = 0.05
"""The Q at which the fit without priors stops moving away from source and sink."""
