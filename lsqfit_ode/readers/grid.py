"""Rows that each hold one time, put in their places in sample × time."""

from collections.abc import Hashable, Iterable
from statistics import median_low

import numpy as np

from ..exceptions import ODEError
from .cells import Table
from .columns import STEP_TOLERANCE, Roles, are_integers, columns_of, labels_in, starts_over
from .request import Request, check_times


def time_grid(table: Table, roles: Roles, request: Request) -> tuple[np.ndarray, np.ndarray]:
    """Return the times, and the row of each sample × time.

    Samples keep the file's order, for their autocorrelation.
    """
    sample = _samples(table, roles, request)
    row_times = table[roles.index("t")] if "t" in roles else _occurrences(sample)
    times, slot = np.unique(row_times, return_inverse=True)
    again = _occurrences(sample * len(times) + slot)
    if again.any():
        # A configuration that comes again with all of its times has another source.
        sample = serial_numbers(zip(sample, again))
    if (np.bincount(sample) < len(times)).any():
        raise _incomplete(table, times, slot, sample, again)
    check_times(len(times))
    rows = np.lexsort((slot, sample)).reshape(-1, len(times))
    return even_times(times, list(map(table.place, rows[0]))), rows


def _samples(table: Table, roles: Roles, request: Request) -> np.ndarray:
    """Number the sample of each row, from 0."""
    if columns_of(roles, "config", "repeat"):
        return serial_numbers(labels_in(table, roles, "config", "repeat"))
    if "t" in roles:
        return _samples_by_times(table[roles.index("t")])
    column, *others = columns_of(roles, "value", "imag", "error")
    is_stacked = request.layout == "stacked" or starts_over(table[column])
    if others or request.layout == "columns" or not is_stacked:
        return np.zeros_like(table.lines)
    # Blank lines or comments divide a lone column into configurations.
    gaps = np.diff(table.lines, prepend=table.lines[0])
    blocks = np.cumsum(gaps > np.median(gaps))
    if not blocks.any():
        raise ODEError(
            "is this one correlator, or configurations one after another? Give "
            "layout='columns' for one correlator; otherwise add a column of times, "
            "or a blank line after each configuration"
        )
    return blocks


def _samples_by_times(times: np.ndarray) -> np.ndarray:
    """Rows cycle through the times or are sorted by them. Otherwise a configuration ends where the
    times turn back."""
    cycles = np.array_equal(times, np.resize(times[: len(np.unique(times))], len(times)))
    if cycles or (times[0] == times[1] and np.diff(times).min() >= 0):
        return _occurrences(times)
    steps = np.diff(times)
    direction = -1 if 2 * np.count_nonzero(steps < 0) > len(times) else 1
    return np.append(0, np.cumsum(direction * steps <= 0))


def serial_numbers(labels: Iterable[Hashable]) -> np.ndarray:
    """Number the distinct labels in order of appearance."""
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels])


def _occurrences(labels: np.ndarray) -> np.ndarray:
    """Count how often each label has appeared before."""
    order = labels.argsort(kind="stable")
    return order.argsort() - np.searchsorted(labels[order], labels)


def _incomplete(
    table: Table, times: np.ndarray, slot: np.ndarray, sample: np.ndarray, again: np.ndarray
) -> ODEError:
    """Return the refusal of the first row that comes again, has a time that most configurations
    lack, or follows a lost one."""
    if again.any():
        row = np.flatnonzero(again)[0]
        return ODEError(
            f"{table.place(row)} repeats t = {times[slot[row]]:g} of its configuration: remove it, "
            "or name the columns that tell the rows apart, as in fields='key,config,t'"
        )
    if (stray := 2 * np.bincount(slot)[slot] <= sample.max()).any():
        row = stray.argmax()
        return ODEError(
            f"{table.place(row)} has t = {times[slot[row]]:g}, which most configurations lack: "
            "correct or remove it"
        )
    rows = np.flatnonzero(sample == np.argmax(np.bincount(sample) < len(times)))
    lacking = np.setdiff1d(slot, slot[rows])[0]
    return ODEError(
        f"{table.place(min(rows[slot[rows] > lacking], default=rows[-1]))}: this configuration "
        f"lacks t = {times[lacking]:g}, so the file is cut off or damaged: complete or remove it"
    )


def even_times(times: np.ndarray, places: str | list[str]) -> np.ndarray:
    """Check that times rise in equal steps; whole ones come back as integers."""
    whole = are_integers(times)
    if len(times) > 1:
        # The clip keeps absurd times from overflowing before they are refused.
        steps = np.diff(np.clip(times, -1e100, 1e100))
        step = median_low(steps)
        # Printed times are rounded, and a lost slice changes a step by far more than that.
        tolerance = 0 if whole else 5 * STEP_TOLERANCE * step
        uneven = (steps <= 0) | (abs(steps - step) > tolerance)
        if uneven.any():
            at = uneven.argmax() + 1
            raise ODEError(
                f"{np.broadcast_to(places, len(times))[at]}: t = {times[at]:g} follows t = "
                f"{times[at - 1]:g}, but times must rise in equal steps: add the missing slices, "
                "or remove those beyond the gap"
            )
        if not whole and np.ptp(steps) > 1e-12 * step:
            return np.linspace(times[0], times[-1], len(times))
    return times.astype(int) if whole else times
