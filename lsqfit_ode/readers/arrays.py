"""From the named arrays of a binary file to correlators."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.axis_guess import Axes, are_alike, fitted_axes, time_axis
from ..data.correlator import split_times
from ..data.names import role_of_name
from ..exceptions import ODEError
from .assembly import assemble
from .axes import guessed_axes, split_by_axes, stated_axes
from .correlators import with_times
from .families import Family, find_families
from .numbering import MARK, grouped
from .patterns import are_integers, is_index
from .request import Request, option
from .roles import MANY_DATASETS, ORIENTATIONS
from .sizes import check_bytes, check_values
from .sources import by_configuration
from .stack import Stack
from .stacking import even_times
from .stored import Stored, as_numbers
from .table import Table
from .unwritten import unwritten_samples, without_unwritten


def from_arrays(arrays: Mapping[str, Stored], request: Request) -> dict[str, Any]:
    """Convert what is selected. An array that is no correlator is left out, so that the others
    survive."""
    labels = _labels(arrays)
    for name, (_, values) in labels.items():
        if request.keys.names(name):
            request.also_known_as(name, {name: as_numbers(values)})
    arrays = {name: array for name, array in arrays.items() if array.shape and name not in labels}
    families, alone = _selected(arrays, request)
    members = [name for family in families.values() for name in family.members]
    _check_selected([arrays[name] for name in (*members, *alone)], request)

    file = _File(arrays, labels)
    found: dict[str, Any] = {}
    for key, family in families.items():
        try:
            stacked = _stacked(key, family, file, request)
        except ODEError as error:
            request.leave_out(key, error)
            continue
        found |= stacked
        if key in stacked and not request.one_configuration:
            _register_rows(family, stacked[key], request)
        if not stacked:
            alone += [name for name in family.members if name not in alone]
    _check_same_configurations({k: f for k, f in families.items() if k in found}, request)
    gaps: dict[str, np.ndarray] = {}
    origins: dict[str, str] = {}
    for name in alone:
        try:
            own, empty = file.correlators(name, name, request)
            if taken := own.keys() & found.keys() or own.keys() - {name} & arrays.keys():
                raise ODEError(f"it is split into a key {min(taken)!r} that exists: rename one")
        except ODEError as error:
            request.leave_out(name, error)
            continue
        found |= own
        gaps |= dict.fromkeys(own, empty)
        origins |= dict.fromkeys(own, name)
    found, kept = without_unwritten(found, gaps, request)
    for key, rows in kept.items():
        try:
            numbers = file.label(origins[key], "config")
            found[key] = _by_configuration(key, found[key], numbers, rows, request)
        except ODEError as error:
            request.leave_out(key, error)
            del found[key]
    _register_paths(arrays, found, origins, request)
    # A dataset that was loaded for its path alone must not change what other patterns select.
    for name in {name for key in found.keys() & families.keys() for name in families[key].members}:
        if name in found:
            request.also_known_as(name, {name: found.pop(name)})
    return found


def _register_paths(
    arrays: Mapping[str, Stored], found: dict[str, Any], origins: dict[str, str], request: Request
) -> None:
    """Let the contractions of Hadrons be selected by their paths, one by one or all together."""
    lists: dict[str, dict[str, Any]] = defaultdict(dict)
    for key, name in origins.items():
        path, gammas = arrays[name].path, arrays[name].contraction
        if path is None or gammas is None or key not in found:
            continue
        request.also_known_as(path + key.removeprefix(name), {key: found[key]})
        lists[_without_entry_number(path)][key] = found[key]
        by_path = path == name or request.keys.wants_instead(path, name)
        if by_path and request.contractions.setdefault(path, gammas) != gammas:
            raise ODEError(
                f"{path} is the contraction {gammas} here, but {request.contractions[path]} in "
                "the first file: read the files of each kind separately"
            )
    for other_key, correlators in lists.items():
        if len(correlators) > 1:
            request.also_known_as(other_key, correlators)


def _without_entry_number(path: str) -> str:
    return re.sub("_[0-9]+/corr$", "/corr", path)


def _by_configuration(
    key: str, correlator: Any, numbers: np.ndarray | None, kept: np.ndarray, request: Request
) -> Any:
    """Averaged where the file's list of configurations repeats a number."""
    if numbers is None or len(numbers) != len(kept) or kept.sum() < 2:
        return correlator
    times, values = split_times(correlator)
    return with_times(times, by_configuration(values, numbers[kept].tolist(), key, request))


def _labels(arrays: Mapping[str, Stored]) -> dict[str, tuple[str, np.ndarray]]:
    """The arrays that list the times or the configurations of the others."""
    labels = {}
    for name, array in arrays.items() if len(arrays) > 1 else ():
        if len(array.shape) == 1 and array.dtype.kind in "iuf":
            role = role_of_name(name.rpartition("/")[2])
            if role == "t" or role == "config":
                _check_sizes([array])
                values = array.load().values
                if is_index(values) or (role == "config" and array.dtype.kind != "f"):
                    labels[name] = role, values
    return labels


def _selected(
    arrays: Mapping[str, Stored], request: Request
) -> tuple[dict[str, Family], list[str]]:
    def wanted(key: str, array: Stored) -> bool:
        paths = [] if array.path is None else [array.path, _without_entry_number(array.path)]
        # An array with one axis cannot be split into several keys.
        wants = request.keys.wants_part_of if array.rank > 1 else request.keys.wants
        return wants(key) or any(request.keys.wants_instead(path, key) for path in paths)

    families, alone = {}, dict(arrays)
    for key, family in find_families(arrays, request).items():
        first = arrays[next(iter(family.members))]
        if first.rank > 1 and not request.axes and family.evidence == "word":
            # They may as well be ensembles or streams, each with samples of its own.
            if not request.one_configuration and request.keys.wants(key):
                request.warnings.append(
                    f"the datasets of {key!r}, of shape {first.shape}, are kept apart. If each is "
                    f"one configuration, name its axes, as in {option('axes', 'repeat,time')}"
                )
        elif wanted(key, first):
            families[key] = family
            for name in family.members:
                if not request.keys.wants_instead(name, key):
                    del alone[name]
    return families, [name for name, array in alone.items() if wanted(name, array)]


def _check_sizes(arrays: list[Stored]) -> None:
    check_values(sum(array.size for array in arrays))
    sizes = (max(array.size, array.chunk) * array.dtype.itemsize for array in arrays)
    check_bytes(sum(sizes), "the unpacked file")


def _check_selected(arrays: list[Stored], request: Request) -> None:
    _check_sizes(arrays)
    if request.axes and arrays and not any(fitted_axes(request.axes, a.shape) for a in arrays):
        shape = max((array.shape for array in arrays), key=len)
        raise ODEError(
            f"axes (--axes) names {len(request.axes)} axes, but the data has the shape {shape}: "
            "name each axis of the array, or leave axes out"
        )


def _stacked(key: str, family: Family, file: "_File", request: Request) -> dict[str, Any]:
    """Nothing if the datasets turn out to be correlators of their own."""
    names, guessed = list(family.members), family.evidence == "number"
    groups = grouped(list(family.members.values()))
    many = len(groups) >= MANY_DATASETS
    if guessed and not many and len({file.arrays[name].shape for name in names}) > 1:
        return {}
    own = replace(request, one_configuration=True)
    stacks: dict[str, Stack] = {}
    for group in groups:
        sources = [(names[i], file.one_configuration(names[i], key, own)) for i in group]
        stacks = stacks or {part: Stack(part, len(groups), request) for part in sources[0][1]}
        for name, parts in sources:
            if parts.keys() != stacks.keys():
                raise ODEError(f"{name} has another shape than {names[groups[0][0]]}: mend it")
        for part, stack in stacks.items():
            stack.add([(name, parts[part]) for name, parts in sources])
    found = {part: stack.finished(family.evidence == "mark") for part, stack in stacks.items()}
    # Operators and momenta are counted from 0 or 1 without gaps; trajectories seldom are.
    if not guessed or (many and max(family.members.values())[-1][0] > len(groups)):
        return found
    samples = split_times(next(iter(found.values())))[1]
    if not are_alike(_doubles(samples).reshape(len(groups), -1).T):
        if many:
            request.warnings.append(
                f"{names[0]!r} … {names[-1]!r} differ much, and are kept apart: if they are "
                f"configurations, give keys (--key) a pattern with {MARK} in place of the number"
            )
        return {}
    if not (many and any(map(str.isdecimal, names[0].split("/")))):
        request.warnings.append(
            f"{names[0]!r} … {names[-1]!r} are read as configurations of {key!r}: if they are "
            f"different correlators, give {option('layout', 'dataset')}"
        )
    return found


def _register_rows(family: Family, correlator: Any, request: Request) -> None:
    """Let each dataset that became a row be looked up by its name. A row costs no memory."""
    times, samples = split_times(correlator)
    if samples.ndim == 2 and len(samples) == len(family.members) and not request.axes:
        for name, row in zip(sorted(family.members, key=family.members.__getitem__), samples):
            request.also_known_as(name, {name: row if times is None else (times, row)})


def _check_same_configurations(families: dict[str, Family], request: Request) -> None:
    present = {key: set(family.members.values()) for key, family in families.items()}
    examples = {c: name for family in families.values() for name, c in family.members.items()}
    for key, own in present.items():
        if lacking := [name for c, name in examples.items() if c not in own]:
            request.warnings.append(
                f"{key!r} lacks {len(lacking)} of the configurations that other keys have, such as "
                f"that of {lacking[0]!r}: its rows do not pair with theirs, so fit it on its own"
            )


class _File:
    def __init__(
        self, arrays: Mapping[str, Stored], labels: dict[str, tuple[str, np.ndarray]]
    ) -> None:
        self.arrays = arrays
        self._labels = {
            (name.rpartition("/")[0], role): own for name, (role, own) in labels.items()
        }

    def label(self, name: str, role: str) -> np.ndarray | None:
        """The times or the configurations of an array: from its group, or else from the top."""
        return self._labels.get((name.rpartition("/")[0], role), self._labels.get(("", role)))

    def one_configuration(self, name: str, key: str, request: Request) -> dict[str, Any]:
        try:
            found, gaps = self.correlators(name, key, request)
        except ODEError as error:
            raise ODEError(f"{name}: {error}") from error
        return without_unwritten(found, dict.fromkeys(found, gaps), request)[0]

    def correlators(
        self, name: str, key: str, request: Request
    ) -> tuple[dict[str, Any], np.ndarray]:
        """Those of one array, and which of its samples were never written."""
        loaded = self.arrays[name].load()
        values = as_numbers(loaded.values)
        if values.size < 2:
            raise ODEError(f"its shape is {values.shape}: save a correlator as sample × time")
        axes = stated_axes(values.shape, loaded.labels, request)
        if axes is None and self.arrays[name].rank <= 2:
            values = np.squeeze(values)
            if (table := _as_table(values, request)) is not None:
                return assemble(table, key, request), np.zeros(1, bool)
            axes = _plain_axes(key, values, request)
        axes = axes or guessed_axes(values, request)
        gaps = unwritten_samples(replace(loaded, values=values), axes)
        times = self._times_of(name, values.shape[axes.index("time")], request)
        return split_by_axes(key, times, values, axes, request), gaps

    def _times_of(self, name: str, length: int, request: Request) -> np.ndarray | None:
        times = self.label(name, "t")
        if times is None:
            return None
        if len(times) == length:
            return even_times(times.astype(float), ["the array of times"] * length)
        request.warnings.append(
            f"{name!r} has {length} time slices, but the file lists {len(times)} times, "
            "so it is read with times 0, 1, 2, …: set tdata (--tdata) if that is wrong"
        )
        return None


def _as_table(values: np.ndarray, request: Request) -> Table | None:
    """For an array whose columns are those of a text table."""
    if values.ndim != 2 or values.dtype.kind == "c":
        if request.fields:
            raise ODEError("fields (--fields) applies to tables of real numbers only: leave it out")
        return None
    indexed = is_index(_doubles(values[:, 0])) and not are_integers(_doubles(values))
    if request.fields or (indexed and request.layout in ("rows", "columns", "stacked")):
        if not np.isfinite(numbers := _doubles(values)).all():
            raise ODEError("the table holds NaN or infinity: remove those rows")
        return Table(numbers, values, np.arange(1, len(values) + 1), unit="row")
    if indexed and request.layout is None:
        raise ODEError(
            f"is its first column the time, or the configuration? {ORIENTATIONS}; "
            f"{option('layout', 'stacked')} if times repeat; or name the columns, as in "
            f"{option('fields', 't,value,imag')}"
        )
    return None


def _plain_axes(key: str, values: np.ndarray, request: Request) -> Axes | None:
    if values.ndim == 1:
        return ("time",)
    if request.layout == "columns":
        return ("time", "sample")
    if request.one_configuration and "sample" not in request.axes:
        return None
    if request.layout is None and time_axis(_doubles(values)) == 0:
        request.warnings.append(
            f"is {key!r} transposed? It is read as sample × time, but its values change more "
            f"down the columns than along the rows. {ORIENTATIONS}"
        )
    return ("sample", "time")


def _doubles(values: np.ndarray) -> np.ndarray:
    # Whatever is not finite as a double is judged when the data are fitted.
    with np.errstate(invalid="ignore", over="ignore"):
        return values if values.dtype.kind == "c" else values.astype(float, copy=False)
