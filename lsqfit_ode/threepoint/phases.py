"""Which part of complex data holds the signal, and the sign or phase that all data has in common.

Codes differ in a factor of -1 or i in front of their correlators. If the two-point functions of
both ends have the same factor, it is divided out of the three-point function too.

A signal starts with the real correlators that are fitted, one for each key, and ends with notes and
warnings.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

from ..data.layout import has_signal
from ..data.measurements import Channel, Measurements
from ..exceptions import ODEError
from .insertions import entries_between


def _parts_of(data: Measurements, key: Hashable) -> dict[str, Channel]:
    return {
        "imaginary" if channel.is_imaginary else "real": channel
        for channel in data.channels
        if channel.path[0] == key
    }


def _with_signal(data: Measurements, entries: Mapping[str, Any]) -> list[str]:
    """Return the parts whose `entries` of the data hold a signal, or else the first."""
    return [part for part in entries if has_signal(data, entries[part])] or list(entries)[:1]


def two_point_signal(
    data: Measurements, keys: Sequence[Hashable]
) -> tuple[list[Channel], list[str], list[str]]:
    """Take the larger part of each two-point function."""
    fitted, notes, warnings = [], [], []
    for key in keys:
        channels = _parts_of(data, key)
        spans = {part: channels[part].span for part in channels}
        parts = _with_signal(data, spans)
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


def unit_of(channel: Channel) -> complex:
    """The numbers of a channel are multiples of this unit."""
    return 1j if channel.is_imaginary else 1


def three_point_signal(
    data: Measurements, separations: Mapping[Hashable, float], ends: Mapping[Hashable, complex]
) -> tuple[list[Channel], complex, list[str], list[str]]:
    """Take one part for all separations. Only insertions between source and sink decide which.

    `ends` has the phase of each end's ground state. V is the phase that is returned, times what the
    fitted part gives with positive overlaps.
    """
    by_key = {key: _parts_of(data, key) for key in separations}
    entries = defaultdict(list)
    for part, key in product(("real", "imaginary"), by_key):
        if part in by_key[key]:
            for entry in entries_between(by_key[key][part], separations[key]):
                entries[part].append(entry)
    parts = _with_signal(data, entries)
    for key, part in product(by_key, parts):
        if part not in by_key[key]:
            raise ODEError(
                f"{key!r} has no {part} part, while other separations have a signal there: "
                "give all as complex numbers, or the same part of each"
            )
    fitted = [channels[parts[0]] for channels in by_key.values()]
    notes = [
        f"the {idle} part of the three-point data is only noise, and is left out"
        for idle in entries.keys() - parts
    ]
    warnings = []
    if len(parts) > 1:
        warnings.append(
            "the three-point data has a signal in both parts, and only the real one was fitted: "
            "pass its real and its imaginary part as two currents"
        )

    phase = unit_of(fitted[0])
    common, *others = set(ends.values())
    if others:
        warnings += [
            f"the ground state of {key!r} has {'a negative' if own == -1 else 'an imaginary'} "
            "amplitude, unlike that of the other end, so the sign of the matrix element is open: "
            "check the sign of the data, and that both ends of each two-point function have the "
            "same operator"
            for key, own in ends.items()
            if own != 1
        ]
    elif common != 1:
        phase /= common
        name = {-1: "-1", 1j: "i", -1j: "-i"}[common]
        notes.append(f"all data is divided by {name}, the factor of the two-point data")
    if phase.imag:
        notes.append("the signal is imaginary, and these numbers are the imaginary part of V")
    return fitted, phase, notes, warnings
