"""Complex GVars as their real and imaginary parts, since gvar has no complex numbers."""

from collections.abc import Mapping
from typing import Any

import gvar as gv
import numpy as np

from ..undocumented import count_as_array


class ComplexParts(dict[str, Any]):
    """`{"real": …, "imag": …}`, with the slices and the arithmetic of a complex array."""

    # NumPy then leaves an array on the left to the reflected operators below.
    __array_ufunc__ = None

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str):
            return super().__getitem__(index)
        return _of(self["real"][index], self["imag"][index])

    def __add__(self, other: Any) -> "ComplexParts":
        real, imag = _parts(other)
        return _of(self["real"] + real, self["imag"] + imag)

    def __mul__(self, other: Any) -> "ComplexParts":
        (a, b), (c, d) = _parts(self), _parts(other)
        return _of(a * c - b * d, a * d + b * c)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "ComplexParts":
        return self * -1

    def __sub__(self, other: Any) -> "ComplexParts":
        return self + -_of(*_parts(other))

    def __rsub__(self, other: Any) -> "ComplexParts":
        return -self + other

    def __truediv__(self, other: Any) -> "ComplexParts":
        return self * _inverse(other)

    def __rtruediv__(self, other: Any) -> "ComplexParts":
        return _inverse(self) * other

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def _remove_gvars(self, gvlist: list[Any]) -> dict[Any, Any]:
        """gvar's hook for `gvar.dump`, which then writes a plain dictionary."""
        return gv.remove_gvars(dict(self), gvlist)


count_as_array(ComplexParts)


def _of(real: Any, imag: Any) -> ComplexParts:
    return ComplexParts(real=real, imag=imag)


def _parts(value: Any) -> tuple[Any, Any]:
    if isinstance(value, Mapping):
        return value["real"], value["imag"]
    if np.iscomplexobj(value):
        return np.real(value), np.imag(value)
    return value, 0.0


def _inverse(value: Any) -> ComplexParts:
    real, imag = _parts(value)
    norm = real**2 + imag**2
    return _of(real / norm, -imag / norm)
