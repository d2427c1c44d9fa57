"""A bar on standard error, which appears only when the work turns out to be long."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

_PATIENCE = 2.0
"""Seconds before the bar appears."""


class Progress:
    """Its own thread draws it, so that its clock runs during one long fit too."""

    def __init__(self, total: int) -> None:
        self.done = 0
        self._bar = tqdm(total=total, unit="fit", delay=1e9, leave=False)
        self._drawn = False
        self._lock, self._over = threading.Lock(), threading.Event()
        self._painter = threading.Thread(target=self._paint, daemon=True)

    def __enter__(self) -> "Progress":
        self._painter.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        self._painter.join()
        with self.hidden():
            self._bar.close()

    @contextmanager
    def hidden(self) -> Iterator[None]:
        """For writing anything else."""
        with self._lock:
            if self._drawn:
                self._bar.clear()
            self._drawn = False
            yield

    def _paint(self) -> None:
        pause = _PATIENCE
        while not self._over.wait(pause):
            with self._lock:
                self._bar.n, self._drawn = self.done, True
                self._bar.refresh()
            # In a log file, a bar that is redrawn all the time would bury the messages.
            pause = 0.2 if sys.stderr.isatty() else 30.0
