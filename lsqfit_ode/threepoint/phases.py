"""Which part of complex data holds the signal, and the sign or phase that all data has in common.

Codes differ in a factor of -1 or i in front of their correlators. If the two-point functions of
both ends have the same factor, it is divided out of the three-point function too.

Each function returns its notes and its warnings last.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.layout import has_signal
from ..data.measurements import Channel, Measurements
from ..exceptions import ODEError

Signal = tuple[list[Channel], list[str], list[str]]
"""It starts with the real correlators that are fitted, one for each key."""


def part_of(channel: Channel) -> str:
    return "imaginary" if channel.is_imaginary else "real"


def _parts_with_signal(data: Measurements, parts: Mapping[str, Any]) -> list[str]:
    """`parts` has the entries of the data in each. If none has a signal, the first is taken."""
    return [part for part in parts if has_signal(data, parts[part])] or list(parts)[:1]


def _channels_of(data: Measurements, key: Hashable) -> dict[str, Channel]:
    return {part_of(channel): channel for channel in data.channels if channel.path[0] == key}


def two_point_signal(data: Measurements, keys: Sequence[Hashable]) -> Signal:
    fitted, notes, warnings = [], [], []
    for key in keys:
        channels = _channels_of(data, key)
        spans = {part: channel.span for part, channel in channels.items()}
        parts = _parts_with_signal(data, spans)
        largest = max(parts, key=lambda part: abs(data.mean[spans[part]]).max())
        fitted.append(replace(channels[largest], complex_part=False))
        if "imaginary" in channels:
            notes.append(f"of {key!r}, the {largest} part is fitted")
        if len(parts) > 1 and key == keys[0]:
            warnings.append(
                f"the amplitudes of {key!r} are complex, so they are no squared overlaps, and only "
                f"their {largest} part was used: check that both ends have the same operator, or "
                "divide the data by its phase"
            )
    return fitted, notes, warnings


def three_point_signal(data: Measurements, separations: Mapping[Hashable, float]) -> Signal:
    """One part serves all separations. Only insertions between source and sink decide which."""
    by_key = {key: _channels_of(data, key) for key in separations}
    entries: dict[str, list[int]] = {"real": [], "imaginary": []}
    for key, channels in by_key.items():
        for part, channel in channels.items():
            inside = (channel.times > 0) & (channel.times < separations[key])
            entries[part].extend(channel.start + np.flatnonzero(inside))
    entries = {part: places for part, places in entries.items() if places}
    parts, notes, warnings = _parts_with_signal(data, entries), [], []
    for key, channels in by_key.items():
        if missing := [part for part in parts if part not in channels]:
            raise ODEError(
                f"{key!r} has no {missing[0]} part, while other separations have a signal there: "
                "give all as complex numbers, or the same part of each"
            )
    if len(parts) > 1:
        warnings.append(
            "the three-point data has a signal in both parts, and only the real one was fitted: "
            "pass its real and its imaginary part as two currents"
        )
    for idle in entries.keys() - parts:
        notes.append(f"the {idle} part of the three-point data is only noise, and is left out")
    return [channels[parts[0]] for channels in by_key.values()], notes, warnings


def unit_of(channel: Channel) -> complex:
    return 1j if part_of(channel) == "imaginary" else 1


def phase_of(unit: complex, ends: dict[Hashable, complex]) -> tuple[complex, list[str], list[str]]:
    """V is this phase times what the fitted part gives with positive overlaps.

    That part has the `unit` 1 or i, and `ends` has the phase of each end's ground state.
    """
    notes, warnings = [], []
    if len(phases := set(ends.values())) > 1:
        warnings = [
            f"the ground state of {key!r} has {'a negative' if phase == -1 else 'an imaginary'} "
            "amplitude, unlike that of the other end, so the sign of the matrix element is open: "
            "check the sign of the data, and that both ends of each two-point function have the "
            "same operator"
            for key, phase in ends.items()
            if phase != 1
        ]
    elif (common := phases.pop()) != 1:
        unit /= common
        name = {-1: "-1", 1j: "i", -1j: "-i"}[common]
        notes.append(f"all data is divided by {name}, the factor of the two-point data")
    if unit.imag:
        notes.append("the signal is imaginary, and these numbers are the imaginary part of V")
    return unit, notes, warnings
