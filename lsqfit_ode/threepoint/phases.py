"""Which part of complex data holds the signal, and the sign or phase that all data has in common.

Codes differ in a factor of -1 or i in front of their correlators. If the two-point functions of
both ends have the same factor, it is divided out of the three-point function too.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..data.layout import idle_parts
from ..data.measurements import Channel, Measurements
from ..exceptions import ODEError, WarningText
from .arguments import Current

PARTS = {"real": "real", "imag": "imaginary"}


class Signal(NamedTuple):
    """The real correlators that are fitted, one for each key."""

    channels: list[Channel]
    notes: list[str]
    warnings: list[str]

    @property
    def unit(self) -> complex:
        return 1j if part_of(self.channels[0]) == "imag" else 1


def part_of(channel: Channel) -> str:
    return "imag" if channel.path[1:] == ("imag",) else "real"


def _channels_of(data: Measurements, key: Hashable) -> dict[str, Channel]:
    return {part_of(channel): channel for channel in data.channels if channel.path[0] == key}


def _parts_with_signal(data: Measurements, entries: dict[str, np.ndarray]) -> list[str]:
    """As for a two-point function, with these entries of the data in each part."""
    entries = {part: index for part, index in entries.items() if len(index)}
    if len(entries) < 2:
        return list(entries) or ["real"]
    index = np.concatenate([entries["real"], entries["imag"]])
    real = Channel(("real",), entries["real"], 0)
    imag = Channel(("imag",), entries["imag"], len(entries["real"]))
    both = Measurements((real, imag), data.mean[index], np.diag(data.sdev[index] ** 2), data.count)
    idle = [channel.path[0] for channel in idle_parts(both)]
    return [part for part in PARTS if part not in idle]


def two_point_signal(data: Measurements, keys: Sequence[Hashable]) -> Signal:
    signal = Signal([], [], [])
    for key in keys:
        channels = _channels_of(data, key)
        entries = {part: data.entries([channel]) for part, channel in channels.items()}
        parts = _parts_with_signal(data, entries)
        largest = max(parts, key=lambda part: np.abs(data.mean[entries[part]]).max())
        signal.channels.append(replace(channels[largest], complex_part=False))
        if len(channels) > 1 or largest == "imag":
            signal.notes.append(f"of {key!r}, the {PARTS[largest]} part is fitted")
        if len(parts) > 1 and key == keys[0]:
            text = (
                f"the amplitudes of {key!r} are complex, so they are no squared overlaps, and only "
                f"their {PARTS[largest]} part was used: check that both ends have the same "
                "operator, or divide the data by its phase"
            )
            signal.warnings.append(WarningText(text, "complex overlaps"))
    return signal


def three_point_signal(data: Measurements, current: Current) -> Signal:
    """One part serves all separations. Only insertions between source and sink decide which."""
    by_key = {key: _channels_of(data, key) for key in current.separations}
    entries: dict[str, list[int]] = {part: [] for part in PARTS}
    for key, channels in by_key.items():
        for part, channel in channels.items():
            inside = (channel.times > 0) & (channel.times < current.separations[key])
            entries[part] += list(data.entries([channel])[inside])
    parts = _parts_with_signal(data, {part: np.array(entries[part], int) for part in PARTS})
    for key, channels in by_key.items():
        if missing := [PARTS[part] for part in parts if part not in channels]:
            raise ODEError(
                f"{key!r} has no {missing[0]} part, while other separations have a signal there: "
                "give all as complex numbers, or the same part of each"
            )
    signal = Signal([channels[parts[0]] for channels in by_key.values()], [], [])
    if len(parts) > 1:
        text = (
            "the three-point data has a signal in both parts, and only the real one was fitted: "
            "pass its real and its imaginary part as two currents"
        )
        signal.warnings.append(WarningText(text, "complex current"))
    elif all(entries.values()):
        idle = PARTS["imag" if parts == ["real"] else "real"]
        signal.notes.append(
            f"the {idle} part of the three-point data is only noise, and is left out"
        )
    return signal


class Phase(NamedTuple):
    """V is `sign` times what the fitted part gives with positive overlaps, times i if imaginary."""

    sign: float
    imaginary: bool
    notes: list[str]
    warnings: list[str]


def phase_of(unit: complex, ends: dict[Hashable, complex]) -> Phase:
    """From the `unit` of the three-point data, and the phase of each end's ground state."""
    phases, notes = set(ends.values()), []
    warnings: list[str] = []
    names = {-1: "-1", 1j: "i", -1j: "-i"}
    if len(phases) > 1:
        for key, phase in ends.items():
            if phase != 1:
                kind = "has a negative amplitude" if phase == -1 else "has an imaginary amplitude"
                text = (
                    f"the ground state of {key!r} {kind}, unlike that of the other end, so the "
                    "sign of the matrix element is open: check the sign of the data, and that "
                    "both ends of each two-point function have the same operator"
                )
                warnings.append(WarningText(text, "negative amplitude"))
    elif (common := phases.pop()) != 1:
        unit /= common
        notes.append(f"all data is divided by {names[common]}, the factor of the two-point data")
    if unit.imag:
        notes.append("the signal is imaginary, and these numbers are the imaginary part of V")
    return Phase(unit.real + unit.imag, bool(unit.imag), notes, warnings)
