"""Which members of a mapping form a source × sink matrix."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..exceptions import ODEError
from ..options import Options
from .measurements import describe
from .noise_parts import idle_parts
from .source import Source, load

_LOCAL_AND_SMEARED = ("L", "S")


@dataclass(frozen=True)
class MatrixLayout:
    srcs: tuple[Any, ...]
    positions: dict[Hashable, tuple[int, int]]
    """Row and column of each key."""


def load_with_layout(data: Any, options: Options) -> tuple[Source, MatrixLayout | None]:
    """Load the data. With `srcs`, only the members of that matrix are taken from a mapping."""
    if options.srcs is not None and isinstance(data, Mapping):
        keys = _matrix_keys(options.srcs, options.keyfmt)
        data = {key: data[key] for key in data if key in keys} or data
    source = _without_idle_parts(load(data, options))
    return source, _find_layout(source, source.completed(options))


def _without_idle_parts(source: Source) -> Source:
    idle = [channel.path for channel in idle_parts(source.measurements)]
    if not idle:
        return source
    reduced = source.subset([c for c in source.measurements.channels if c.path not in idle])
    names = {"real": "real", "imag": "imaginary"}
    keys = f" of {describe(idle[0][:-1])}" + f" and of {len(idle) - 1} more" * (len(idle) > 1)
    note = f"the {names[str(idle[0][-1])]} part{keys} is only noise, and is left out"
    reduced.measurements, reduced.srcs = replace(reduced.measurements, notes=(note,)), source.srcs
    return reduced


def forms_matrix(keys: Collection[Hashable], keyfmt: str = Options.keyfmt) -> bool:
    """Whether the keys are recognised as a matrix without `srcs`."""
    return len(keys) > 1 and set(keys) <= set(_matrix_keys(_LOCAL_AND_SMEARED, keyfmt))


def _find_layout(source: Source, options: Options) -> MatrixLayout | None:
    paths = [channel.path for channel in source.measurements.channels]
    keys: list[Any] = [path[0] for path in paths if path[1:] in ((), ("real",)) and path]
    if source.srcs is not None and len(keys) == len(paths):
        srcs = tuple(source.srcs if options.srcs is None else options.srcs)
        if len(srcs) != len(source.srcs):
            raise ODEError(f"the matrix has {len(source.srcs)} rows: give as many srcs")
        return MatrixLayout(srcs, {key: key for key in keys})
    srcs = tuple(_LOCAL_AND_SMEARED if options.srcs is None else options.srcs)
    positions = _matrix_keys(srcs, options.keyfmt)
    fits = len(keys) == len(paths) and all(key in positions for key in keys)
    if options.srcs is None:
        if not (fits and forms_matrix(keys, options.keyfmt)):
            return None
    elif not fits:
        raise ODEError(
            f"srcs and keyfmt ask for real correlators with keys like {list(positions)[:3]}, but "
            f"the data has {[path[0] for path in paths if path][:6]}: adjust keyfmt or srcs"
        )
    used = {index for key in keys for index in positions[key]}
    if len(used) < len(srcs):
        unused = [src for index, src in enumerate(srcs) if index not in used]
        raise ODEError(f"no correlator has the sources {unused}: take them out of srcs")
    return MatrixLayout(srcs, {key: positions[key] for key in keys})


def _matrix_keys(srcs: Sequence[Any], keyfmt: str) -> dict[Hashable, tuple[int, int]]:
    try:
        keys: dict[Hashable, tuple[int, int]] = {
            keyfmt.format(s1=first, s2=second): (i, j)
            for i, first in enumerate(srcs)
            for j, second in enumerate(srcs)
        }
    except (AttributeError, LookupError, TypeError, ValueError):
        raise ODEError(
            f"srcs={srcs!r} and keyfmt={keyfmt!r} give no keys: pass a list of sources, and a "
            "format with {s1} and {s2}"
        ) from None
    if len(keys) != len(srcs) ** 2 or not keys:
        raise ODEError(
            f"srcs={srcs!r} and keyfmt={keyfmt!r} do not give each element a key of its own: "
            "name each source once, and use both {s1} and {s2}"
        )
    return keys
