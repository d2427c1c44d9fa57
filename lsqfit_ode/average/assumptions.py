"""What averages and matrix elements assume of the states that the data does not resolve."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from ..options import is_finite_number, is_integer, mapped, plain

METHODS = ("towers", "windows")

NAMES = ("gap", "spacing", "hidden_states", "prior_width", "extra_states", "positive")
"""These options state assumptions."""

GIVEN_WIDTH = 0.1
"""A gap or a spacing that the user gives without an error gets this relative one."""

LIMITS = {"hidden_states": (0, 1), "prior_width": (0.01, 5), "extra_states": (0, 12)}
"""Beyond these a prior is a constraint, or spans more than doubles can hold."""

MeanAndError = tuple[float, float]


@dataclass(frozen=True)
class Assumptions:
    """`lsqfit_ode.model_average` gives the meaning of the fields, and `checked` makes one."""

    gap: MeanAndError | None = None
    spacing: MeanAndError | None = None
    hidden_states: float | None = None
    """None leaves it to the analysis, whose result holds the value that it took."""
    prior_width: float = 1.0
    extra_states: int = 4
    positive: bool | Mapping[Any, Any] | None = None
    like: Any = None
    """The unresolved states resemble those of this average."""
    optimised: bool = False
    """The data is an optimised correlator. Its eigenvector removes the nearer states and amplifies
    heavy ones, so its first gap counts as seen however wide it is."""
    from_matrix: float | None = None
    """The other levels of a matrix suggest this first gap for an optimised correlator. It serves
    where the correlator alone suggests a wider one."""

    @classmethod
    def checked(cls, method: Any = "towers", **options: Any) -> "Assumptions":
        """The `options` are `NAMES` or `like`, as the user gave them. None is the default."""
        if not isinstance(method, str) or method not in METHODS:
            raise ODEError(f"method={method!r} is not valid: choose from {METHODS}")
        known = cls(**{name: _checked(name, v) for name, v in options.items() if v is not None})
        if method == "windows" and (names := " and ".join(known.given)):
            raise ODEError(f"the average over windows assumes nothing: leave {names} out")
        return known

    @property
    def given(self) -> list[str]:
        """These options differ from their defaults."""
        return [
            name for name in (*NAMES, "like") if getattr(self, name) != getattr(Assumptions, name)
        ]

    @property
    def settings(self) -> dict[str, Any]:
        """These plain values give the same assumptions again."""
        settings = {name: getattr(self, name) for name in NAMES}
        for name in ("gap", "spacing"):
            if settings[name]:
                settings[name] = "{!r} +- {!r}".format(*settings[name])
        return settings

    def completed_by(self, other: "Assumptions") -> "Assumptions":
        """What was not given here is taken from the `other`, except for what is given by key."""
        left = {name: getattr(other, name) for name in NAMES if name not in self.given}
        return replace(self, **{n: v for n, v in left.items() if not isinstance(v, Mapping)})

    def __str__(self) -> str:
        """Each is shown as `name = value`, which can be passed back."""
        shown = self.settings
        for name in ("gap", "spacing"):
            if shown.pop(name):
                shown[name] = str(gv.gvar(*getattr(self, name)))
        return ", ".join(f"{name} = {value!r}" for name, value in shown.items())


def _checked(name: str, given: Any) -> Any:
    """Return the value of one option as `Assumptions` holds it, or refuse it."""
    if name in ("gap", "spacing"):
        return _estimate(name, given)
    if name == "positive":
        return mapped(_flag, given)
    if name == "like":
        if not (hasattr(given, "_averaging") and given._averaging.problem):
            raise ODEError(
                "like= needs an average over towers from this release: "
                "give what model_average returned for the other hadron"
            )
        return given
    low, high = LIMITS[name]
    whole = name == "extra_states"
    if not ((is_integer if whole else is_finite_number)(given) and low <= given <= high):
        kind = "an integer" if whole else "a number"
        raise ODEError(f"{name}={given!r} is not valid: give {kind} from {low} to {high}")
    return int(given) if whole else float(given)


def _estimate(name: str, given: Any) -> MeanAndError:
    try:
        value = gv.gvar(given) if isinstance(given, str | tuple | list) else given
        mean, sdev = float(gv.mean(value)), float(gv.sdev(value))
    except (TypeError, ValueError, AttributeError):
        mean = sdev = np.nan
    if not 0 <= sdev < mean < np.inf:
        raise ODEError(
            f"{name}={given!r} is not valid: give a positive number, or one with a smaller error "
            "as in '0.25(3)'"
        )
    return mean, sdev or GIVEN_WIDTH * mean


def _flag(given: Any) -> bool | None:
    if not isinstance(given, bool | np.bool_ | None):
        raise ODEError(
            f"positive={given!r} is not valid: give True, False or None, or a mapping of these by "
            "key"
        )
    return plain(given)
