"""Which members of a mapping form a source × sink matrix."""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ..exceptions import ODEError
from ..options import Options, Path
from .loading import load
from .measurements import Measurements, describe
from .source import Source

SIGNAL_FALSE_ALARM = 1e-4
"""A part of a complex correlator that is only noise is fitted with this probability."""


_LOCAL_AND_SMEARED = ("L", "S")


@dataclass(frozen=True)
class MatrixLayout:
    srcs: tuple[Any, ...]
    """These are the operators: the sources, then the sinks that are none of them."""
    positions: dict[Hashable, tuple[int, int]]
    """Each key has these two operators."""

    @property
    def sides(self) -> list[list[int]]:
        """The rows and the columns have these operators. A square matrix has all on both sides."""
        if not self.missing():
            return [list(range(len(self.srcs)))] * 2
        return [sorted(set(side)) for side in zip(*self.positions.values())]

    def missing(self) -> list[tuple[Any, Any]]:
        """Return the elements that are there neither themselves nor transposed."""
        given = {frozenset(position) for position in self.positions.values()}
        pairs = product(range(len(self.srcs)), repeat=2)
        return [(self.srcs[i], self.srcs[j]) for i, j in pairs if frozenset((i, j)) not in given]


def load_with_layout(
    data: Any, options: Options, large: bool = False
) -> tuple[Source, MatrixLayout | None]:
    """Load the data. With `srcs`, only the members of that matrix are taken from a mapping.

    With `large`, a matrix of many samples and points gets no dense covariance.
    """
    if options.srcs is not None and isinstance(data, Mapping):
        keys = _matrix_keys(options.srcs, options.snks, options.keyfmt)
        data = {key: data[key] for key in data if key in keys} or data
    source = _without_idle_parts(load(data, options, large))
    return source, _find_layout(source, source.completed(options))


def _without_idle_parts(source: Source) -> Source:
    idle = list(idle_parts(source.measurements))
    if not idle:
        return source
    unused = set(idle)
    reduced = source.subset([c for c in source.measurements.channels if c.path not in unused])
    part = "real" if idle[0][-1] == "real" else "imaginary"
    more = f", as are {len(idle) - 1} more parts" if len(idle) > 1 else ""
    note = f"the {part} part of {describe(idle[0][:-1])} is only noise, and is left out{more}"
    if not any(isinstance(path[0], tuple) for path in idle):
        note += f"; amplitudes stay under {'imag' if part == 'real' else 'real'!r}"
    reduced.measurements, reduced.srcs = replace(reduced.measurements, notes=(note,)), source.srcs
    return reduced


def forms_matrix(keys: Collection[Hashable], keyfmt: str = Options.keyfmt) -> bool:
    """Say whether the keys are recognised as a matrix without `srcs`."""
    return len(keys) > 1 and set(keys) <= set(_matrix_keys(_LOCAL_AND_SMEARED, None, keyfmt))


def _find_layout(source: Source, options: Options) -> MatrixLayout | None:
    paths = [channel.path for channel in source.measurements.channels]
    keys: list[Any] = list(dict.fromkeys(path[0] for path in paths if path))
    paired = all(isinstance(key, tuple) and len(key) == 2 for key in keys) and len(keys) > 0
    if source.srcs is not None and paired:
        return _array_layout(keys, options)
    srcs, snks = options.srcs, options.snks
    if srcs is None and snks is not None:
        raise ODEError("snks needs srcs: name the sources of the matrix too")
    if srcs is None and paired and len(keys) > 1:
        srcs = list(dict.fromkeys([key[side] for side in (0, 1) for key in keys]))
        return MatrixLayout(tuple(srcs), {k: (srcs.index(k[0]), srcs.index(k[1])) for k in keys})
    if srcs is None and not forms_matrix(keys, options.keyfmt):
        return None
    srcs = _LOCAL_AND_SMEARED if srcs is None else srcs
    operators, positions = _operators(srcs, snks), _matrix_keys(srcs, snks, options.keyfmt)
    if not keys or not all(key in positions for key in keys):
        raise ODEError(
            f"srcs and keyfmt ask for correlators with keys like {list(positions)[:3]}, but "
            f"the data has {keys[:6]}: adjust keyfmt or srcs"
        )
    used = {index for key in keys for index in positions[key]}
    if unused := [name for index, name in enumerate(operators) if index not in used]:
        raise ODEError(f"no correlator has the sources {unused}: take them out of srcs")
    return MatrixLayout(operators, {key: positions[key] for key in keys})


def _array_layout(keys: list[tuple[int, int]], options: Options) -> MatrixLayout:
    """The members of an array or a `Corr` are keyed by their row and column."""
    rows, columns = (1 + max(side) for side in zip(*keys))
    srcs = list(range(rows) if options.srcs is None else options.srcs)
    default = srcs if rows == columns else [f"sink {j}" for j in range(columns)]
    snks = list(default if options.snks is None else options.snks)
    if (len(set(srcs)), len(set(snks))) != (rows, columns) or len(srcs + snks) != rows + columns:
        raise ODEError(
            f"the matrix has {rows} rows and {columns} columns: give as many srcs and snks"
        )
    operators = _operators(srcs, snks)
    return MatrixLayout(operators, {(i, j): (i, operators.index(snks[j])) for i, j in keys})


def _operators(srcs: Sequence[Any], snks: Sequence[Any] | None) -> tuple[Any, ...]:
    return (*srcs, *(name for name in (() if snks is None else snks) if name not in list(srcs)))


def _matrix_keys(
    srcs: Sequence[Any], snks: Sequence[Any] | None, keyfmt: str
) -> dict[Hashable, tuple[int, int]]:
    """Each element goes by its formatted name, and by the tuple (source, sink)."""
    operators = _operators(srcs, snks)
    elements = list(product(srcs, srcs if snks is None else snks))
    try:
        places = [(operators.index(first), operators.index(second)) for first, second in elements]
        named = dict(
            zip((keyfmt.format(s1=first, s2=second) for first, second in elements), places)
        )
        paired = dict(zip(elements, places))
    except (AttributeError, LookupError, TypeError, ValueError):
        raise ODEError(
            f"srcs={srcs!r} and keyfmt={keyfmt!r} give no keys: pass a list of sources, and a "
            "format with {s1} and {s2}"
        ) from None
    # Numbers above 9 run together in the default format, but their tuples are distinct.
    numbered = keyfmt == Options.keyfmt and not any(isinstance(name, str) for name in operators)
    if len(paired if numbered else named) != len(elements) or not elements:
        raise ODEError(
            f"srcs={srcs!r} and keyfmt={keyfmt!r} do not give each element a key of its own: "
            "name each source once, and use both {s1} and {s2}"
        )
    return {**(named if len(named) == len(elements) else {}), **paired}  # type: ignore[dict-item]


def has_signal(data: Measurements, entries: Any) -> bool:
    """The test is Student's, with its false alarms shared among the entries and both signs."""
    sizes = abs(data.mean[entries])
    bound = -stdtrit((data.count or np.inf) - 1, SIGNAL_FALSE_ALARM / (2 * len(sizes)))
    return (sizes > bound * data.sdev[entries]).any()


def idle_parts(data: Measurements) -> Iterator[Path]:
    """Yield the real or imaginary parts that vanish within their errors, beside one that does not.

    They hold no signal to fit, and their noise would only blur the weights. Where both parts
    vanish, the real one stays.
    """
    spans = {channel.path: channel.span for channel in data.channels}
    for path in spans:
        if path[-1:] == ("imag",) and (real := (*path[:-1], "real")) in spans:
            yield from [part for part in (path, real) if not has_signal(data, spans[part])][:1]
