"""From the named arrays of a binary file to correlators."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from ..data.axis_guess import are_alike, axes_from_labels, fitted_axes, name_axes, time_axis
from ..data.correlator import split_times
from ..data.names import role_of_name
from ..exceptions import ODEError
from ..ode.linalg import all_finite
from .cells import Table
from .columns import MANY_DATASETS, ORIENTATIONS, are_integers, is_index
from .families import Family, find_families
from .grid import even_times
from .numbering import in_order
from .request import Request, check_bytes, check_values, naming
from .samples import as_correlator, as_labels, by_configuration, split_by_axes, stacked
from .stored import Stored, as_numbers, unwritten_samples
from .tables import assemble

Labels = dict[tuple[str, str], np.ndarray]
"""These arrays list the times or the configurations of others. They go by group and role."""


def from_arrays(stored: Mapping[str, Stored], request: Request) -> dict[str, Any]:
    """Return the selected correlators. An array that is none is left out, so that the others
    survive."""
    arrays, labels = _without_labels(stored, request)
    families, separate = _selected(arrays, request)
    members = (family.members for family in families.values())
    selected = [arrays[name] for name in chain(*members, separate)]
    _check_sizes(selected)
    if request.axes and selected and not any(fitted_axes(request.axes, a.shape) for a in selected):
        shape = max((array.shape for array in selected), key=len)
        raise ODEError(
            f"axes (--axes) names {len(request.axes)} axes, but the data has the shape {shape}: "
            "name each axis of the array, or leave axes out"
        )
    correlators: dict[str, Any] = {}
    for key, family in families.items():
        with request.leaving_out(key):
            if (samples := _stacked(key, family, arrays, labels, request)) is None:
                separate |= family.members
            correlators |= samples or {}
    rows = {name for key in families.keys() & correlators for name in families[key].members}
    for name, key, correlator in _separate_arrays(separate, correlators, arrays, labels, request):
        if key in rows:
            # A dataset that was loaded for its path alone must not change what patterns select.
            request.also_known_as(key, key, correlator)
        else:
            correlators[key] = correlator
        if arrays[name].other_keys:
            _register_paths(arrays[name], name, key, correlator, request)
    return correlators


def _separate_arrays(
    names: Iterable[str],
    used_keys: Any,
    arrays: Mapping[str, Stored],
    labels: Labels,
    request: Request,
) -> Iterator[tuple[str, str, Any]]:
    """Return each correlator of the arrays that are not stacked, after its array's name and its
    key."""
    found: dict[str, tuple[str, Any, np.ndarray]] = {}
    shared: dict[int, Any] = defaultdict(bool)
    for name in names:
        with request.leaving_out(name):
            parts, gaps = _correlators(arrays[name], name, name, labels, request)
            for key in parts:
                if key in used_keys or key in found or (key != name and key in arrays):
                    raise ODEError(f"it is split into a key {key!r} that exists: rename one")
            found |= {key: (name, part, gaps) for key, part in parts.items()}
            # A gap in the middle goes from all arrays of its length, to keep their rows paired.
            if (gaps[:-1] > gaps[1:]).any():
                shared[len(gaps)] |= gaps
    for key, (name, correlator, gaps) in found.items():
        with request.leaving_out(key):
            numbers = _label(labels, name, "config")
            yield name, key, _written(key, correlator, gaps | shared[len(gaps)], request, numbers)


def _written(
    key: str, correlator: Any, gaps: np.ndarray, request: Request, numbers: Any = ()
) -> Any:
    """Return the samples that were written. Those that share one of the `numbers` are averaged."""
    times, values = split_times(correlator)
    if gaps.all():
        raise ODEError("no sample was written in all arrays: select it with keys")
    if gaps.any():
        request.warnings.append(
            f"{key!r}: {gaps.sum()} of {len(gaps)} samples, the first at index {gaps.argmax()}, "
            "were never written, here or in an array beside it, and are dropped"
        )
        values = values[~gaps]
    if len(numbers) == len(gaps) > gaps.sum() + 1:
        values = by_configuration(values, as_labels(numbers[~gaps]), key, request)
    return as_correlator(times, values)


def _register_paths(array: Stored, name: str, key: str, correlator: Any, request: Request) -> None:
    """Let a contraction of Hadrons be selected by its path, alone or with its whole list."""
    (path, *lists) = array.other_keys
    gammas = array.contraction
    for other_key in (path + key.removeprefix(name), *lists):
        request.also_known_as(other_key, key, correlator)
    by_path = path == name or request.keys.wants_instead(path, name)
    if by_path and request.contractions.setdefault(path, gammas) != gammas:
        raise ODEError(
            f"{path} is the contraction {gammas} here, but {request.contractions[path]} in "
            "the first file: read the files of each kind separately"
        )


def _without_labels(
    stored: Mapping[str, Stored], request: Request
) -> tuple[dict[str, Stored], Labels]:
    arrays = {name: array for name, array in stored.items() if array.shape}
    labels = {}
    for name, array in stored.items():
        group, _, last = name.rpartition("/")
        is_list = len(stored) > len(array.shape) == 1 and array.dtype.kind in "iuf"
        if is_list and (role := role_of_name(last)) in ("t", "config"):
            _check_sizes([array])
            values = array.load().values
            if is_index(values) or (role == "config" and array.dtype.kind != "f"):
                labels[group, role] = values
                del arrays[name]
                if request.keys.names(name):
                    request.also_known_as(name, name, as_numbers(values))
    return arrays, labels


def _label(labels: Labels, name: str, role: str) -> Any:
    """Return the times or the configurations of an array: from its group, or else from the top."""
    return labels.get((name.rpartition("/")[0], role), labels.get(("", role), ()))


def _selected(
    arrays: Mapping[str, Stored], request: Request
) -> tuple[dict[str, Family], dict[str, Any]]:
    """Return the families to stack, and the arrays to read separately."""

    def wanted(key: str, array: Stored) -> bool:
        # An array with one axis cannot be split into several keys.
        wants = request.keys.wants_part_of if array.rank > 1 else request.keys.wants
        return wants(key, *array.other_keys)

    families = {}
    separate = dict(arrays)
    for key, family in find_families(arrays, request).items():
        first = arrays[next(iter(family.members))]
        if first.rank > 1 and not request.axes and family.evidence == "word":
            # They may as well be ensembles or streams, each with samples of its own.
            if not request.one_configuration and request.keys.wants(key):
                request.warnings.append(
                    f"the datasets of {key!r}, of shape {first.shape}, are kept apart. If each is "
                    "one configuration, name its axes, as in axes='repeat,time'"
                )
        elif wanted(key, first):
            families[key] = family
            for name in family.members:
                if not request.keys.wants_instead(name, key):
                    del separate[name]
    return families, {name: array for name, array in separate.items() if wanted(name, array)}


def _check_sizes(arrays: list[Stored]) -> None:
    check_values(sum(array.size for array in arrays))
    sizes = (max(array.size, array.chunk) * array.dtype.itemsize for array in arrays)
    check_bytes(sum(sizes), "the unpacked file")


def _stacked(
    key: str, family: Family, arrays: Mapping[str, Stored], labels: Labels, request: Request
) -> dict[str, Any] | None:
    """The result is None if the datasets turn out to be correlators of their own."""
    names = list(family.members)
    groups = in_order(family.members)
    guessed = family.evidence == "number"
    many = len(groups) >= MANY_DATASETS
    if guessed and not many and len({arrays[name].shape for name in names}) > 1:
        return None
    for_dataset = replace(request, one_configuration=True, configurations={})

    def read(name: str) -> tuple[str, dict[str, Any]]:
        with naming(name):
            parts, gaps = _correlators(arrays[name], name, key, labels, for_dataset)
        return name, {k: _written(k, one, gaps, request) for k, one in parts.items()}

    contents = (list(map(read, group)) for group in groups.values())
    correlators = stacked(contents, list(groups), request, family.evidence == "mark")
    if not correlators:
        return {}
    times, samples = split_times(next(iter(correlators.values())))
    # Operators and momenta are counted from 0 or 1 without gaps; trajectories seldom are.
    if guessed and not (many and int(max(groups)[-1]) > len(groups)):
        span = f"{names[0]!r} … {names[-1]!r}"
        if not are_alike(_doubles(samples).reshape(len(groups), -1).T):
            if many:
                request.warnings.append(
                    f"{span} differ much, and are kept apart: if they are configurations, give "
                    "keys (--key) a pattern with {config} in place of the number"
                )
            return None
        # Many groups with bare numbers, as in pion/10, are the usual way to store configurations.
        if not (many and any(map(str.isdecimal, names[0].split("/")))):
            request.warnings.append(
                f"{span} are read as configurations of {key!r}: if they are different "
                "correlators, give layout='dataset'"
            )
    if samples.ndim == 2 and len(groups) == len(names) and not request.axes:
        # Each dataset that became a row can be looked up by its name. A row costs no memory.
        for (name,), row in zip(groups.values(), samples):
            request.also_known_as(name, name, as_correlator(times, row))
    return correlators


def _correlators(
    array: Stored, name: str, key: str, labels: Labels, request: Request
) -> tuple[dict[str, Any], np.ndarray]:
    """Return the correlators of one array, and which of its samples were never written."""
    loaded = array.load()
    values = as_numbers(loaded.values)
    if values.size < 2:
        raise ODEError(f"its shape is {values.shape}: save a correlator as sample × time")
    axes = fitted_axes(request.axes, values.shape)
    if not axes and not (request.layout or request.fields):
        axes = axes_from_labels(loaded.labels, values.shape, request.one_configuration)
    if not axes and array.rank <= 2:
        values = np.squeeze(values)
        if table := _as_table(values, request):
            return assemble(table, key, request), np.zeros(1, bool)
        if values.ndim == 2 and request.layout == "columns":
            axes = ("time", "sample")
    if not axes:
        is_one = request.one_configuration and "sample" not in request.axes
        axes = name_axes(values, "it", one_configuration=is_one)
        if values.ndim == 2 and request.layout is None and time_axis(_doubles(values)) == 0:
            request.warnings.append(
                f"is {key!r} transposed? It is read as sample × time, but its values change more "
                f"down the columns than along the rows. {ORIENTATIONS}"
            )
    listed, length, times = _label(labels, name, "t"), values.shape[axes.index("time")], None
    if len(listed) == length:
        times = even_times(listed.astype(float), "the array of times")
    elif len(listed):
        request.warnings.append(
            f"{name!r} has {length} time slices, but the file lists {len(listed)} times, "
            "so it is read with times 0, 1, 2, …: set tdata (--tdata) if that is wrong"
        )
    gaps = unwritten_samples(values, loaded, axes)
    return split_by_axes(key, times, values, axes, request), gaps


def _as_table(values: np.ndarray, request: Request) -> Table | None:
    """An array may have the columns of a text table."""
    if values.ndim != 2 or values.dtype.kind == "c":
        request.forbid("other arrays than tables of real numbers", "fields")
        return None
    numbers = _doubles(values)
    if not request.fields:
        if request.layout == "dataset" or not is_index(numbers[:, 0]) or are_integers(numbers):
            return None
        if not request.layout:
            raise ODEError(
                f"is its first column the time, or the configuration? {ORIENTATIONS}; "
                "layout='stacked' if times repeat; or name the columns, as in "
                "fields='t,value,imag'"
            )
    if not all_finite(numbers):
        raise ODEError("the table holds NaN or infinity: remove those rows")
    return Table(numbers, values, np.arange(len(values)) + 1, unit="row")


@np.errstate(invalid="ignore", over="ignore")
def _doubles(values: np.ndarray) -> np.ndarray:
    """Whatever is not finite as a double is judged when the data are fitted."""
    return values if values.dtype.kind == "c" else values.astype(float, copy=False)
