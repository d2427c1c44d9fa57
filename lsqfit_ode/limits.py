"""Sizes beyond which input is refused, each well above real use."""

MAX_TIMES = 2048
"""Time slices of one correlator."""

MAX_POINTS = 8192
"""Time slices of all correlators in one joint fit: their covariance is dense."""

MAX_VALUES = 100_000_000
"""Numbers in one data set or file."""

MAX_ORDER = 64
MAX_DIGITS = 2000
MAX_EVENTS = 1_000_000

MAX_FILE_BYTES = 2**30
"""Size of a file, before and after unpacking; for HDF5 and NumPy, of the selected arrays."""

MAX_FILES = 1_000_000
"""Files in one call of `read`."""
