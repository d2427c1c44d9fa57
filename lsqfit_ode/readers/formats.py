"""Recognise a file's format by its content, and hand it to its reader."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import IO, Any

from ..data.correlator import split_times
from ..exceptions import ODEError
from .binary_files import is_hdf5, read_hdf5, read_npy, read_npz
from .chroma import read_hadspec
from .hadrons import read_hadrons_xml
from .milc import is_milc, read_milc
from .pyerrors_json import read_pyerrors
from .request import Request, check_values, naming
from .samples import split_by_axes
from .text import read_text
from .unpacking import decode, is_xml, opened, parse_xml

_PICKLES = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
_OTHER_PACKINGS = (b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"\x1f\x8b")


def read_file(file: str, request: Request) -> dict[str, Any]:
    """Return the selected correlators of one file, or a refusal that names it."""
    with naming(file):
        try:
            with opened(file) as stream:
                content = _read_content(stream, request)
        except (ODEError, MemoryError, Warning):
            raise
        except Exception as error:  # Libraries raise all kinds, down to a bare Exception.
            cause = " ".join(f"{type(error).__name__}: {error}".split())
            raise ODEError(
                f"this file is cut off or damaged ({cause:.200}): copy or write it again"
            ) from error
        if correlators := request.keys.pick(content, request.other_keys, request.warnings):
            return correlators
        cause = "; ".join(list(dict.fromkeys(request.warnings))[:3])
        raise ODEError(f"no correlator was read: {cause or 'save each as an array sample × time'}")


def _read_content(stream: IO[bytes], request: Request) -> dict[str, Any]:
    start = stream.read(1024)
    hdf5 = is_hdf5(stream)
    stream.seek(0)
    if start.startswith(b"\x93NUMPY"):
        return read_npy(stream, request)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_npz(stream, request)
    if hdf5:
        return read_hdf5(stream, request)
    if start.startswith(_PICKLES):
        raise ODEError(
            "this is a pickle, which could run code and is never loaded: if you trust it, load it "
            "in Python (gvar.load, pickle.load) and pass the data to initial_fit"
        )
    if start.startswith(_OTHER_PACKINGS):
        raise ODEError("this is packed twice, or with something other than gzip: unpack it first")
    text = decode(stream)
    # Splitting multiplies the memory needed, so absurd counts are refused before it.
    check_values(text.count("\n"))
    if is_xml(text):
        if (root := parse_xml(text)).tag == "grid":
            return read_hadrons_xml(root, request)
        return _by_rows(partial(read_hadspec, root), text, request)
    if text.lstrip().startswith("{"):
        return read_pyerrors(text, request)
    return _by_rows(read_milc if is_milc(text) else read_text, text, request)


def _by_rows(
    reader: Callable[[str, Request], dict[str, Any]], text: str, request: Request
) -> dict[str, Any]:
    """These formats give rows × time, so `axes` can only say what the rows are."""
    if not request.axes:
        return reader(text, request)
    if len(request.axes) > 2:
        raise ODEError(
            f"axes (--axes) names {len(request.axes)} axes, but text has two: give, for example, "
            f"axes='repeat,time', or name the columns with fields (--fields)"
        )
    # A lone "time" names the one axis of a configuration, so any rows are samples.
    row_axis = next((name for name in request.axes if name != "time"), "sample")
    layout = request.layout or ("columns" if request.axes[:-1] == ("time",) else None)
    correlators = {}
    for key, correlator in reader(text, replace(request, layout=layout, other_keys={})).items():
        times, values = split_times(correlator)
        if values.ndim == 1:
            correlators[key] = correlator
        else:
            correlators |= split_by_axes(key, times, values, (row_axis, "time"), request)
    return correlators
