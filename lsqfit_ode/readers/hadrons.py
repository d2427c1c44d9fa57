"""The contractions of Hadrons: `meson/meson_N/corr`, with the gamma matrices as attributes."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from .stored import as_text

_ENTRY = re.compile(r"(?:(.*)/)?[^/]+_[0-9]+/corr")
_GAMMAS = ("gamma_snk", "gamma_src")


def hadrons_keys(file: Any, names: Iterable[str]) -> dict[str, str]:
    """The key of each dataset that is a contraction. N says nothing: it may differ by file."""
    entries = {}
    for name in names:
        if match := _ENTRY.fullmatch(name):
            attributes = file[name.removesuffix("/corr")].attrs
            if all(gamma in attributes for gamma in _GAMMAS):
                entries[name] = match[1] or "", "_".join(_text(attributes[g]) for g in _GAMMAS)
    several = len({group for group, _ in entries.values()}) > 1
    keys = {name: f"{group}/{pair}" if several else pair for name, (group, pair) in entries.items()}
    counts = Counter(keys.values())
    for name, key in keys.items():
        if counts[key] > 1:  # other attributes, such as a momentum, tell them apart
            attributes = file[name.removesuffix("/corr")].attrs
            others = [f"{a}={_text(attributes[a])}" for a in attributes if a not in _GAMMAS]
            keys[name] = "/".join([key, *others])
    counts = Counter(keys.values())
    return {name: key for name, key in keys.items() if counts[key] == 1}


def _text(attribute: Any) -> str:
    return "_".join(map(as_text, np.ravel(attribute)))
