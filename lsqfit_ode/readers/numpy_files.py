"""NumPy's .npy and .npz files, without unpickling."""

import io
import math
import zipfile
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from ..exceptions import ODEError
from .arrays import from_arrays
from .request import Request
from .sizes import check_bytes, check_values


def read_npy(content: bytes, request: Request) -> dict[str, Any]:
    return from_arrays(_load({request.stem: io.BytesIO(content)}, request), request)


def read_npz(content: bytes, request: Request) -> dict[str, Any]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise ODEError(
                "this zip archive holds no .npy arrays: unpack it, or save a spreadsheet as CSV"
            )
        check_bytes(sum(member.file_size for member in members), "the unpacked file")
        streams = {member.filename.removesuffix(".npy"): archive.open(member) for member in members}
        if list(streams) == ["arr_0"]:  # what numpy.savez calls an array without a name
            streams = {request.stem: streams["arr_0"]}
        return from_arrays(_load(streams, request), request)


def _load(streams: dict[str, IO[bytes]], request: Request) -> dict[str, np.ndarray]:
    arrays, count, size = {}, 0, 0
    for key, stream in streams.items():
        with stream:
            # NumPy allocates whatever the header claims, so the header is checked first.
            first_version = npy.read_magic(stream) == (1, 0)
            read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
            shape, _, dtype = read_header(stream)
            if dtype.hasobject:
                request.warnings.append(
                    f"{key!r} is left out: it holds pickled objects, which could run code and are "
                    "never loaded. Save floats or decimal strings"
                )
                continue
            count += abs(math.prod(shape))
            size += abs(math.prod(shape)) * dtype.itemsize
            check_values(count)
            check_bytes(size, "the unpacked file")
            stream.seek(0)
            arrays[key] = npy.read_array(stream, allow_pickle=False)
    return arrays
