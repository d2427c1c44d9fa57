"""HDF5 files, without following anything that leads to another file."""

import io
import math
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from ..extras import import_extra
from .arrays import from_arrays
from .request import Request
from .sizes import check_bytes, check_values


def is_hdf5(content: bytes) -> bool:
    # A user block, such as MATLAB's, moves the signature to 512 bytes times a power of two.
    offsets = [0, *(512 << doubling for doubling in range(21))]
    return any(content.startswith(b"\x89HDF\r\n\x1a\n", offset) for offset in offsets)


def read_hdf5(content: bytes, request: Request) -> dict[str, Any]:
    h5py = import_extra("h5py", "hdf5")
    with h5py.File(io.BytesIO(content), "r") as file:
        datasets = dict(_walk(file, h5py, request))
        check_values(sum(dataset.size for dataset in datasets.values()))
        check_bytes(sum(map(_unpacked_bytes, datasets.values())), "the unpacked file")
        arrays = {key: dataset[...] for key, dataset in datasets.items()}
    return from_arrays(arrays, request)


def _unpacked_bytes(dataset: Any) -> int:
    # A chunk is unpacked whole, even where it is larger than its dataset.
    return max(dataset.size, math.prod(dataset.chunks or ())) * dataset.dtype.itemsize


def _walk(file: Any, h5py: ModuleType, request: Request) -> Iterator[tuple[str, Any]]:
    groups, seen = [("", file)], {file["/"].id}
    for prefix, group in groups:
        for name in group:
            key = f"{prefix}{name}"
            # Even a soft link can lead through an external one.
            if not isinstance(group.get(name, getlink=True), h5py.HardLink):
                request.warnings.append(
                    f"{key!r} is left out: links are not followed. Read their target instead"
                )
                continue
            item = group[name]
            if isinstance(item, h5py.Group) and item.id not in seen:
                seen.add(item.id)
                groups.append((f"{key}/", item))
            elif isinstance(item, h5py.Dataset):
                if item.is_virtual or item.external:
                    request.warnings.append(
                        f"{key!r} is left out: it is virtual or stored in other files, which are "
                        "not opened. Copy its values into this file"
                    )
                elif item.shape and not item.id.get_storage_size():
                    request.warnings.append(f"{key!r} is left out: no values were written to it")
                elif item.shape:
                    yield key, item
