"""Output files: checked before the work, and replaced whole or not at all."""

import os
import shutil
import uuid
from pathlib import Path

from ..exceptions import ODEError


def check_destination(path: str, taken: list[str]) -> None:
    """`taken` are the files that this run reads or writes already."""
    target = Path(os.path.realpath(path))
    if any(target == Path(os.path.realpath(other)) for other in taken):
        raise ODEError(f"{path} would be overwritten while it is in use: choose another name")
    if os.path.isdir(target):
        raise ODEError(f"{path or '.'} is a folder: give the name of a file")
    if _is_stream(path):
        return
    if not os.path.isdir(target.parent):
        raise ODEError(f"{path} cannot be written: create the folder {target.parent} first")
    if not all(os.access(p, os.W_OK) for p in (target.parent, target) if os.path.exists(p)):
        raise ODEError(f"{path} cannot be written: choose a place where you have permission")


def write_whole(path: str, content: bytes) -> None:
    try:
        if _is_stream(path):
            Path(path).write_bytes(content)
        else:
            _replace(Path(os.path.realpath(path)), content)
    except OSError as error:
        raise ODEError(f"{path} cannot be written: {error.strerror or error}") from error


def _is_stream(path: str) -> bool:
    """A pipe or a device, which must be written to and not replaced."""
    return os.path.exists(path) and not os.path.isfile(path)


def _replace(target: Path, content: bytes) -> None:
    draft = target.with_name(f".lsqfit-ode-{uuid.uuid4().hex}")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
