"""The setting in which all numerical work runs, for the length of a call.

It has one BLAS thread, since on matrices as small as ours more only wait. NumPy is silent, since
fits on their way overflow, and each result is checked at the end.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

_LOCK = threading.Lock()
_running: list[Any] = []
"""Each call in progress has an entry. The first can restore the user's setting."""


@cache
def _controller() -> Any:
    # It only knows the libraries that are loaded, and SciPy has a BLAS of its own.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def numerics() -> Iterator[None]:
    """The number of threads is one for the process, so calls in several threads share it."""
    with _LOCK:
        _running.append(None if _running else _controller().limit(limits=1, user_api="blas"))
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        with _LOCK:
            if (limiter := _running.pop()) is not None:
                limiter.restore_original_limits()
