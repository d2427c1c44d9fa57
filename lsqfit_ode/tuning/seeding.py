"""Starting values for corrfitter. They change where its fit starts, not where it ends."""

HOPELESS_Q = 1e-6
"""Below it, the models' window is given up for a later one."""

WELL_RESOLVED = 0.05
"""Relative error of an energy whose state cannot be an accident."""

BARELY_RESOLVED = 0.3
"""Relative error of an energy that is still fit to head a tower."""

WIDEST_GAP = 2.0
"""In inverse time steps. A state further up shows in one slice only, which fixes no energy."""

FURTHEST_START = 3.0
"""How many of its prior's errors a bounded parameter may start from the mean."""

HARMLESS = 0.5
"""The signal of a state that was not resolved, in errors of the data. At zero, the fit would
start on a saddle."""

CERTAIN = 10.0
"""In errors: a product of the wrong sign that is a fault of the model, not noise."""

SHRINKAGE = 1e-3
"""Keeps a correlation matrix from few samples invertible; a start needs no finer weights."""
