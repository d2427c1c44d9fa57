"""What happens when a result itself, and not its `to_dict`, is dumped, pickled or copied."""

from collections.abc import Mapping
from typing import Any, Self

import gvar as gv

from ..exceptions import ODEError


def with_primaries(stored: dict[str, Any]) -> dict[str, Any]:
    """With the primary GVars that it depends on and lacks.

    `gvar.load` rebuilds missing ones from a difference of covariances, and fails if the rounding
    errors of that are large in absolute terms, as they are for data in large units.
    """
    held: list[Any] = []
    gv.remove_gvars(stored | {"primaries": []}, held)
    return stored | {"primaries": list(gv.dependencies(held))}


class Dumpable:
    """`gvar.dump` writes the stored form inside an empty instance, so no internals get out."""

    def to_dict(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Dumpable":
        raise NotImplementedError

    def _remove_gvars(self, gvlist: list[Any]) -> Self:
        shell = object.__new__(type(self))
        vars(shell)["stored"] = gv.remove_gvars(self.to_dict(), gvlist)
        return shell

    def _distribute_gvars(self, gvlist: list[Any]) -> "Dumpable":
        return self.from_dict(gv.distribute_gvars(vars(self)["stored"], gvlist))

    def __getstate__(self) -> dict[str, Any]:
        if "stored" not in vars(self):
            raise ODEError(
                f"pickle would lose the correlations of a {type(self).__name__}: use gvar.dump, "
                "or fit_many for work in other processes"
            )
        return vars(self)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, _: Any) -> Self:
        """A result never changes what it holds, so copies can share it."""
        return self.__copy__()
