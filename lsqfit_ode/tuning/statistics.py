"""Covariances, weights and autocorrelation. Set with `benchmarks/closure.py --seed 1`."""

TOO_GOOD = 1e-12
"""The chance of a χ² so small that the data is taken to scatter less than its errors say."""

FEW_SAMPLES_PER_POINT = 4
"""Below this, the number of samples that a covariance of GVars betrays is allowed for."""

PURE_NOISE = 1e-6
"""The probability of χ² for a model of zero, above which the data holds no signal."""

AMPLE_SAMPLES_PER_POINT = 25
"""From here on the noise of the whole inverse covariance widens errors by 2% only."""

MOST_NEIGHBOURS = 24
"""Predecessors that may enter the prediction of a point. It bounds the work; few need as many."""

WORRYING_SHORTFALL = 1.35
"""Of the variance after binning. Beyond it, making up for it is too uncertain to go unsaid."""

FEWEST_BINS = 20
"""With these the error is itself known to 16%."""

TOLERATED_SHORTFALL = 0.2
"""Of the variance. It is made up for, which is less noisy than binning more coarsely."""

POOLED_COLUMNS = 48
"""Slices whose autocorrelation is pooled. Neighbours repeat each other, so more add nothing."""

AUTOCORRELATED = 3.0
"""In errors: an autocorrelation that is believed, with a false-alarm rate of 0.1% at each lag."""

WINDOW_FACTOR = 2.0
"""Wolff's S, as in pyerrors."""

MOST_FACTORS = 3
"""An ensemble that moves the data in no more ways than this only supplies factors, such as Z."""

SHARED_SAMPLES = 3.5
"""In errors of Fisher's z: the correlation from which two data sets share their samples."""

FEWEST_MATCHES = 4
"""Equal means or variances from which two data sets are the same. Chance gives none."""

DROPPED_MODE = 1e3
"""The variance of a mode that a negative SVD cut drops, over the largest. Its weight is then
negligible, and lsqfit's own cut of 1e-12 still leaves the others alone."""
