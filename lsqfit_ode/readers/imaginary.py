"""Imaginary parts in columns of their own, which no header names."""

import numpy as np

from ..data.axis_guess import INSPECTED, LONG_AXIS
from ..exceptions import ODEError
from ..ode.tolerances import TINY
from .request import Request, option

OTHER_CORRELATOR = 0.5
"""Relative difference of two means, significant too, beyond which they are not of one correlator.
Approximate solves differ from exact ones by far less."""

JUMP, JUMP_OVER_NEIGHBOURS = 1.0, 2.0
"""A step in log |C| in the middle of a row, and its ratio to the largest step near it, from which
the second half is no continuation of the first."""

CLEAR_SIGNAL, NO_SIGNAL = 3.0, 5.0
"""A column has a clear signal if its mean exceeds the first of these times the scatter of its
entries, and none if the mean is within the second of these times its own error."""

_HALVES, _PAIRS = "halves", "pairs"


def require_real_columns(numbers: np.ndarray, roles: list[str], along: str) -> None:
    """Ask where half of the value columns look like imaginary parts. `numbers` are those columns,
    and `along` is what they would otherwise count: "times" or "configurations"."""
    form, count = _form(numbers, along), numbers.shape[1]
    if form is None:
        return
    start = "".join(f"{role}," for role in roles[: roles.index("value")])
    half = count // 2
    parts = f"value*{half},imag*{half}" if form == _HALVES else f"value+imag*{half}"
    which = f"the last {half} columns" if form == _HALVES else "the columns by turns real and"
    raise ODEError(
        f"are {which} imaginary parts? Give {option('fields', start + parts)} if so, or "
        f"{option('fields', f'{start}value*{count}')} if all {count} are {along}"
    )


def question_times(key: str, samples: np.ndarray, request: Request) -> None:
    """Only a warning, for rows whose format leaves no doubt about what they are meant to be."""
    if request.fields or samples.dtype.kind != "f" or samples.ndim != 2:
        return
    if _form(samples, "times") is not None:
        request.warnings.append(
            f"half of the {samples.shape[1]} time slices of {key!r} look like imaginary parts: "
            "if they are, name the columns with fields (--fields), as in 'value*8,imag*8'"
        )


def _form(numbers: np.ndarray, along: str) -> str | None:
    numbers, count = numbers[:INSPECTED], numbers.shape[1]
    if count % 2 or count < 4 or not np.isfinite(numbers).all() or not numbers.any():
        return None
    with np.errstate(all="ignore"):
        scaled = numbers / abs(numbers).max()
        return _among_times(scaled) if along == "times" else _among_samples(scaled)


def _among_samples(numbers: np.ndarray) -> str | None:
    """Where the signal is largest, the two halves are far apart for samples of one correlator."""
    peak = numbers[np.argmax(abs(numbers).sum(axis=1))]
    for form, (real, other) in ((_HALVES, np.split(peak, 2)), (_PAIRS, (peak[::2], peak[1::2]))):
        gap = abs(real.mean() - other.mean())
        scatter = np.sqrt(real.var(ddof=1) + other.var(ddof=1))
        large = OTHER_CORRELATOR * abs(real.mean())
        if len(real) >= LONG_AXIS:  # enough to know their scatter
            large = min(large, CLEAR_SIGNAL * scatter)
        if gap > max(large, NO_SIGNAL * scatter / np.sqrt(len(real))):
            return form
    return None


def _among_times(numbers: np.ndarray) -> str | None:
    """A correlator neither jumps nor loses all its signal from one slice to the next."""
    half = numbers.shape[1] // 2
    if half < 4 or len(numbers) < 2:
        return None
    steps = abs(np.diff(np.log((numbers**2).mean(axis=0) + TINY))) / 2
    near = np.delete(steps[half - 4 : half + 3], 3)
    if steps[half - 1] > max(JUMP, JUMP_OVER_NEIGHBOURS * near.max()):
        return _HALVES
    if len(numbers) < LONG_AXIS:
        return None
    means, scatter = abs(numbers.mean(axis=0)), numbers.std(axis=0, ddof=1)
    clear = means > CLEAR_SIGNAL * scatter
    none = means <= NO_SIGNAL * scatter / np.sqrt(len(numbers))
    if clear[half - 2 : half].all() and (none & ~clear)[half:].all():
        return _HALVES
    return _PAIRS if clear[:6:2].all() and (none & ~clear)[1::2].all() else None
