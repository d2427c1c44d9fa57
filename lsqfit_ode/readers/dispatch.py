"""`read`: from paths and options to correlators, one file at a time."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, zip_longest
from typing import Any

import numpy as np
from gvar import GVar
from tqdm import tqdm

from .. import limits
from ..data.configurations import labels_of, numbered
from ..data.correlator import split_times
from ..exceptions import ODEError, warn_of
from .columns import warn_of_imaginary_times
from .formats import read_file
from .numbering import MARK, form_of
from .paths import Name, Series, common_stem, marks_in, matching_files, series_by_name
from .request import Request, make_request, with_flags
from .samples import stacked
from .selection import Correlators, Selection, some

_PATIENCE = 2.0
"""The progress bar appears after so many seconds."""

_MAX_WARNINGS = 10


def read(
    path: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    *,
    keys: str | Iterable[str] | None = None,
    axes: str | None = None,
    layout: str | None = None,
    fields: str | None = None,
) -> dict[Any, Any]:
    """Read the correlators in a file, or in one file for each configuration or hadron.

    The format is recognised by content: text (a gvar dataset, a table, stacked columns), HDF5,
    .npy, .npz, pyerrors JSON, or the output of MILC, Chroma, Hadrons or tmLQCD, each also gzipped.
    Several sources on one configuration are averaged. Nothing in a file is evaluated or unpickled.

    Of many files only one configuration is held at a time, beside the result. A text file takes
    several times its size in memory while it is parsed.

    Parameters
    ----------
    path : str, path-like, or a list of them
        A file; or a list, or a pattern with ``*``, of files that hold one configuration each. They
        are stacked in the order of the numbers in their names. Where that is ambiguous, put
        ``{config}`` in the pattern in place of the configuration's number. A pattern with
        ``{src}`` and ``{snk}`` reads a matrix with one file for each element, under the keys
        ``(src, snk)``. With ``{key}``, each name in its place is a correlator, or a matrix, of its
        own. So are files with different names that each hold many configurations.
    keys : str or list of str, optional
        The correlators to read, as keys or patterns with ``*``. The others are not loaded. The
        path of a dataset selects it even where its key is another.
    axes : str, optional
        What each axis of an array is, as in ``"sample,time,key"``. Each is ``sample``, ``time``,
        ``src``, ``snk``, ``repeat`` (averaged) or ``key`` (split into ``name/0``, ``name/1``, …).
        Needed only where neither the file's labels nor the values tell.
    layout : {"rows", "columns", "stacked", "dataset"}, optional
        Needed only where a file is ambiguous. ``"rows"``: each row is a configuration.
        ``"columns"``: each row is a time, each column a configuration. ``"stacked"``: each row
        is one time of one configuration. ``"dataset"``: each row is a key and one configuration.
    fields : str, optional
        What the first columns hold, separated by commas, as in ``"config,t,value,imag"``. Each is
        ``t``, ``config``, ``repeat``, ``value``, ``imag``, ``error``, ``key`` or ``skip``, and
        ``value*8`` is eight of them. Further columns are values.

    Returns
    -------
    dict
        From key to correlator; the key is the file's stem where the file names none. Samples are
        a float or complex array in the file's precision: sample × time, or for a matrix sample ×
        source × sink × time. Exact numbers and a single configuration are a 1-d array, and means
        with errors a 1-d array of GVars. Numbers that doubles cannot hold stay decimal strings.
        Where the file's times are not 0, 1, 2, …, the correlator is the tuple ``(t, G)``. A
        pyerrors file gives ``Corr`` objects.

    Raises
    ------
    ODEError
        If the file is unreadable, damaged, ambiguous or too large. The message gives the line, or
        the option that settles the question.

    Warns
    -----
    ODEWarning
        If correlations are missing, part of the file is left out, or a reading is doubtful.

    Examples
    --------
    >>> samples = read("etas.data")["etas"]  # doctest: +SKIP
    >>> data = read("pion.dat", fields="config,t,value,skip")  # doctest: +SKIP
    >>> pion = read("run/onlinemeas.*", keys="PP")["PP"]  # doctest: +SKIP
    """
    try:
        request = make_request(keys, layout, fields, axes)
        correlators = _read_matches(matching_files(path), request)
    except ODEError as error:
        raise ODEError(with_flags(str(error))) from error.__cause__
    notes = list(dict.fromkeys([*_unpaired(correlators), *request.warnings]))
    if len(notes) > _MAX_WARNINGS:
        notes[_MAX_WARNINGS:] = [f"{len(notes) - _MAX_WARNINGS} more warnings are not shown"]
    warn_of(map(with_flags, notes))
    return correlators


def _unpaired(correlators: dict[Any, Any]) -> Iterator[str]:
    """Warn of keys whose rows are not the same configurations."""
    configurations = {
        key: labels
        for key, one in correlators.items()
        if (labels := labels_of(split_times(one)[1]))
    }
    every = dict.fromkeys(chain(*sorted(configurations.values(), key=len, reverse=True)))
    for key, labels in configurations.items():
        if odd := [one for one, own in zip_longest(every, labels) if one != own]:
            yield (
                f"{key!r} lacks {len(every) - len(labels)} of the configurations that other keys "
                f"have, or has another order, first at {' '.join(map(str, odd[0]))}: an Ensemble "
                "pairs their rows by number, but a copy of an array loses the numbers"
            )


def _read_matches(matches: dict[str, str], request: Request) -> dict[Any, Any]:
    """Files are configurations if they can be. Otherwise each name may be that of a hadron."""
    marks = marks_in(matches)
    try:
        return _read_named(series_by_name(matches, marks, request.warnings), request, MARK in marks)
    except ODEError as error:
        # Most names of hadrons differ in more than their numbers.
        if marks or not 1 < len(matches) < 2 * len(set(map(form_of, matches))):
            raise
        refusal = error
    names = {common_stem([file]): file for file in matches}
    if len(names) < len(matches):
        names = {file: file for file in matches}
    request.warnings.clear()
    apart = _read_named({(name, ()): {(): [file]} for name, file in names.items()}, request, False)
    if any(map(_is_one_configuration, apart.values())):
        raise refusal
    return apart


def _is_one_configuration(correlator: Any) -> bool:
    values = split_times(correlator)[1]
    return isinstance(values, np.ndarray) and values.ndim == 1 and not isinstance(values[0], GVar)


def _read_named(named: dict[Name, Series], request: Request, declared: bool) -> dict[Any, Any]:
    """`keys` chooses among the names of the files if it can, and otherwise within each file."""
    chosen = {key for key, _ in named if key and request.keys.wants_part_of(key, numbered=False)}
    for_files = replace(request, keys=Selection([])) if chosen else request
    correlators: dict[Any, Any] = {}
    for (name, element), series in named.items():
        if chosen and name not in chosen:
            continue
        content = _read_series(series, for_files, declared, name)
        if element:
            if len(content) > 1:
                raise ODEError(
                    f"{min(series.values())[0]} holds {some(list(content))}, but an element of a "
                    "matrix is one correlator: choose it with keys (--key)"
                )
            matrix = correlators.setdefault(name, {}) if name else correlators
            (matrix[element],) = content.values()
        elif name:
            for key, correlator in content.items():
                label = name if len(content) == 1 else f"{name}/{key.removeprefix(f'{name}/')}"
                correlators[label] = correlator
        else:
            return content
    return request.keys.pick(correlators, {}, request.warnings) if chosen else correlators


def _read_series(series: Series, whole: Request, declared: bool, stem: str) -> dict[Any, Any]:
    """Return the correlators of one file, or of the files of each configuration."""
    files = list(chain(*series.values()))
    request = whole.anew(stem or common_stem(files))
    if len(files) == 1:
        correlators = read_file(files[0], request)
        whole.warnings += [f"{files[0]}: {note}" for note in request.warnings]
    else:
        correlators = _read_configurations(series, request, declared)
        whole.warnings += request.warnings
    for key in correlators.keys() & request.configurations:
        if not _is_one_configuration(correlators[key]):
            numbered(split_times(correlators[key])[1], request.configurations[key])
    return Correlators(correlators, request.other_keys) if request.other_keys else correlators


def _read_configurations(series: Series, request: Request, declared: bool) -> dict[str, Any]:
    correlators = stacked(_contents(series, request), list(series), request, declared)
    if not correlators:
        first = min(series.values())[0]
        raise ODEError(f"{first}, …: no correlator was read: {request.warnings[-1]}")
    if request.stem in correlators:  # one configuration alone shows too little for this
        warn_of_imaginary_times(request.stem, split_times(correlators[request.stem])[1], request)
    request.other_keys = {
        other_key: {key: correlators[key] for key in meant if key in correlators}
        for other_key, meant in request.other_keys.items()
    }
    return correlators


def _contents(series: Series, request: Request) -> Iterator[list[tuple[str, Any]]]:
    """Yield, for each configuration, its files with their correlators."""
    total = sum(map(len, series.values()))
    count = 0
    reported: set[str] = set()
    # disable=None shows the bar on a terminal only: in a log it would bury the messages.
    groups = tqdm(series.values(), unit="configuration", delay=_PATIENCE, disable=None, leave=False)
    for done, group in enumerate(groups, 1):
        contents = []
        for file in group:
            for_file = replace(
                request, one_configuration=True, warnings=[], other_keys={}, configurations={}
            )
            correlators = read_file(file, for_file)
            request.warnings += [f"{file}: {w}" for w in for_file.warnings if w not in reported]
            reported.update(for_file.warnings)
            contents.append((file, correlators))
        request.other_keys = for_file.other_keys
        size = sum(getattr(split_times(one)[1], "size", 0) for one in correlators.values())
        count += size
        # Files of one configuration are all of one size, so the first tells the total.
        to_come = 0 if "sample" in request.axes else size * (len(series) - done)
        if count + to_come > limits.MAX_VALUES:
            raise ODEError(
                f"the {total:,} files exceed the limit of {limits.MAX_VALUES:,} numbers: "
                "select fewer correlators with keys (--key)"
            )
        yield contents
