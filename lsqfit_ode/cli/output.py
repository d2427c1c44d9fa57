"""The figure and the files that the command writes. A file is replaced whole or not at all."""

import io
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from os.path import dirname, exists, isdir, isfile, realpath
from pathlib import Path
from signal import SIG_IGN, SIGINT, signal

from ..exceptions import ODEError
from ..extras import import_extra
from ..plots.canvas import AS_TEXT
from ..results.tables import printable
from .analysis import Outcome

_PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")

_MOST_ROWS = 40
"""A taller picture is more than image viewers open."""

_WIDTH = 5
_HEIGHT = 4
"""A panel has this size in inches."""


def check_figure(path: str, rows: int) -> None:
    """Refuse before the work what would fail after it."""
    import_extra("matplotlib.figure", "plot")
    if Path(path).suffix.lower() not in _PICTURES:
        raise ODEError(f"--plot {path} names no kind of picture: end it in .png, .pdf or .svg")
    if rows > _MOST_ROWS:
        raise ODEError(f"--plot draws at most {_MOST_ROWS} keys, not {rows}: choose with --key")


def write_figure(path: str, rows: Mapping[str, Outcome]) -> None:
    """A bare Figure needs no display, and leaves pyplot's state alone."""
    from matplotlib.figure import Figure

    columns = max(len(outcome.panels) for outcome in rows.values())
    figure = Figure((_WIDTH * columns, _HEIGHT * len(rows)), layout="constrained")
    grid = figure.add_gridspec(len(rows), columns)
    for row, name in enumerate(rows):
        for column, draw in enumerate(rows[name].panels):
            title = draw.func.__name__.replace("_", " ")
            ax = figure.add_subplot(grid[row, column])
            ax.set_title(title if column else printable(name), loc="left", **AS_TEXT)
            try:
                draw(ax=ax)
            except ODEError:
                ax.text(0.5, 0.5, f"this data has no {title}", ha="center")
    figure.savefig(content := io.BytesIO(), format=Path(path).suffix[1:].lower())
    write_whole(path, content.getvalue())


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C is often pressed twice, and must not lose what the first one has saved."""
    with ExitStack() as undo:
        with suppress(ValueError):  # Only the main thread gets signals, and may set their handlers.
            undo.callback(signal, SIGINT, signal(SIGINT, SIG_IGN))
        yield


def check_destination(path: str, taken: Iterable[str]) -> None:
    """`taken` are the files that this run reads or writes already."""
    target = realpath(path)
    folder = dirname(target)
    if target in map(realpath, taken):
        raise ODEError(f"{path} would be overwritten while it is in use: choose another name")
    if isdir(target):
        raise ODEError(f"{path or '.'} is a folder: give the name of a file")
    if _is_stream(path):
        return
    if not isdir(folder):
        raise ODEError(f"{path} cannot be written: create the folder {folder} first")
    if not all(os.access(one, os.W_OK) for one in (folder, target) if exists(one)):
        raise ODEError(f"{path} cannot be written: choose a place where you have permission")


def write_whole(path: str, content: bytes) -> None:
    try:
        if _is_stream(path):
            Path(path).write_bytes(content)
        else:
            _replace(Path(path).resolve(), content)
    except OSError as error:
        raise ODEError(f"{path} cannot be written: {error.strerror or error}") from error


def _is_stream(path: str) -> bool:
    """A pipe or a device must be written to, and not replaced."""
    return exists(path) and not isfile(path)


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
