"""Marks by which times, configuration numbers and correlators can be told apart."""

import numpy as np

STEP_TOLERANCE = 2e-3
"""Relative scatter allowed in the step of fractional times, which are rounded when printed."""


def are_integers(numbers: np.ndarray) -> bool:
    return bool(((abs(numbers) < 1e10) & (numbers == np.round(numbers))).all())


def repeats(column: np.ndarray) -> bool:
    return len(np.unique(column)) < len(column)


def is_constant(column: np.ndarray) -> bool:
    return bool((column == column[0]).all())


def is_index(column: np.ndarray) -> bool:
    """Whether a column counts something. A few lost or extra rows must not hide that."""
    if len(column) < 2 or not (abs(column) < 1e10).all() or is_constant(column):
        return False
    steps = np.diff(column)
    step = np.sort(steps)[len(steps) // 2]
    regular = np.count_nonzero(abs(steps - step) <= STEP_TOLERANCE * abs(step))
    if not are_integers(column):
        return bool(step > 0 and column[0] >= 0 and regular >= max(3, 0.7 * len(steps)))
    if len(column) == 2:
        return bool(column[0] in (0, 1) and step == 1)
    counts = np.unique(column, return_counts=True)[1]
    return bool(
        (regular >= max(2, 0.6 * len(steps)) and step >= -1)
        or (len(column) >= 6 and (steps > 0).all())
        or counts.min() >= max(2, counts.max() - 1)
    )


def counts_upward(column: np.ndarray) -> bool:
    """Whether whole numbers rise too steadily to be rounded values that do so by chance."""
    if len(column) < 5 or not are_integers(column):
        return False
    steps = np.diff(column)
    return (is_constant(steps) or len(column) >= 10) and bool((steps > 0).all())


def starts_with_index(numbers: np.ndarray) -> bool:
    """Whether the first of several columns is an index, even an irregular one."""
    first, second = numbers[:, 0], numbers[:, 1]
    if is_index(first):
        return True
    if not are_integers(first) or are_integers(second) or is_constant(first):
        return False
    # Large values printed with few digits are whole too, but scatter like their neighbours.
    neighbour = np.median(np.minimum(abs(second), 1e10))
    return bool(first.min() == 0 or neighbour < 10 or np.median(abs(first)) > 100 * neighbour)


def starts_over(column: np.ndarray) -> bool:
    """Whether one column returns to its peak at regular intervals, as stacked samples do."""
    sizes = abs(column[np.isfinite(column)])
    if len(sizes) < 12 or sizes.min() > 0.2 * sizes.max():
        return False
    high = sizes > 0.5 * sizes.max()
    rises = np.flatnonzero(high[1:] & ~high[:-1])
    return len(rises) >= 2 and np.median(np.diff(rises)) >= 4
