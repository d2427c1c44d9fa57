"""Several models side by side, each with parameters and data of its own."""

from collections.abc import Collection, Mapping
from types import SimpleNamespace
from typing import Any

import gvar as gv
import numpy as np

from .parametrisation import Parametrisation


class Joined:
    """Keys carry the number of the part, as in `log(0.dE)` and `0.a`; the data goes by that number.

    `terms` says which state of each part is a level, and so many `constants` precede the levels.
    """

    def __init__(self, parts: list[Parametrisation], terms: list[int], constants: int) -> None:
        self.parts, self._terms, self._constants = parts, terms, constants
        self.times = {index: part.times for index, part in enumerate(parts)}

    @property
    def p0(self) -> gv.BufferDict:
        return gv.BufferDict(
            (f"log({index}.{key[4:]}" if key.startswith("log(") else f"{index}.{key}", value)
            for index, part in enumerate(self.parts)
            for key, value in part.p0.items()
        )

    def arrange(self, values: np.ndarray) -> dict[int, np.ndarray]:
        return dict(
            enumerate(np.split(values, np.cumsum(list(map(len, self.times.values())))[:-1]))
        )

    def of_part(self, p: Mapping[str, Any], index: int) -> dict[str, Any]:
        own = (key for key in p if key.removeprefix("log(").startswith(f"{index}."))
        return {key.replace(f"{index}.", "", 1): p[key] for key in own}

    def fcn(self, x: Mapping[int, Any], p: Mapping[str, Any]) -> dict[int, Any]:
        """The model of each optimised correlator at its times."""
        return {index: self.parts[index].fcn(x[index], self.of_part(p, index)) for index in x}

    def states(self, p: Mapping[str, Any]) -> Any:
        each = (part.states(self.of_part(p, index)) for index, part in enumerate(self.parts))
        levels = [own._results[term] for own, term in zip(each, self._terms)]
        return SimpleNamespace(levels=levels, masses=[0 * levels[0]] * self._constants + levels)

    def variables(self, p: Mapping[str, Any], names: Collection[str]) -> np.ndarray:
        each = enumerate(self.parts)
        return np.concatenate([part.variables(self.of_part(p, index), ()) for index, part in each])
