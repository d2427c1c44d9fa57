"""From stacked rows, one for each configuration and time, to a grid."""

import numpy as np

from ..exceptions import ODEError
from .patterns import STEP_TOLERANCE, are_integers, repeats
from .request import option
from .table import Table


def arrange_rows(table: Table, times: np.ndarray, configs: np.ndarray | None) -> np.ndarray:
    """The row of each sample × time. Samples keep the file's order, for their autocorrelation."""
    distinct, slot = np.unique(times, return_inverse=True)
    if configs is not None:
        sample = serial_numbers(configs)
    elif len(times) > 1 and times[0] == times[1] and (np.diff(times) >= 0).all():
        sample = occurrences(slot)
    else:
        # A configuration ends where the times turn back.
        direction = -1 if 2 * np.count_nonzero(np.diff(times) < 0) > len(times) else 1
        sample = np.concatenate([[0], np.cumsum(direction * np.diff(times) <= 0)])
        if len(distinct) == len(times):
            sample[:] = 0
        elif np.array_equal(times, np.resize(times[: len(distinct)], len(times))):
            sample = np.arange(len(times)) // len(distinct)

    cell = sample * len(distinct) + slot
    if configs is not None and repeats(cell):
        # A configuration that comes again with all of its times has another source.
        sources = serial_numbers(np.column_stack([sample, occurrences(cell)]))
        if len(cell) == (sources.max() + 1) * len(distinct):
            sample, cell = sources, sources * len(distinct) + slot
    order = np.argsort(cell, kind="stable")
    twice = np.flatnonzero(np.diff(cell[order]) == 0)
    if len(twice):
        row = order[twice + 1].min()
        raise ODEError(
            f"{table.place(row)} repeats t = {times[row]:g} of its configuration: remove it, or "
            f"name the columns that tell the rows apart, as in {option('fields', 'key,config,t')}"
        )
    if len(cell) != (sample.max() + 1) * len(distinct):
        raise _incomplete(table, distinct, slot, sample)
    return order.reshape(-1, len(distinct))


def serial_numbers(labels: np.ndarray) -> np.ndarray:
    """Number the distinct rows of `labels` in order of appearance."""
    serial = np.zeros(len(labels), dtype=int)
    for column in labels.T:
        codes = np.unique(column, return_inverse=True)[1]
        _, first, serial = np.unique(
            serial * len(labels) + codes, return_index=True, return_inverse=True
        )
    return np.argsort(np.argsort(first))[serial]


def occurrences(labels: np.ndarray) -> np.ndarray:
    """How often each label has appeared before."""
    order = np.argsort(labels, kind="stable")
    counts = np.empty(len(labels), dtype=int)
    counts[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return counts


def _incomplete(table: Table, times: np.ndarray, slot: np.ndarray, sample: np.ndarray) -> ODEError:
    usual = 2 * np.bincount(slot) >= sample.max() + 1
    stray = np.flatnonzero(~usual[slot])
    if len(stray):
        return ODEError(
            f"{table.place(stray[0])} has t = {times[slot[stray[0]]]:g}, which most "
            "configurations lack: correct or remove it"
        )
    rows = np.flatnonzero(sample == np.argmax(np.bincount(sample) < len(times)))
    lacking = np.setdiff1d(np.arange(len(times)), slot[rows])[0]
    later = rows[slot[rows] > lacking]
    row = later[0] if len(later) else rows[-1]
    cut = ", so the file may be cut off" if row == len(slot) - 1 else ""
    return ODEError(
        f"{table.place(row)}: this configuration has {len(rows)} of {len(times)} times and lacks "
        f"t = {times[lacking]:g}{cut}: complete or remove it"
    )


def even_times(times: np.ndarray, places: list[str]) -> np.ndarray:
    """Check that times rise in equal steps; whole ones come back as integers."""
    whole = are_integers(times)
    if len(times) > 1:
        steps = np.diff(np.clip(np.nan_to_num(times), -1e100, 1e100))
        step = np.sort(steps)[(len(steps) - 1) // 2]
        uneven = (steps <= 0) | (abs(steps - step) > (0 if whole else 5 * STEP_TOLERANCE * step))
        if uneven.any():
            at = int(np.argmax(uneven)) + 1
            raise ODEError(
                f"{places[at]}: t = {times[at]:g} follows t = {times[at - 1]:g}, but times must "
                "rise in equal steps: add the missing slices, or remove those beyond the gap"
            )
        if not whole and np.ptp(steps) > 1e-12 * step:
            return np.linspace(times[0], times[-1], len(times))
    return times.astype(int) if whole else times
