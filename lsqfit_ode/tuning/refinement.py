"""The fit with lsqfit, and the GVars that go into it and come out of it."""

DENSE_SUM_RATIO = 300
"""gvar's fast sum takes time in proportion to all the GVars that the process has made. With this
many of them for each term, the plain sum is as quick. It changes no result."""

LARGEST_PULL = 3.0
"""In errors: how far a refinement may move a mass without a warning."""

AT_THE_MINIMUM = (1e-6, 1e-10, 1e-6)
"""lsqfit's `tol` for a fit without options, which starts at its minimum. A tighter one only lets
it creep along the valley of a loose state."""

SINGULAR = 1e13
"""The condition number of a Jacobian at which lsqfit begins to drop directions."""

FAR_PRIOR = 5.0
"""In its widths: the distance of a prior from the start at which its units are in doubt."""

NEW_STATE = 0.1
"""A state that only priors add starts at least this much above the last, with its square of that
one's amplitude."""
