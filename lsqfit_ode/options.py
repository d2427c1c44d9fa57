"""The options that every analysis shares, checked once."""

import difflib
import math
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, TypedDict

import numpy as np

from .exceptions import ODEError, UnknownOption
from .limits import MAX_DIGITS, MAX_EVENTS, MAX_ORDER

WEIGHTS = ("residual", "diagonal", "derivative", "covariance")
RESAMPLINGS = ("jackknife", "bootstrap")
PER_CORRELATOR = ("tp", "tmin", "tmax", "tdata", "multiplicity")

_OWN_OPTIONS = {
    "model_average and three_point": "hidden_states prior_width extra_states positive like "
    "gap spacing",
    "model_average": "method",
    "three_point": "source sink separations margin",
    "gevp": "t0 ts shift",
    "scan": "tmins orders",
    "bounds": "threshold count sigmas",
}

Check = tuple[Callable[[Any], bool], str]

Path = tuple[Hashable, ...]
"""A real correlator sits in the input at (), (key,), ("real",) or (key, "imag")."""
Time = float | Mapping[Any, float | None] | None
Multiplicity = int | Mapping[Any, int | None] | None
Period = float | str | Mapping[Any, float | str | None] | None


class Keywords(TypedDict, total=False):
    """Editors read the keywords from this. `lsqfit_ode.initial_fit` gives their meaning."""

    tp: Period
    symmetric: bool | None
    tdata: Any
    tmin: Time
    tmax: Time
    order: int | None
    weights: str
    resampled: str | None
    errors: str | None
    seed: int
    nboot: int
    binsize: int | None
    nconf: int | None
    svdcut: float | str | None
    digits: int | None
    delta_r: float | None
    delta_i: float | None
    amplitude_derivatives: bool
    condition: bool
    srcs: Sequence[Any] | None
    keyfmt: str
    oscillating: bool | None
    tsrc: Any
    axes: str | None
    snks: Sequence[Any] | None
    thermal: bool | None
    multiplicity: Multiplicity


@dataclass(frozen=True)
class Options:
    """See `lsqfit_ode.initial_fit` for the meaning of each field."""

    tp: Period = "auto"
    symmetric: bool | None = None
    tdata: Any = None
    tmin: Time = None
    tmax: Time = None
    order: int | None = None
    weights: str = "residual"
    resampled: str | None = None
    errors: str | None = None
    seed: int = 0
    nboot: int = 1000
    binsize: int | None = None
    nconf: int | None = None
    svdcut: float | str | None = "auto"
    digits: int | None = None
    delta_r: float | None = None
    delta_i: float | None = None
    amplitude_derivatives: bool = False
    condition: bool = False
    srcs: Sequence[Any] | None = None
    keyfmt: str = "{s1}{s2}"
    oscillating: bool | None = None
    tsrc: Any = None
    axes: str | None = None
    snks: Sequence[Any] | None = None
    thermal: bool | None = None
    multiplicity: Multiplicity = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """Pick the options from all the arguments of a public function."""
        return cls(**{name: arguments[name] for name in arguments if name in NAMES})

    def __post_init__(self) -> None:
        for names, (is_valid, advice) in _VALID.items():
            for name in names.split():
                given = getattr(self, name)
                # A default is valid, and most options have theirs.
                if given is getattr(Options, name):
                    continue
                for value in values_of(given) if name in PER_CORRELATOR else [given]:
                    if not is_valid(value):
                        raise ODEError(f"{name}={value!r} {advice}")
        if self.resampled and self.errors not in (None, "linear", self.resampled):
            raise ODEError(
                f"errors={self.errors!r} needs configurations, but the rows are "
                f"{self.resampled} events: leave errors out"
            )
        if self.resampled and self.binsize not in (None, 1):
            raise ODEError(
                "resampled events cannot be binned: leave binsize out, or give the configurations"
            )

    @property
    def error_method(self) -> str:
        return self.errors or self.resampled or "linear"

    @property
    def double_poles(self) -> bool:
        """The user has declared double poles in some correlator."""
        return 2 in values_of(self.multiplicity)

    def given(self) -> dict[str, Any]:
        """Return the options that differ from their defaults, as plain values."""
        return {name: plain(getattr(self, name)) for name in self.given_among(NAMES)}

    def given_among(self, names: Iterable[str]) -> list[str]:
        """Return those of these options that differ from their defaults."""
        return [name for name in names if plain(getattr(self, name)) != getattr(Options, name)]

    def for_member(self, name: str, path: Path) -> Any:
        """Return the value that an option has for the correlator at `path`."""
        return member_at(getattr(self, name), path, getattr(Options, name))

    def check_keys(self, keys: Sequence[Hashable]) -> None:
        for name in PER_CORRELATOR:
            require_keys(name, getattr(self, name), keys)


NAMES = tuple(field.name for field in fields(Options))


def require_known(keywords: Collection[str], known: Sequence[str]) -> None:
    for name in keywords:
        if name in known:
            continue
        homes = [home for home, names in _OWN_OPTIONS.items() if name in names.split()]
        if homes or name in NAMES:
            hint = f"it belongs to {(homes or ['initial_fit'])[0]}, so leave it out"
        elif close := difflib.get_close_matches(name, known, n=1):
            hint = f"did you mean {close[0]}?"
        else:
            hint = f"use {', '.join(known)}"
        raise UnknownOption(f"there is no option {name!r} here: {hint}")


def plain(value: Any) -> Any:
    """Copy into Python's own types, which the caller cannot change and a dump need not name."""
    if isinstance(value, Mapping):
        return {key: plain(member) for key, member in value.items()}
    if isinstance(value, tuple):
        return tuple(map(plain, value))
    if isinstance(value, list | range):
        return list(map(plain, value))
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def mapped(function: Callable[[Any], Any], nested: Any) -> Any:
    """Apply the function to each member of nested mappings, or to a single value."""
    if isinstance(nested, Mapping):
        return {key: mapped(function, member) for key, member in nested.items()}
    return function(nested)


def leaves_of(nested: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Yield each member of nested mappings with its keys. This undoes `nest`."""
    if isinstance(nested, Mapping):
        for key in nested:
            yield from leaves_of(nested[key], (*path, key))
    else:
        yield path, nested


def values_of(nested: Any) -> list[Any]:
    return [value for _, value in leaves_of(nested)]


def member_at(nested: Any, path: Path, default: Any = None) -> Any:
    """Return one member of what is arranged like the input. A single value holds for all."""
    for key in path:
        if isinstance(nested, Mapping):
            nested = nested.get(key, default)
    return nested


def require_keys(name: str, value: Any, keys: Sequence[Hashable]) -> None:
    """Refuse a setting by key that names no correlator."""
    unknown = [key for key in value if key not in keys] if isinstance(value, Mapping) else None
    if unknown or (unknown == [] and not keys):
        raise ODEError(
            f"{name} names {unknown}, but the data has the keys {list(keys)}: use those keys, or "
            "one value for all"
        )


def is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_finite_number(value: Any) -> bool:
    try:
        return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    except OverflowError:
        return False


def _is_among(value: Any, *words: str | None) -> bool:
    return isinstance(value, str | None) and value in words


def _choice(*words: str | None) -> Check:
    return lambda value: _is_among(value, *words), f"is not valid: choose from {words}"


def _integer(low: int, high: float = math.inf) -> Check:
    span = f"from {low} to the limit of {high}" if high < math.inf else f"of {low} or more"
    return lambda n: is_integer(n) and low <= n <= high, f"is out of range: give an integer {span}"


_VALID: dict[str, Check] = {
    "weights": _choice(*WEIGHTS),
    "resampled": _choice(None, *RESAMPLINGS),
    "errors": _choice(None, "linear", *RESAMPLINGS),
    "order": _integer(1, MAX_ORDER),
    "digits": _integer(15, MAX_DIGITS),
    "binsize": _integer(1),
    "nconf": _integer(3),
    "nboot": _integer(10, MAX_EVENTS),
    "seed": _integer(0),
    "symmetric oscillating thermal": (
        lambda flag: isinstance(flag, bool | np.bool_),
        "is not valid: give True, False or None",
    ),
    "amplitude_derivatives condition": (
        lambda flag: isinstance(flag, bool | np.bool_),
        "is not valid: give True or False",
    ),
    "srcs snks": (
        lambda names: isinstance(names, Collection) and not isinstance(names, set),
        "is not valid: give a list of operators, in order",
    ),
    "tp": (
        lambda tp: _is_among(tp, None, "auto") or (is_finite_number(tp) and tp != 0),
        "is not valid: give T if the correlator is periodic, -T if antiperiodic, None if it has no "
        "backward signal, or 'auto'",
    ),
    "tmin tmax": (
        lambda t: t is None or is_finite_number(t),
        "is not a time: give a number or None",
    ),
    "multiplicity": (
        lambda n: n is None or (is_integer(n) and n in (1, 2)),
        "is not valid: give 2 for double poles, 1 for simple ones, or a mapping of these by key",
    ),
    "delta_r delta_i": (
        lambda delta: is_finite_number(delta) and delta >= 0,
        "is not valid: give a number, zero or above",
    ),
    "svdcut": (
        lambda cut: _is_among(cut, None, "auto") or (is_finite_number(cut) and abs(cut) < 1),
        "is not valid: give 'auto', None or a number below 1",
    ),
}
"""Each option has a test of its value, and words for one that fails it."""
