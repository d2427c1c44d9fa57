"""The arrays in HDF5, .npy and .npz files. Nothing is unpickled, and no other file is opened."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from types import ModuleType
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from ..exceptions import ODEError
from ..extras import import_extra
from .arrays import from_arrays
from .hadrons import contractions_in_hdf5, is_short_correlator, with_contraction_keys
from .request import Request
from .stored import Loaded, Stored, as_text, in_memory

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_hdf5(stream: IO[bytes]) -> bool:
    # A user block, such as MATLAB's, moves the signature to 512 bytes times a power of two.
    for offset in (0, *(512 << doubling for doubling in range(21))):
        stream.seek(offset)
        if (start := stream.read(len(_SIGNATURE))) in (_SIGNATURE, b""):
            return bool(start)
    return False


def read_hdf5(stream: IO[bytes], request: Request) -> dict[str, Any]:
    h5py = import_extra("h5py", "hdf5")
    with h5py.File(stream, "r") as file:
        arrays = dict(_walk(file, h5py, request))
        contractions = contractions_in_hdf5(file, arrays)
        return from_arrays(with_contraction_keys(arrays, contractions), request)


def _walk(file: Any, h5py: ModuleType, request: Request) -> Iterator[tuple[str, Stored]]:
    """No dataset is kept open, since each costs kilobytes."""
    prefixes = [""]
    seen = {hash(file["/"].id)}
    for prefix in prefixes:
        group = file[prefix or "/"]
        if "corr" in group.attrs and is_short_correlator(values := group.attrs["corr"]):
            yield f"{prefix}corr", in_memory(values)
        for name in group:
            key = f"{prefix}{name}"
            fault = None
            # Even a soft link can lead through an external one.
            if not isinstance(group.get(name, getlink=True), h5py.HardLink):
                fault = "links are not followed. Read their target instead"
            elif isinstance(item := group[name], h5py.Group) and hash(item.id) not in seen:
                seen.add(hash(item.id))
                prefixes.append(f"{key}/")
            elif isinstance(item, h5py.Dataset):
                if item.is_virtual or item.external:
                    fault = (
                        "it is virtual or stored in other files, which are not opened. Copy its "
                        "values into this file"
                    )
                elif item.shape and not item.id.get_storage_size():
                    fault = "no values were written to it"
                elif item.shape:
                    load = partial(_load_dataset, file, key)
                    chunk = math.prod(item.chunks or ())
                    yield key, Stored(item.shape + item.dtype.shape, item.dtype.base, load, chunk)
            if fault and request.keys.wants_part_of(key):
                request.leave_out(key, fault)


def _load_dataset(file: Any, name: str) -> Loaded:
    dataset = file[name]
    labels = tuple(map(as_text, np.ravel(dataset.attrs.get("DIMENSION_LABELS", ()))))
    fill = dataset.fillvalue if dataset.dtype.kind in "iuf" else 0
    return Loaded(dataset[...], labels, fill, _absent(dataset))


def _absent(dataset: Any) -> np.ndarray | None:
    """Return the entries of chunks that were never allocated."""
    if dataset.chunks is None or dataset.dtype.shape:
        return None
    counts = [math.ceil(length / chunk) for length, chunk in zip(dataset.shape, dataset.chunks)]
    if dataset.id.get_num_chunks() >= math.prod(counts):
        return None
    absent = np.ones(dataset.shape, bool)

    def mark(chunk: Any) -> None:
        absent[tuple(slice(i, i + n) for i, n in zip(chunk.chunk_offset, dataset.chunks))] = False

    dataset.id.chunk_iter(mark)
    return absent


_Opener = Callable[[], AbstractContextManager[IO[bytes]]]


def read_npy(stream: IO[bytes], request: Request) -> dict[str, Any]:
    return _read_members({request.stem: lambda: nullcontext(stream)}, request)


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
        return _read_members(members, request)


def _read_members(members: dict[str, _Opener], request: Request) -> dict[str, Any]:
    arrays = {}
    for key, opener in members.items():
        with opener() as stream:
            # NumPy allocates whatever the header claims, so the header is checked first.
            first_version = npy.read_magic(stream) == (1, 0)
            read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
            shape, _, dtype = read_header(stream)
        if not dtype.hasobject:
            arrays[key] = Stored(shape, dtype, partial(_load_member, opener))
        elif request.keys.wants(key):
            request.leave_out(
                key,
                "it holds pickled objects, which could run code and are never loaded. Save floats "
                "or decimal strings",
            )
    return from_arrays(arrays, request)


def _load_member(opener: _Opener) -> Loaded:
    with opener() as stream:
        stream.seek(0)
        return Loaded(npy.read_array(stream, allow_pickle=False))
