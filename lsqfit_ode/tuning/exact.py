"""Data without noise, and the paper's weightings. Set on the paper's tables."""

BLUR = 100.0
"""Roots coincide if they are closer than this many times what rounding moves them. It is
generous, since the merged roots must then reproduce the data."""

VISIBLE_ROUNDING = 3e-14
"""A relative change that shows in a mean of doubles."""

NO_GAIN = 30.0
"""One more root that lowers the residual by less than this factor has found only noise."""

PLUNGE = 1e3
"""The factor by which the last true root lowers the residual, at least."""

VARYING_MASS = 0.05
"""The relative gap below which two states may be one with a varying mass."""

SPARE_ROOTS = 6
"""Beyond the states, to take up the noise that the paper's weights do not."""

DOMINANT_SHARE = 0.3
"""Of the signal on some slice: a state that is there, however loose its amplitude."""

PAIR_GAIN = 16.0
"""The fall in χ² that tells a complex pair from two roots of the noise."""
