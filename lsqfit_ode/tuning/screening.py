"""Faults of the data itself. Set with `benchmarks/closure.py --seed 1 --variant …`."""

SMOOTH, FALL = 0.05, 1.0
"""An array is transposed if log |C| changes by more than the second from row to row, with squared
second differences below this share of its variance. Independent samples give 2.7."""

LEAST_NOISE = 0.4
"""Scatter over mean of the samples, below which a modulus changes nothing. That of pure noise is
0.76 if it is real, and 0.52 if complex."""

ONSET = 0.25
"""The share of the way to the scatter of pure noise at which the window ends. For Gaussian noise
the signal is then 2.5 times the scatter, and a modulus lifts the mean by 0.4% of that."""

NEAR_ZERO, PILE = 4.0, 0.015
"""Samples pile up at zero if this share lies so many times below the median, and three widths of
a log-normal below it. The modulus of noise gives 4% to 6%, and a log-normal 0.1%."""

STRAYS, PILE_FALSE_ALARM = 0.01, 1e-3
"""The share of sound configurations that may come so low at some time, and the chance of more."""

PEAK = 5.0
"""In errors: by how much a peak away from t = 0 must exceed the first slice."""

EVENTS_CHI2, EVENTS_DOF = 0.1, 4
"""Events taken for N configurations raise χ²/dof to N or more. They are suspected if no fit with
as many degrees of freedom stays below this share of it."""

ODD = 0.3
"""The median of |a + b| / (|a| + |b|) over mirror pairs of an odd signal. Noise gives 0.9."""

SIGNAL_FALSE_ALARM = 1e-4
"""The chance that a part of a complex correlator that is only noise is fitted all the same."""
