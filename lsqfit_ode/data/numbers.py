"""Arrays of numbers of any type, as doubles and, where they hold more, as they came."""

import math
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from ..exceptions import ODEError
from ..limits import MAX_DIGITS
from ..undocumented import binary_parts
from .measurements import DOUBLE_ROUNDING

_RATIONAL_DIGITS = 60
"""A fraction is exact, and is credited with this many digits."""

_LEAST_ROUNDING = 1e-140
"""Keeps the square of a rounding error within the range of doubles."""

_SAFE_EXPONENT = 1000
"""Of two: below it, neither a mantissa nor its product with that power leaves the doubles."""

_DIGITS_PER_BIT = math.log10(2)


@dataclass(frozen=True)
class Numbers:
    doubles: np.ndarray
    precise: np.ndarray | None = None
    rounding: float = DOUBLE_ROUNDING
    """Relative size of the last digit."""


def real_parts(array: np.ndarray, name: str) -> list[Numbers]:
    """The numbers in `array`: one part if they are real, two if complex. Missing ones are NaN."""
    if array.dtype.kind in "iuf":
        return [_from_machine(array)]
    if array.dtype.kind == "c":
        parts = [array.real, array.imag] if array.imag.any() else [array.real]
        return [_from_machine(part) for part in parts]
    if array.dtype.kind not in "OUS":
        raise ODEError(f"{name} holds {array.dtype} values: give numbers or GVars")
    items = array.astype(str).astype(object) if array.dtype.kind == "S" else array.astype(object)
    one_of_each_type = dict(zip(map(type, items.flat), items.flat)).values()
    if not any(map(_is_complex, one_of_each_type)):
        return [_from_objects(items, name)]
    real = np.frompyfunc(lambda x: x.real if _is_complex(x) else x, 1, 1)(items)
    imaginary = np.frompyfunc(lambda x: x.imag if _is_complex(x) else 0.0, 1, 1)(items)
    both = [_from_objects(real, name), _from_objects(imaginary, name)]
    return both if both[1].doubles.any() else both[:1]


def _is_complex(item: Any) -> bool:
    return isinstance(item, complex | np.complexfloating) or type(item).__name__ == "mpc"


def _from_machine(array: np.ndarray) -> Numbers:
    rounding = float(np.finfo(array.dtype).eps) / 2 if array.dtype.kind == "f" else DOUBLE_ROUNDING
    precise = array.astype(object) if rounding < DOUBLE_ROUNDING else None
    return Numbers(np.asarray(array, dtype=float), precise, rounding)


def _from_objects(items: np.ndarray, name: str) -> Numbers:
    doubles = np.empty(items.size)
    for position, item in enumerate(items.flat):
        try:
            doubles[position] = _double(item)
        except (TypeError, ValueError, OverflowError):
            where = tuple(int(i) for i in np.unravel_index(position, items.shape))
            raise ODEError(
                f"{name} holds {item!r:.40} at {list(where)}, which is not a number: give "
                "numbers throughout, or a 1-d array of GVars"
            ) from None
    if all(item is None or isinstance(item, float) for item in items.flat):
        return Numbers(doubles.reshape(items.shape))
    digits = max(map(_digits, items.flat))
    if digits > MAX_DIGITS:
        raise ODEError(f"a number has more than the limit of {MAX_DIGITS} digits: round the data")
    rounding = min(max(10.0**-digits, _LEAST_ROUNDING), DOUBLE_ROUNDING)
    return Numbers(doubles.reshape(items.shape), items, rounding)


def _double(item: Any) -> float:
    if (parts := binary_parts(item)) is not None:
        # Several times faster than mpmath's own conversion.
        negative, mantissa, exponent, bits = parts
        if 0 < bits < _SAFE_EXPONENT and abs(exponent + bits) < _SAFE_EXPONENT:
            return math.ldexp(-int(mantissa) if negative else int(mantissa), exponent)
    return math.nan if item is None else float(item)


def _digits(item: Any) -> float:
    """The decimal digits after the leading one. A round number shows fewer than it has."""
    if (parts := binary_parts(item)) is not None:
        return parts[3] * _DIGITS_PER_BIT
    if isinstance(item, str | Decimal):
        return len(Decimal(item).as_tuple().digits) - 1
    return _RATIONAL_DIGITS if isinstance(item, Fraction) else 0
