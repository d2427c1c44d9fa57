"""What the averages assume, and how finely that over towers integrates.

Widths are those of logarithms. Set with `benchmarks/closure.py --seed 1` on the families pion,
baryon, staggered, matrix, nucleon, both_signs and precise; the others are left to judge them.
"""

UNRESOLVED_STATES = 4
"""In each tower, above as many as the ODE has found."""

SPACING = 0.85
"""The typical gap, over the first gap that the ODE finds, which may span unresolved states."""

COMMON_GAP_WIDTH, OWN_GAP_WIDTH = 0.4, 0.5
"""Of the spacing of a tower, and of each gap about it."""

STRENGTH = 0.5
"""The typical amplitude, over that of the ODE's state of the same rank, which stands for more."""

COMMON_SIZE_WIDTH, OWN_SIZE_WIDTH = 1.0, 0.9
"""Of the amplitudes of a tower, and of each about them."""

HEAD_WIDTH = 0.5
"""Of the mass of a tower's lightest state about the ODE's."""

GIVEN_WIDTH = 0.1
"""Of a gap or a spacing that the user gives without an error."""

SLACK = 0.35
"""An amplitude of known sign is normal about its size with this relative width: 3σ from zero."""

EITHER_SIGN = 0.25
"""The chance that excited states take either sign, where all that the ODE finds have one."""

ENDING = 0.15
"""The chance that the towers end with the states that the ODE finds, as those of a model may."""

FAINT_CHANCE, FAINT_STATES, FAINT_SIZE, FAINT_GAP = 0.25, 2, 0.04, 0.5
"""States of two hadrons: the chance that some lie lowest, their number, their amplitude over the
head's, and their gaps over the typical one. The finite volume suppresses them to a few per cent."""

COMPONENT_GAP_WIDTH, COMPONENT_SIZE_WIDTH = 0.65, 0.9
"""The width of a component over that of the prior. Narrower ones are more nearly Gaussian, but
fewer of them carry weight."""

FEWEST_COMPONENTS, MOST_COMPONENTS, WORK = 128, 512, 3e7
"""Between these, as many as fit into components × parameters² × (points + parameters)."""

MOST_AMPLITUDES = 72
"""Of all towers and correlators. With more, too few components carry weight."""

ROUNDS, TOLERANCE, LONGEST_STEP, NEGLIGIBLE_COMPONENT = 40, 0.05, 3.0, 1e-4
"""For the minimum of each component's χ². A step is in widths of the prior, and the weight of a
component relative to the largest."""

EARLIER_WINDOWS = 1
"""Towers start so many windows nearer to the source than the ODE's fit, if they fit there. Nearer
still, lattice artefacts that no tower holds would bend the result unnoticed."""

CONVERGED = 1.5
"""The effective number of components, (Σw)²/Σw², below which one alone decides the result."""

DETERMINED = 0.6
"""Error over what the assumptions alone would give, up to which a state is reported."""

DISTINCT = 3.0
"""Gap over error, from which a state above the first excited one is reported."""

NEGLIGIBLE_FIT = 5e-3
"""The weight of a fit, relative to the best, below which it is not listed or averaged."""

QUORUM, LOOSEST, IDLE = 0.7, 0.25, 15.0
"""The average over windows reports an excited state if fits with this share of the weight hold it,
and up to this relative error. A fit with `IDLE` times the typical error knows nothing of it."""
