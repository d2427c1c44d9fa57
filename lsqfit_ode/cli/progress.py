"""A bar on standard error, which appears in a terminal when several fits take long."""

import math
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

_PATIENCE = 2.0
"""Seconds before the bar appears."""

_REDRAW = 0.2
"""Seconds between its updates."""


class Progress:
    """Its own thread draws it, so that its clock runs during one long fit too."""

    def __init__(self, total: int) -> None:
        self.done = 0
        # A bar of one fit says nothing, and in a log it would bury the messages.
        self._wanted = total > 1 and sys.stderr.isatty()
        # With this delay, tqdm never draws it unasked.
        self._bar = tqdm(total=total, unit="fit", delay=math.inf, leave=False)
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
        while self._wanted and not self._over.wait(pause):
            with self._lock:
                self._bar.n, self._drawn = self.done, True
                self._bar.refresh()
            pause = _REDRAW
