"""Data and results as bytes, for the way to a worker and back, with all their correlations.

GVars travel as in a dump. Their primaries are known by name in every process, if they are our own
inputs. Any other travels with its covariance, and is recognised when it comes back.
"""

import io
import pickle
from collections.abc import Sequence
from operator import getitem
from typing import Any

import cloudpickle
import gvar as gv

from .codec import decoded, encoded
from .data.inputs import Inputs, fresh_noise, inputs_for, sorted_by_origin
from .dumping import Storable
from .undocumented import binary_parts, from_binary_parts, primaries_of, primary_at


def packed(value: Any, cov: Any, shared: Sequence[Any], received: dict[int, int]) -> bytes:
    """`shared` are objects that both ends have. `received` is what `unpacked` gave at this end."""
    pickler = _Pickler(body := io.BytesIO(), [cov, *shared])
    pickler.dump(value)
    indices = primaries_of(pickler.gvars)
    ours = [(one.origin, one.indices.tolist()) for one in sorted_by_origin(indices, cov)[0]]
    new = sorted(set(indices.tolist()).difference(received, *(known for _, known in ours)))
    covariance = gv.evalcov([primary_at(index, cov) for index in new]) if new else None
    terms = encoded(pickler.gvars, lambda index: (index, 1.0))
    return pickle.dumps((body.getvalue(), terms, ours, received, new, covariance))


def unpacked(parcel: bytes, cov: Any, shared: Sequence[Any]) -> tuple[Any, dict[int, int]]:
    """Return the value, and the sender's index of each new primary. It is never for a file."""
    body, terms, ours, returned, new, covariance = pickle.loads(parcel)
    made: Any = fresh_noise(covariance, cov) if new else []
    primaries = dict(zip(new, made))
    primaries.update((there, primary_at(here, cov)) for there, here in returned.items())
    for origin, indices in ours:
        primaries.update(zip(indices, inputs_for(origin, cov).gvars))
    unpickler = pickle.Unpickler(io.BytesIO(body))
    unpickler.load().extend([cov, *shared, *decoded(terms, primaries, cov)])
    return unpickler.load(), dict(zip(primaries_of(made).tolist(), new))


class _Pickler(cloudpickle.Pickler):
    """cloudpickle also takes the functions with which results put off work."""

    def __init__(self, file: Any, shared: list[Any]) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.shared, self.gvars = list(map(id, shared)), list[Any]()
        # The receiver loads this list first and fills it. The value then refers to its entries.
        self.table: list[Any] = []
        self.dump(self.table)

    def reducer_override(self, value: Any) -> Any:
        if id(value) in self.shared:
            return getitem, (self.table, self.shared.index(id(value)))
        if isinstance(value, gv.GVar):
            self.gvars.append(value)
            return getitem, (self.table, len(self.shared) + len(self.gvars) - 1)
        if isinstance(value, Inputs):
            return inputs_for, (value.origin, value.cov)
        if isinstance(value, Storable):
            # Both ends run the same code, so a result can keep what its stored form leaves out.
            return object.__new__, (type(value),), vars(value), None, None, _set_attributes
        # Left to itself, mpmath rounds its numbers to the precision of the receiver.
        if not isinstance(value, type) and (parts := binary_parts(value)) is not None:
            return from_binary_parts, (parts,)
        return super().reducer_override(value)


def _set_attributes(value: Storable, attributes: dict[str, Any]) -> None:
    vars(value).update(attributes)
