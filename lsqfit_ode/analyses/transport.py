"""Jobs and solutions as bytes, for the way to a worker and back."""

import io
import pickle
from typing import Any

from ..undocumented import binary_parts, from_binary_parts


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
        if not isinstance(value, type) and (parts := binary_parts(value)) is not None:
            return from_binary_parts, (parts,)
        return NotImplemented
