"""An array of GVars whose times are not 0, 1, 2, …, or that was filtered."""

from typing import Any

import gvar as gv
import numpy as np

from ..undocumented import count_as_array
from .measurements import Channel


class TimedCorrelator(np.ndarray):
    """Arithmetic and copies keep the times. A slice is a plain array, which starts at t = 0."""

    channel: Channel | None = None
    _source: Any = None
    _entries: list[Any]

    @classmethod
    def of(cls, gvars: np.ndarray, channel: Channel | None, source: Any = None) -> Any:
        """With the `Source`, if that holds more than GVars can: a filter, or further digits."""
        timed = gvars.view(cls)
        timed.channel = channel
        if source is not None:
            timed._source, timed._entries = source, list(gvars)
        return timed

    @property
    def source(self) -> Any:
        """None once an entry has been replaced."""
        if self._source is None or any(a is not b for a, b in zip(self, self._entries)):
            return None
        return self._source

    def copy(self, order: Any = "C") -> Any:
        return self.of(np.array(self), self.channel)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        result = np.asarray(array)
        if result.ndim == 0:
            return result[()]
        if context is None or result.shape != self.shape or result.dtype != object:
            return result
        channels = [x.channel for x in context[1] if isinstance(x, TimedCorrelator) and x.channel]
        if channels and all(np.array_equal(c.times, channels[0].times) for c in channels):
            return self.of(result, channels[0])
        return result

    def _remove_gvars(self, gvlist: list[Any]) -> Any:
        """gvar's hook for `gvar.dump`, which knows plain arrays only."""
        return gv.remove_gvars(np.asarray(self), gvlist)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


count_as_array(TimedCorrelator)


def with_times(gvars: np.ndarray, channel: Channel, source: Any) -> np.ndarray:
    """A plain array, unless that would be read as another correlator."""
    usual_times = np.array_equal(channel.padded_times, np.arange(len(gvars)))
    if source is None and usual_times and not (channel.ends_in_zero or channel.warnings):
        return gvars
    return TimedCorrelator.of(gvars, channel, source)
