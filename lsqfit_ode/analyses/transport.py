"""Jobs and solutions as bytes, for the way to a worker and back."""

import io
import pickle
from typing import Any


def pack(value: Any) -> bytes:
    """A pickle in which mpmath numbers keep their digits.

    Left to itself, mpmath rounds them to the precision of the process that unpickles them.
    """
    buffer = io.BytesIO()
    _ExactPickler(buffer, pickle.HIGHEST_PROTOCOL).dump(value)
    return buffer.getvalue()


def unpack(packed: bytes) -> Any:
    """Only for what `pack` made within the same call of `fit_many`, never for a file."""
    return pickle.loads(packed)


class _ExactPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if hasattr(type(value), "_mpf_"):
            return _exact_mpf, (value._mpf_,)
        return NotImplemented


def _exact_mpf(parts: tuple[int, ...]) -> Any:
    import mpmath

    return mpmath.mp.make_mpf(parts)
