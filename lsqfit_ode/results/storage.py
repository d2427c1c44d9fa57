"""Results as plain values and GVars, for `gvar.dump`. docs/storage.md describes the format."""

from collections.abc import Mapping, Sequence
from itertools import repeat
from typing import Any

import gvar as gv
import numpy as np

from ..data.measurements import nest
from ..exceptions import WarningText, code_of
from ..ode.axis import BACKWARD, OSCILLATING, Axis
from ..ode.basis import Term
from ..ode.model import StateTable
from ..ode.roots import Discarded
from ..options import member_at, plain
from ..undocumented import binary_parts, exact_mpf
from .description import Description
from .matrix_form import MatrixForm

_SCALARS = (
    *("order", "chi2", "dof", "Q", "refined", "noise_free", "weights", "errors"),
    *("svdcut", "covariance", "binsize", "nconf", "digits", "condition_numbers"),
)
_NUMBERS = ("mass", "frequency", "coefficients")
_FLAGS = ("pair", "constant", "thermal")

_KIND = ("oscillating", "backward", "multiplicity", *_FLAGS)


def states_to_plain(
    d: Description, results: np.ndarray, data: Any, **attached: Any
) -> dict[str, Any]:
    """Each state also gets its share of the `attached` results, unless they are None."""
    axis, form = d.axis, d.form
    states = _by_state(d, results)
    for state, term in zip(states, d.terms):
        state |= {name: plain(getattr(term, name)) for name in _KIND}
    for name, further in attached.items():
        if further is not None:
            for state, numbers in zip(states, _by_state(d, further)):
                state[name] = numbers
    return {
        "states": states,
        "correlators": [
            {
                "key": list(path),
                "series": int(d.channel_of[i]),
                "combination": (d.combinations or {}).get(i),
                "tmin": d.tmin[i],
                "tmax": d.tmax[i],
                "times": d.data_times[i].tolist(),
                "values": [] if data is None else member_at(data, path).tolist(),
            }
            for i, path in enumerate(d.paths)
        ],
        "series": [
            {
                "tp": float(axis.period[i]) or None,
                "times": axis.time[member].tolist(),
                "sources": None if d.pairs is None else d.pairs[i].tolist(),
                "multiplicity": axis.multiplicity and axis.multiplicity[i],
            }
            for i, member in enumerate(axis.members)
        ],
        "srcs": d.srcs and plain(list(d.srcs)),
        "matrix": form
        and {
            "positions": list(map(list, form.positions)),
            "phases": list(form.phases),
            "complex": bool(form.is_complex),
        },
        "step": float(axis.step),
        "symmetric": not axis.two_sided,
        **{name: plain(getattr(d, name)) for name in _SCALARS},
        "discarded": [plain(root._to_plain()) for root in d.discarded],
        "notes": list(d.notes),
        "warnings": list(map(str, d.warnings)),
        "warning_codes": list(map(code_of, d.warnings)),
    }


def states_from_plain(stored: Mapping[str, Any]) -> tuple[Description, np.ndarray, Any]:
    def of(rows: str, name: str) -> tuple[Any, ...]:
        return tuple(row[name] for row in stored[rows])

    results, start = _joined(stored, stored["states"], object), attached(stored, "start", float)
    times, srcs, form = of("series", "times"), stored["srcs"], stored.get("matrix")
    description = Description(
        terms=tuple(map(term_of, stored["states"])),
        axis=Axis(
            np.repeat(range(len(times)), list(map(len, times))),
            np.concatenate(times),
            np.array([tp or 0.0 for tp in of("series", "tp")]),
            stored["step"],
            not stored["symmetric"],
            multiplicity=stored["series"][0].get("multiplicity") and of("series", "multiplicity"),
        ),
        paths=tuple(map(tuple, of("correlators", "key"))),
        channel_of=of("correlators", "series"),
        data_times=tuple(map(np.array, of("correlators", "times"))),
        tmin=of("correlators", "tmin"),
        tmax=of("correlators", "tmax"),
        srcs=srcs and tuple(srcs),
        pairs=np.array(of("series", "sources")) if srcs and not form else None,
        form=form and MatrixForm(form["positions"], form["phases"], form["complex"]),
        start=gv.mean(results) if start is None else start,
        discarded=tuple(map(Discarded._from_plain, stored["discarded"])),
        warnings=tuple(
            map(WarningText, stored["warnings"], stored.get("warning_codes") or repeat(""))
        ),
        notes=tuple(stored.get("notes", ())),
        combinations={
            i: factors
            for i, one in enumerate(stored["correlators"])
            if (factors := one.get("combination"))
        },
        **{name: stored[name] for name in _SCALARS},
    )
    data = [np.array(values, object) for values in of("correlators", "values")]
    return description, results, nest(description.paths, data)


def attached(stored: Mapping[str, Any], name: str, dtype: type) -> np.ndarray | None:
    if name not in stored["states"][0]:
        return None
    return _joined(stored, [state[name] for state in stored["states"]], dtype)


def term_of(state: Mapping[str, Any]) -> Term:
    family = OSCILLATING * state["oscillating"] + BACKWARD * state["backward"]
    return Term(family, state["multiplicity"], *(state.get(flag, False) for flag in _FLAGS))


def _by_state(description: Description, results: np.ndarray) -> list[dict[str, Any]]:
    """mpmath numbers become text, since gvar cannot dump them."""
    if results.dtype == object and any(map(binary_parts, results.flat)):
        results = np.vectorize(_hexadecimal, otypes=[object])(results)
    table = StateTable(description.terms, results)
    return [
        plain(dict(zip(_NUMBERS, (table.masses[..., i], table.frequencies[..., i], table.of(i)))))
        for i in range(len(table.terms))
    ]


def _joined(stored: Mapping[str, Any], states: Sequence[Any], dtype: type) -> np.ndarray:
    """This undoes `_by_state`."""
    terms = list(map(term_of, stored["states"]))
    numbers: list[Any] = [[np.array(s[name], dtype) for s in states] for name in _NUMBERS]
    masses, frequencies, blocks = numbers
    if [block.shape[-2:] for block in blocks] != [(len(stored["series"]), t.width) for t in terms]:
        raise ValueError("its coefficients do not match its states")
    flat = StateTable.join(terms, np.stack(masses, -1), np.stack(frequencies, -1), blocks).flat
    return np.vectorize(_precise, otypes=[object])(flat) if isinstance(flat.flat[0], str) else flat


def _hexadecimal(number: Any) -> str:
    """Spell an mpmath number exactly, in the notation of C and of `float.hex`: "-0x1abp-12"."""
    if number != number or abs(number) == np.inf:
        return str(float(number))
    negative, mantissa, exponent, _ = binary_parts(number) or (0, 0, 0, 0)
    return f"{'-' * negative}0x{int(mantissa):x}p{int(exponent)}"


def _precise(text: str) -> Any:
    """This undoes `_hexadecimal`, whatever mpmath's precision is set to."""
    import mpmath

    if "p" not in text:
        return mpmath.mpf(float(text))
    mantissa, exponent = text.split("p")
    return exact_mpf(int(mantissa, 16), int(exponent))
