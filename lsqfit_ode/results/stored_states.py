"""Between the flat arrays of `Model` and the stored form, which has an entry for each state."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..core.axis import BACKWARD, OSCILLATING
from ..core.basis import Term
from ..undocumented import binary_parts, exact_mpf


def kind_of(term: Term) -> dict[str, Any]:
    return {
        "oscillating": term.oscillating,
        "backward": term.backward,
        "multiplicity": int(term.multiplicity),
        "pair": bool(term.pair),
        "constant": bool(term.constant),
    }


def term_of(state: Mapping[str, Any]) -> Term:
    family = OSCILLATING * state["oscillating"] + BACKWARD * state["backward"]
    return Term(family, state["multiplicity"], state["pair"], state["constant"])


def by_state(terms: Sequence[Term], results: np.ndarray) -> list[dict[str, Any]]:
    """Events, if any, stay along the first axis."""
    count, starts = len(terms), np.cumsum([0] + [term.width for term in terms])
    coefficients = results[..., 2 * count :].reshape(*results.shape[:-1], -1, starts[-1])
    return [
        {
            "mass": results[..., index].tolist(),
            "frequency": results[..., count + index].tolist(),
            "coefficients": coefficients[..., starts[index] : starts[index + 1]].tolist(),
        }
        for index in range(count)
    ]


def flattened(
    terms: Sequence[Term], series: int, states: Sequence[Mapping[str, Any]], dtype: type
) -> np.ndarray:
    """The inverse of `by_state`."""
    numbers = [state[name] for name in ("mass", "frequency") for state in states]
    leading: np.ndarray = np.moveaxis(np.array(numbers, dtype), 0, -1)
    blocks: list[np.ndarray] = [np.array(state["coefficients"], dtype) for state in states]
    if any(block.shape[-2:] != (series, term.width) for block, term in zip(blocks, terms)):
        raise ValueError("its coefficients do not match its states")
    coefficients = np.concatenate(blocks, axis=-1).reshape(*leading.shape[:-1], -1)
    return np.concatenate([leading, coefficients], axis=-1)


def hexadecimal(numbers: np.ndarray) -> np.ndarray:
    """mpmath numbers as exact text in the notation of C and of `float.hex`: "-0x1abp-12"."""

    def spell(number: Any) -> str:
        if number != number or abs(number) == np.inf:
            return str(float(number))
        negative, mantissa, exponent, _ = binary_parts(number) or (0, 0, 0, 0)
        return f"{'-' * negative}0x{int(mantissa):x}p{int(exponent)}"

    return np.vectorize(spell, otypes=[object])(numbers)


def mpmath_numbers(spelt: np.ndarray) -> np.ndarray:
    """The inverse of `hexadecimal`, whatever mpmath's precision is set to."""
    import mpmath

    def parse(text: str) -> Any:
        if "p" not in text:
            return mpmath.mpf(float(text))
        mantissa, exponent = text.split("p")
        return exact_mpf(int(mantissa, 16), int(exponent))

    return np.vectorize(parse, otypes=[object])(spelt)
