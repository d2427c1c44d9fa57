"""When a result draws a warning. Set so that under 3% of sound closure ensembles do."""

PRESENT = 4.0
"""In errors: an amplitude that shows a state to be in one member of a joint fit."""

MEASURED_ALONE = 0.03
"""The relative error up to which a member has measured a mass on its own."""

RIVAL = 5.0
"""In the information criterion: how near to the best a fit counts as its rival, and by how much
one with a lighter state must beat it. Noise does that in 1% of windows."""

DISAGREEMENT = 3.5
"""In errors: the distance of a rival's ground state."""

UNSEEN, LEAST_MASS_TO_ERROR = 2.0, 7.0
"""Amplitude and mass over their errors, below which the ground state is not linear in the data."""

OUTSHONE = 4.0
"""The significance of the next state over that of a ground state which may be noise."""

THERMAL = 100.0
"""The amplitude of the next state over that of the lightest. Local operators reach 30."""

LOOSE_POLE = 0.005
"""Error of a multiple pole's mass × span of times. The splitting that the data allows goes as its
square root, and from here on it is that of ordinary close states. An estimate: four times below
the two false poles of the closure family `both_signs` on seed 2."""

CANCELLING_ROOM = 5
"""Spare points within which states of opposite sign can hide another."""

PLATEAU_SLICES = 8
"""Points above the noise. With fewer, a single fit is over 4σ high in some per cent."""

FEW_SAMPLES = 30
"""With fewer, a 2σ interval of Student's t covers less than 94.5%, and weights are noisy."""

UNSEEN_AUTOCORRELATION = 1.7
"""The factor that is missing from the variance of the ground state, with the user's bins."""

SHARE_OF_MASS, SHARE_OF_DATA, OUTLIER = 0.3, 0.5, 20.0
"""Of a variance, from one sample: at least these shares, and so many times a fair one (4.5σ)."""
