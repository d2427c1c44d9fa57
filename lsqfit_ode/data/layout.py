"""Which members of a mapping form a source × sink matrix."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from scipy.special import stdtrit

from ..exceptions import ODEError
from ..options import Options
from .loading import load
from .measurements import Measurements, describe, is_pair
from .source import Source

SIGNAL_FALSE_ALARM = 1e-4
"""A part of a complex correlator that is only noise is fitted with this probability."""


_LOCAL_AND_SMEARED = ("L", "S")

Elements: TypeAlias = dict[Any, tuple[Any, Any]]
"""Each key that an element of the matrix may have stands for its source and its sink."""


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
        given = set(map(frozenset, self.positions.values()))
        pairs = product(enumerate(self.srcs), repeat=2)
        return [(src, snk) for (i, src), (j, snk) in pairs if {i, j} not in given]


def load_with_layout(
    data: Any, options: Options, large: bool = False
) -> tuple[Source, MatrixLayout | None]:
    """Load the data. With `srcs`, only the members of that matrix are taken from a mapping.

    With `large`, a matrix of many samples and points gets no dense covariance.
    """
    if options.srcs is not None and isinstance(data, Mapping):
        keys = _named_elements(options.srcs, options.snks, options.keyfmt)
        data = {key: data[key] for key in data if key in keys} or data
    source = _without_idle_parts(load(data, options, large))
    return source, _find_layout(source, source.completed(options))


def _without_idle_parts(source: Source) -> Source:
    """Leave out each real or imaginary part that vanishes within its errors.

    It holds no signal to fit, and its noise would only blur the weights. Where both parts vanish,
    the real one stays.
    """
    data = source.measurements
    idle = []
    spans = {channel.path: channel.span for channel in data.channels}
    for path in spans:
        if path[-1:] == ("imag",) and (real := (*path[:-1], "real")) in spans:
            idle += [part for part in (path, real) if not has_signal(data, spans[part])][:1]
    if not idle:
        return source
    *key, part = idle[0]
    name, other = ("real", "imag") if part == "real" else ("imaginary", "real")
    more = f", as are {len(idle) - 1} more parts" if len(idle) > 1 else ""
    note = f"the {name} part of {describe(key)} is only noise, and is left out{more}"
    if not any(isinstance(path[0], tuple) for path in idle):
        note += f"; amplitudes stay under {other!r}"
    reduced = source.subset([channel for channel in data.channels if channel.path not in idle])
    reduced.measurements = replace(reduced.measurements, notes=(note,))
    reduced.by_index = source.by_index
    return reduced


def forms_matrix(keys: Collection[Hashable], keyfmt: str = Options.keyfmt) -> bool:
    """Say whether the keys are recognised as a matrix without `srcs`."""
    return len(keys) > 1 and set(keys) <= set(_named_elements(_LOCAL_AND_SMEARED, None, keyfmt))


def _find_layout(source: Source, options: Options) -> MatrixLayout | None:
    channels = source.measurements.channels
    srcs = options.srcs
    keys: list[Any] = list(dict.fromkeys(channel.path[0] for channel in channels if channel.path))
    paired = keys and all(map(is_pair, keys))
    if source.by_index and paired:
        return _layout_of(keys, _array_elements(keys, options))
    if srcs is None:
        if options.snks is not None:
            raise ODEError("snks needs srcs: name the sources of the matrix too")
        if paired and len(keys) > 1:
            return _layout_of(keys, {key: key for key in keys})
        if not forms_matrix(keys, options.keyfmt):
            return None
        srcs = _LOCAL_AND_SMEARED
    elements = _named_elements(srcs, options.snks, options.keyfmt)
    if not keys or set(keys) - set(elements):
        raise ODEError(
            f"srcs and keyfmt ask for correlators with keys like {list(elements)[:3]}, but "
            f"the data has {keys[:6]}: adjust keyfmt or srcs"
        )
    layout = _layout_of(keys, elements)
    if unused := [name for name in layout.srcs if not any(name in elements[key] for key in keys)]:
        raise ODEError(f"no correlator has the sources {unused}: take them out of srcs")
    return layout


def _layout_of(keys: list[Any], elements: Elements) -> MatrixLayout:
    sources, sinks = zip(*elements.values())
    operators = tuple(dict.fromkeys(sources + sinks))
    positions: Any = {key: tuple(map(operators.index, elements[key])) for key in keys}
    return MatrixLayout(operators, positions)


def _array_elements(keys: list[tuple[int, int]], options: Options) -> Elements:
    """The members of an array or a `Corr` are keyed by their row and column."""
    rows, columns = (1 + max(side) for side in zip(*keys))
    srcs = range(rows) if options.srcs is None else options.srcs
    default = srcs if rows == columns else [f"sink {j}" for j in range(columns)]
    snks = default if options.snks is None else options.snks
    if not (len(set(srcs)) == len(srcs) == rows and len(set(snks)) == len(snks) == columns):
        raise ODEError(
            f"the matrix has {rows} rows and {columns} columns: give as many srcs and snks"
        )
    return dict(zip(np.ndindex(rows, columns), product(srcs, snks)))


def _named_elements(srcs: Sequence[Any], snks: Sequence[Any] | None, keyfmt: str) -> Elements:
    """Each element goes by its formatted name, and by the tuple (source, sink)."""
    pairs = list(product(srcs, srcs if snks is None else snks))
    try:
        named = {keyfmt.format(s1=src, s2=snk): (src, snk) for src, snk in pairs}
        paired: Elements = {pair: pair for pair in pairs}
    except (AttributeError, LookupError, TypeError, ValueError):
        raise ODEError(
            f"srcs={srcs!r} and keyfmt={keyfmt!r} give no keys: pass a list of sources, and a "
            "format with {s1} and {s2}"
        ) from None
    if len(named) == len(pairs) > 0:
        return named | paired
    # Numbers above 9 run together in the default format, but their tuples are distinct.
    has_names = any(isinstance(name, str) for pair in pairs for name in pair)
    if len(paired) == len(pairs) > 0 and keyfmt == Options.keyfmt and not has_names:
        return paired
    raise ODEError(
        f"srcs={srcs!r} and keyfmt={keyfmt!r} do not give each element a key of its own: "
        "name each source once, and use both {s1} and {s2}"
    )


def has_signal(data: Measurements, entries: Any) -> bool:
    """The test is Student's, with its false alarms shared among the entries and both signs."""
    sizes = abs(data.mean[entries])
    bound = -stdtrit((data.count or np.inf) - 1, SIGNAL_FALSE_ALARM / (2 * len(sizes)))
    return (sizes > bound * data.sdev[entries]).any()
