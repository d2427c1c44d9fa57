"""The difference operator that annihilates known states, and its effect on the other ones.

With S f(t) = f(t + h) + f(t - h), it is the product of S - w over the roots w = ±2 cosh(M h): the
polynomial Q of the appendix of arXiv:1907.09926, where w = z + 2. All here works alike on doubles,
GVars and numbers with more digits.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .basis import Term


class KnownState(NamedTuple):
    mass: Any
    oscillating: bool = False
    frequency: Any = None
    """Only a complex pair has one."""


def stencil_of(
    states: Sequence[KnownState], step: float, convert: Callable[[Any], Any]
) -> np.ndarray:
    """Return the weights of f(t - n h), …, f(t + n h), where n is the number of roots.

    `convert` gives each mass and frequency the type of number in which to compute.
    """
    stencil = np.ones(1)
    for mass, oscillating, frequency in states:
        root = 2 * _sign(oscillating, step) * np.cosh(convert(mass) * step)
        factor = [1, -root, 1]
        if frequency is not None:
            # This is the product of the factors for M + iω and M - iω.
            turn = 2 * np.cos(convert(frequency) * step)
            factor = [1, -root * turn, root**2 + turn**2 - 2, -root * turn, 1]
        stencil = np.convolve(stencil, factor)
    return stencil


def applied(stencil: np.ndarray, values: np.ndarray) -> Any:
    """Apply it along the last axis, which loses the slices that the stencil reaches beyond."""
    length = values.shape[-1] - len(stencil) + 1
    return sum(values[..., i : i + length] * weight for i, weight in enumerate(stencil))


def original_coefficients(
    stencil: np.ndarray,
    step: float,
    term: Term,
    mass: np.ndarray,
    frequency: np.ndarray,
    filtered: np.ndarray,
) -> np.ndarray:
    """Return the coefficients (... × channel × column) that the stencil turns into `filtered`.

    The mass and the frequency are ... × 1 × 1. The stencil only mixes the columns of a term, as
    `Basis` has them, with each other. So it is enough that the two signals agree at as many times
    as there are columns.
    """
    reach = len(stencil) // 2
    times = step * np.arange(-reach, term.width + reach)
    powers = np.vander(times, term.multiplicity, increasing=True).T
    columns = _sign(term.oscillating, times) * powers * np.exp(-mass * times)
    if term.pair:
        waves = np.cos(frequency * times), np.sin(frequency * times) / frequency
        columns = np.concatenate([columns * wave for wave in waves], axis=-2)
    return _solved(applied(stencil, columns), filtered @ columns[..., reach:-reach])


def _solved(square: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve x @ square = right by Gauss-Jordan elimination, since LAPACK takes only doubles."""
    size = square.shape[-1]
    table = np.concatenate([square, right], axis=-2)
    for k in range(size):
        pivot_row = table[..., [k], :]
        column = table[..., [k]] / pivot_row[..., [k]]
        table -= column * pivot_row
        table[..., [k]] = column
    return table[..., size:, :]


def _sign(oscillating: bool, times: Any) -> Any:
    return (-1) ** (oscillating * np.rint(times))
