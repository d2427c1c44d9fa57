"""Is the source where the fit takes it to be?"""

import numpy as np

from ..exceptions import ROOT_CAUSE, Doubt
from ..intake.measurements import Channel, Measurements, describe
from ..tuning.screening import PEAK


def source_warnings(data: Measurements) -> list[str]:
    for channel in data.channels:
        peak = _misplaced_peak(data, channel)
        if peak is not None:
            text = (
                f"the source is not at t = 0: {describe(channel.path)} peaks at t = {peak:g}, so "
                f"period and amplitudes are wrong; give tsrc={peak:g}"
            )
            return [Doubt(text, ROOT_CAUSE)]
    return []


def _misplaced_peak(data: Measurements, channel: Channel) -> float | None:
    """A source is a cusp, from which the signal falls ever more slowly on both sides.

    Other maxima are round, or lie beside t = 0, where a contact term may spoil the slice itself.
    Only a mirror image tells that case from a source at the next slice.
    """
    size, sdev = np.abs(data.mean[channel.span]), data.sdev[channel.span]
    peak, count = int(size.argmax()), len(size)
    whole = channel.times[0] == 0 and not any(channel.padding)
    if count < 6 or channel.times[peak] <= 0 or (peak in (0, count - 1) and not whole):
        return None
    if size[peak] - size[0] < PEAK * (sdev[peak] + sdev[0]):
        return None
    sides = [(peak + direction * np.arange(4)) % count for direction in (1, -1)]
    after, before = (size[side] for side in sides)
    errors = sum(sdev[side] for side in sides) + 1e-9 * after
    mirrored = whole and (np.abs(after - before) < PEAK * errors).all()
    if not mirrored and not 2 <= peak < count - 2:
        return None
    # Steps of two slices are blind to oscillating states.
    reach = [(peak + direction * np.arange(0, 5, 2)) for direction in (1, -1)]
    logs = [np.log(size[side % count] + 1e-300) for side in reach]
    falls = [(own[0] - own[1], own[1] - own[2]) for own in logs]
    return float(channel.times[peak]) if all(a > 0.9 * b and a > 0 for a, b in falls) else None
