"""`read`: from paths and options to correlators, one file at a time."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from tqdm import tqdm

from .. import limits
from ..data.correlator import split_times
from ..exceptions import ODEError, warn_of
from .columns import warn_of_imaginary_times
from .formats import read_file
from .paths import common_stem, files_by_configuration
from .request import Request, make_request
from .samples import Stack
from .selection import Correlators, some

_MAX_WARNINGS = 10


def read(
    path: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    *,
    keys: str | Iterable[str] | None = None,
    axes: str | None = None,
    layout: str | None = None,
    fields: str | None = None,
) -> dict[Any, Any]:
    """Read the correlators in a file, or in one file for each configuration.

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
        ``(src, snk)``.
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
    files = files_by_configuration(path)
    correlators: dict[Any, Any] = {}
    notes = [f"{file} is left out: its source and sink cannot be told" for file in files.left_out]
    if not files.elements:
        correlators, notes = _read_files(files.groups, files.marked, (keys, layout, fields, axes))
    for element, groups in files.elements.items():
        content, more_notes = _read_files(groups, files.marked, (keys, layout, fields, axes))
        if len(content) > 1:
            raise ODEError(
                f"{groups[0][0]} holds {some(list(content))}, but an element of a matrix is one "
                "correlator: choose it with keys (--key)"
            )
        (correlators[element],) = content.values()
        notes += more_notes
    notes = list(dict.fromkeys(notes))
    if len(notes) > _MAX_WARNINGS:
        notes[_MAX_WARNINGS:] = [f"{len(notes) - _MAX_WARNINGS} more warnings are not shown"]
    warn_of(notes)
    return correlators


def _read_files(
    groups: list[list[str]], marked: bool, options: tuple[Any, Any, Any, Any]
) -> tuple[dict[str, Any], list[str]]:
    """The correlators and the warnings. `groups` has the files of each configuration."""
    files = [file for group in groups for file in group]
    request = make_request(common_stem(files), *options)
    if len(files) > 1:
        return _read_configurations(groups, request, marked), request.warnings
    correlators = read_file(files[0], request)
    if request.other_keys:
        correlators = Correlators(correlators, request.other_keys)
    return correlators, [f"{files[0]}: {note}" for note in request.warnings]


_PATIENCE = 2.0
"""Seconds before the progress bar appears."""


def _read_configurations(
    groups: list[list[str]], request: Request, declared: bool
) -> dict[str, Any]:
    """`groups` has the files of each configuration. Only one of them is held at a time."""
    stacks: dict[str, Stack] = {}
    for contents in _contents(groups, request):
        if not stacks:
            stacks = {key: Stack(key, len(groups), request) for key in contents[0][1]}
        for key, stack in stacks.items():
            stack.add([(file, content[key]) for file, content in contents])
    correlators = {}
    for key, stack in stacks.items():
        try:
            correlators[key] = stack.finished(declared)
        except ODEError as error:
            request.leave_out(key, error)
    if request.stem in correlators:  # one configuration alone shows too little for this
        warn_of_imaginary_times(request.stem, split_times(correlators[request.stem])[1], request)
    if not correlators:
        raise ODEError(f"{groups[0][0]}, …: no correlator was read: {request.warnings[-1]}")
    return correlators


def _contents(groups: list[list[str]], request: Request) -> Iterator[list[tuple[str, Any]]]:
    """For each configuration, its files with their correlators. All must have the same keys."""
    first, first_keys, count = groups[0][0], None, 0
    reported: set[str] = set()
    total = sum(map(len, groups))
    # disable=None shows the bar on a terminal only: in a log it would bury the messages.
    with tqdm(total=total, unit="file", delay=_PATIENCE, disable=None, leave=False) as bar:
        for done, group in enumerate(groups, 1):
            contents = []
            for file in group:
                for_file = replace(request, one_configuration=True, warnings=[], other_keys={})
                correlators = read_file(file, for_file)
                request.warnings += [f"{file}: {w}" for w in for_file.warnings if w not in reported]
                reported.update(for_file.warnings)
                if first_keys is None:
                    first_keys = set(correlators)
                if missing := first_keys - correlators.keys():
                    raise _lacking(min(missing), file, first)
                if surplus := correlators.keys() - first_keys:
                    raise _lacking(min(surplus), first, file)
                contents.append((file, correlators))
                bar.update()
            size = sum(getattr(split_times(one)[1], "size", 0) for one in correlators.values())
            count += size
            # Files of one configuration are all of one size, so the first tells the total.
            to_come = 0 if "sample" in request.axes else size * (len(groups) - done)
            if count + to_come > limits.MAX_VALUES:
                raise ODEError(
                    f"the {total:,} files exceed the limit of {limits.MAX_VALUES:,} numbers: "
                    "select fewer correlators with keys (--key)"
                )
            yield contents


def _lacking(key: str, file: str, other: str) -> ODEError:
    return ODEError(
        f"{file} lacks the key {key!r}, which {other} has: leave that file out, or select the "
        "keys that all files have with keys (--key)"
    )
