"""The fit with lsqfit, and the GVars that go into it and come out of it."""

DENSE_SUM_RATIO = 300
"""gvar's fast sum takes time in proportion to all the GVars that the process has made. With this
many of them for each term, the plain sum is as quick. It changes no result."""

LARGEST_PULL = 3.0
"""In errors: how far a refinement may move a mass without a warning."""
