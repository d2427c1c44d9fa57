"""When the axes of an array are read off its values. Short of these marks, the user is asked."""

LONG_AXIS = 6
"""Entries from which an axis may be the samples or the time. Smearings and sinks are fewer, and a
shorter axis leaves nothing to fit. With three such axes nothing is guessed."""

KEYS_FALSE_ALARM = 1e-6
"""Chance that repeats of one correlator differ enough to pass for correlators of their own."""

ALIKE_SCATTER = 0.3
"""Scatter of log |C| between samples of one correlator, where its signal is largest."""

TIME_OVER_SAMPLES, TIME_OVER_NOISE, LEAST_CHANGE = 2, 10, 1e-3
"""The variance of log |C| along the time exceeds that along the samples and that of the noise by
these factors, and is at least the last: a change of 3%."""

INSPECTED = 4096
"""Entries of an axis that are looked at."""
