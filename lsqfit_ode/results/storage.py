"""A spectrum as plain values and GVars, for `gvar.dump`. docs/storage.md describes the format."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..core.axis import BACKWARD, OSCILLATING, Axis
from ..core.basis import Term
from ..core.roots import Discarded
from ..exceptions import ODEError
from .description import Description

FORMAT = 1

_SETTINGS = (
    *("order", "chi2", "dof", "Q", "weights", "errors", "svdcut", "neighbours"),
    *("binsize", "nconf", "digits", "noise_free", "refined"),
)


@dataclass(frozen=True)
class Contents:
    """The arrays of a spectrum. All but the data are laid out as in `Model`."""

    results: np.ndarray
    fitted: np.ndarray
    """The same, but for filtered data with the amplitudes that the filter left."""
    events: np.ndarray | None = None
    precise: np.ndarray | None = None
    precise_events: np.ndarray | None = None


def to_plain(
    description: Description, contents: Contents, points: np.ndarray, data: Any
) -> dict[str, Any]:
    d, axis = description, description.axis
    arrays = {field.name: getattr(contents, field.name) for field in fields(contents)}
    for name in ("precise", "precise_events"):
        arrays[name] = _binary_fractions(arrays[name])
    return {
        "format": FORMAT,
        **{name: _plain(getattr(d, name)) for name in _SETTINGS},
        **{name: _plain(array) for name, array in arrays.items()},
        "terms": [
            {
                "oscillating": term.oscillating,
                "backward": term.backward,
                "multiplicity": int(term.multiplicity),
                "pair": bool(term.pair),
                "constant": bool(term.constant),
            }
            for term in d.terms
        ],
        "members": [
            {"path": list(path), "channel": int(channel), "tmin": tmin, "tmax": tmax}
            for path, channel, tmin, tmax in zip(d.paths, d.channel_of, d.tmin, d.tmax)
        ],
        "channels": [
            {"tp": float(period), "times": axis.time[member].tolist()}
            for period, member in zip(axis.period, axis.members)
        ],
        "step": axis.step,
        "two_sided": bool(axis.two_sided),
        "srcs": None if d.srcs is None else list(d.srcs),
        "pairs": None if d.pairs is None else d.pairs.tolist(),
        "start": d.start.tolist(),
        "condition": None if d.condition is None else list(d.condition),
        "discarded": [[root.root, root.mass, root.reason] for root in d.discarded],
        "warnings": list(d.warnings),
        "points": points.copy(),
        "data": _plain(data),
    }


def from_plain(stored: Any) -> tuple[Description, Contents, np.ndarray, Any]:
    if not isinstance(stored, Mapping) or "format" not in stored:
        raise ODEError("this is no stored spectrum: pass what Spectrum.to_dict() returned")
    if stored["format"] != FORMAT:
        raise ODEError(
            f"the spectrum is stored in format {stored['format']!r}, and this release reads "
            f"format {FORMAT}: upgrade lsqfit_ode"
        )
    try:
        contents = Contents(
            np.array(stored["results"], object),
            np.array(stored["fitted"], object),
            None if stored["events"] is None else np.array(stored["events"], float),
            _mpmath_numbers(stored["precise"]),
            _mpmath_numbers(stored["precise_events"]),
        )
        description = _description(stored)
        if contents.results.shape != description.start.shape:
            raise ValueError("its results do not match its terms")
        return description, contents, np.array(stored["points"], object), stored["data"]
    except (KeyError, TypeError, ValueError) as error:
        raise ODEError(
            f"the stored spectrum is incomplete ({error}): load the file as gvar.dump wrote it"
        ) from error


def _description(stored: Mapping[str, Any]) -> Description:
    channels, members = stored["channels"], stored["members"]
    axis = Axis(
        np.repeat(np.arange(len(channels)), [len(channel["times"]) for channel in channels]),
        np.concatenate([channel["times"] for channel in channels]),
        np.array([channel["tp"] for channel in channels]),
        stored["step"],
        stored["two_sided"],
    )
    return Description(
        terms=tuple(
            Term(
                OSCILLATING * term["oscillating"] + BACKWARD * term["backward"],
                term["multiplicity"],
                term["pair"],
                term["constant"],
            )
            for term in stored["terms"]
        ),
        axis=axis,
        paths=tuple(tuple(member["path"]) for member in members),
        channel_of=tuple(member["channel"] for member in members),
        tmin=tuple(member["tmin"] for member in members),
        tmax=tuple(member["tmax"] for member in members),
        srcs=None if stored["srcs"] is None else tuple(stored["srcs"]),
        pairs=None if stored["pairs"] is None else np.array(stored["pairs"]),
        start=np.array(stored["start"]),
        condition=None if stored["condition"] is None else tuple(stored["condition"]),
        discarded=tuple(Discarded(*root) for root in stored["discarded"]),
        warnings=tuple(stored["warnings"]),
        **{name: stored[name] for name in _SETTINGS},
    )


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(member) for key, member in value.items()}
    if isinstance(value, np.ndarray):
        return np.array(value, subok=False)
    return value.item() if isinstance(value, np.generic) else value


def _binary_fractions(numbers: np.ndarray | None) -> Any:
    """mpmath numbers as the exact text "mantissa p exponent", both in hexadecimal."""
    if numbers is None:
        return None

    def spell(number: Any) -> str:
        negative, mantissa, exponent, _ = number._mpf_
        return "nan" if number != number else f"{'-' * negative}{int(mantissa):x}p{int(exponent):x}"

    return np.vectorize(spell, otypes=[object])(numbers).tolist()


def _mpmath_numbers(spelt: Any) -> np.ndarray | None:
    if spelt is None:
        return None
    import mpmath

    def parse(text: str) -> Any:
        if text == "nan":
            return mpmath.nan
        return mpmath.mp.make_mpf(mpmath.libmp.from_man_exp(*(int(x, 16) for x in text.split("p"))))

    return np.vectorize(parse, otypes=[object])(np.array(spelt, object))
