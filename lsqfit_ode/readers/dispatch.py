"""The entry point: recognise a file's format by its content and hand it to its reader."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..exceptions import ODEError, ODEWarning
from .hdf5 import is_hdf5, read_hdf5
from .numpy_files import read_npy, read_npz
from .pyerrors_json import read_pyerrors
from .request import Request, make_request
from .text import read_text
from .unpacking import decode, load_bytes

_MAX_WARNINGS = 10
_PICKLES = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
_OTHER_PACKINGS = (b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"\x1f\x8b")


def read(
    path: str | os.PathLike[str], *, layout: str | None = None, fields: str | None = None
) -> dict[str, Any]:
    """Read the correlators in a file.

    The format is recognised by content: text (a gvar dataset, a table, stacked columns), HDF5,
    .npy, .npz or pyerrors JSON, each also gzipped. Nothing in a file is evaluated or unpickled.

    Parameters
    ----------
    path : str or path-like
        The file.
    layout : {"rows", "columns", "stacked", "dataset"}, optional
        Needed only where a file is ambiguous. ``"rows"``: each row is a configuration.
        ``"columns"``: each row is a time, each column a configuration. ``"stacked"``: each row
        is one time of one configuration. ``"dataset"``: each row is a key and one configuration.
    fields : str, optional
        What the first columns hold, separated by commas, as in ``"config,t,value,imag"``. Each is
        ``t``, ``config``, ``value``, ``imag``, ``error``, ``key`` or ``skip``. Further columns
        are values.

    Returns
    -------
    dict
        From key to correlator; the key is the file's stem where the file names none. Samples are
        a float or complex array, sample × time. Exact numbers are a 1-d array, and means with
        errors a 1-d array of GVars. Numbers that doubles cannot hold stay decimal strings. Where
        the file's times are not 0, 1, 2, …, the correlator is the tuple ``(t, G)``. A pyerrors
        file gives ``Corr`` objects.

    Raises
    ------
    ODEError
        If the file is unreadable, damaged, ambiguous or too large. The message gives the line, or
        the option that settles the doubt.

    Warns
    -----
    ODEWarning
        If correlations are missing, part of the file is left out, or a reading is doubtful.

    Examples
    --------
    >>> samples = read("etas.data")["etas"]  # doctest: +SKIP
    >>> data = read("pion.dat", fields="config,t,value,skip")  # doctest: +SKIP
    """
    try:
        file = Path(os.fsdecode(path))
    except TypeError as error:
        raise ODEError(f"read needs the path of a file, not a {type(path).__name__}") from error
    stem = Path(file.stem).stem if file.suffix.lower() == ".gz" else file.stem
    request = make_request(stem, layout, fields)
    try:
        found = _read_content(load_bytes(file), request)
    except ODEError as error:
        raise ODEError(f"{file}: {error}") from error.__cause__

    notes = list(dict.fromkeys(request.warnings))
    if len(notes) > _MAX_WARNINGS:
        notes[_MAX_WARNINGS:] = [f"{len(notes) - _MAX_WARNINGS} more warnings are not shown"]
    if not found:
        cause = "; ".join(notes[:3]) or "save each as an array sample × time"
        raise ODEError(f"{file}: no correlator was read: {cause}")
    for note in notes:
        warnings.warn(f"{file}: {note}", ODEWarning, stacklevel=2)
    return found


def _read_content(content: bytes, request: Request) -> dict[str, Any]:
    if content.startswith(b"\x93NUMPY"):
        return _through_library(read_npy, content, request, ".npy")
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _through_library(read_npz, content, request, ".npz")
    if is_hdf5(content):
        return _through_library(read_hdf5, content, request, "HDF5")
    if content.startswith(_PICKLES):
        raise ODEError(
            "this is a pickle, which could run code and is never loaded: if you trust it, load it "
            "in Python (gvar.load, pickle.load) and pass the data to initial_fit"
        )
    if content.startswith(_OTHER_PACKINGS):
        raise ODEError("this is packed twice, or with something other than gzip: unpack it first")
    text = decode(content)
    if text.lstrip().startswith("{"):
        return _through_library(read_pyerrors, text, request, "pyerrors JSON")
    return read_text(text, request)


def _through_library(
    reader: Callable[[Any, Request], dict[str, Any]],
    content: bytes | str,
    request: Request,
    format_name: str,
) -> dict[str, Any]:
    try:
        return reader(content, request)
    except ODEError:
        raise
    except Warning:  # one that the caller has turned into an error says nothing about the file
        raise
    except Exception as error:  # these libraries raise all kinds, down to a bare Exception
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise ODEError(
            f"this {format_name} file is cut off or damaged ({cause}): copy or write it again"
        ) from error
