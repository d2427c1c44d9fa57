"""NumPy's .npy and .npz files, without unpickling."""

import zipfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import IO, Any

from numpy.lib import format as npy

from ..exceptions import ODEError
from .arrays import from_arrays
from .request import Request
from .stored import Loaded, Stored

_Opener = Callable[[], AbstractContextManager[IO[bytes]]]


def read_npy(stream: IO[bytes], request: Request) -> dict[str, Any]:
    return _read({request.stem: lambda: nullcontext(stream)}, request)


def read_npz(stream: IO[bytes], request: Request) -> dict[str, Any]:
    with zipfile.ZipFile(stream) as archive:
        members: dict[str, _Opener] = {
            name.removesuffix(".npy"): partial(archive.open, name)
            for name in archive.namelist()
            if name.endswith(".npy")
        }
        if not members:
            raise ODEError(
                "this zip archive holds no .npy arrays: unpack it, or save a spreadsheet as CSV"
            )
        if list(members) == ["arr_0"]:  # what numpy.savez calls an array without a name
            members = {request.stem: members["arr_0"]}
        return _read(members, request)


def _read(members: dict[str, _Opener], request: Request) -> dict[str, Any]:
    arrays = {}
    for key, opener in members.items():
        with opener() as stream:
            # NumPy allocates whatever the header claims, so the header is checked first.
            first_version = npy.read_magic(stream) == (1, 0)
            read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
            shape, _, dtype = read_header(stream)
        if not dtype.hasobject:
            arrays[key] = Stored(shape, dtype, partial(_load, opener))
        elif request.keys.wants(key):
            request.leave_out(
                key,
                "it holds pickled objects, which could run code and are never loaded. Save floats "
                "or decimal strings",
            )
    return from_arrays(arrays, request)


def _load(opener: _Opener) -> Loaded:
    with opener() as stream:
        stream.seek(0)
        return Loaded(npy.read_array(stream, allow_pickle=False))
