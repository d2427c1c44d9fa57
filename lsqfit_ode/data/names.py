"""What the names of columns and axes say about them."""

import re
from collections.abc import Sequence

import numpy as np

_ROLES = {
    "t": r"t|time|times|tau|τ|n?_?t|t/a|x_?0|(?:t|time)?[ _-]?slice|tdata",
    "config": r"(?:[in]_?)?(?:cfg|cnfg|conf|config|configuration|traj|trajectory|sample|meas)"
    r"(?:[ _.-]?(?:id|no|nr|num|number|idx|index))?\.?",
    "repeat": r"(?:[it]_?)?(?:src|source)(?:[ _.-]?(?:id|no|pos|position|time|t))?|hit|repeat",
    "imag": r"(?:im|imag|imaginary)(?:[^a-z].*|c|g|c\(t\))?|.*[ _.](?:im|imag)",
    "error": r"(?:err|errors?|sdev|sd|std|stddev|stdev|stderr|sem|sigma|σ|unc|uncertainty)"
    r"(?:[^a-z].*)?|.*[ _.](?:err|error|sdev|std)|(?:d|δ|delta_?)(?:c|g|corr)(?:\(t\))?",
    "value": r"(?:re|real)(?:[^a-z].*|c|g|c\(t\))?|.*[ _.](?:re|real)|mean|value|(?:c|g|corr)\(t\)",
    "key": r"key|channel|tag|name",
    "skip": r"(?:note|comment|remark)s?",
}
_AXES = {
    "time": rf"(?:{_ROLES['t']})s?",
    "sample": rf"(?:{_ROLES['config']}|bin|n_?(?:cfg|conf))s?|jack(?:knife)?|boot(?:strap)?",
    "src": r"(?:(?:op|operator)s?[ _-]?)?(?:src|source)(?:[ _-]?(?:op|operator|smearing))?s?",
    "snk": r"(?:(?:op|operator)s?[ _-]?)?(?:snk|sink)(?:[ _-]?(?:op|operator|smearing))?s?",
    "repeat": r"repeats?|t_?src|t_?0|hits?|source[ _-]?(?:time|position)s?",
    "key": rf"(?:{_ROLES['key']})s?|mom(?:entum|enta)?|gamma|smearing",
}
_TIME_NAME = re.compile(r"(?:t ?[=_]? ?|[a-z]*\((?:t ?= ?)?)?([0-9]{1,6})\)?", re.IGNORECASE)


def role_of_name(name: object) -> str | None:
    """Return the field that a column of this name holds, if the name tells."""
    return _meaning(name, _ROLES)


def axis_of_name(name: object) -> str | None:
    """Return the entry of `axes` that an axis of this name stands for, if the name tells."""
    return _meaning(name, _AXES)


def _meaning(name: object, patterns: dict[str, str]) -> str | None:
    text = str(name).strip().lower()
    return next((meaning for meaning, names in patterns.items() if re.fullmatch(names, text)), None)


def is_header(names: list[str]) -> bool:
    """Tell whether these are names of columns, not a title that has the right number of words."""
    bare = [re.fullmatch(r"[-+0-9.=:]+", name) for name in names]
    if any(bare):
        # "cfg 0 1 2" is a header. "T = 64" is not, and "# 1 2 3" may only count the columns.
        return len(names) > 2 and not bare[0] and all(name.isdecimal() for name in names[1:])
    if any(map(role_of_name, names)):
        return True
    return len(names) > 2 and are_numbered(names[1:]) and len(set(names)) == len(names)


def times_in_names(names: Sequence[str]) -> np.ndarray | None:
    """Return the times in a header such as "1 2 3", "t=1 t=2 t=3" or "C(1) C(2) C(3)"."""
    matches = [match for name in names if (match := _TIME_NAME.fullmatch(name))]
    if len(matches) < max(len(names), 2):
        return None
    return np.array([float(match[1]) for match in matches])


def are_numbered(names: list[str]) -> bool:
    """Tell whether the names differ in their digits only."""
    return len({re.sub("[0-9]+", "", name) for name in names}) == 1
