"""The choice of arithmetic. python-flint is loaded only when digits are asked for."""

from collections.abc import Iterator
from contextlib import contextmanager

from .arithmetic import Arithmetic


@contextmanager
def arithmetic_with(digits: int | None) -> Iterator[Arithmetic]:
    """Doubles for None, and otherwise that many decimal digits."""
    if digits is None:
        yield Arithmetic()
        return
    from .multiprecision import working_precision

    with working_precision(digits) as arithmetic:
        yield arithmetic
